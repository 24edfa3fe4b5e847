"""Replaces a method of one module, and leaves its class and all other modules as they are."""

from typing import Any

from torch import nn


class Replacement:
    """Subclasses are called in the method's place. A deep copy of the model gets its own."""

    def __init__(self, module: nn.Module, name: str) -> None:
        self.module = module
        self.original: Any = getattr(module, name)
        self._name = name
        setattr(module, name, self)

    def remove(self) -> None:
        setattr(self.module, self._name, self.original)
