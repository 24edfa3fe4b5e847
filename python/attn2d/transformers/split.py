"""How the model call under way is split: by a shard's plan, or not at all in the audit's trial."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Protocol

import torch

from attn2d.transformers.shard import Shard


class Trial(Protocol):
    """Under it, a layer that mixes tokens lets each token see only itself."""

    def attend(
        self, q: torch.Tensor, k: torch.Tensor, v: torch.Tensor, window: int | None
    ) -> torch.Tensor:
        """Stands for causal attention, on tensors of [batch, tokens, heads, dim]."""

    def mix(self, x: torch.Tensor, *others: torch.Tensor) -> torch.Tensor:
        """Stands for a scan or a convolution, of x and others, each [batch, tokens, ...]."""

    def vouch_for(self, convolution: torch.nn.Module) -> None:
        """Says that `mix` stands for this module."""

    def goes_on_with_other_mask(self) -> bool:
        """Asked when a layer's mask is of no kind that a shard can take."""


Split = Shard | Trial
SPLIT_KEY = "attn2d_split"  # the keyword argument that hands it to layers that get no mask of ours
_split: ContextVar[Split] = ContextVar("attn2d split")


@contextmanager
def splitting(split: Split) -> Iterator[None]:
    token = _split.set(split)
    try:
        yield
    finally:
        _split.reset(token)


def current_split() -> Split | None:
    """None on whole sequences, and also while checkpointing runs a layer again."""
    return _split.get(None)
