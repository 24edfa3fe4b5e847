"""The layers that mix tokens outside transformers' attention interface, one module a kind.

Each finds its layers by what they call, and hooks them. On whole sequences the hooks do nothing.
"""

from typing import Protocol

from torch import nn

from attn2d.transformers.layers import latent, recurrent, sparse, temperature


class Removable(Protocol):
    def remove(self) -> None: ...


_KINDS = (latent, recurrent, sparse, temperature)
LAYER_TYPES = tuple(name for kind in _KINDS for name in kind.LAYER_TYPES)  # of a configuration


def hook(model: nn.Module) -> list[Removable]:
    return [handle for kind in _KINDS for handle in kind.hook(model)]
