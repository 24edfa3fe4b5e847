"""Differentiable moves of rows and heads between ranks, as schedule/recurrent/ describes them."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from attn2d import _core
from attn2d.torch.tensors import from_bytes
from attn2d.torch.transport import Communicator


def heads_read(heads: tuple[int, int], group: int) -> range:
    """Of a tensor in which `group` heads share one, as keys may."""
    begin, end = heads
    return range(begin // group, (end - 1) // group + 1 if end > begin else begin // group)


class Side:
    """The tensors at one end of a move, each [batch, rows, heads, ...]."""

    def __init__(self, side: _core.MoveSide, device: torch.device) -> None:
        self.rows, self.heads, self._pieces = side.rows, side.heads, side.pieces
        table = from_bytes(side.table).to(device, non_blocking=True)
        self._tables = torch.split(table, [rows for _, rows, _ in self._pieces])

    def zeros(self, like: Tensor, group: int) -> Tensor:
        heads = len(heads_read(self.heads, group))
        return like.new_zeros((len(like), self.rows, heads, *like.shape[3:]))

    def pieces(self, x: Tensor, group: int) -> Iterator[tuple[int, Tensor, Tensor]]:
        """Each peer, a view of its heads of x, and its rows."""
        first = heads_read(self.heads, group).start
        for (peer, _, heads), rows in zip(self._pieces, self._tables, strict=True):
            read = heads_read(heads, group)
            yield peer, x.narrow(2, read.start - first, len(read)), rows


@dataclasses.dataclass(frozen=True)
class Move:
    source: Side
    target: Side
    rank: int
    communicator: Communicator | None  # None with one rank
    count_sent: Callable[[int], None]

    def __call__(
        self, *tensors: Tensor, groups: Sequence[int] = (), follows: Sequence[Tensor] = ()
    ) -> tuple[Tensor, ...]:
        """`groups` are those of the first tensors, whose heads are shared.

        All ranks must run the backward pass of a move if one does. So the results need gradients if
        any of `follows` does, even on a rank that gives nothing.
        """
        groups = (*groups, *[1] * (len(tensors) - len(groups)))
        results: tuple[Tensor, ...] = _Move.apply(self, groups, *tensors, *follows)
        return results

    def run(self, tensors: Sequence[Tensor], groups: Sequence[int], adds: bool) -> list[Tensor]:
        results = [self.target.zeros(x, group) for x, group in zip(tensors, groups, strict=True)]
        sends, receives, arrivals = [], [], []
        for x, result, group in zip(tensors, results, groups, strict=True):
            leaving = {
                peer: heads.index_select(1, rows).contiguous()
                for peer, heads, rows in self.source.pieces(x, group)
            }
            sends += [(peer, y.view(-1)) for peer, y in leaving.items() if peer != self.rank]
            for peer, heads, rows in self.target.pieces(result, group):
                if peer == self.rank:
                    piece = leaving[peer]
                else:
                    piece = x.new_empty((len(x), len(rows), *heads.shape[2:]))
                    receives.append((peer, piece.view(-1)))
                arrivals.append((heads, rows, piece))
        if self.communicator and (sends or receives):
            self.count_sent(sum(piece.nbytes for _, piece in sends))
            self.communicator.exchange_pieces(sends, receives)()
        for heads, rows, piece in arrivals:
            (heads.index_add_ if adds else heads.index_copy_)(1, rows, piece)
        return results


class _Move(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,  # noqa: ANN401
        move: Move,
        groups: Sequence[int],
        *tensors: Tensor,
    ) -> tuple[Tensor, ...]:
        ctx.call = (move, groups, len(tensors) - len(groups))
        return tuple(move.run(tensors[: len(groups)], groups, adds=False))

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:  # noqa: ANN401
        move, groups, followed = ctx.call
        back = dataclasses.replace(move, source=move.target, target=move.source)
        return None, None, *back.run(gradients, groups, adds=True), *[None] * followed
