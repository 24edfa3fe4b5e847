"""Writes the docs' GPU figures from the records in validation/gpu: python -m gpu_proof.figures"""

import json
import re
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[2]
Record = dict[str, Any]
NO_RECORD = "No GPU has run the proof yet, so there are no measured figures."


def records() -> list[Record]:
    paths = sorted(ROOT.glob("validation/gpu/*.json"))
    found = [json.loads(path.read_text(encoding="utf-8")) for path in paths]
    for path, record in zip(paths, found, strict=True):
        if record.get("kind") != "gpu-proof" or record["rehearsal"] or record["planted"]:
            raise SystemExit(f"{path} is no record of the proof on a GPU")
    return found


def _rows(record: Record, stage: str, field: str) -> list[dict[str, Any]]:
    rows = record["stages"].get(stage, {"rows": []})["rows"]
    return [row for row in rows if row.get(field) is not None]


def _table(headings: list[str], rows: list[list[str]]) -> str:
    lines = [headings, ["---"] * len(headings), *rows]
    return "\n".join(f"| {' | '.join(x.replace('|', '/') for x in cells)} |" for cells in lines)


def _origin(record: Record) -> str:
    (machine,) = record["stages"]["machine"]["rows"]
    stack = f"{machine['device']} with PyTorch {machine['torch']}"
    failed = [name for name, stage in record["stages"].items() if stage["status"] == "failed"]
    verdict = f"These stages failed: {', '.join(failed)}." if failed else "No check failed."
    return f"Measured on one {stack}, at commit {record['commit']}. {verdict}"


def _speed(record: Record) -> str:
    headings = ["Tokens", "Ranks", "Algorithm", "R", "Target", "Speed over PyTorch's ring"]
    rows = [
        [
            *(f"{row['seq']:,}", str(row["ranks"]), f"`{row['algorithm']}`"),
            *(f"{row['ratio']:.2f}", f"{row['most_ratio']:.2f}"),
            f"{row['pytorch_ring_s'] / row['rank_s']:.2f}" if row["pytorch_ring_s"] else "",
        ]
        for row in _rows(record, "speed", "ratio")
    ]
    return _table(headings, rows)


def headline(found: list[Record]) -> str:
    """Of the latest record."""
    if not found:
        return NO_RECORD
    latest = max(found, key=lambda record: str(record["date"]))
    meaning = "R is the time of all ranks, without transfers, over that of one cuDNN call."
    return f"{_origin(latest)} {meaning}\n\n{_speed(latest)}"


def in_full(found: list[Record]) -> str:
    parts = []
    for record in found:
        ratios = [row["error_ratio"] for row in _rows(record, "numbers", "error_ratio")]
        worst = [["error over one plain call's, at worst", f"{max(ratios):.2f}"]] if ratios else []
        memory = [
            [f"memory over the plan's: {row['case']}", f"{row['ratio']:.2f}"]
            for row in _rows(record, "memory", "ratio")
        ]
        executors = [
            [f"time over attn2d.torch's: {row['case']}", f"{row['over_torch']:.2f}"]
            for row in _rows(record, "speed", "over_torch")
        ]
        predictions = [
            [f"error of the prediction: {row['case']}", f"{row['error']:+.1%}"]
            for row in _rows(record, "calibration", "predicted_s")
        ]
        others = _table(["Figure", "Value"], [*worst, *executors, *memory, *predictions])
        parts += [_origin(record), _speed(record), others]
    return "\n\n".join(parts) or NO_RECORD


def pages() -> dict[Path, str]:
    """Each page as it should be."""
    found, between_marks = records(), r"(?s)(?<=<!-- gpu figures -->\n).*(?=\n<!-- end of gpu)"
    texts = {ROOT / "README.md": headline(found), ROOT / "docs" / "gpu.md": in_full(found)}
    written = {}
    for page, text in texts.items():
        before, after = re.split(between_marks, page.read_text(encoding="utf-8"))
        written[page] = before + text + after
    return written


if __name__ == "__main__":
    for path, content in pages().items():
        path.write_text(content, encoding="utf-8")
