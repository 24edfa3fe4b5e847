"""The first rank's choice of a schedule. For algorithm="auto" it asks the cost model."""

import contextlib
import dataclasses
import logging
import tempfile
from pathlib import Path

import torch

from attn2d import _core
from attn2d.errors import InputError
from attn2d.simulator import plan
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


def same_shards(left: _core.Schedule, right: _core.Schedule) -> bool:
    return all(left.tokens(rank) == right.tokens(rank) for rank in range(left.ranks))


class Chooser:
    """`earlier` keeps choices, which then serve all lengths up to the same power of two."""

    def __init__(
        self, settings: Settings, ranks: int, ranks_per_node: int, earlier: dict[object, str]
    ) -> None:
        self._settings = settings
        self._ranks = ranks
        self._ranks_per_node = ranks_per_node
        self._earlier = earlier
        self._workload = settings.workload(ranks, ranks_per_node)
        self._shards = _core.Schedule(settings.shards, self._workload) if settings.shards else None

    def schedule(self) -> _core.Schedule:
        settings = self._settings
        if settings.algorithm != "auto":
            return self._named(settings.algorithm)
        if self._ranks == 1:
            return self._checked(ZIGZAG)
        scale = (settings.seq - 1).bit_length()
        alike = dataclasses.replace(settings, seq=scale, documents=None, padding=())
        if settings.cached is not None:
            alike = dataclasses.replace(alike, cached=settings.cached.bit_length())
        key = (alike, settings.documents is None, not settings.padding)
        if key not in self._earlier:
            self._earlier[key] = self._search()
        elif not self._serves(self._earlier[key]):  # rare enough to need no search of its own
            return self._checked(settings.shards or ZIGZAG)
        return self._checked(self._earlier[key])

    def _named(self, spec: str) -> _core.Schedule:
        try:
            return self._checked(spec)
        except InputError:
            if self._shards is not None:  # an option that was left open may give them
                with contextlib.suppress(InputError):
                    return self._checked(f"{spec}:layout=zigzag")
            raise

    def _checked(self, spec: str) -> _core.Schedule:
        schedule = _core.Schedule(spec, self._workload)
        schedule.tokens(0)
        if self._shards is not None and not same_shards(schedule, self._shards):
            raise InputError(
                f"{schedule.spec} does not shard the tokens as {self._shards.spec} does; "
                'algorithm="auto" chooses among those that do'
            )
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
        with tempfile.TemporaryDirectory() as folder:
            cluster = topology = settings.topology
            if topology is None:
                gpu = None if device.type == "cpu" else torch.cuda.get_device_name()
                cluster, text = guessed_topology(gpu, self._ranks_per_node)
                topology = str(Path(folder) / "guess.toml")
                Path(topology).write_text(text)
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
