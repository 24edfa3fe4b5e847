"""The step of a plan in which own queries choose among all keys, and attend to those alone.

It takes a slab of queries at a time. Tensors are [token, batch, head, dim], as in a plan.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from attn2d.torch.kernels.matmul import Slab, product, slabs


@dataclass(frozen=True)
class Visible:
    """The keys that the mask leaves to each of a rank's queries."""

    ranges: Tensor  # [queries, 2]: the first position, and the end. Both rise with the query
    ranges_on_host: Sequence[int]  # the same, flat
    is_padding: Tensor  # [keys]


@dataclass
class TopK:
    """For one pass of a layer."""

    chosen: Tensor  # int32 [batch, queries, k]: positions, or -1 where there are too few
    indexer: tuple[Tensor, Tensor] | None  # the queries and weights that are to fill `chosen`
    sinks: Tensor | None  # wide
    scale: float
    softcap: float
    sink_gradient: Tensor | None = None

    def run(self, backward: bool, views: list[Any], visible: Visible) -> None:
        """Without values, which a latent lacks, they are the first channels of the keys."""
        if backward:
            self._backward(*views)
            return
        q, k, v, index_keys, o, lse = views
        if self.indexer:
            self._choose(*self.indexer, index_keys.flatten(2), visible)
        for rows, _, slab in self._slabs(q, k, v, o.shape[3]):
            for whole, part in zip((o, lse), slab.forward(self.sinks), strict=True):
                _folded(whole[rows]).copy_(part)

    def _choose(self, queries: Tensor, weights: Tensor, keys: Tensor, visible: Visible) -> None:
        batch, tokens, heads, dim = queries.shape
        positions = torch.arange(len(keys), device=keys.device)
        self.chosen.fill_(-1)
        for rows in slabs(tokens, batch * heads * len(keys), keys.device):
            bounds = visible.ranges_on_host[2 * rows.start : 2 * rows.stop]
            near = slice(bounds[0], bounds[-1])
            dots = product(queries[:, rows].flatten(1, 2), keys[near, :, :dim].permute(1, 2, 0))
            dots = dots.relu_().view(batch, rows.stop - rows.start, heads, -1)
            scores = (weights[:, rows, None].to(dots.dtype) @ dots).squeeze(2)
            begin, end = visible.ranges[rows, :, None].unbind(1)
            hidden = (positions[near] < begin) | (positions[near] >= end) | visible.is_padding[near]
            count = min(self.chosen.shape[2], scores.shape[2])
            best, columns = scores.masked_fill_(hidden, -math.inf).topk(count)
            self.chosen[:, rows, :count] = (columns + near.start).masked_fill_(best.isneginf(), -1)

    def _backward(self, q: Tensor, k: Tensor, v: Tensor | None, *others: Any) -> None:  # noqa: ANN401
        d_o, lse, delta, dq, dk, dv = others
        sums = [(x, x.to(lse.dtype).zero_()) for x in (dk, dv) if x is not None]
        for rows, keys, slab in self._slabs(q, k, v, d_o.shape[3]):
            slab_dq, *parts = slab.backward(*(_folded(x[rows]) for x in (d_o, lse, delta)))
            _folded(dq[rows]).copy_(slab_dq)
            if v is None:
                parts[0][..., : d_o.shape[3]] += parts[1]
            for (_, total), part in zip(sums, parts, strict=False):
                total.flatten(0, 1).index_add_(0, keys, part.transpose(0, 1).flatten(0, 1))
        for result, total in sums:
            result.copy_(total)
        if self.sinks is not None:
            self.sink_gradient = -((self.sinks[:, None] - lse).exp_() * delta).sum((0, 1, 3))

    def _slabs(
        self, q: Tensor, k: Tensor, v: Tensor | None, v_dim: int
    ) -> Iterator[tuple[slice, Tensor, Slab]]:
        """A query is a sequence of its own, whose keys are rows of all sequences' keys."""
        batch, _, count = self.chosen.shape
        sequences = torch.arange(batch, device=q.device)[:, None]
        per_key = max(q.shape[2], k.shape[2] * max(k.shape[3], v_dim))
        for rows in slabs(len(q), batch * count * per_key, q.device):
            chosen = self.chosen[:, rows].transpose(0, 1)
            keys = (chosen.clamp(min=0).long() * batch + sequences).flatten()
            own_k = _gathered(k, keys, count)
            own_v = own_k[..., :v_dim] if v is None else _gathered(v, keys, count)
            hidden = (chosen < 0).reshape(-1, 1, count)
            yield rows, keys, Slab(_folded(q[rows]), own_k, own_v, hidden, self.scale, self.softcap)


def _folded(x: Tensor) -> Tensor:
    """A view with one token, and each token in the batch."""
    return x.view(1, -1, *x.shape[2:])


def _gathered(whole: Tensor, rows: Tensor, count: int) -> Tensor:
    found = whole.flatten(0, 1).index_select(0, rows)
    return found.view(-1, count, *whole.shape[2:]).transpose(0, 1)
