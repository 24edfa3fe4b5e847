"""Fails unless two reports of one question have the same times. Usage: compare_times.py A B"""

import json
import sys
from pathlib import Path

TOLERANCE = 0.001

ours, theirs = (json.loads(Path(name).read_text("utf-8"))["results"] for name in sys.argv[1:])
differences = [
    abs(other[field] / result[field] - 1)
    for result, other in zip(ours, theirs, strict=True)
    for field in ("forward_s", "backward_s", "step_s")
    if result["feasible"] or other["feasible"]
]
print(f"{len(differences)} times differ by at most {max(differences):.2g} of their value")
sys.exit(max(differences) > TOLERANCE)
