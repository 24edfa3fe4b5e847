"""A job of many ranks on one device: as threads with copies for transfers, or one rank alone."""

import collections
import itertools
import threading
import types
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from attn2d.errors import RunError
from attn2d.torch.peers import Json, Peers, Route, peers_of
from attn2d.torch.transport import Communicator

RANKS_PER_NODE = 8  # assumed, for the schedules that place their groups by node
_Result = TypeVar("_Result")


class _OnOneDevice(Peers):
    """`with` gives the rank's process group, which has no back end."""

    def __init__(self, store: dist.Store, rank: int, size: int) -> None:
        self._group = dist.ProcessGroup(store, rank, size)
        super().__init__(self._group)

    def __enter__(self) -> dist.ProcessGroup:
        peers_of[self._group] = self
        return self._group

    def __exit__(self, *_: object) -> None:
        del peers_of[self._group]

    def ranks_by_node(self, hosts: list[str]) -> list[int]:
        nodes = itertools.groupby(range(self.size), lambda rank: rank // RANKS_PER_NODE)
        return [len(list(ranks)) for _, ranks in nodes]


class _Backend:
    """The part of a process group's interface that a Communicator uses."""

    supports_coalescing = True

    def __init__(self, member: int, size: int) -> None:
        self.rank: Callable[[], int] = lambda: member
        self.size: Callable[[], int] = lambda: size
        self._start_coalescing()

    def _start_coalescing(self) -> None:
        self._sends: list[tuple[int, Tensor]] = []
        self._receives: list[tuple[int, Tensor]] = []

    def send(self, tensors: list[Tensor], peer: int, tag: int) -> None:
        self._sends.append((peer, tensors[0]))

    def recv(self, tensors: list[Tensor], peer: int, tag: int) -> None:
        self._receives.append((peer, tensors[0]))

    def _end_coalescing(self) -> types.SimpleNamespace:
        sends, receives = self._sends, self._receives
        self._start_coalescing()
        return types.SimpleNamespace(wait=self._transfer(sends, receives))

    def _transfer(
        self, sends: list[tuple[int, Tensor]], receives: list[tuple[int, Tensor]]
    ) -> Callable[[], None]:
        """Starts them, and returns what waits for them."""
        raise NotImplementedError

    def shutdown(self) -> None:
        pass


@dataclass
class _Send:
    tensor: Tensor | None  # until the receiver has queued its copy
    event: Any  # after the tensor is written; and then, after it is copied


class Mailboxes:
    """What the threads of one job share. `changed` guards all of it.

    A thread gives `changed` up whenever it waits for another, so threads that hold it take turns.
    """

    def __init__(self) -> None:
        self.changed = threading.Condition()
        # By route, sender and receiver.
        self.sends: dict[tuple[Route, int, int], collections.deque[_Send]] = (
            collections.defaultdict(collections.deque)
        )
        self.failures: list[tuple[int, BaseException]] = []


def current_stream(device: torch.device) -> Any:  # noqa: ANN401
    """None on the CPU, where a copy is over when its call returns."""
    return torch.cuda.current_stream(device) if device.type == "cuda" else None


class _Copies(_Backend):
    """A receiver copies on its own stream. Events order that with the sender's work."""

    def __init__(
        self, mailboxes: Mailboxes, route: Route, member: int, device: torch.device
    ) -> None:
        super().__init__(member, route[3])
        self._mailboxes, self._route, self._device = mailboxes, route, device

    def _transfer(
        self, sends: list[tuple[int, Tensor]], receives: list[tuple[int, Tensor]]
    ) -> Callable[[], None]:
        mailboxes, me, stream = self._mailboxes, self.rank(), current_stream(self._device)
        written = stream and stream.record_event()
        own = [_Send(tensor, written) for _, tensor in sends]

        def still_wanted(peer: int, inbox: Tensor) -> bool:
            if not (waiting := mailboxes.sends[self._route, peer, me]):
                return True
            send = waiting.popleft()
            assert send.tensor is not None
            if stream is not None:
                stream.wait_event(send.event)
            inbox.copy_(send.tensor)
            send.tensor, send.event = None, stream and stream.record_event()
            mailboxes.changed.notify_all()
            return False

        with mailboxes.changed:
            for (peer, _), send in zip(sends, own, strict=True):
                mailboxes.sends[self._route, me, peer].append(send)
            mailboxes.changed.notify_all()
            while (receives := [each for each in receives if still_wanted(*each)]) or any(
                send.tensor is not None for send in own
            ):
                if mailboxes.failures:
                    raise RunError(f"rank {mailboxes.failures[0][0]} has failed")
                mailboxes.changed.wait()

        def wait() -> None:
            for send in own if stream is not None else ():
                stream.wait_event(send.event)

        return wait

    def _allgather_base(self, out: Tensor, given: Tensor) -> types.SimpleNamespace:
        members = range(self.size())
        wait = self._transfer([(x, given) for x in members], [*enumerate(out.chunk(len(members)))])
        return types.SimpleNamespace(wait=wait)

    def _reduce_scatter_base(self, out: Tensor, given: Tensor) -> types.SimpleNamespace:
        pieces = torch.empty_like(given).view(self.size(), -1)
        wait = self._transfer([*enumerate(given.chunk(len(pieces)))], [*enumerate(pieces)])
        torch.sum(pieces, 0, out=out)
        return types.SimpleNamespace(wait=wait)

    def alltoall_base(
        self, out: Tensor, given: Tensor, out_splits: list[int], given_splits: list[int]
    ) -> types.SimpleNamespace:
        sends = [*enumerate(given.split_with_sizes(given_splits))]
        wait = self._transfer(sends, [*enumerate(out.split_with_sizes(out_splits))])
        return types.SimpleNamespace(wait=wait)


class _ThreadPeers(_OnOneDevice):
    stand_in_transport = "copies"

    def __init__(self, store: dist.Store, rank: int, size: int, mailboxes: Mailboxes) -> None:
        super().__init__(store, rank, size)
        self._mailboxes = mailboxes

    def _connect(self, route: Route, member: int, device: torch.device) -> Communicator:
        return Communicator(_Copies(self._mailboxes, route, member, device))

    def _pause(self, seconds: float) -> None:
        with self._mailboxes.changed:
            self._mailboxes.changed.wait(seconds)

    def _lost_rank(self) -> int | None:
        return next((rank for rank, _ in self._mailboxes.failures), None)


def run_as_threads(
    ranks: int,
    device: torch.device,
    work: Callable[[dist.ProcessGroup], _Result],
    mailboxes: Mailboxes | None = None,
) -> list[_Result]:
    """work(group) of each rank, on a thread and a stream of its own. Raises the first failure."""
    store, shared = dist.HashStore(), mailboxes or Mailboxes()
    results: dict[int, _Result] = {}

    def serve(rank: int) -> None:
        cuda: Any = torch.cuda
        try:
            if device.type == "cuda":
                cuda.set_stream(cuda.Stream(device))
            # Autograd has one thread for a GPU, where one rank would keep the others waiting.
            with (
                torch.autograd.set_multithreading_enabled(False),
                _ThreadPeers(store, rank, ranks, shared) as group,
            ):
                results[rank] = work(group)
        except BaseException as failure:
            with shared.changed:
                shared.failures.append((rank, failure))
                shared.changed.notify_all()

    threads = [threading.Thread(target=serve, args=(rank,), daemon=True) for rank in range(ranks)]
    synchronize(device)  # the ranks' streams wait for no other
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    synchronize(device)
    if shared.failures:
        raise shared.failures[0][1]
    return [results[rank] for rank in range(ranks)]


def synchronize(device: torch.device) -> None:
    if device.type == "cuda":
        torch.cuda.synchronize(device)


class _Skipped(_Backend):
    """Moves nothing. Memory gets random numbers when it is first an inbox, which is in the warm-up:
    on zeros a GPU draws less power, and runs faster than it would in a job."""

    def __init__(self, member: int, size: int) -> None:
        super().__init__(member, size)
        self._filled: set[tuple[int, int]] = set()

    def _transfer(
        self, sends: list[tuple[int, Tensor]], receives: list[tuple[int, Tensor]]
    ) -> Callable[[], None]:
        for _, inbox in receives:
            # A CPU's allocator gives memory back, and CPUs are slow on stray subnormal numbers.
            if (place := (inbox.data_ptr(), inbox.nbytes)) not in self._filled or inbox.is_cpu:
                self._filled.add(place)
                inbox.uniform_(-1, 1)
        return lambda: None

    def _allgather_base(self, out: Tensor, *_: object) -> types.SimpleNamespace:
        return types.SimpleNamespace(wait=self._transfer([], [(0, out)]))

    _reduce_scatter_base = alltoall_base = _allgather_base


class LoneRank(_OnOneDevice):
    """One rank of a job whose others do not exist. Its times are real, and its numbers are not.

    >>> with LoneRank(63, 64) as group:
    ...     cp = ContextParallel(131072, group=group, device="cuda")
    """

    stand_in_transport = "skipped transfers"

    def __init__(self, rank: int, size: int) -> None:
        super().__init__(dist.HashStore(), rank, size)
        self.speaks = True

    def _verdict(self, offer: Json, decide: Callable[[list[Json]], Json]) -> Json:
        return decide([offer] * (1 if offer["pure"] else self.size))

    def _connect(self, route: Route, member: int, device: torch.device) -> Communicator:
        return Communicator(_Skipped(member, route[3]))
