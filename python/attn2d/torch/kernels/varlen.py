"""What the FlashAttention families share: many segments in a call, windows, and no bias.

They take [token, head, dim], and log-sum-exp as [head, token]. The batch is folded into the heads,
which keeps each query head with its kv head.
"""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from attn2d.torch.kernels.family import CallMask, Family, Pair, Triple, Use


class VariableLength(Family):
    variable_length = True

    def takes(self, mask: CallMask) -> bool:
        # Single queries go to PyTorch's kernel, which splits their keys over the processors.
        return mask.seen is None and mask.most_queries > 1

    def _forward(self, mask: CallMask, qkv: Triple, scale: float) -> Pair:
        o, lse, *_ = self._folded_forward(mask, _folded(*qkv), scale)
        o, lse = (torch.unflatten(x, 1, qkv[0].shape[1:3]) for x in (o, lse.t()))
        return o, lse.unsqueeze(-1)

    def _backward(self, mask: CallMask, qkv: Triple, rows: Triple, scale: float) -> Triple:
        d_o, o, lse = rows
        tensors = [*_folded(d_o, *qkv, o), lse.flatten(1).t().contiguous()]
        gradients = self._folded_backward(mask, tensors, scale)
        dq, dk, dv = (torch.unflatten(gradient, 1, (o.shape[1], -1)) for gradient in gradients)
        return dq, dk, dv

    @abstractmethod
    def _folded_forward(self, mask: CallMask, qkv: list[Tensor], scale: float) -> Sequence[Tensor]:
        """O and log-sum-exp come first."""

    @abstractmethod
    def _folded_backward(
        self, mask: CallMask, tensors: list[Tensor], scale: float
    ) -> Sequence[Tensor]:
        """`tensors` are dO, Q, K, V, O and log-sum-exp."""


def _folded(*tensors: Tensor) -> list[Tensor]:
    return [tensor.contiguous().flatten(1, 2) for tensor in tensors]


def keywords(use: Use, mask: CallMask, scale: float, no_limit: int | None) -> dict[str, Any]:
    """What the packages name alike. `no_limit` is their word for a side with no window."""
    left = mask.keys_to_the_left
    return {
        "cu_seqlens_q": mask.query_offsets,
        "cu_seqlens_k": mask.key_offsets,
        "max_seqlen_q": mask.most_queries,
        "max_seqlen_k": mask.most_keys,
        "softmax_scale": scale,
        "softcap": use.softcap,
        "window_size_left": no_limit if left is None else left,
        "window_size_right": 0 if mask.causal else no_limit,
    }


def empty_gradients(tensors: list[Tensor]) -> dict[str, Tensor]:
    """For a backward pass that fills them."""
    return dict(zip(("dq", "dk", "dv"), map(torch.empty_like, tensors[1:4]), strict=True))
