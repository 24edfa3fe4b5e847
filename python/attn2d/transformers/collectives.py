"""Collectives over all ranks of a group, with gradients."""

from typing import Any

import torch
from torch import Tensor

from attn2d.torch.peers import Peers
from attn2d.torch.transport import Communicator


def all_sum(x: Tensor, peers: Peers) -> Tensor:
    """The gradient is summed too."""
    total: Tensor = x if peers.size == 1 else _Sum.apply(x, peers.everyone(x.device))
    return total


def all_to_all(rows: Tensor, peers: Peers, sent: list[int], received: list[int]) -> Tensor:
    """`sent` and `received` count the rows for each rank."""
    if peers.size == 1:
        return rows
    arrived: Tensor = _AllToAll.apply(rows, peers.everyone(rows.device), sent, received)
    return arrived


class _Sum(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, everyone: Communicator) -> Tensor:  # noqa: ANN401
        ctx.everyone = everyone
        total = x.clone(memory_format=torch.contiguous_format)
        everyone.all_reduce([total])()
        return total

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:  # noqa: ANN401
        return _Sum.apply(gradient, ctx.everyone), None


class _AllToAll(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,  # noqa: ANN401
        rows: Tensor,
        everyone: Communicator,
        sent: list[int],
        received: list[int],
    ) -> Tensor:
        ctx.way_back = (everyone, received, sent)
        width = rows.shape[1:].numel()
        arrived = rows.new_empty((sum(received), *rows.shape[1:]))
        splits = ([[count * width for count in counts]] for counts in (received, sent))
        everyone.all_to_all([arrived.view(-1)], [rows.contiguous().view(-1)], *splits)()
        return arrived

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None, None]:  # noqa: ANN401
        return _AllToAll.apply(gradient, *ctx.way_back), None, None, None
