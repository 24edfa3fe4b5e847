"""Between top folders CMake enforces the architecture. Inside sim/ and runtime/, this does."""

import re
import unittest
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]

# From the bottom, as in docs/architecture.md. Parts that share a line do not include each other.
# A file belongs to the longest of these that its path starts with.
LAYERS = {
    "sim/": [
        "cost/ packs/",
        "engine/simulate.hpp",  # the interface, whose types the engines use
        "engine/limits engine/packing engine/simgrid_client",
        "engine/jobs",
        "engine/graph/",
        "engine/fold/ engine/analytic/",
        "engine/",
        "step/ measurements/ simgrid/",
        "scenario/",
        "launch/",
        "plan/ calibrate/ export/",
        "commands/",
        "main",
    ],
    "runtime/": [
        "device world",
        "transport",
        "backend",
        "execute/ cpu/ transport/",
        "cuda/ check/",
        "run/",
        "files/",
        "probe/",
        "cpu_program",
        "commands/",
        "main",
    ],
}
HEIGHTS = {
    top + part: height
    for top, lines in LAYERS.items()
    for height, line in enumerate(lines)
    for part in line.split()
}


def part_of(path):
    parts = [part for part in HEIGHTS if path.startswith(part)]
    if not parts:
        raise AssertionError(f"{path} has no place in LAYERS")
    return max(parts, key=len)


def may_include(source, header):
    own, other = part_of(source), part_of(header)
    return own == other or HEIGHTS[other] < HEIGHTS[own]


class LayersTest(unittest.TestCase):
    def test_nothing_includes_what_stands_above_or_beside_it(self):
        includes = [
            (str(path.relative_to(ROOT)), header)
            for top in LAYERS
            for path in (ROOT / top).rglob("*.[ch]pp")
            for header in re.findall(f'#include "attn2d/({top}.*)"', path.read_text("utf-8"))
        ]
        self.assertGreater(len(includes), 200)
        self.assertEqual([pair for pair in includes if not may_include(*pair)], [])

    def test_the_rule_refuses_a_reach_upwards(self):
        self.assertTrue(may_include("sim/commands/plan.cpp", "sim/plan/plan.hpp"))
        self.assertFalse(may_include("sim/plan/plan.cpp", "sim/commands/commands.hpp"))
        self.assertFalse(may_include("sim/engine/fold/fold.cpp", "sim/engine/simulate.cpp"))


if __name__ == "__main__":
    unittest.main()
