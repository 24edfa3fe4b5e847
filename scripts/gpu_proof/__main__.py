"""Proves attn2d on one GPU, and leaves DIR/proof.json. Exit 1 if a check fails.

Each stage is a process with a time limit, so none can stop the next.
"""

import argparse
import contextlib
import datetime
import importlib.util
import itertools
import json
import os
import signal
import subprocess
import sys
import tempfile
import time
import zipfile
from pathlib import Path
from typing import Any

HOME = Path(__file__).resolve().parents[1]  # a bundle, or a clone's scripts/
# Seconds on a GPU, 530 in all; a stage also gets what those before it left. NCCL may hang a GPU,
# so it is last.
LIMITS_S = {
    "machine": 30,
    "numbers": 100,
    "attn2drun": 50,
    "order": 35,
    "sanitizers": 45,
    "compiler": 35,
    "speed": 115,
    "memory": 15,
    "calibration": 60,
    "nccl": 45,
}
CPU_PATIENCE = 2  # a rehearsal shares its cores with other tests


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="gpu-proof", description=__doc__, allow_abbrev=False)
    add = parser.add_argument
    add("--out", type=Path, required=True, metavar="DIR", help="for proof.json and proof.log")
    add("--cpu", action="store_true", help="rehearse at small sizes, with no GPU")
    add("--stage", action="append", choices=list(LIMITS_S)[1:], help="only this; may be repeated")
    add("--plant", choices=("missing-wait", "wrong-kernel"), help="a fault that must make it fail")
    add("--bundle", type=Path, metavar="DIR", help="default: the one at hand, if attn2d is not")
    arguments = parser.parse_args()
    if arguments.bundle and not any(arguments.bundle.glob("attn2d-*.whl")):
        parser.error(f"{arguments.bundle} has no wheel of attn2d; scripts/gpu-bundle makes one")
    if (arguments.out / "proof.json").exists():
        parser.error(f"{arguments.out} has a proof.json already; name another folder")
    try:
        arguments.out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"cannot make {arguments.out}: {error.strerror}")
    return arguments


def unpack_bundle(given: Path | None, site: Path) -> str:
    """Returns the commit that it was built from, or else the clone's."""
    folders = [given] if given else [HOME]
    if not given and importlib.util.find_spec("attn2d") is None:
        folders.append(HOME.parent / "dist" / "gpu-bundle")
    for wheel in (wheel for folder in folders for wheel in folder.glob("attn2d-*.whl")):
        with zipfile.ZipFile(wheel) as archive:
            archive.extractall(site)
        for program in site.glob("attn2d/bin/*"):
            program.chmod(0o755)
        return wheel.with_name("commit.txt").read_text().strip()
    with contextlib.suppress(OSError, subprocess.CalledProcessError):
        describe = ["git", "describe", "--always", "--dirty"]
        return subprocess.check_output(describe, cwd=HOME, text=True).strip()
    return "unknown"


def run_stage(
    name: str, arguments: argparse.Namespace, work: Path, spent_s: float
) -> dict[str, Any]:
    rows_file = work / f"{name}.jsonl"
    rows_file.touch()
    device = "cpu" if arguments.cpu else "cuda"
    command = [sys.executable, "-m", "gpu_proof.stages", name, device, work, arguments.plant or ""]
    environment = os.environ | {"PYTHONPATH": f"{work / 'site'}:{os.environ['PYTHONPATH']}"}
    environment["CUDA_VISIBLE_DEVICES"] = os.environ.get("CUDA_VISIBLE_DEVICES", "0").split(",")[0]
    allowed_s = dict(zip(LIMITS_S, itertools.accumulate(LIMITS_S.values()), strict=True))[name]
    limit_s = round(allowed_s * (CPU_PATIENCE if arguments.cpu else 1) - spent_s)
    start, error = time.monotonic(), ""
    with (arguments.out / "proof.log").open("a") as log:
        print(f"--- {name}", file=log, flush=True)
        stage = subprocess.Popen(
            command, env=environment, stdout=log, stderr=log, start_new_session=True
        )
    try:
        if status := stage.wait(limit_s):
            error = f"it ended with status {status}; see proof.log"
    except subprocess.TimeoutExpired:
        error = f"it passed its limit of {limit_s} s"
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(stage.pid, signal.SIGKILL)  # and the ranks that it started
    # The text after the last line's end is a row that was cut short.
    rows = [json.loads(line) for line in rows_file.read_text().split("\n")[:-1]]
    if error or not rows:
        rows.append({"case": "the stage itself", "passed": False, "error": error or "no rows"})
    return {"status": status_of(rows), "seconds": round(time.monotonic() - start, 1), "rows": rows}


def status_of(rows: list[dict[str, Any]]) -> str:
    """A row is a check that `passed`, a target that was `met`, or `skipped` with the reason."""
    if any(row.get("passed") is False for row in rows):
        return "failed"
    if all("skipped" in row for row in rows):
        return "skipped"
    return "missed a target" if any(row.get("met") is False for row in rows) else "passed"


def tell(name: str, stage: dict[str, Any]) -> None:
    print(f"{name}: {stage['status']} ({len(stage['rows'])} rows, {stage['seconds']} s)")
    notable = [
        row
        for row in stage["rows"]
        if row.get("passed") is False or row.get("met") is False or "skipped" in row
    ]
    for row in notable[:8]:
        print(" ", ", ".join(f"{key}: {value}" for key, value in row.items())[:300])
    sys.stdout.flush()


def main() -> int:
    arguments = parse_arguments()
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that no stage is left running
    names = [x for x in LIMITS_S if x == "machine" or x in (arguments.stage or LIMITS_S)]
    stages: dict[str, Any] = {}
    start = time.monotonic()
    with tempfile.TemporaryDirectory() as folder:
        work = Path(folder)
        record = {
            "format": 1,
            "kind": "gpu-proof",
            "date": datetime.date.today().isoformat(),
            "commit": unpack_bundle(arguments.bundle, work / "site"),
            "rehearsal": arguments.cpu,
            "planted": arguments.plant,
        }
        for name in names:
            stages[name] = run_stage(name, arguments, work, time.monotonic() - start)
            tell(name, stages[name])
            failed = [x for x, stage in stages.items() if stage["status"] == "failed"]
            if "machine" in failed:  # nothing ran, so no record stands in the way of another try
                return 2
            passed = not failed and len(stages) == len(LIMITS_S)
            draft = arguments.out / "proof.json.part"
            draft.write_text(json.dumps(record | {"passed": passed, "stages": stages}, indent=1))
            draft.replace(arguments.out / "proof.json")
    verdict = f"FAILED: {', '.join(failed)}" if failed else "No check failed"
    print(f"{verdict}. The record is {arguments.out / 'proof.json'}")
    return 1 if failed else 0


try:
    sys.exit(main())
except KeyboardInterrupt:
    sys.exit(128 + signal.SIGINT)
