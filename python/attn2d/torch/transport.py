"""Transfers among the ranks of one communicator, on gloo or NCCL."""

import datetime
import os
from collections.abc import Callable, Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from attn2d.torch.parts import wide_type

Messages = Sequence[tuple[int, Tensor]]  # each with the member that it goes to or comes from
Wait = Callable[[], None]

# A GPU must start the kernels of several communicators in the order of the calls, or ranks may
# deadlock. NCCL reads this once, at the first transfer of the process.
os.environ.setdefault("NCCL_LAUNCH_ORDER_IMPLICIT", "1")


def connect(
    store: dist.Store, member: int, size: int, device: torch.device, timeout: datetime.timedelta
) -> "Communicator":
    """A new communicator, which all its members make at the same point.

    It is not made by new_group, which either needs every rank of the job, or advances a counter on
    the members alone and so breaks the job's later calls of new_group.
    """
    backends: Any = dist
    if device.type == "cpu":
        gloo = backends.ProcessGroupGloo(store, member, size, timeout)
        # gloo's own take one tensor at a time, and its reduce-scatter sends twice the bytes.
        return Communicator(gloo, has_collectives=False)
    options = backends.ProcessGroupNCCL.Options(is_high_priority_stream=True)
    options._timeout = timeout
    # Where it takes a device, it would otherwise bind GPU `member`, which a row's rank has not.
    takes_device = "device_id" in backends.ProcessGroupNCCL.__init__.__doc__
    binding = {"device_id": device} if takes_device else {}
    with torch.cuda.device(device):
        nccl = backends.ProcessGroupNCCL(store, member, size, options, **binding)
        # NCCL connects in its first operation, which must be of all members; a send is not.
        nccl.allreduce([torch.zeros(1, device=device)]).wait()
    return Communicator(nccl, has_collectives=True)


def _bytes_by_peer(messages: Messages) -> dict[int, list[Tensor]]:
    """Views, of the tensors that are contiguous."""
    found: dict[int, list[Tensor]] = {}
    for peer, tensor in messages:
        if tensor.numel():
            found.setdefault(peer, []).append(tensor.contiguous().view(-1).view(torch.uint8))
    return found


class Communicator:
    """Each method starts its transfers and returns a function that waits for them, and gives any
    results. On gloo the thread waits, and on NCCL the current stream. Until then the function holds
    the tensors. It starts no transfer, so all ranks launch in one order whenever they call it.
    """

    def __init__(self, backend: Any, has_collectives: bool) -> None:  # noqa: ANN401
        self.backend = backend
        self.member: int = backend.rank()
        self.size: int = backend.size()
        self.has_collectives = has_collectives
        self.sent_bytes = 0  # a collective counts as its ring form

    def exchange(self, sends: Messages, receives: Messages) -> Wait:
        """Messages that progress together. They match in order, and empty ones are left out."""
        sends = [(peer, tensor.contiguous()) for peer, tensor in sends if tensor.numel()]
        receives = [(peer, tensor) for peer, tensor in receives if tensor.numel()]
        grouped = self.backend.supports_coalescing and (sends or receives)
        if grouped:
            self.backend._start_coalescing()
        # Receives go first, or on gloo the word that one is ready would queue behind sent data.
        works = [self.backend.recv([tensor], peer, 0) for peer, tensor in receives]
        works += [self.backend.send([tensor], peer, 0) for peer, tensor in sends]
        self.sent_bytes += sum(tensor.nbytes for _, tensor in sends)
        return _waiting_for(
            [self.backend._end_coalescing()] if grouped else works, [*sends, *receives]
        )

    def exchange_pieces(self, sends: Messages, receives: Messages) -> Wait:
        """A step of a collective, so that each peer's call has the counterparts of its messages.

        NCCL fuses them itself. On gloo each costs much, so a peer's pieces travel as one.
        """
        if self.backend.supports_coalescing:
            return self.exchange(sends, receives)
        arriving = _bytes_by_peer(receives)
        inboxes = {
            peer: parts[0].new_empty(sum(map(len, parts))) if len(parts) > 1 else parts[0]
            for peer, parts in arriving.items()
        }
        outgoing = [
            (peer, torch.cat(parts) if len(parts) > 1 else parts[0])
            for peer, parts in _bytes_by_peer(sends).items()
        ]
        wait = self.exchange(outgoing, list(inboxes.items()))

        def unpack() -> None:
            wait()
            for peer, parts in arriving.items():
                if len(parts) > 1:
                    torch.split_with_sizes_copy(inboxes[peer], [*map(len, parts)], out=parts)

        return unpack

    def all_gather(
        self, pieces: Sequence[Tensor], rows: Sequence[int]
    ) -> Callable[[], list[Tensor]]:
        """Each tensor's pieces, one member's after another. Member m gives rows[m] rows."""
        wholes = [piece.new_empty((sum(rows), *piece.shape[1:])) for piece in pieces]
        if self.has_collectives and min(rows) == max(rows):
            dense = [piece.contiguous() for piece in pieces]
            wait = self._start_natively(self.backend._allgather_base, wholes, dense, dense)
            return lambda: _after(wait, wholes)
        parts = [whole.split_with_sizes(list(rows)) for whole in wholes]
        for part, piece in zip(parts, pieces, strict=True):
            part[self.member].copy_(piece)
        wait = _waiting_for([], [])
        for step in range(self.size - 1):
            wait()
            wait = self.exchange_pieces(
                [(self._member_at(1), part[self._member_at(-step)]) for part in parts],
                [(self._member_at(-1), part[self._member_at(-step - 1)]) for part in parts],
            )
        return lambda: _after(wait, wholes)

    def reduce_scatter(
        self, wholes: Sequence[Tensor], rows: Sequence[int]
    ) -> Callable[[], list[Tensor]]:
        """This member's rows of each tensor, summed over the members; maybe in a wider type."""
        shapes = [(rows[self.member], *whole.shape[1:]) for whole in wholes]
        if self.has_collectives and min(rows) == max(rows):
            dense = [whole.contiguous() for whole in wholes]
            sums = [whole.new_empty(shape) for whole, shape in zip(wholes, shapes, strict=True)]
            wait = self._start_natively(self.backend._reduce_scatter_base, sums, dense, sums)
            return lambda: _after(wait, sums)
        parts = [whole.split_with_sizes(list(rows)) for whole in wholes]
        inboxes = [x.new_empty((self.size - 1, *s)) for x, s in zip(wholes, shapes, strict=True)]
        hops = range(1, self.size)
        wait = self.exchange_pieces(
            [(self._member_at(h), part[self._member_at(h)]) for h in hops for part in parts],
            [(self._member_at(-h), inbox.select(0, h - 1)) for h in hops for inbox in inboxes],
        )
        return lambda: [
            inbox.sum(0, dtype=wide_type(inbox.dtype)).add_(part[self.member])
            for inbox, part in zip(_after(wait, inboxes), parts, strict=True)
        ]

    def _member_at(self, hops: int) -> int:
        return (self.member + hops) % self.size

    def _start_natively(
        self,
        collective: Any,  # noqa: ANN401
        outputs: Sequence[Tensor],
        inputs: Sequence[Tensor],
        pieces: Sequence[Tensor],
    ) -> Wait:
        pairs = list(zip(outputs, inputs, strict=True))
        works = [collective(out.view(-1), given.view(-1)) for out, given in pairs if out.numel()]
        self.sent_bytes += (self.size - 1) * sum(piece.nbytes for piece in pieces)
        return _waiting_for(works, pairs)


def _waiting_for(works: list[Any], in_use: list[Any]) -> Wait:
    def wait() -> None:
        for work in works:
            work.wait()
        works.clear()
        in_use.clear()

    return wait


def _after(wait: Wait, results: list[Tensor]) -> list[Tensor]:
    wait()
    return results
