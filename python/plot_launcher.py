"""The archive's __main__.py: finds a Python that has matplotlib. Old versions must parse it."""

import os
import sys

VERSION = "@PROJECT_VERSION@"
OLDEST_PYTHON = (3, 10)
OLDEST_MATPLOTLIB = (3, 6)
# Where a distribution's package puts matplotlib, when pyenv, conda or a venv comes first on PATH.
SYSTEM_PYTHON = "/usr/bin/python3"
RETRIED = "ATTN2DPLOT_RETRIED"


def can_draw() -> bool:
    try:
        import matplotlib
    except ImportError:
        return False
    return bool(getattr(matplotlib, "__version_info__", (0, 0)) >= OLDEST_MATPLOTLIB)


def switch_python() -> None:
    """Does not return."""
    if RETRIED not in os.environ and os.access(SYSTEM_PYTHON, os.X_OK):
        os.environ[RETRIED] = "1"
        os.execv(SYSTEM_PYTHON, [SYSTEM_PYTHON, "-E", *sys.argv])
    sys.exit(
        "attn2dplot: needs Python 3.10 and matplotlib 3.6, or later ones; "
        "run `apt-get install python3-matplotlib` or `pip install matplotlib`"
    )


def require_matplotlib() -> None:
    if not can_draw():
        switch_python()


if __name__ == "__main__":
    if sys.version_info < OLDEST_PYTHON:
        switch_python()
    from attn2d.plot.command import main

    sys.exit(main(VERSION, require_matplotlib))
