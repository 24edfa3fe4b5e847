"""Inputs that broke other context-parallel implementations, on every algorithm."""

import dataclasses
import random
import time

import attn2d
import pytest
import torch
from attention_cases import ALGORITHMS, Case, run_specs

VARIANTS = {
    4: [
        "attn2d-no:grid=1x4",
        "attn2d-plus:ulysses=1:grid=2x2:head-chunk=1",
        "attn2d-plus:ulysses=1:grid=2x2:layout=zigzag",
        "attn2d-plus:ulysses=1:grid=4x1:layout=contiguous",
        "usp:ulysses=2:trailing-hop=yes",
        "usp:ulysses=2:layout=zigzag",
        "usp:ulysses=1:inner=2:accumulate=fp32",
    ],
    6: [
        "attn2d-plus:ulysses=1:grid=2x3:layout=zigzag:head-chunk=3",
        "attn2d-plus:ulysses=1:grid=6x1:place=2x1",
        "attn2d-plus:ulysses=1:grid=1x6:place=1x3:overlap=no",
        "attn2d-plus:ulysses=2:grid=1x3",
        "usp:ulysses=1:inner=3:trailing-hop=yes",
    ],
}
EVERYTHING = {"heads": 6, "kv_heads": 2, "v_head_dim": 5, "batch": 2, "sinks": True, "scale": 0.3}
CASES = {
    "ragged": (4, Case(13)),
    "ragged, full": (4, Case(13, causal=False)),
    **{f"{seq} tokens": (4, Case(seq)) for seq in (1, 3, 7)},
    "last token": (2, Case(7, special="last")),
    "documents": (4, Case(19, documents=(5, 1, 10, 3), special="twice")),
    "empty partial results": (4, Case(4, special="idle rows")),
    **{
        f"{order} scores": (2, Case(8, causal=False, special=order, dtype=torch.float64))
        for order in ("rising", "falling")
    },
    "2 kv heads": (4, Case(16, heads=8, kv_heads=2)),
    "1 kv head": (4, Case(16, heads=8, kv_heads=1, dtype=torch.bfloat16)),
    "7 heads": (4, Case(16, heads=7, kv_heads=7)),
    "3 kv heads": (2, Case(16, heads=6, kv_heads=3)),
    "3 heads": (3, Case(12, heads=3, kv_heads=3)),
    "then 12": (3, Case(12, heads=12, kv_heads=12, dtype=torch.float16)),
    "narrow V": (4, Case(16, kv_heads=2, head_dim=12)),
    **{f"window {window}": (4, Case(32, window=window)) for window in (1, 5, 8, 9, 40)},
    "full, balanced layouts": (6, Case(24, heads=6, kv_heads=6, causal=False, window=7)),
    **{
        f"everything on {ranks}": (ranks, Case(61, window=19, documents=(30, 2, 29), **EVERYTHING))
        for ranks in (1, 5, 6)
    },
    "left padding": (4, Case(29, kv_heads=2, padding=((0, 11),))),
    "nothing but padding": (2, Case(6, padding=((0, 6),))),
    "padding in a window": (
        5,
        Case(61, window=6, documents=(30, 31), padding=((3, 4), (20, 33), (58, 61)), **EVERYTHING),
    ),
    "several tiles": (6, Case(1500, heads=2, kv_heads=1, window=900)),
}


def simulated_bytes(case, ranks, specs):
    report = attn2d.simulate(
        topology="ethernet64",
        engine="analytic",
        ranks=ranks,
        algorithm=specs,
        dtype="fp32" if case.dtype == torch.float32 else "bf16",
        mask="causal" if case.causal else "full",
        **{name: getattr(case, name) for name in ("seq", "heads", "kv_heads", "head_dim")},
        **{name: getattr(case, name) for name in ("v_head_dim", "window", "documents", "batch")},
    )
    return [result.sent_bytes_per_rank for result in report.results]


@pytest.mark.parametrize("name", CASES)
def test_results_and_bytes(pool, name):
    ranks, case = CASES[name]
    specs = [*ALGORITHMS, *VARIANTS.get(ranks, [])]
    by_rank = pool.run(ranks, run_specs, case, specs)
    sent = {}
    for spec in specs:
        outcomes = [outcome[spec] for outcome in by_rank]
        if spec == "ulysses" and ranks > case.heads:
            assert outcomes == [f"{ranks} ranks cannot split {case.heads} heads"] * ranks
            continue
        assert not isinstance(outcomes[0], str), (spec, outcomes[0])
        case.expect_exact([share for _, _, share in outcomes], spec)
        sent[outcomes[0][0]] = max(count for _, count, _ in outcomes)
    if case.dtype != torch.float64:  # which the simulator lacks
        assert sent == dict(zip(sent, simulated_bytes(case, ranks, list(sent)), strict=True))


@pytest.mark.parametrize("seed", range(12))
def test_drawn_packs(pool, seed):
    draw = random.Random(seed)
    longest = draw.choices((1, 3, 12, 40, 150), k=draw.choice((2, 4, 20)))
    documents = tuple(draw.randint(1, most) for most in longest)
    window = draw.choice((None, None, 3, 50))
    case = Case(sum(documents), window=window, documents=documents, **EVERYTHING)
    ranks = 1 + seed % 6
    specs = [f"attn2d-packed:link-cost={cost}:node={draw.randint(1, 4)}" for cost in (1, 4, 2000)]
    by_rank = pool.run(ranks, run_specs, case, specs)
    for spec in specs:
        (simulated,) = simulated_bytes(case, ranks, [by_rank[0][spec][0]])  # as it was resolved
        case.expect_exact([outcomes[spec][2] for outcomes in by_rank], spec)
        assert max(outcomes[spec][1] for outcomes in by_rank) == simulated


def test_head_axis_in_chunks(pool):
    case = Case(29, window=19, **EVERYTHING | {"heads": 12})
    specs = ["ulysses:pipe=2", "usp:ulysses=2:pipe=3", "attn2d-plus:ulysses=2:grid=1x2:pipe=2"]
    for spec, outcomes in each_spec(pool, 4, case, specs):
        case.expect_exact(outcomes, spec)


def run_turns(group, case, spec, turns):
    """Each turn's positions and output, and the length of this rank's cache at the end."""
    q, k, v, _, sinks = case.inputs()
    cp = dataclasses.replace(case, seq=turns[0]).plan(group, spec, cached=0)
    k_cache, v_cache, outputs = k[:, :0], v[:, :0], []
    for turn, seq in enumerate(turns):
        cp = cp.next_turn(seq) if turn > 0 else cp
        k_cache = torch.cat([k_cache, k[:, cp.positions]], dim=1)
        v_cache = torch.cat([v_cache, v[:, cp.positions]], dim=1)
        o = cp.attention(q[:, cp.positions], k_cache, v_cache, case.scale, sinks)
        outputs.append((cp.positions, o))
    return outputs, k_cache.shape[1]


@pytest.mark.parametrize("window", [None, 9])
@pytest.mark.parametrize(
    "spec", ["ring-zigzag", "ring-queries", "tree", "attn2d-plus", "attn2d-plus:grid=2x2", "auto"]
)
def test_turns_on_a_cache(pool, spec, window):
    turns = (21, 1, 3, 10)
    case = Case(sum(turns), window=window, **EVERYTHING)
    by_rank = pool.run(4, run_turns, case, spec, turns)
    found = torch.full_like(case.reference()[0], torch.nan)
    for outputs, _ in by_rank:
        for positions, o in outputs:
            found[:, positions] = o.double()
    assert (found - case.reference()[0]).abs().max() < 2e-5
    assert sorted(length for _, length in by_rank) == [8, 9, 9, 9]


def test_overflowing_scores_in_fp32(pool):
    case = Case(8, causal=False, special="falling")
    for spec, outcomes in each_spec(pool, 2, case, ALGORITHMS):
        assert case.errors(outcomes)["O"] < 1e-3, spec  # a score of 800 is known to 6e-5
        assert all(x.isfinite().all() for _, results in outcomes for x in results), spec


def test_16_bit_error_does_not_grow_with_ranks(pool):
    case = Case(1024, heads=6, kv_heads=2, dtype=torch.bfloat16)
    ((_, alone),) = each_spec(pool, 1, case, ["ring"])
    allowed = {name: 2.5 * error for name, error in case.errors(alone).items()}
    specs = [f"{name}:accumulate=fp32" for name in ALGORITHMS]
    for spec, outcomes in each_spec(pool, 6, case, specs):
        errors = case.errors(outcomes)
        assert all(errors[name] <= allowed[name] for name in errors), (spec, errors, allowed)


def each_spec(pool, ranks, case, specs, function=run_specs):
    by_rank = pool.run(ranks, function, case, specs)
    return [(spec, [outcome[spec][2] for outcome in by_rank]) for spec in specs]


def run_with_a_slow_rank(group, case, specs):
    outcomes = {}
    for spec in specs:
        cp = case.plan(group, spec)
        case.run(cp)  # the first call lines the ranks up
        time.sleep(0.05 if cp.rank == 1 else 0)
        outcomes[spec] = (spec, 0, (cp.positions, case.run(cp)))
    return outcomes


@pytest.mark.parametrize("ranks", [2, 3, 5])
def test_large_messages_and_a_slow_rank(pool, ranks):
    case = Case(2 * ranks, heads=5, kv_heads=5, head_dim=256, v_head_dim=256, batch=100)  # 1 MB
    specs = ["ring-zigzag", "lightseq", "attn2d-o", "allgather", "ulysses"]
    for spec, outcomes in each_spec(pool, ranks, case, specs, run_with_a_slow_rank):
        case.expect_exact(outcomes, spec)
