"""The FlashAttention-2 that comes with PyTorch."""

from collections.abc import Sequence

import torch
from torch import Tensor

from attn2d.torch.kernels.family import (
    CallMask,
    Pair,
    Triple,
    Use,
    aten,
    by_token,
    require,
    require_tensor_cores,
)
from attn2d.torch.kernels.varlen import VariableLength


def flash2_widths(use: Use, widths: tuple[int, int]) -> tuple[int, int]:
    """FlashAttention-2 has one head size, so it alone among the GPU's families pads V."""
    # The widest heads' backward pass needs a data-centre GPU's shared memory.
    widest = 256 if use.capability in ((8, 0), (9, 0), (10, 0), (10, 3)) else 192
    require(max(widths) <= widest, f"it takes heads up to {widest} on this GPU")
    return max(widths), max(widths)


class Flash(VariableLength):
    name = "flash"
    recorded_as = "torch-flash"

    def __init__(self, use: Use) -> None:
        require_tensor_cores(use)
        super().__init__(use)
        self.widths = flash2_widths(use, self.widths)

    def takes(self, mask: CallMask) -> bool:
        return mask.seen is None

    def _forward(self, mask: CallMask, qkv: Triple, scale: float) -> Pair:
        if mask.segments > 1:
            return super()._forward(mask, qkv, scale)
        # Only without segments does it split the keys of a few queries over the processors.
        o, lse, *_ = aten._flash_attention_forward(
            *(x.transpose(0, 1) for x in qkv),
            *(None, None, mask.most_queries, mask.most_keys, 0.0, mask.causal, False),
            scale=scale,
            **_window(mask),
        )
        return o.transpose(0, 1), by_token(lse.unsqueeze(-1))

    def _folded_forward(self, mask: CallMask, qkv: list[Tensor], scale: float) -> Sequence[Tensor]:
        results: Sequence[Tensor] = aten._flash_attention_forward(
            *qkv, *_segments(mask), 0.0, mask.causal, False, scale=scale, **_window(mask)
        )
        return results

    def _folded_backward(
        self, mask: CallMask, tensors: list[Tensor], scale: float
    ) -> Sequence[Tensor]:
        no_seed = torch.empty(2, dtype=torch.uint64, device=tensors[0].device)
        arguments = (*tensors, *_segments(mask), 0.0, mask.causal, no_seed, no_seed)
        return list(aten._flash_attention_backward(*arguments, scale=scale, **_window(mask)))


def _segments(mask: CallMask) -> tuple[Tensor, Tensor, int, int]:
    # A bound of one query selects a path for decoding, which lays out its results otherwise.
    return mask.query_offsets, mask.key_offsets, max(mask.most_queries, 2), mask.most_keys


def _window(mask: CallMask) -> dict[str, int | None]:
    """None is no limit. Later FlashAttentions, switched in behind this operator, misread -1."""
    left = mask.keys_to_the_left
    right = 0 if mask.causal and left is not None else None
    return {"window_size_left": left, "window_size_right": right}
