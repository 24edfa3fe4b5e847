"""Reads transformers' mask functions, which it composes from a few parts, into a LayerMask."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from types import FunctionType
from typing import Any

import torch
from transformers import masking_utils as rules

from attn2d import InputError
from attn2d.torch.keeping import Keeper
from attn2d.torch.selection import Selection
from attn2d.transformers.blocks import Blocks
from attn2d.transformers.shard import Shard
from attn2d.transformers.split import Split, current_split


class LayerMask:
    """Stands where a model expects a mask tensor. One that computes with its mask fails on it."""

    def __init__(
        self,
        split: Split,
        *,
        window: int | None = None,
        chunk: int | None = None,
        blocks: Blocks | None = None,
        selection: Selection | None = None,
        unsupported: str | None = None,
    ) -> None:
        self.split = split
        self.window = window
        self.chunk = chunk
        self.blocks = blocks
        self.selection = selection
        # Some models make masks that no layer uses, so only a use is refused.
        self.unsupported = unsupported
        # They live as long as the mask, which only a checkpoint holds past the forward pass.
        self._keepers: dict[object, Keeper | None] = {}
        self._keeps = isinstance(split, Shard) and split.keeps_attention and torch.is_grad_enabled()

    def keeper_of(self, layer: object) -> AbstractContextManager[object]:
        """To enter round the layer's attention, in the forward pass and when it is run again."""
        if current_split() is None:
            return self._keepers.pop(layer, None) or nullcontext()
        # Of a layer that the model calls twice, we could not tell which call is run again.
        self._keepers[layer] = Keeper() if self._keeps and layer not in self._keepers else None
        return self._keepers[layer] or nullcontext()

    def __getitem__(self, index: tuple[object, ...]) -> "LayerMask":
        """Gemma 4 slices its masks before the layers that share keys, and keeps all rows."""
        if not all(part in (slice(None), slice(0, None)) for part in index):
            raise InputError("it takes a part of its attention mask, which a shard does not have")
        return self


def _known_rules(window: Any, chunk: Any, padding: Any, ids: Any) -> list[Any]:  # noqa: ANN401
    """The last is the one whose window cuts into blocks."""
    causal, block = rules.causal_mask_function, rules.blockwise_overlay(ids)
    sliding = rules.sliding_window_causal_mask_function(window)
    return [
        *(causal, sliding, rules.chunked_causal_mask_function(chunk, padding)),
        *(rules.or_masks(causal, block), rules.or_masks(sliding, block)),
        rules.and_masks(rules.or_masks(causal, block), rules.sliding_window_overlay(window)),
    ]


# A name stands for any value. A shard has no padding: the plan counts chunks from the whole row's.
_PATTERNS = _known_rules("window", "chunk", "padding", "ids")


def _matches(rule: object, pattern: object, values: dict[str, Any]) -> bool:
    """Whether it is the pattern's code. `values` gets what it has in place of the names."""
    if isinstance(pattern, str):
        values[pattern] = rule
        return isinstance(rule, int | torch.Tensor)
    if isinstance(rule, FunctionType) and isinstance(pattern, FunctionType):
        own, wanted = (tuple(x.cell_contents for x in f.__closure__ or ()) for f in (rule, pattern))
        return rule.__code__ is pattern.__code__ and _matches(own, wanted, values)
    if isinstance(rule, tuple) and isinstance(pattern, tuple) and len(rule) == len(pattern):
        return all(_matches(*pair, values) for pair in zip(rule, pattern, strict=True))
    return False


@torch.compiler.disable  # type: ignore[untyped-decorator]
def layer_mask(*, mask_function: Callable[..., Any], **_: object) -> LayerMask:
    split = current_split()
    if split is None:
        raise InputError(
            "call the model that parallelize() was given, not its `forward` or a part of it; "
            "if you have wrapped it since, wrap it first"
        )
    for pattern in _PATTERNS:
        values: dict[str, Any] = {}
        if not _matches(mask_function, pattern, values):
            continue
        mask = LayerMask(split, window=values.get("window"), chunk=values.get("chunk"))
        if "ids" in values and isinstance(split, Shard):
            blocks = Blocks(split, values["ids"], mask.window, pattern is _PATTERNS[-1])
            mask.blocks = blocks if blocks.exist else None
        return mask
    return LayerMask(split, unsupported="a bidirectional or overlaid mask")
