"""Calibrates on a cluster's smaller jobs, and predicts the collectives of its larger ones."""

import tempfile
from dataclasses import dataclass
from pathlib import Path

from comparisons import Comparison, collective_comparison
from fit_links import calibrate, transfer_measurement
from simulator import Row, Simulator, quoted_rows

LARGE_BYTES = 64 << 20


@dataclass(frozen=True)
class Cluster:
    node: str  # TOML, on top of dgx-a100
    most_gpus_calibrated: int


def nvlink_node(gpus: int, nvlink: int, nics: int) -> str:
    return (
        f'[node]\ngpus = {gpus}\nnvlink_rate = "{nvlink} GB/s"\ncollective_rate = "none"\n'
        f'[network]\nnics = {nics}\nrate = "200Gb/s"\n'
    )


CLUSTERS = {
    "alps": Cluster(nvlink_node(4, 450, 4), 16),
    "abci-a100": Cluster(nvlink_node(8, 300, 4), 32),
    "polaris-rdma": Cluster(nvlink_node(4, 300, 2), 8),
    "polaris-tcp": Cluster(nvlink_node(4, 300, 2), 8),
    "l40s": Cluster('[node]\ninterconnect = "pcie"\npcie_rate = "32 GB/s"\n', 4),
}


def rows_of(name: str) -> list[Row]:
    """Each size is four times the last."""
    return [
        row | {"bytes": str(int(row["first_bytes"]) * 4**index), "measured_s": f"{time}e-6"}
        for row in quoted_rows("other-collectives.csv")
        if row["source"] == name
        for index, time in enumerate(row["measured_us"].split())
    ]


def larger_jobs(simulator: Simulator, name: str) -> dict[bool, list[Comparison]]:
    """By whether they move LARGE_BYTES or more."""
    cluster = CLUSTERS[name]
    rows = rows_of(name)
    smaller = [
        row
        for row in rows
        if int(row["nodes"]) * int(row["gpus_per_node"]) <= cluster.most_gpus_calibrated
    ]
    found: dict[bool, list[Comparison]] = {True: [], False: []}
    with tempfile.TemporaryDirectory() as folder:
        base, fitted = Path(folder) / "base.toml", Path(folder) / "fitted.toml"
        base.write_text(f'base = "dgx-a100"\n{cluster.node}', encoding="utf-8")
        calibrate(simulator, str(base), list(map(transfer_measurement, smaller)), fitted)
        for row in rows:
            if row not in smaller:
                comparison = collective_comparison(simulator, row | {"topology": str(fitted)})
                found[int(row["bytes"]) >= LARGE_BYTES].append(comparison)
    return found
