"""Latent layers."""

from torch import nn
from torch.utils.hooks import RemovableHandle

LAYER_TYPES: tuple[str, ...] = ()


def hook(model: nn.Module) -> list[RemovableHandle]:
    return []
