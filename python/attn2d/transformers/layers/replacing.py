"""Replaces a method of one module, and leaves its class and all other modules as they are."""

from typing import Any

from torch import nn


class Replacement:
    """Subclasses are called in the method's place. A deep copy of the model gets its own."""

    def __init__(self, module: nn.Module, name: str) -> None:
        self.module = module
        self.original: Any = getattr(module, name)
        self._name, self._was_its_own = name, name in vars(module)
        setattr(module, name, self)

    def remove(self) -> None:
        if vars(self.module).get(self._name) is not self:  # another has wrapped it since
            return
        if self._was_its_own:
            setattr(self.module, self._name, self.original)
        else:
            delattr(self.module, self._name)
