"""The steps between attention kernels in PyTorch's own operators: for CPUs, and without Triton."""

import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from attn2d import _core
from attn2d.torch.replay.memory import Memory
from attn2d.torch.tensors import from_bytes, row_tables, wide_type

Rows = slice | Tensor  # no row twice, so that sums come out the same in every run
_ALL = slice(None)


class _Operand(NamedTuple):
    """As in schedule/lower/operand.hpp, with its table looked up."""

    data: list[int]
    lse: list[int]
    rows: Rows  # of the target
    heads: slice
    own_rows: Rows
    own_row_count: int
    sources: range
    in_place: bool


def _read(whole: Tensor, rows: Rows) -> Tensor:
    """A view where the rows are evenly spaced, else a copy."""
    if rows is _ALL:
        return whole
    return whole[rows] if isinstance(rows, slice) else whole.index_select(0, rows)


def _write(whole: Tensor, rows: Rows, value: Tensor) -> None:
    if not isinstance(rows, slice):
        whole.index_copy_(0, rows, value.to(whole.dtype))
    elif not (part := _read(whole, rows)).is_set_to(value):
        part.copy_(value)


def _row_dot(left: Tensor, right: Tensor) -> Tensor:
    return (left.to(wide_type(left.dtype)) * right).sum(-1, keepdim=True)


class Plain:
    def __init__(self, plan: _core.RankPlan, device: torch.device) -> None:
        self._words = from_bytes(plan.operands).view(-1, _core.OPERAND_WORDS)
        self._plan = plan
        self._device = device
        self._operands: dict[int, _Operand] = {}

    @functools.cached_property
    def _tables(self) -> Tensor:
        return row_tables(self._plan.row_runs, torch.device("cpu"))

    def delta(self, o: Tensor, d_o: Tensor, delta: Tensor, makes_o: bool) -> None:
        if makes_o:
            o.copy_(d_o * (delta / _row_dot(d_o, d_o)).nan_to_num_(0.0, 0.0, 0.0))
        else:
            delta.copy_(_row_dot(o, d_o))

    def combine(self, work: _core.Combine, uses: list[int], memory: Memory) -> None:
        def views(operand: _Operand) -> list[Tensor | None]:
            """Its data, and its log-sum-exp."""
            heads = operand.heads.stop - operand.heads.start
            shape = (operand.own_row_count, work.batch, heads)
            return [
                None if use < 0 else memory.view(uses[use], (*shape, dim), (*strides, 1), offset)
                for (use, offset, *strides), dim in ((operand.data, work.dim), (operand.lse, 1))
            ]

        for index in range(work.first_target, work.first_target + work.targets):
            target = self._operand(index)
            sources = [
                (each, [None if x is None else _read(x, each.own_rows) for x in views(each)])
                for each in map(self._operand, target.sources)
            ]
            wholes = [x for x in views(target) if x is not None]
            totals = _totals(target, wholes, sources, work.nothing)
            for whole, total in zip(wholes, totals, strict=True):
                _write(whole, target.own_rows, total)

    def _operand(self, index: int) -> _Operand:
        if index not in self._operands:
            words = self._words[index].tolist()
            _, first, step, count, table, first_head, heads, begin, end, in_place = words[10:]
            rows: Rows = slice(first, first + count * step, step)
            own: Rows = _ALL
            if table >= 0:
                entries = self._tables[table : table + count].long()
                covered = (entries >= 0).nonzero().view(-1)
                if len(covered) < count:
                    rows = (first + step * covered).to(self._device)
                own, count = entries[covered].to(self._device), int(entries.max()) + 1
            self._operands[index] = _Operand(
                *(words[:5], words[5:10], rows, slice(first_head, first_head + heads)),
                *(own, count, range(begin, end), bool(in_place)),
            )
        return self._operands[index]


def _totals(
    target: _Operand,
    wholes: list[Tensor],
    sources: list[tuple[_Operand, list[Tensor | None]]],
    nothing: float,
) -> list[Tensor]:
    """The target's new data, and of a merge also its log-sum-exp."""
    rows = target.own_row_count if isinstance(target.own_rows, slice) else len(target.own_rows)
    shape, wide = (rows, *wholes[0].shape[1:]), wide_type(wholes[0].dtype)
    first = [x for x in sources[0][1] if x is not None] if sources else []
    if target.in_place:
        totals = [_read(whole, target.own_rows).to(wide) for whole in wholes]
    elif len(first) == len(wholes) and first[0].shape == shape:
        sources = sources[1:]
        totals = [x.to(wide, copy=True) for x in first] if sources else first
    else:
        totals = [
            whole.new_full((*shape[:3], whole.shape[3]), empty, dtype=wide)
            for whole, empty in zip(wholes, (nothing, -math.inf), strict=False)
        ]
    for source, (data, lse) in sources:
        all_heads = source.heads == target.heads
        parts = totals if all_heads else [total[:, :, source.heads] for total in totals]
        so_far = [_read(part, source.rows) for part in parts]
        if lse is None:
            assert data is not None
            so_far[0].add_(data)
        else:  # a row that saw no key is the identity
            share = torch.sigmoid(lse - so_far[1]).nan_to_num_(0.0)
            so_far[0].lerp_(share.new_zeros(()) if data is None else data.to(wide), share)
            so_far[1] = torch.logaddexp(so_far[1], lse)
        for part, value in zip(parts, so_far, strict=True):
            _write(part, source.rows, value)
    return totals
