#!/usr/bin/env python3
"""Regenerates the tables on packed documents in docs/choosing.md, and the figure of packed.md."""

import json
import random
import tempfile
from collections.abc import Iterator
from functools import partial
from itertools import islice, pairwise
from statistics import fmean, geometric_mean

from choosing import rewrite_page
from simulator import ROOT, Json, Simulator, markdown_table, quoted_rows, script_parser

PACKED = "attn2d-packed"
HEADS, HEAD_DIM, TOKENS_PER_RANK = 64, 128, 8192
# The documents of MagiAttention's benchmark (SandAI, Apache-2.0): so many up to each length.
BIN_ENDS = (0, 10, 50, 100, 200, 500, 1024, 2048, 4096, 8192, 16384, 32768, 65536, 131072, 196608)
BIN_COUNTS = (
    *(30254, 391188, 699596, 1377757, 3794735, 3316785, 2106566),
    *(988525, 410002, 173574, 115007, 18428, 22513, 18284),
)
# Its baselines, with the options that its code sets.
BASELINES = {
    "ulysses": "ulysses",
    "ring_p2p": "ring-zigzag",
    "ring_allgather": "allgather:head-chunk=64",
    "usp": "usp:ulysses=8",
    "loongtrain": "usp:ulysses=8:inner={inner}:trailing-hop=yes",
}


def draw_packs(ranks: int, midpoints: bool) -> Iterator[list[int]]:
    """As that benchmark does: no piece is over a quarter of a pack, and pieces are shuffled."""
    seq, draw = TOKENS_PER_RANK * ranks, random.Random(0)
    pieces = []
    for low, high in draw.choices(list(pairwise(BIN_ENDS)), BIN_COUNTS, k=100_000):
        length = (low + 1 + high) // 2 if midpoints else draw.randint(low + 1, high)
        pieces += [min(seq // 4, length - start) for start in range(0, length, seq // 4)]
    draw.shuffle(pieces)
    pack: list[int] = []
    room = seq
    for piece in pieces:
        if piece >= room:
            yield [*pack, room]
            pack, room, piece = [], seq, piece - room
        if piece > 0:
            pack.append(piece)
            room -= piece


def ask(
    simulator: Simulator, packs: list[list[int]], *words: str, topology: str = "dgx-h100"
) -> Json:
    ranks = sum(packs[0]) // TOKENS_PER_RANK
    shape = {"ranks": ranks, "heads": HEADS, "kv_heads": 8, "head_dim": HEAD_DIM}
    with tempfile.NamedTemporaryFile("w") as file:
        json.dump(packs, file)
        file.flush()
        return simulator.run(*words, topology=topology, packs=file.name, **shape)


def over_bound(result: Json) -> float:
    return float(result["attention_s"] / result["compute_only_s"])


def lead_table(simulator: Simulator) -> str:
    packs = list(islice(draw_packs(64, midpoints=False), 8))
    rows = []
    for topology in ("dgx-h100", "ethernet-a100"):
        plan = partial(ask, simulator, topology=topology)
        each = [plan([pack], "plan", "--algorithm", PACKED)["results"][0] for pack in packs]
        ranking = plan(packs, "plan")["results"]
        ours = next(x for x in ranking if x["algorithm"].startswith(PACKED))
        rival = next(x for x in ranking if not x["algorithm"].startswith(PACKED))
        ratios = (geometric_mean(map(over_bound, each)), over_bound(ours), over_bound(rival))
        rows.append([f"`{topology}`", *(f"{ratio:.2f}" for ratio in ratios)])
    header = [
        "Cluster",
        f"`{PACKED}`, a plan for each pack",
        "One plan for all",
        "The best other, one plan for all",
    ]
    return markdown_table(header, rows)


def predicted_tflops(
    simulator: Simulator, ranks: int, specs: list[str], *words: str
) -> list[list[float]]:
    """For each spec, forward and backward: the mean of 20 packs' rates a GPU."""
    rates = []
    for pack in islice(draw_packs(ranks, midpoints=True), 20):
        tflop = 2 * HEADS * HEAD_DIM * sum(n * (n + 1) for n in pack) / ranks / 1e12
        report = ask(simulator, [pack], "--algorithm", ",".join(specs), *words)
        rates.append(
            [(tflop / x["forward_s"], 2.5 * tflop / x["backward_s"]) for x in report["results"]]
        )
    return [[fmean(x) for x in zip(*own, strict=True)] for own in zip(*rates, strict=True)]


def magi_table(simulator: Simulator) -> str:
    measured = {(x["method"], int(x["ranks"])): x for x in quoted_rows("packed.csv")}
    cells: dict[str, list[str]] = {name: [] for name, _ in measured} | {PACKED: []}
    header = ["Method"]
    for ranks, inner in ((8, 1), (64, 4)):
        specs = {name: spec.format(inner=inner) for name, spec in BASELINES.items()}
        specs[PACKED] = PACKED
        predicted = dict(
            zip(specs, predicted_tflops(simulator, ranks, [*specs.values()]), strict=True)
        )
        (predicted["hybrid_dcp"],) = predicted_tflops(
            simulator, ranks, ["ring-zigzag"], "--dynamic-cp", "yes"
        )
        for index, name in enumerate(("forward", "backward")):
            header.append(f"{ranks} GPUs, {name}")
            for method, row in cells.items():
                ours = f"{predicted[method][index]:.0f}" if method in predicted else "-"
                theirs = measured.get((method, ranks), {}).get(f"{name}_tflops", "-")
                row.append(f"{ours} / {theirs}")
    return markdown_table(header, ([f"`{method}`", *row] for method, row in cells.items()))


def draw_work(simulator: Simulator) -> None:
    specs = f"{PACKED},attn2d-plus,ulysses,usp,ring-zigzag,ring"
    pack = next(draw_packs(64, midpoints=False))
    with tempfile.NamedTemporaryFile("w") as report:
        print(json.dumps(ask(simulator, [pack], "--algorithm", specs)), file=report, flush=True)
        simulator.plot("work", report.name, f"--out={ROOT}/docs/figures/work.png")


def main() -> None:
    simulator = script_parser(__doc__).parse_args().simulator
    draw_work(simulator)
    for name, make in (("magi", magi_table), ("lead", lead_table)):
        rewrite_page("choosing_packed.py", {name: make(simulator)})


if __name__ == "__main__":
    main()
