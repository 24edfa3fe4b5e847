"""Ranks that agree compare digests. Only the others make the first rank read every offer."""

import sys
import threading
import time
from unittest import mock

import attn2d
import pytest
import torch
from attention_cases import Case
from attn2d import _core
from attn2d.torch import ContextParallel, peers
from attn2d.torch.one_device import LoneRank

PACKS = [(5, 40, 3, 12), (30, 1, 1, 28), (7, 7, 7, 39)]


def attend(cp, batch=1, lacking=0):
    q = torch.zeros(batch, len(cp.positions) - lacking, 4, 8)
    cp.attention(q, q, q)


def count_gathering_rounds(group, keywords):
    """On the second trip through the packs, when the routes are connected."""
    cp = ContextParallel(60, 4, head_dim=8, group=group, documents=PACKS[0], **keywords)
    side = "_follow" if cp.rank else "_lead"
    for _ in range(2):
        original = getattr(peers.Peers, side)
        with (
            mock.patch.object(peers.Peers, side, autospec=True, side_effect=original) as gather,
            mock.patch.object(peers, "_PATIENCE_S", 60),
        ):
            for pack in PACKS:
                cp = cp.replan(documents=pack)
                attend(cp)
                attend(cp.for_layer(window=3))
    return gather.call_count


@pytest.mark.parametrize(
    "keywords",
    [
        {"algorithm": "attn2d-packed"},
        {"algorithm": "attn2d-plus", "shards": "zigzag"},
        {"algorithm": "auto", "shards": "zigzag"},
    ],
)
def test_a_new_pack_gathers_no_offers(pool, keywords):
    assert pool.run(4, count_gathering_rounds, keywords) == [0] * 4


def refusal_of_next_pack(group, odd_rank, odd):
    cp = ContextParallel(60, 4, head_dim=8, group=group, algorithm="attn2d-packed")
    attend(cp)
    attend(cp, batch=2)
    odd = dict(odd) if cp.rank == odd_rank else {}
    with pytest.raises(attn2d.InputError) as raised:
        attend(cp.replan(documents=odd.pop("documents", PACKS[0])), **odd)
    attend(cp.replan(documents=PACKS[1]))  # the ranks are still in step
    return str(raised.value)


@pytest.mark.parametrize(
    ("odd_rank", "odd", "words"),
    [
        (2, {"documents": (5, 40, 12, 3)}, "documents[2] is 3 on rank 0 but 12 on rank 2"),
        (0, {"documents": (5, 0, 55)}, "on rank 0: a length in documents is 0"),
        (1, {"documents": (5, 1.5)}, "on rank 1: a length in documents is 1.5"),
        (1, {"lacking": 1}, "on rank 1: q is [1, 19, 4, 8]"),
        (2, {"batch": 2}, "batch is 1 on rank 0 but 2 on rank 2"),
    ],
)
def test_every_rank_is_told_what_is_wrong_with_a_later_pack(pool, odd_rank, odd, words):
    messages = pool.run(3, refusal_of_next_pack, odd_rank, odd)
    assert words in messages[0]
    assert messages == messages[:1] * 3


def refusal_of_shards(group):
    with pytest.raises(attn2d.InputError) as raised:
        ContextParallel(4, group=group, algorithm="ring-striped", shards="zigzag")
    return str(raised.value)


def test_shards_that_suit_only_one_rank_are_refused_on_all(pool):
    """Rank 1 has token 1 either way."""
    assert all("does not shard the tokens" in text for text in pool.run(3, refusal_of_shards))


def test_a_grid_on_zigzag_shards_of_a_pack_needs_no_masked_call():
    lengths = [200_000, 50_000, 12_144]
    keywords = {"documents": lengths, "shards": "zigzag", "device": "cpu"}
    with LoneRank(5, 128) as group:
        cp = ContextParallel(sum(lengths), 32, 8, 128, group, "attn2d-plus", **keywords)
    target = {"batch": 1, "has_collectives": True, "sinks": False, "padding": ()}
    plan = _core.RankPlan(cp._schedule, cp.rank, _core.varlen_kernels(), **target)
    assert {call.kind.name for call in plan.kinds_of_call} <= {"FULL", "CAUSAL"}


def plan_with_a_straggler(group, straggler, case):
    cp = case.plan(group, "ring-zigzag")
    with mock.patch.object(peers, "_PATIENCE_S", 0.01):
        time.sleep(0.2 if cp.rank == straggler else 0)
        cp = cp.replan(case.seq)
    return cp.positions, case.run(cp)


@pytest.mark.parametrize("straggler", [0, 2])
def test_ranks_that_lost_patience_go_on_when_the_last_one_comes(pool, straggler):
    Case(12).expect_exact(pool.run(3, plan_with_a_straggler, straggler, Case(12)))


@pytest.mark.parametrize("step", ["tokens", "lowering"])
def test_planning_lets_other_threads_run(step):
    """Python is told to switch no threads, so another can run only if the call lets go."""
    lengths = [1 + 37 * index % 9000 for index in range(500)]
    workload = _core.Workload(sum(lengths), 8, 8, 64, 64, True, 0, lengths, 1, True, 256, 8)
    schedule = _core.Schedule("attn2d-packed" if step == "tokens" else "ring-zigzag", workload)
    target = {"batch": 1, "has_collectives": True, "sinks": False, "padding": ()}
    started, interval_s = threading.Event(), sys.getswitchinterval()
    other = threading.Thread(target=started.wait)
    other.start()
    sys.setswitchinterval(1000)
    try:
        started.set()
        for _ in range(200):  # a busy machine may be slow to wake the other thread
            if not other.is_alive():
                break
            if step == "tokens":
                _core.Schedule(schedule.spec, workload).tokens(0)
            else:
                _core.RankPlan(schedule, 0, _core.varlen_kernels(), **target)
        assert not other.is_alive()
    finally:
        sys.setswitchinterval(interval_s)
