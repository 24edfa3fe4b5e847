"""Transfers among the ranks of one communicator, on gloo or NCCL."""

import datetime
import os
from collections.abc import Callable, Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

Messages = Sequence[tuple[int, Tensor]]  # flat tensors, each with the member at the other end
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
        return Communicator(backends.ProcessGroupGloo(store, member, size, timeout))
    options = backends.ProcessGroupNCCL.Options(is_high_priority_stream=True)
    options._timeout = timeout
    # Where it takes a device, it would otherwise bind GPU `member`, which a row's rank has not.
    takes_device = "device_id" in backends.ProcessGroupNCCL.__init__.__doc__
    binding = {"device_id": device} if takes_device else {}
    with torch.cuda.device(device):
        nccl = backends.ProcessGroupNCCL(store, member, size, options, **binding)
        # NCCL connects in its first operation, which must be of all members; a send is not.
        nccl.allreduce([torch.zeros(1, device=device)]).wait()
    return Communicator(nccl)


def _bytes_by_peer(messages: Messages) -> dict[int, list[Tensor]]:
    found: dict[int, list[Tensor]] = {}
    for peer, tensor in messages:
        found.setdefault(peer, []).append(tensor.view(torch.uint8))
    return found


class Communicator:
    """Each method starts its transfers and returns a function that waits for them.

    On gloo the thread waits, and on NCCL the current stream. Until then the function holds
    the tensors. It starts no transfer, so all ranks launch in one order whenever they call it.
    """

    def __init__(self, backend: Any) -> None:  # noqa: ANN401
        self.backend = backend
        self.sent_bytes = 0  # a collective counts as its ring form

    def exchange(self, sends: Messages, receives: Messages) -> Wait:
        """Messages that progress together. They match in order."""
        grouped = self.backend.supports_coalescing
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

    def all_gather(self, wholes: Sequence[Tensor], pieces: Sequence[Tensor]) -> Wait:
        """Of flat tensors. A piece may be its own part of the whole."""
        return self._start(self.backend._allgather_base, wholes, pieces, pieces)

    def reduce_scatter(self, pieces: Sequence[Tensor], wholes: Sequence[Tensor]) -> Wait:
        return self._start(self.backend._reduce_scatter_base, pieces, wholes, pieces)

    def all_reduce(self, tensors: Sequence[Tensor]) -> Wait:
        size = self.backend.size()
        self.sent_bytes += sum(2 * x.nbytes * (size - 1) // size for x in tensors)
        return _waiting_for([self.backend.allreduce([x]) for x in tensors], [*tensors])

    def all_to_all(
        self,
        outputs: Sequence[Tensor],
        inputs: Sequence[Tensor],
        output_splits: list[list[int]],
        input_splits: list[list[int]],
    ) -> Wait:
        """For each tensor, the elements that come from each member, and that go to it."""
        calls = list(zip(outputs, inputs, output_splits, input_splits, strict=True))
        for _, given, _, splits in calls:
            self.sent_bytes += given.nbytes - splits[self.backend.rank()] * given.itemsize
        return _waiting_for([self.backend.alltoall_base(*call) for call in calls], calls)

    def _start(
        self,
        collective: Any,  # noqa: ANN401
        outputs: Sequence[Tensor],
        inputs: Sequence[Tensor],
        pieces: Sequence[Tensor],
    ) -> Wait:
        pairs = list(zip(outputs, inputs, strict=True))
        self.sent_bytes += (self.backend.size() - 1) * sum(piece.nbytes for piece in pieces)
        return _waiting_for([collective(*pair) for pair in pairs], pairs)


def _waiting_for(works: list[Any], in_use: list[Any]) -> Wait:
    def wait() -> None:
        for work in works:
            work.wait()
        works.clear()
        in_use.clear()

    return wait
