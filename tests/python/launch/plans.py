"""Plans for seeded jobs, and the frameworks that their launch lines are put to."""

import json
import os
import random
import subprocess
import sys
from pathlib import Path

import pytest

SIM = Path(os.environ["ATTN2D_BIN"]) / "attn2dsim"


def import_launcher(name):
    """From where scripts/python-env installs scripts/requirements/launchers.txt."""
    folder = str(Path(sys.prefix) / "launchers")
    if folder not in sys.path:
        sys.path.append(folder)
    return pytest.importorskip(name)


def report_of(flags):
    line = f"{flags} --topology dgx-h100 --engine analytic --format json"
    return json.loads(subprocess.check_output([SIM, *line.split()], stderr=subprocess.DEVNULL))


def drawn_flags(seed, *choices):
    """One of each tuple of flags."""
    draw = random.Random(seed)
    return " ".join(filter(None, map(draw.choice, choices)))


def sometimes(*flags):
    return (*flags, *[""] * 2 * len(flags))


def setting_of(launch, flag, default):
    """The value that the plan's row gives one of attn2dsim's flags."""
    words = launch["settings"].split()
    return type(default)(words[words.index(flag) + 1]) if flag in words else default
