"""Attention in matrix products, a slab of queries at a time: for what no fused kernel takes."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from attn2d.torch.kernels.family import CallMask, Family, Pair, Triple, Use, require
from attn2d.torch.tensors import wide_type

# Of a slab's largest tensor. Assumed: enough to fill a GPU, and to stay near a CPU's cache.
SLAB_ELEMENTS = {"cuda": 1 << 27, "cpu": 1 << 21}


def slabs(rows: int, elements_per_row: int, device: torch.device) -> Iterator[slice]:
    size = max(SLAB_ELEMENTS[device.type] // max(elements_per_row, 1), 1)
    return (slice(first, min(first + size, rows)) for first in range(0, rows, size))


def product(left: Tensor, right: Tensor) -> Tensor:
    """Of batches of matrices, in the wide type. Tensor cores take both in `right`'s type."""
    wide = wide_type(right.dtype)
    is_narrow = right.is_cuda and right.dtype != wide
    if is_narrow and torch.cuda.get_device_capability(right.device) >= (8, 0):
        return torch.bmm(left.to(right.dtype), right, out_dtype=wide)
    return torch.bmm(left.to(wide), right.to(wide))


@dataclass
class Slab:
    """All the scores of some queries. Tensors are [token, batch, head, dim], and results wide."""

    q: Tensor
    k: Tensor
    v: Tensor
    hidden: Tensor  # broadcasts to [batch, query, key]
    scale: float
    softcap: float

    def forward(self, sinks: Tensor | None = None) -> Pair:
        """O and log-sum-exp."""
        scores = self._hide(self._scores(), -math.inf)
        lse = self._by_token(scores.logsumexp(2, keepdim=True), self.q)
        lse = lse if sinks is None else lse.logaddexp(sinks[:, None])
        weights = self._weights(scores, lse)
        return self._by_token(product(weights, self._matrices(self.v)), self.q), lse

    def backward(self, d_o: Tensor, lse: Tensor, delta: Tensor) -> Triple:
        """dQ, dK and dV."""
        scores = self._scores()
        slope = self.scale * (1 - (scores / self.softcap).square()) if self.softcap else self.scale
        weights = self._weights(scores, lse)
        q, k, v, d_o, delta = map(self._matrices, (self.q, self.k, self.v, d_o, delta))
        d_scores = product(d_o, v.mT).sub_(delta).mul_(weights).mul_(slope)
        return (
            self._by_token(product(d_scores, k), self.q),
            self._by_token(product(d_scores.mT, q), self.k),
            self._by_token(product(weights.mT, d_o), self.v),
        )

    def _scores(self) -> Tensor:
        scores = product(self._matrices(self.q), self._matrices(self.k).mT).mul_(self.scale)
        return scores.div_(self.softcap).tanh_().mul_(self.softcap) if self.softcap else scores

    def _weights(self, scores: Tensor, lse: Tensor) -> Tensor:
        return self._hide(scores.sub_(self._matrices(lse)).exp_(), 0.0)

    def _hide(self, scores: Tensor, value: float) -> Tensor:
        by_query = scores.view(*self.k.shape[1:3], len(self.q), -1, len(self.k))
        by_query.masked_fill_(self.hidden[:, None, :, None], value)
        return scores

    def _matrices(self, x: Tensor) -> Tensor:
        """One for each sequence and kv head, with a row for each token and head of its group."""
        grouped = torch.unflatten(x, 2, (self.k.shape[2], -1))
        return grouped.permute(1, 2, 0, 3, 4).flatten(2, 3).flatten(0, 1)

    def _by_token(self, matrices: Tensor, like: Tensor) -> Tensor:
        grouped = matrices.view(*self.k.shape[1:3], len(like), -1, matrices.shape[2])
        return grouped.permute(2, 0, 1, 3, 4).flatten(2, 3)


class Matmul(Family):
    name = "matmul"
    recorded_as = "torch-matmul"
    caps_scores = True

    def __init__(self, use: Use) -> None:
        require(use.softcap > 0, "it is only for soft-capping")
        require(use.device.type in SLAB_ELEMENTS, "it runs on CUDA and on CPUs")
        super().__init__(use)
        self.widths = (use.head_dim, use.v_head_dim)

    def takes(self, mask: CallMask) -> bool:
        return mask.is_one_rectangle

    def _forward(self, mask: CallMask, qkv: Triple, scale: float) -> Pair:
        results = [slab.forward() for _, slab in self._slabs(mask, qkv, scale)]
        o, lse = map(torch.cat, zip(*results, strict=True))
        return o.to(self.use.dtype), lse

    def _backward(self, mask: CallMask, qkv: Triple, rows: Triple, scale: float) -> Triple:
        d_o, o, lse = rows
        delta = (d_o.to(lse.dtype) * o).sum(3, keepdim=True)
        totals = [lse.new_zeros(x.shape) for x in qkv]
        for part, slab in self._slabs(mask, qkv, scale):
            totals[0][part], dk, dv = slab.backward(d_o[part], lse[part], delta[part])
            totals[1][: len(dk)] += dk
            totals[2][: len(dv)] += dv
        dq, dk, dv = (total.to(self.use.dtype) for total in totals)
        return dq, dk, dv

    def _slabs(self, mask: CallMask, qkv: Triple, scale: float) -> Iterator[tuple[slice, Slab]]:
        q, k, v = qkv
        columns = torch.arange(len(k), device=k.device)
        for part in slabs(len(q), q.shape[1] * q.shape[2] * len(k), q.device):
            keys = columns[: part.stop] if mask.causal else columns
            if mask.seen is not None:
                hidden = (keys < mask.seen[part, :1]) | (keys >= mask.seen[part, 1:])
            else:
                hidden = keys > keys[part, None] if mask.causal else keys[None] < 0
            seen = (k[: len(keys)], v[: len(keys)])
            yield part, Slab(q[part], *seen, hidden[None], scale, self.use.softcap)
