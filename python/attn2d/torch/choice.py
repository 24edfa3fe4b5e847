"""The choice of a schedule. For algorithm="auto" the first rank asks the cost model."""

import contextlib
import dataclasses
import functools
import logging

import torch

from attn2d import _core
from attn2d.errors import InputError
from attn2d.simulator import FileText, Item, plan
from attn2d.torch.settings import TYPE_NAMES, ZIGZAG, Settings

_log = logging.getLogger("attn2d")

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
        earlier: the choices of "auto", which serve all lengths up to the same power of two.
        like: another layer's schedule, whose shards this one must have.
    """

    def __init__(
        self,
        settings: Settings,
        ranks: int,
        ranks_per_node: int,
        earlier: dict[object, str],
        like: _core.Schedule | None = None,
    ) -> None:
        self._settings = settings
        self._ranks = ranks
        self._ranks_per_node = ranks_per_node
        self._earlier = earlier
        self._like = like
        self._workload = settings.workload(ranks, ranks_per_node)
        self._shards = like or (self._schedule(settings.shards) if settings.shards else None)
        self._checked_ranks = range(ranks)
        self._last: _core.Schedule | None = None  # that passed the checks
        cached = settings.cached and settings.cached.bit_length()
        scale = (settings.seq - 1).bit_length()
        alike = dataclasses.replace(settings, seq=scale, cached=cached, documents=None, padding=())
        self._key = (alike, settings.documents is None, not settings.padding)

    def proposal(self, rank: int) -> str | None:
        """Quick, since it looks at this rank's shard alone and never searches."""
        self._checked_ranks = range(rank, rank + 1)
        with contextlib.suppress(InputError):
            return None if self._needs_search() else self._chosen().spec
        return None

    def decision(self) -> str:
        self._checked_ranks = range(self._ranks)
        return (self._checked(self._search()) if self._needs_search() else self._chosen()).spec

    def schedule_for(self, rank: int, spec: str) -> _core.Schedule:
        """Where the spec is settled already. Raises InputError if it would move `rank`'s tokens."""
        self._checked_ranks = range(rank, rank + 1)
        return self._checked(spec)

    def adopt(self, spec: str) -> _core.Schedule:
        """Every rank calls it with the spec that they agreed on."""
        if self._needs_search():
            self._earlier[self._key] = spec
        return self._last if self._last and self._last.spec == spec else self._schedule(spec)

    def _needs_search(self) -> bool:
        is_open = self._settings.algorithm == "auto" and self._ranks > 1
        return is_open and self._key not in self._earlier

    def _schedule(self, spec: str) -> _core.Schedule:
        return _schedule(spec, self._settings, self._ranks, self._ranks_per_node, self._like)

    def _chosen(self) -> _core.Schedule:
        settings = self._settings
        spec, fallbacks = settings.algorithm, []
        if spec == "auto":  # a choice fails too rarely to need another search
            spec, fallbacks = self._earlier.get(self._key, ZIGZAG), [settings.shards or ZIGZAG]
        elif settings.shards:  # an option that was left open may give the demanded shards
            # Other places interleave each document's queries and keys, which takes masked calls.
            places = (":place=1x1", "") if settings.documents else ("",)
            fallbacks = [f"{spec}:layout=zigzag{place}" for place in places]
        try:
            return self._checked(spec)
        except InputError:
            for fallback in fallbacks:
                with contextlib.suppress(InputError):
                    return self._checked(fallback)
            raise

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

    def _serves(self, spec: str) -> bool:
        try:
            self._checked(spec)
        except InputError:
            return False
        return True

    def _search(self) -> str:
        settings = self._settings
        specs = self._workload.candidate_specs() if self._shards else _core.algorithm_names()
        device = torch.device(settings.device)
        if device.type == "cuda":
            device = torch.device("cuda", torch.cuda.current_device())
        kernels = settings.kernels_for(device, settings.dtype, self._ranks)
        families = [x for x in kernels.families if not (settings.padding and x.name == "cudnn")]
        topology: Item
        if settings.topology is None:
            gpu = None if device.type == "cpu" else torch.cuda.get_device_name()
            cluster, text = guessed_topology(gpu, self._ranks_per_node)
            topology = FileText("guess", text)
        else:
            cluster = topology = settings.topology
        report = plan(
            topology=topology,
            algorithm=[spec for spec in dict.fromkeys(specs) if self._serves(spec)],
            calls=kernels.calls,
            torch_kernels=[family.priced_as for family in families],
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
        spec = next(filter(self._serves, ranking), settings.shards or ZIGZAG)
        said = f"attn2d chose {spec} for {settings.seq} tokens on {self._ranks} ranks"
        if settings.topology is None:
            _log.warning("%s, guessing %s; topology= replaces the guess", said, cluster)
        else:
            _log.info("%s of %s", said, cluster)
        return spec
