"""What the commands share: the ranks, the workload, the clock and the record."""

import argparse
import json
import os
import platform
import socket
import statistics
import sys
import time
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

import attn2d
from attn2d import _core
from attn2d.errors import InputError
from attn2d.torch.context_parallel import ContextParallel
from attn2d.torch.kernels import choose_kernels
from attn2d.torch.kernels.family import Use
from attn2d.torch.one_device import LoneRank, synchronize
from attn2d.torch.peers import Json, Peers
from attn2d.torch.settings import TYPE_NAMES

HEAD_FIELDS = ("heads", "kv_heads", "head_dim", "v_head_dim")
_ALL = ("check", "probe", "time")
# Each flag's form, and the commands that take it.
WORKLOAD_FLAGS = {
    "model": ("NAME|FILE", _ALL),
    **dict.fromkeys((*HEAD_FIELDS, "batch"), ("N", _ALL)),
    "dtype": ("bf16|fp16|fp32", _ALL),
    "seq": ("N", ("check", "time")),
    "mask": ("causal|full", ("time",)),
    "window": ("N", ("time",)),
    "documents": ("N,...", ("time",)),
    "pass": ("train|forward", ("time",)),
}


class Job:
    """Every rank makes one, and calls its methods in the same order."""

    def __init__(
        self, group: dist.ProcessGroup, device: torch.device, arguments: argparse.Namespace
    ) -> None:
        self.group = group
        self.device = device
        self.arguments = arguments
        self.rank = group.rank()
        self.ranks = group.size()
        self.peers = Peers.of(group)
        verdict = self.peers.agree({}, "", socket.gethostname(), self._decide)
        self.ranks_by_node: list[int] = verdict["ranks_by_node"]
        self.workload: Json = verdict["workload"] | {"ranks": self.ranks}
        self.dtype = next(x for x, name in TYPE_NAMES.items() if name == self.workload["dtype"])
        heads, kv_heads, *dims = (self.workload[name] for name in HEAD_FIELDS)
        use = Use(
            *(device, self.dtype, dims[0], dims[1]),
            grouped=kv_heads < heads,
            training=self.workload["pass"] == "train",
            beside_transfers=self.ranks > 1,
            deterministic=False,
        )
        self.kernels = choose_kernels(use, arguments.kernels)

    def _decide(self, hosts: list[str]) -> Json:
        """On the first rank. The simulator reads the flags, so they mean what they do there."""
        given = vars(self.arguments)
        if (out := given.get("out")) and (out.is_dir() or not os.access(out.parent, os.W_OK)):
            raise InputError(f"cannot write {out}; name a file in a folder that exists")
        if out and out.is_file() and out.stat().st_size:
            with out.open("rb") as file:
                if b'"attn2drun-record"' not in file.read(4096):
                    raise InputError(f"{out} exists and is no record; name another file")
        flags = {name: given[name] for name in WORKLOAD_FLAGS if given.get(name) is not None}
        defaults = {"dtype": "fp32" if self.device.type == "cpu" else "bf16"}
        if "model" not in flags:
            defaults |= {"heads": "8", "head_dim": "128" if given["command"] == "probe" else "64"}
            if given["command"] == "check" and not flags.keys() & {"heads", "kv_heads"}:
                defaults["kv_heads"] = "2"
        if "documents" not in flags:
            defaults["seq"] = "515" if given["command"] == "check" else "2K"  # 515 leaves a rest
        named = [spec for spec in self.specs() if spec != "auto"] if "algorithm" in given else []
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", attn2d.ReportWarning)  # they are about that cluster
            question = {"topology": "dgx-h100", "engine": "analytic", "ranks": 1}
            algorithms = ["ring", *named]
            report = attn2d.simulate(**question, **defaults | flags, algorithm=algorithms)  # type: ignore[arg-type]
        fields = report.workload.to_dict()
        return {
            "workload": {name: fields[name] for name in WORKLOAD_FLAGS},
            "ranks_by_node": self.peers.ranks_by_node(hosts),
        }

    def specs(self) -> list[str]:
        words = [word.strip() for word in self.arguments.algorithm.split(",")]
        return [x for word in words for x in (_core.algorithm_names() if word == "all" else [word])]

    def plan(self, spec: str, **changes: Any) -> ContextParallel:  # noqa: ANN401
        workload = self.workload
        given = {
            **{name: workload[name] for name in (*HEAD_FIELDS, "batch", "window", "documents")},
            "causal": workload["mask"] == "causal",
            "training": workload["pass"] == "train",
        }
        return ContextParallel(
            workload["seq"],
            group=self.group,
            algorithm=spec,
            topology=self.arguments.topology,
            dtype=self.dtype,
            device=self.device,
            kernels=self.arguments.kernels,
            **given | changes,
        )

    def shape(self) -> _core.Workload:
        """The ranks, the batch and the heads."""
        heads, kv_heads, dim, v_dim = (self.workload[name] for name in HEAD_FIELDS)
        batch, per_node = self.workload["batch"], self.ranks_by_node[0]
        return _core.Workload(
            self.ranks, heads, kv_heads, dim, v_dim, True, 0, [], batch, True, self.ranks, per_node
        )

    def head_shapes(self) -> list[tuple[int, int]]:
        """Heads and their size, of Q, K, V and O."""
        heads, kv_heads, dim, v_dim = (self.workload[name] for name in HEAD_FIELDS)
        return [(heads, dim), (kv_heads, dim), (kv_heads, v_dim), (heads, v_dim)]

    def random(self, *shape: int) -> Tensor:
        return torch.empty(shape, dtype=self.dtype, device=self.device).uniform_(-1, 1)

    def largest(self, values: Sequence[float]) -> list[float]:
        """Of each value, over the ranks."""

        def decide(by_rank: list[list[float]]) -> Json:
            return {"largest": [max(column) for column in zip(*by_rank, strict=True)]}

        return list(self.peers.agree({}, "", list(values), decide)["largest"])

    def settle(self) -> None:
        """Returns when every rank has finished all its work."""
        if self.peers.stand_in_transport is None:
            dist.barrier(self.group)
        synchronize(self.device)

    def seconds(self, *phases: Callable[[], object], iterations: int | None = None) -> list[float]:
        """For each phase, started on all ranks at once: the median time of the slowest rank."""
        times = []
        for _ in range(iterations or self.arguments.iterations):
            for phase in phases:
                self.settle()
                start = time.perf_counter()
                phase()
                synchronize(self.device)
                times.append(time.perf_counter() - start)
        slowest = self.largest(times)
        return [statistics.median(slowest[i :: len(phases)]) for i in range(len(phases))]

    def note(self, text: str) -> None:
        if self.peers.speaks:
            print(text, file=sys.stderr, flush=True)

    def description(self) -> Json:
        on_gpu = self.device.type == "cuda"
        versions = {"attn2d": attn2d.__version__, "torch": str(torch.__version__)}
        if on_gpu:
            cuda: Any = torch.cuda
            versions |= {"cuda": str(torch.version.cuda)}
            versions |= {"nccl": ".".join(map(str, cuda.nccl.version()))}
        for family in self.kernels.families:
            versions |= family.versions
        cpu = f"CPU, {platform.machine()}, threads a rank: {torch.get_num_threads()}"
        return {
            "backend": self.device.type,
            "transport": self.peers.stand_in_transport or ("nccl" if on_gpu else "gloo"),
            "device": torch.cuda.get_device_name(self.device) if on_gpu else cpu,
            "kernels": self.kernels.leader().recorded_as,
            "calls": self.kernels.calls,
            "versions": versions,
            "ranks": self.ranks,
            "nodes": len(self.ranks_by_node),
            "gpus_per_node": self.ranks_by_node[0],
        }

    def memory_bytes(self) -> tuple[int, int]:
        """Free and in all, for one rank."""
        if self.device.type == "cuda":
            torch.cuda.empty_cache()
            return torch.cuda.mem_get_info(self.device)
        page_share = os.sysconf("SC_PAGE_SIZE") / self.ranks_by_node[0]
        free, total = (
            os.sysconf(name) * page_share for name in ("SC_AVPHYS_PAGES", "SC_PHYS_PAGES")
        )
        return int(free), int(total)

    def print_results(self, results: list[Json], columns: dict[str, Callable[[Json], str]]) -> None:
        """Raises InputError where no algorithm could run."""
        refused = [f"{x['algorithm']}: {x['reason']}" for x in results if not x["feasible"]]
        if len(refused) == len(results):
            raise InputError("\n".join(refused))
        if not self.peers.speaks:
            return
        alone = isinstance(self.peers, LoneRank)
        head = self.description() | ({"rank": self.rank} if alone else {})
        if self.arguments.format == "json":
            report: Json = {"format": 1, **head, "workload": self.workload, "warnings": []}
            print(json.dumps(report | {"results": results}, indent=2), flush=True)
            return
        rows = [[cell(x) for cell in columns.values()] for x in results if x["feasible"]]
        widths = [max(map(len, column)) for column in zip(columns, *rows, strict=True)]
        shape = (f"{name} {value}" for name, value in self.workload.items() if value is not None)
        lines = ["{device}; {kernels} kernels on {transport}; nodes: {nodes}".format(**head)]
        lines += [", ".join(shape) + (f", rank {self.rank} alone" if alone else ""), ""]
        lines += ["  ".join(map(str.ljust, row, widths)).rstrip() for row in (columns, *rows)]
        print(*lines, *(f"Not run: {line}" for line in refused), sep="\n", flush=True)

    def write_record(self, measurements: list[Json]) -> None:
        """Whole or not at all, by the first rank."""
        self.peers.agree({}, "", None, lambda _: self._write(measurements))

    def _write(self, measurements: list[Json]) -> Json:
        free, total = self.memory_bytes()
        record = {"format": 1, "kind": "attn2drun-record", **self.description()}
        record |= {"device_memory_bytes": free, "device_total_memory_bytes": total}
        out = self.arguments.out
        draft = out.with_name(f".{out.name}.{os.getpid()}")
        try:
            text = json.dumps(record | {"measurements": measurements}, indent=2)
            draft.write_text(text + "\n", encoding="utf-8")
            draft.replace(out)
        except OSError as error:
            raise InputError(f"cannot write {out}: {error.strerror}") from error
        finally:
            draft.unlink(missing_ok=True)
        return {}


def infeasible(spec: str, error: InputError) -> Json:
    return {"algorithm": spec, "feasible": False, "reason": str(error)}
