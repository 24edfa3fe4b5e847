#!/usr/bin/env python3
"""Prints what `attn2dsim calibrate` makes of the quoted kernel and collective timings.

The presets' kernel and link figures are these fits, rounded.
"""

import argparse
import json
import tempfile
from pathlib import Path

from comparisons import Comparison
from simulator import DEFAULT_PROGRAM, Json, Row, Simulator, quoted_rows

KERNEL_TOPOLOGIES = {"a100-fa2": "dgx-a100", "h100-fa2": "h800.toml", "h100-fa3": "dgx-h100"}
KERNEL_OPS = {"forward": "attend", "backward": "attend-backward", "both": "attend-both"}


def kernel_measurement(row: Row) -> Json:
    counts = ("batch", "heads", "kv_heads", "head_dim", "v_head_dim", "window")
    return {name: int(row[name]) for name in counts} | {
        "op": KERNEL_OPS[row["pass"]],
        "queries": int(row["seq"]),
        "keys": int(row["seq"]),
        "dtype": "bf16",
        "mask": row["mask"],
        "time_s": float(row["measured_s"]),
    }


def transfer_measurement(row: Row) -> Json:
    counts = {name: int(row[name]) for name in ("bytes", "nodes", "gpus_per_node")}
    return counts | {"op": row["op"], "staged": False, "time_s": float(row["measured_s"])}


def calibrate(simulator: Simulator, topology: str, measurements: list[Json]) -> Json:
    record = {
        "format": 1,
        "kind": "attn2drun-record",
        "backend": "cuda",
        "device": "GPU",
        "kernels": "flash-attn",
        "gpus_per_node": 1,
        "measurements": measurements,
    }
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "record.json"
        path.write_text(json.dumps(record), encoding="utf-8")
        return simulator.run("calibrate", str(path), topology=topology, out=f"{folder}/fit.toml")


def kernel_fits(simulator: Simulator) -> dict[str, Json]:
    rows = quoted_rows("kernels.csv")
    return {
        kernel: calibrate(
            simulator, topology, [kernel_measurement(r) for r in rows if r["kernel"] == kernel]
        )
        for kernel, topology in KERNEL_TOPOLOGIES.items()
    }


def link_fits(simulator: Simulator) -> dict[str, Json]:
    rows = quoted_rows("collectives.csv")
    return {
        topology: calibrate(
            simulator,
            topology,
            [transfer_measurement(r) for r in rows if r["topology"] == topology],
        )
        for topology in dict.fromkeys(row["topology"] for row in rows)
    }


def kernel_comparisons(simulator: Simulator) -> list[Comparison]:
    return [
        Comparison(
            kernel, f"{row['group']}, {row['detail']}", row["measured_s"], row["predicted_s"]
        )
        for kernel, fit in kernel_fits(simulator).items()
        for row in fit["results"]
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--simulator", type=Path, default=DEFAULT_PROGRAM)
    simulator = Simulator(parser.parse_args().simulator)
    for name, fit in (kernel_fits(simulator) | link_fits(simulator)).items():
        print(f"{name}: mean error {fit['mean_error']:.1%}")
        for parameter in fit["parameters"]:
            if parameter["key"] not in fit["undetermined"]:
                value = parameter["value"] or float("inf")
                print(f"  {parameter['key']} = {value:.4g} ({parameter['finding']})")


if __name__ == "__main__":
    main()
