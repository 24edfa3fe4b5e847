"""What the plans on one process group share: a way to agree, and communicators."""

import contextlib
import itertools
import json
import reprlib
import time
import weakref
from collections.abc import Callable, Iterable, Mapping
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
        self.choices: dict[object, str] = {}  # of algorithm="auto", on the first rank
        self._communicators: dict[tuple[str, Route], Communicator] = {}
        self._round = 0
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

    def agree(
        self, arguments: Json, problem: str, note: object, decide: Callable[[list[Any]], Json]
    ) -> Json:
        """What the first rank decides from every rank's `note`.

        Every rank raises if one has a `problem`, if `arguments` differ, or if `decide` raises.
        """
        offer = {"arguments": arguments, "problem": problem, "note": note}
        return self._verdict(offer, lambda offers: _decided(offers, decide))

    def _verdict(self, offer: Json, decide: Callable[[list[Json]], Json]) -> Json:
        if self.size == 1:
            return decide([offer])
        self._round += 1
        if self.rank == 0:
            return self._chair(offer, decide)
        key = f"verdict/{self._round}"
        try:
            self._store.set(f"offer/{self._round}/{self.rank}", json.dumps(offer))
            # Longer than the first rank waits, which can say who is missing.
            lost = self._wait([key], 2 * self._timeout.total_seconds())
            failure = {"error": _NO_ANSWER if lost is None else _ended(lost), "bad_input": False}
            answered = lost is None and self._store.check([key])
            verdict: Json = json.loads(self._store.get(key)) if answered else failure
        except dist.DistError as error:
            raise RunError(_NO_ANSWER) from error
        if "error" not in verdict:
            return verdict
        with contextlib.suppress(dist.DistError):
            self._store.set(f"told/{self._round}/{self.rank}", "")
        raise (InputError if verdict["bad_input"] else RunError)(verdict["error"])

    def _chair(self, own_offer: Json, decide: Callable[[list[Json]], Json]) -> Json:
        keys = {rank: f"offer/{self._round}/{rank}" for rank in range(1, self.size)}
        lost = self._wait(list(keys.values()), self._timeout.total_seconds())
        late = []
        if not self._store.check(list(keys.values())):
            late = [rank for rank, key in keys.items() if not self._store.check([key])]
        try:
            if lost is not None:
                raise RunError(_ended(lost))
            if late:
                raise RunError(f"{_ranks(late)} of the group did not come in time. {_COLLECTIVE}")
            offers = [json.loads(text) for text in self._store.multi_get(list(keys.values()))]
            # Through JSON like the others, so that a tuple equals a list.
            verdict = decide([json.loads(json.dumps(own_offer)), *offers])
        except Exception as error:
            failure = {"error": str(error), "bad_input": isinstance(error, InputError)}
            self._store.set(f"verdict/{self._round}", json.dumps(failure))
            # The store may live in this process, which is about to end.
            told = [f"told/{self._round}/{rank}" for rank in keys if rank not in (*late, lost)]
            with contextlib.suppress(dist.DistError):
                self._wait(told, self._timeout.total_seconds())
            raise
        self._store.set(f"verdict/{self._round}", json.dumps(verdict))
        for key in (*keys.values(), f"verdict/{self._round - 1}"):
            self._store.delete_key(key)
        return verdict

    def _wait(self, keys: list[str], longest_s: float) -> int | None:
        """Until the keys are there or the time is up. Returns a rank whose end cut that short."""
        start = time.monotonic()
        while not self._store.check(keys) and (waited_s := time.monotonic() - start) < longest_s:
            lost = self._lost_rank() if waited_s > _PATIENCE_S else None
            if lost is not None and not self._store.check(keys):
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

    def communicators(
        self, routes: Iterable[Route], device: torch.device
    ) -> dict[Route, Communicator]:
        """Connects those of `routes` that this rank is on. All ranks pass the same ones."""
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

    def _connect(self, route: Route, member: int, device: torch.device) -> Communicator:
        store = dist.PrefixStore(str((device.type, route)), self._store)
        return connect(store, member, route[3], device, self._timeout)

    def _shut_down(self) -> None:
        for _, communicator in sorted(self._communicators.items()):
            communicator.backend.shutdown()
        self._communicators.clear()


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
