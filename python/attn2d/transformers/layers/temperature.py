"""Layers that scale each query by its place in the sequence, as Llama 4's without rotary do.

They number their tokens from the length of the cache. So a shard's layer gets a cache that holds
nothing, and whose length is, token by token, how far the shard's numbering is off.
"""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad
from torch.utils.hooks import RemovableHandle

from attn2d import InputError
from attn2d.transformers.masks import LayerMask
from attn2d.transformers.shard import Shard

LAYER_TYPES: tuple[str, ...] = ()


class _Offsets:
    def __init__(self, offsets: Tensor) -> None:
        self._offsets = offsets

    def get_seq_length(self, *_: object) -> Tensor:
        return self._offsets

    def update(self, k: Tensor, v: Tensor, *_: object, **__: object) -> tuple[Tensor, Tensor]:
        return k, v


def _places_in_documents(shard: Shard) -> Tensor:
    positions = shard.plan.positions
    starts = positions.new_tensor([0, *(shard.plan.documents or ())]).cumsum(0)
    places = positions - starts[torch.bucketize(positions, starts, right=True) - 1]
    return pad(places, (0, shard.fillers))


@torch.compiler.disable  # type: ignore[untyped-decorator]
def _renumber(
    module: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]
) -> tuple[tuple[Any, ...], dict[str, Any]] | None:
    mask = next((x for x in (*args, *kwargs.values()) if isinstance(x, LayerMask)), None)
    if mask is None:
        return None
    name = next((x for x in ("cache", "past_key_values") if x in kwargs), None)
    if name is None:
        raise InputError(f"{type(module).__name__} takes a token's place in its shard for its own")
    hidden: Tensor = args[0] if args else kwargs["hidden_states"]
    offsets = -torch.arange(hidden.shape[1], device=hidden.device)  # a trial's tokens are all first
    if isinstance(mask.split, Shard):
        offsets += _places_in_documents(mask.split).to(hidden.device, non_blocking=True)
    return args, kwargs | {name: _Offsets(offsets)}


def hook(model: nn.Module) -> list[RemovableHandle]:
    layers = (x for x in model.modules() if getattr(x, "attn_temperature_tuning", False))
    return [x.register_forward_pre_hook(_renumber, with_kwargs=True) for x in layers]
