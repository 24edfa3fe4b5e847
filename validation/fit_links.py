#!/usr/bin/env python3
"""Prints what `attn2dsim calibrate` makes of the quoted collective timings.

The presets' link figures are these fits, rounded.
"""

import json
import tempfile
from pathlib import Path

from simulator import Json, Row, Simulator, quoted_rows, script_parser


def transfer_measurement(row: Row) -> Json:
    counts = {name: int(row[name]) for name in ("bytes", "nodes", "gpus_per_node")}
    return counts | {"op": row["op"], "staged": False, "time_s": float(row["measured_s"])}


def calibrate(simulator: Simulator, topology: str, measurements: list[Json], out: Path) -> Json:
    record = {
        "format": 1,
        "kind": "attn2drun-record",
        "backend": "cuda",
        "device": "GPU",
        "kernels": "flash-attn",
        "gpus_per_node": 1,
        "measurements": measurements,
    }
    path = out.with_suffix(".json")
    path.write_text(json.dumps(record), encoding="utf-8")
    return simulator.run("calibrate", str(path), topology=topology, out=out)


def link_fits(simulator: Simulator) -> dict[str, Json]:
    rows = quoted_rows("collectives.csv")
    with tempfile.TemporaryDirectory() as folder:
        return {
            topology: calibrate(
                simulator,
                topology,
                [transfer_measurement(r) for r in rows if r["topology"] == topology],
                Path(folder) / "fit.toml",
            )
            for topology in dict.fromkeys(row["topology"] for row in rows)
        }


def main() -> None:
    for name, fit in link_fits(script_parser(__doc__).parse_args().simulator).items():
        print(f"{name}: mean error {fit['mean_error']:.1%}")
        for parameter in fit["parameters"]:
            if parameter["key"] not in fit["undetermined"]:
                value = parameter["value"] or float("inf")
                print(f"  {parameter['key']} = {value:.4g} ({parameter['finding']})")


if __name__ == "__main__":
    main()
