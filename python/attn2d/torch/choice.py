"""The choice of a schedule. For algorithm="auto" the first rank asks the cost model.

Its answer serves all lengths up to the same power of two. For packs it is a table, in which every
rank looks each pack up; in a very large group, the first pack's winner.
"""

import contextlib
import dataclasses
import functools
import logging
from typing import Any

import torch

from attn2d import _core
from attn2d.errors import InputError
from attn2d.simulator import FileText, plan
from attn2d.torch.peers import Json
from attn2d.torch.settings import LONG_RUNS, TYPE_NAMES, ZIGZAG, Settings

_log = logging.getLogger("attn2d")
# Making a table takes 11 s of processor time on so many ranks, and minutes on four times as many.
_MOST_RANKS_FOR_TABLE = 64

# Assumed: a few cores a rank, loopback inside a host, and common Ethernet between hosts.
_CPU_HOSTS = """
[gpu]
name = "CPU"
peak = "100 GFLOP/s"
memory_rate = "10 GB/s"
launch = "30 us"
[node]
gpus = {ranks_per_node}
interconnect = "pcie"
pcie_rate = "2 GB/s"
latency = "100 us"
[network]
rate = "10 Gb/s"
latency = "200 us"
"""


def guessed_topology(gpu: str | None, ranks_per_node: int) -> tuple[str, str]:
    """A description, and the text of a topology file. `gpu` is its name, or None for CPUs."""
    if gpu is None:
        text = _CPU_HOSTS.format(ranks_per_node=ranks_per_node)
        return f"CPU hosts of {ranks_per_node} ranks", text
    description = f"the usual cluster for {gpu}, with {ranks_per_node} ranks a host"
    return description, _core.usual_cluster(gpu, ranks_per_node)


@functools.lru_cache(maxsize=16)
def _schedule(
    spec: str, settings: Settings, ranks: int, ranks_per_node: int, like: _core.Schedule | None
) -> _core.Schedule:
    schedule = _core.Schedule(spec, settings.workload(ranks, ranks_per_node, like))
    if settings.chunk is None:
        return schedule
    return schedule.masked_as(settings.with_chunks_as_documents().workload(ranks, ranks_per_node))


shard_of = functools.lru_cache(maxsize=4)(_core.Schedule.tokens)  # which writes the whole program


class Chooser:
    """Each rank proposes a spec. The first rank decides where they have none, or differ.

    Args:
        earlier: what the searches of "auto" have found.
        like: another layer's schedule, whose shards this one must have.
    """

    def __init__(
        self,
        settings: Settings,
        ranks: int,
        ranks_per_node: int,
        earlier: dict[object, Any],
        like: _core.Schedule | None = None,
    ) -> None:
        self._settings = settings
        self._ranks = ranks
        self._ranks_per_node = ranks_per_node
        self._earlier = earlier
        self._like = like
        self._workload = settings.workload(ranks, ranks_per_node)
        self._is_pack = len(settings.documents or ()) > 1
        self._has_table = self._is_pack and ranks <= _MOST_RANKS_FOR_TABLE
        self._demand = settings.shards
        if self._demand == LONG_RUNS:  # on a pack, zigzag shards cut every document
            self._demand = ZIGZAG if settings.algorithm == "auto" and not self._is_pack else None
        self._shards = like or (self._schedule(self._demand) if self._demand else None)
        self._checked_ranks = range(ranks)
        self._last: _core.Schedule | None = None  # that passed the checks
        cached = settings.cached and settings.cached.bit_length()
        alike = dataclasses.replace(settings, seq=0, cached=cached, documents=None, padding=())
        self._in_use_key = ("specs in use", alike)
        self._key = (alike, (settings.seq - 1).bit_length(), self._is_pack, not settings.padding)

    def proposal(self, rank: int) -> str | None:
        """Quick, since it looks at this rank's shard alone and never searches."""
        self._checked_ranks = range(rank, rank + 1)
        with contextlib.suppress(InputError):
            return None if self._needs_search() else self._chosen(self._earlier.get(self._key))
        return None

    def decision(self) -> Json:
        self._checked_ranks = range(self._ranks)
        found = self._search() if self._needs_search() else self._earlier.get(self._key)
        return {"spec": self._chosen(found), "found": found}

    def schedule_for(self, rank: int, spec: str) -> _core.Schedule:
        """Where the spec is settled already. Raises InputError if it would move `rank`'s tokens."""
        self._checked_ranks = range(rank, rank + 1)
        return self._checked(spec)

    def adopt(self, verdict: Json) -> _core.Schedule:
        """Every rank calls it with the decision, or with the "spec" that all proposed."""
        spec = verdict["spec"]
        if self._needs_search():
            self._earlier[self._key] = verdict["found"]
        if self._key in self._earlier:
            self._earlier.setdefault(self._in_use_key, set()).add(spec)
        return self._last if self._last and self._last.spec == spec else self._schedule(spec)

    def _needs_search(self) -> bool:
        is_open = self._settings.algorithm == "auto" and self._ranks > 1
        return is_open and self._key not in self._earlier

    def _schedule(self, spec: str) -> _core.Schedule:
        return _schedule(spec, self._settings, self._ranks, self._ranks_per_node, self._like)

    def _chosen(self, found: Any) -> str:  # noqa: ANN401
        """`found` is what a search gave: a spec, or for packs a table."""
        specs = [self._settings.algorithm]
        if specs == ["auto"]:  # a choice fails too rarely to need another search
            specs = [found] if found else []
            if found and self._has_table:
                specs = _core.ranked_for_pack(found, self._workload)
            specs.append(self._demand or ZIGZAG)
        elif self._demand:  # an option that was left open may give the demanded shards
            specs.append(f"{specs[0]}:layout=zigzag")
        # If none serves, the first one says why.
        return next(filter(None, map(self._serving, specs)), None) or self._checked(specs[0]).spec

    def _checked(self, spec: str) -> _core.Schedule:
        schedule, wanted = self._schedule(spec), self._shards
        if wanted is None:
            shard_of(schedule, self._checked_ranks[0])  # raises if it has no shards at all
        elif any(
            shard_of(schedule, rank) != shard_of(wanted, rank) for rank in self._checked_ranks
        ):
            raise InputError(
                f"{schedule.spec} would shard this layer's tokens otherwise than the others'; "
                "choose another algorithm"
                if self._like
                else f"{schedule.spec} does not shard the tokens as {wanted.spec} does; "
                'algorithm="auto" chooses among those that do'
            )
        self._last = schedule
        return schedule

    def _serving(self, spec: str) -> str | None:
        """With its options filled in, or None if it cannot serve."""
        try:
            return self._checked(spec).spec
        except InputError:
            return None

    def _search(self) -> "str | _core.PackTable":
        settings = self._settings
        device = torch.device(settings.device)
        if device.type == "cuda":
            device = torch.device("cuda", torch.cuda.current_device())
        kernels = settings.kernels_for(device, settings.dtype, self._ranks)
        families = [x for x in kernels.families if not (settings.padding and x.name == "cudnn")]
        priced = [family.priced_as for family in families]
        cluster, text = settings.topology, None
        if cluster is None:
            gpu = None if device.type == "cpu" else torch.cuda.get_device_name()
            cluster, text = guessed_topology(gpu, self._ranks_per_node)
        found: str | _core.PackTable
        if self._has_table:
            found = _core.search_packs(
                *(self._workload, cluster, text),
                is_fp32=settings.dtype.itemsize > 2,
                varlen=kernels.calls == "stock-varlen",
                torch_kernels=priced,
                shards_like=self._demand,
                long_runs=settings.shards == LONG_RUNS,
                in_use=sorted(self._earlier.get(self._in_use_key, ())),
            )
            specs = ", ".join(found[0]) or self._demand or ZIGZAG
            said = f"chooses among {specs} for each pack of about"
        else:
            topology = cluster if text is None else FileText("guess", text)
            found = self._winner(topology, kernels.calls, priced)
            said = f"chose {found} for"
        said = f"attn2d {said} {settings.seq} tokens on {self._ranks} ranks"
        if text is None:
            _log.info("%s of %s", said, cluster)
        else:  # once is warning enough
            level = logging.INFO if self._in_use_key in self._earlier else logging.WARNING
            _log.log(level, "%s, guessing %s; topology= replaces the guess", said, cluster)
        return found

    def _winner(self, topology: str | FileText, calls: str, torch_kernels: list[str]) -> str:
        settings = self._settings
        specs = self._workload.candidate_specs() if self._shards else _core.algorithm_names()
        report = plan(
            topology=topology,
            algorithm=list(filter(self._serving, dict.fromkeys(specs))),
            calls=calls,
            torch_kernels=torch_kernels,
            ranks=self._ranks,
            seq=settings.seq,
            cached=settings.cached,
            batch=settings.batch,
            heads=settings.heads,
            kv_heads=settings.kv_heads,
            head_dim=settings.head_dim,
            v_head_dim=settings.v_head_dim,
            **dict(zip(("latent_rank", "rotary_dim"), settings.latent or (), strict=False)),
            dtype=TYPE_NAMES[settings.dtype].replace("fp64", "fp32"),
            mask="causal" if settings.causal else "full",
            window=settings.window,
            documents=settings.documents,
            pass_="train" if settings.training else "forward",
        )
        # Refining a setting may have moved its tokens.
        ranking = (result.algorithm for result in report.results)
        return next(filter(self._serving, ranking), self._demand or ZIGZAG)
