"""Attention of some queries over some keys, as the kernel calls that C++ cut it into."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from attn2d import _core
from attn2d.errors import RunError
from attn2d.torch.kernels import Kernels
from attn2d.torch.kernels.family import CallMask, Family, Pair, Triple
from attn2d.torch.parts import Part, from_bytes, row_dot, wide_type

Padding = tuple[tuple[int, int], ...]  # ascending ranges of positions whose keys no query sees


def stand_in_output(d_o: Tensor, delta: Tensor) -> Tensor:
    """An O with rowsum(dO * O) = delta, which is all that a backward kernel takes from O."""
    factor = (delta / row_dot(d_o, d_o)).nan_to_num_(0.0, 0.0, 0.0)
    return (d_o * factor).to(d_o.dtype)


@dataclass(frozen=True)
class _Call:
    queries: Part
    keys: Part
    mask: CallMask
    family: Family

    def blind_rows(self) -> Tensor | None:
        if self.mask.seen is None:
            return None
        begin, end = self.mask.seen.unbind(1)
        return (begin == end).view(-1, 1, 1, 1)


def _side(
    ranges: Sequence[Sequence[int]], device: torch.device, places: Tensor | None = None
) -> tuple[Part, Tensor, int]:
    """The rows of a call's segments, where each starts among those, and the longest's length.

    `places` are the rows in the buffer of those that the ranges count, where some are left out.
    """
    lengths = [end - begin for begin, end in ranges]
    starts = list(itertools.accumulate(lengths, initial=0))
    offsets = torch.tensor(starts, dtype=torch.int32, device=device)
    first, last = ranges[0][0], ranges[-1][1] - 1
    if places is not None:
        first, last = int(places[first]), int(places[last])
    if last + 1 - first == starts[-1]:
        return Part(slice(first, last + 1)), offsets, max(lengths)
    rows = torch.cat([torch.arange(begin, end, device="cpu") for begin, end in ranges])
    return Part((rows if places is None else places[rows]).to(device)), offsets, max(lengths)


def _cut(
    schedule: _core.Schedule,
    queries: _core.TokenSet,
    all_keys: _core.TokenSet,
    padding: Padding,
    way: _core.StockKernels,
    device: torch.device,
) -> Iterator[tuple[Part, Part, CallMask]]:
    keys = all_keys.without(padding)
    places = None if len(keys) == len(all_keys) else from_bytes(all_keys.rows_of(keys))
    all_seen = None
    for call in schedule.calls(queries, keys, way):
        segments = call.segments
        rows, row_offsets, most_rows = _side([each[:2] for each in segments], device)
        columns, key_offsets, most_keys = _side([each[2:] for each in segments], device, places)
        seen = None
        if call.kind == _core.CallKind.MASKED:
            if all_seen is None:
                all_seen = from_bytes(schedule.visible_key_rows(queries, keys), torch.int32)
            seen = (all_seen.view(-1, 2)[rows.rows] - segments[0][2]).to(device)
        shape = (row_offsets, key_offsets, most_rows, most_keys)
        dense = call.dense and not padding  # each batch is padded in its own way
        yield rows, columns, CallMask(call.kind, call.window, dense, *shape, seen)


class Block:
    """Tensors are [token, batch, head, dim], with any batch, and any heads that `heads` gives.

    `heads` are the query heads' global numbers. K and V hold exactly the kv heads that they read.
    """

    def __init__(
        self,
        schedule: _core.Schedule,
        queries: _core.TokenSet,
        keys: _core.TokenSet,
        kernels: Kernels,
        padding: Padding = (),
    ) -> None:
        self._group_size = schedule.group_size
        for way in kernels.cuts:
            cuts = list(_cut(schedule, queries, keys, padding, way, kernels.use.device))
            self._calls = [
                _Call(*cut, family) for cut in cuts if (family := kernels.family_for(cut[2]))
            ]
            if len(self._calls) == len(cuts):
                return
        faults = "; ".join(f"{name}: {x}" for (name, _), x in kernels.faults.items() if x)
        raise RunError(f"no attention kernel gives right results for {kernels.use} ({faults})")

    def forward(self, qkv: Triple, heads: tuple[int, int], scale: float) -> Pair:
        """O and log-sum-exp: zeros and -inf for a row that sees no key."""
        q, _, v = qkv
        wide = wide_type(q.dtype)
        calls = self._calls if q.numel() else []
        results = (self._attend(call, qkv, heads, scale) for call in calls)
        only = next(results) if len(calls) == 1 else None
        if only is not None and len(only[0]) == len(q):
            return only
        o = q.new_zeros((*q.shape[:3], v.shape[-1]), dtype=wide if len(calls) > 1 else q.dtype)
        lse = q.new_full((*q.shape[:3], 1), -math.inf, dtype=wide)
        if only is not None:
            calls[0].queries.write(o, only[0])
            calls[0].queries.write(lse, only[1])
        else:
            for call, result in zip(calls, results, strict=True):
                call.queries.merge((o, lse), result)
        return o, lse

    def backward(self, qkv: Triple, rows: Triple, heads: tuple[int, int], scale: float) -> Triple:
        """dQ, dK and dV. `rows` are dO, and the O and log-sum-exp of the whole sequence."""
        calls = self._calls if qkv[0].numel() else []
        sum_type = wide_type(qkv[0].dtype) if len(calls) > 1 else qkv[0].dtype
        totals: list[Tensor | None] = [None, None, None]
        for call in calls:
            gradients = self._attend_backward(call, qkv, rows, heads, scale)
            for index, (gradient, like) in enumerate(zip(gradients, qkv, strict=True)):
                total = totals[index]
                if len(calls) == 1 and len(gradient) == len(like):
                    totals[index] = gradient
                    continue
                if total is None:
                    total = totals[index] = like.new_zeros(like.shape, dtype=sum_type)
                (call.keys if index else call.queries).add(total, gradient)
        dq, dk, dv = (
            torch.zeros_like(like) if total is None else total
            for total, like in zip(totals, qkv, strict=True)
        )
        return dq, dk, dv

    def _kv_spread(self, call: _Call, k: Tensor, heads: tuple[int, int]) -> tuple[int, int] | None:
        """None where the kernel can pair the heads itself. Else the query heads that are missing
        from the first kv head's group, and from the last one's."""
        missing = (heads[0] % self._group_size, -heads[1] % self._group_size)
        even = missing == (0, 0) or k.shape[2] == 1
        direct = self._group_size == 1 or (even and call.family.takes_kv_groups)
        return None if direct else missing

    def _inputs(self, call: _Call, qkv: Triple, spread: tuple[int, int] | None) -> Triple:
        q, k, v = call.queries.read(qkv[0]), call.keys.read(qkv[1]), call.keys.read(qkv[2])
        if spread is not None:
            k, v = (
                x.repeat_interleave(self._group_size, 2).narrow(2, spread[0], q.shape[2])
                for x in (k, v)
            )
        return q, k, v

    def _attend(self, call: _Call, qkv: Triple, heads: tuple[int, int], scale: float) -> Pair:
        inputs = self._inputs(call, qkv, self._kv_spread(call, qkv[1], heads))
        o, lse = call.family.forward(call.mask, inputs, scale)
        if (blind := call.blind_rows()) is not None:
            o, lse = o.masked_fill_(blind, 0.0), lse.masked_fill_(blind, -math.inf)
        return o, lse

    def _attend_backward(
        self, call: _Call, qkv: Triple, rows: Triple, heads: tuple[int, int], scale: float
    ) -> Triple:
        spread = self._kv_spread(call, qkv[1], heads)
        d_o, o, lse = (call.queries.read(tensor) for tensor in rows)
        if (blind := call.blind_rows()) is not None:
            lse = lse.masked_fill(blind, 0.0)  # under padding it may be -inf, which makes NaN
        inputs = self._inputs(call, qkv, spread)
        dq, dk, dv = call.family.backward(call.mask, inputs, (d_o, o, lse), scale)
        if spread is not None:
            grouped = (
                torch.unflatten(pad(x, (0, 0, *spread)), 2, (-1, self._group_size))
                for x in (dk, dv)
            )
            dk, dv = (x.sum(3, dtype=lse.dtype) for x in grouped)
        return dq, dk, dv
