"""What the package raises, and warns of."""


class InputError(ValueError):
    """Bad input. The message says what is wrong, where, and how to mend it."""


class RunError(RuntimeError):
    """The input was taken, but the work failed."""


class ReportWarning(UserWarning):
    """Something was not understood, was guessed, or lies outside what was validated."""
