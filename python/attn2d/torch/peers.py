"""What the plans on one process group share: a way to agree, and communicators."""

import contextlib
import functools
import hashlib
import itertools
import json
import reprlib
import socket
import time
import weakref
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any

import torch
import torch.distributed as dist

from attn2d.errors import InputError, RunError
from attn2d.torch import processes
from attn2d.torch.transport import Communicator, connect

# A stream, and the first, the stride and the number of some ranks. Streams do not share
# communicators, since each runs its operations in one order.
Route = tuple[int, int, int, int]
Json = dict[str, Any]


class Peers:
    """Agreement goes through the group's store, so it needs no device and stalls no GPU."""

    stand_in_transport: str | None = None  # where the ranks are no processes of a job

    @classmethod
    def of(cls, group: dist.ProcessGroup | None) -> "Peers":
        """None is a process on its own."""
        if group is None:
            return cls(None)
        if group not in peers_of:
            peers = peers_of[group] = cls(group)
            weakref.finalize(group, peers._shut_down).atexit = False
        return peers_of[group]

    def __init__(self, group: dist.ProcessGroup | None) -> None:
        self.rank = 0 if group is None else group.rank()
        self.size = 1 if group is None else group.size()
        self.speaks = self.rank == 0  # for the group, to the user
        self.choices: dict[object, Any] = {}  # of algorithm="auto"; the same on every rank
        self._communicators: dict[tuple[str, Route], Communicator] = {}
        self._round = 0
        self._spent_keys: list[str] = []  # of the last round, which some rank may still read
        if group is not None:
            store = group.get_group_store()
            # A store may outlive its group, and still hold the keys of an earlier one.
            life = store.add(f"attn2d/lives/{self.rank}", 1)
            self._store = dist.PrefixStore(f"attn2d/{life}", store)
            self._store.set(f"process/{self.rank}", processes.identity())
            backends = [group._get_backend(device) for device in group._device_types]
            self._timeout = backends[0].options._timeout if backends else dist.default_pg_timeout

    def ranks_by_node(self, hosts: list[str]) -> list[int]:
        """From each rank's host name."""
        return [len(list(ranks)) for _, ranks in itertools.groupby(hosts)]

    @functools.cached_property
    def ranks_per_node(self) -> int:
        """Every rank must ask, the first time."""

        def decide(hosts: list[str]) -> Json:
            return {"ranks": self.ranks_by_node(hosts)[0]}

        return int(self.agree({}, "", socket.gethostname(), decide)["ranks"])

    def agree(
        self,
        arguments: Json,
        problem: str,
        note: object,
        decide: Callable[[list[Any]], Json],
        *,
        pure: bool = False,
    ) -> Json:
        """What the first rank decides from every rank's `note`.

        Every rank raises if one has a `problem`, if `arguments` differ, or if `decide` raises.

        `pure` says that any rank may call `decide`, on one copy of notes that are all equal. Ranks
        that agree then only compare digests, and none has to read what all the others sent.
        """
        pure = pure and not problem
        offer = {"arguments": arguments, "problem": problem, "note": note, "pure": pure}
        return self._verdict(offer, lambda offers: _decided(offers, decide))

    def _verdict(self, offer: Json, decide: Callable[[list[Json]], Json]) -> Json:
        if self.size == 1:
            return decide([offer])
        self._round += 1
        text, verdict = json.dumps(offer), None
        spent_keys, self._spent_keys = self._spent_keys, [f"tally/{self._round}"]
        try:
            tally = _Tally(self._store, f"tally/{self._round}", self.size, text, offer["pure"])
            if offer["pure"]:  # after that, the first rank must learn who is missing
                self._wait(tally.is_complete, _PATIENCE_S)
            if not tally.is_unanimous():
                verdict = (
                    self._follow(text, tally) if self.rank else self._lead(text, tally, decide)
                )
            for key in spent_keys if self.rank == 0 else ():
                self._store.delete_key(key)
        except dist.DistError as error:
            raise RunError(_NO_ANSWER) from error
        return decide([offer]) if verdict is None else verdict

    def _follow(self, offer: str, tally: "_Tally") -> Json | None:
        """None if the missing ranks come after all, with the same offer."""
        offer_key, key = f"offer/{self._round}/{self.rank}", f"verdict/{self._round}"
        self._store.set(offer_key, offer)
        # Longer than the first rank waits, which can say who is missing.
        longest_s = 2 * self._timeout.total_seconds()
        lost = self._wait(lambda: tally.is_unanimous() or self._store.check([key]), longest_s)
        if tally.is_unanimous():
            self._store.delete_key(offer_key)
            return None
        failure = {"error": _NO_ANSWER if lost is None else _ended(lost), "bad_input": False}
        answered = lost is None and self._store.check([key])
        verdict: Json = json.loads(self._store.get(key)) if answered else failure
        if "error" not in verdict:
            return verdict
        with contextlib.suppress(dist.DistError):
            self._store.set(f"told/{self._round}/{self.rank}", "")
        raise (InputError if verdict["bad_input"] else RunError)(verdict["error"])

    def _lead(
        self, offer: str, tally: "_Tally", decide: Callable[[list[Json]], Json]
    ) -> Json | None:
        """The first rank's side of `_follow`."""
        keys = [f"offer/{self._round}/{rank}" for rank in range(1, self.size)]
        longest_s = self._timeout.total_seconds()
        lost = self._wait(lambda: tally.is_unanimous() or self._store.check(keys), longest_s)
        if tally.is_unanimous():
            return None
        late = []
        if not self._store.check(keys):
            late = [rank for rank, key in enumerate(keys, 1) if not self._store.check([key])]
        try:
            if lost is not None:
                raise RunError(_ended(lost))
            if late:
                raise RunError(f"{_ranks(late)} of the group did not come in time. {_COLLECTIVE}")
            verdict = decide([json.loads(offer), *map(json.loads, self._store.multi_get(keys))])
        except Exception as error:
            failure = {"error": str(error), "bad_input": isinstance(error, InputError)}
            self._store.set(f"verdict/{self._round}", json.dumps(failure))
            # The store may live in this process, which is about to end.
            present = (rank for rank in range(1, self.size) if rank not in (*late, lost))
            told = [f"told/{self._round}/{rank}" for rank in present]
            with contextlib.suppress(dist.DistError):
                self._wait(lambda: self._store.check(told), longest_s)
            raise
        self._store.set(f"verdict/{self._round}", json.dumps(verdict))
        self._spent_keys.append(f"verdict/{self._round}")
        for key in keys:
            self._store.delete_key(key)
        return verdict

    def _wait(self, is_over: Callable[[], bool], longest_s: float) -> int | None:
        """Until it is over or the time is up. Returns a rank whose end cut that short."""
        start = time.monotonic()
        while not is_over() and (waited_s := time.monotonic() - start) < longest_s:
            lost = self._lost_rank() if waited_s > _PATIENCE_S else None
            if lost is not None and not is_over():
                self._store.compare_set("lost", "", str(lost))  # the first, of which others die
                return int(self._store.get("lost"))
            self._pause(min(1e-4 + waited_s / 8, 0.2))
        return None

    def _pause(self, seconds: float) -> None:
        time.sleep(seconds)

    def _lost_rank(self) -> int | None:
        """Each rank watches its neighbours, which share its host where any rank does."""
        if self._store.check(["lost"]):
            return int(self._store.get("lost"))
        for rank in ((self.rank - 1) % self.size, (self.rank + 1) % self.size):
            key = f"process/{rank}"
            if self._store.check([key]) and processes.has_ended(self._store.get(key).decode()):
                return rank
        return None

    def agree_and_connect(
        self, arguments: Json, problem: str, routes: Collection[Route], device: torch.device
    ) -> dict[Route, Communicator]:
        """`agree`, and then the communicators of this rank's own `routes`."""

        def pool(notes: list[list[Route]]) -> Json:
            # A rank must help to connect a route that it is on, even if it sends nothing there.
            return {"routes": list({tuple(route) for own in notes for route in own})}

        new = sorted(route for route in routes if (device.type, route) not in self._communicators)
        verdict = self.agree(arguments, problem, new, pool, pure=True)
        return self.communicators({*routes, *map(tuple, verdict["routes"])}, device)

    def has_collectives(self, device: torch.device) -> bool:
        """gloo's own take one tensor at a time, and its reduce-scatter sends twice the bytes."""
        return device.type != "cpu" or self.stand_in_transport is not None

    def communicators(
        self, routes: Iterable[Route], device: torch.device
    ) -> dict[Route, Communicator]:
        """Connects those of `routes` that this rank is on. All ranks pass the same new ones."""
        found = {}
        for route in sorted(routes):  # one order, so that no two ranks wait for each other
            _, first, stride, size = route
            ranks = range(first, first + stride * size, stride)
            if self.rank not in ranks:
                continue
            key = (device.type, route)
            if key not in self._communicators:
                self._communicators[key] = self._connect(route, ranks.index(self.rank), device)
            found[route] = self._communicators[key]
        return found

    def everyone(self, device: torch.device) -> Communicator:
        """Of all ranks, on the compute stream."""
        route = (0, 0, 1, self.size)
        return self.communicators([route], device)[route]

    def _connect(self, route: Route, member: int, device: torch.device) -> Communicator:
        store = dist.PrefixStore(str((device.type, route)), self._store)
        return connect(store, member, route[3], device, self._timeout)

    def _shut_down(self) -> None:
        for _, communicator in sorted(self._communicators.items()):
            communicator.backend.shutdown()
        self._communicators.clear()


class _Tally:
    """One number in the store, to which each rank adds 1 and, in higher bits, its offer's digest.

    It tells whether all ranks have come and made the same offer, at a cost that is the same for
    any number of ranks.
    """

    def __init__(self, store: dist.Store, key: str, ranks: int, offer: str, pure: bool) -> None:
        self._store, self._key, self._ranks, self._pure = store, key, ranks, pure
        self._count_bits = ranks.bit_length()
        digest = int.from_bytes(hashlib.blake2b(offer.encode(), digest_size=8).digest(), "big")
        digest >>= 1 + 2 * self._count_bits  # so that the sum fits a signed 64-bit number
        self._share = digest << self._count_bits | 1
        self._sum = store.add(key, self._share)

    def is_complete(self) -> bool:
        if self._sum % (1 << self._count_bits) < self._ranks:
            self._sum = self._store.add(self._key, 0)
        return self._sum % (1 << self._count_bits) == self._ranks

    def is_unanimous(self) -> bool:
        """Only pure offers count: the others need the first rank's decision in any case."""
        return self._pure and self.is_complete() and self._sum == self._ranks * self._share


peers_of: weakref.WeakKeyDictionary[dist.ProcessGroup, Peers] = weakref.WeakKeyDictionary()
_COLLECTIVE = "Every rank must make the same plans and call them in the same order"
_NO_ANSWER = f"no answer came from rank 0 of the group. {_COLLECTIVE}"
_PATIENCE_S = 0.5  # before a waiting rank asks whether the others are alive


def _ended(rank: int) -> str:
    return f"rank {rank} of the group has ended, while the others wait for it"


def _decided(offers: list[Json], decide: Callable[[list[Any]], Json]) -> Json:
    problems = [offer["problem"] for offer in offers]
    if problem := next(filter(None, problems), ""):
        ranks = [rank for rank, own in enumerate(problems) if own == problem]
        raise InputError(problem if len(ranks) == len(offers) else f"on {_ranks(ranks)}: {problem}")
    first = offers[0]["arguments"]
    for rank, offer in enumerate(offers):
        if offer["arguments"].keys() != first.keys():
            raise InputError(f"ranks 0 and {rank} are in different calls. {_COLLECTIVE}")
        if offer["arguments"] != first:
            raise InputError(_differences(first, offer["arguments"], rank))
    return decide([offer["note"] for offer in offers])


def _differences(first: Mapping[str, Any], other: Mapping[str, Any], rank: int) -> str:
    sentences = []
    for name, ours in first.items():
        theirs = other[name]
        if ours == theirs:
            continue
        if isinstance(ours, list) and isinstance(theirs, list):
            pairs = enumerate(zip([*ours, None], [*theirs, None], strict=False))
            index, (ours, theirs) = next(pair for pair in pairs if pair[1][0] != pair[1][1])
            name = f"{name}[{index}]"
        sentences.append(f"{name} is {ours!r} on rank 0 but {theirs!r} on rank {rank}"[:500])
    return f"the ranks of a group must pass the same arguments: {'; '.join(sentences)}"


def _ranks(ranks: list[int]) -> str:
    return f"rank {ranks[0]}" if len(ranks) == 1 else f"ranks {reprlib.repr(ranks)}"
