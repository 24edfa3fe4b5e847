"""ContextParallel as a user meets it: agreement, the choice of algorithm, and PyTorch's modes."""

import datetime
import logging
import multiprocessing
import os
import signal
from unittest import mock

import attn2d
import pytest
import torch
import torch.distributed as dist
from attention_cases import Case
from attn2d.simulator import FileText
from attn2d.torch import ContextParallel, choice, context_parallel, peers
from attn2d.torch.one_device import LoneRank
from cuda_stand_ins import StandIns
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.checkpoint import checkpoint

GRID = "attn2d-plus:ulysses=1:grid=2x2:layout=zigzag"


def refusal(group, common, odd):
    """The last rank passes `odd` too."""
    arguments = {"seq": 16, "heads": 4, "head_dim": 8, "algorithm": "ring"} | common
    arguments |= odd if group.rank() == group.size() - 1 else {}
    batch, lacking = arguments.pop("passed_batch", 1), arguments.pop("lacking", 0)
    with pytest.raises(attn2d.InputError) as raised:
        cp = ContextParallel(group=group, **arguments)
        q = torch.zeros(batch, len(cp.positions) - lacking, 4, 8, requires_grad=True)
        cp.attention(q, q, q)
    return str(raised.value)


@pytest.mark.parametrize(
    ("common", "odd", "words"),
    [
        ({}, {"seq": 17}, "seq is 16 on rank 0 but 17 on rank 2"),
        ({"documents": [5, 5, 6]}, {"documents": [5, 6, 5]}, "documents[1] is 5 on rank 0 but 6"),
        ({}, {"algorithm": "auto"}, "algorithm is 'ring' on rank 0 but 'auto' on rank 2"),
        ({}, {"window": 0}, "on rank 2: window is 0"),
        ({}, {"passed_batch": 2}, "batch is 1 on rank 0 but 2 on rank 2"),
        ({}, {"lacking": 1}, "on rank 2: q is [1, 4, 4, 8], but the plan is for [1, 5, 4, 8]"),
        ({"algorithm": "ring-zigzg"}, {}, "ring-zigzag"),
        ({"algorithm": "megatron-sp"}, {}, "does not give each rank a shard of the tokens"),
        ({"shards": "zigzag"}, {}, "does not shard the tokens as ring-zigzag"),
        ({"kv_heads": 3}, {}, "heads (4) must be a multiple of kv_heads (3)"),
        ({"documents": [5]}, {}, "documents add up to 5 tokens, but seq is 16"),
        ({"padding": [(3, 17)]}, {}, "must lie apart, from 0 to 16"),
        ({"padding": [3, 5]}, {}, "a list of (begin, end) positions"),
        ({"kernels": "flash"}, {}, "use 'cpu'"),
        ({"training": False}, {}, "training=False"),
        ({"algorithm": "auto", "topology": "no/such.toml"}, {}, "no/such.toml"),
    ],
)
def test_every_rank_is_told_what_is_wrong(pool, common, odd, words):
    messages = pool.run(3, refusal, common, odd)
    assert words in messages[0]
    assert messages == messages[:1] * 3


def lose_a_rank(world, when):
    group = dist.new_group([0, 1, 2], datetime.timedelta(seconds=5))
    message = ""
    if world.rank() < 3:
        case = Case(12)
        cp = case.plan(group, "ring-zigzag")
        case.run(cp)
        dist.barrier(group)
        if cp.rank != 1:
            with pytest.raises(RuntimeError) as raised:
                cp.replan(13) if when == "planning" else case.run(cp)
            message = str(raised.value)
    dist.barrier(world)
    return message


def test_a_lost_rank_ends_the_wait(pool):
    planning = pool.run(6, lose_a_rank, "planning")
    assert all("rank 1 of the group did not come" in planning[rank] for rank in (0, 2))
    running = pool.run(6, lose_a_rank, "running")
    assert running[0] and running[2]


def outlive_a_rank(rank, path, victim, messages):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    dist.init_process_group("gloo", store=dist.FileStore(path, 4), rank=rank, world_size=4)
    cp = Case(12).plan(None, "ring")
    dist.barrier()
    if rank == victim:
        os.kill(os.getpid(), signal.SIGKILL)
    try:
        cp.replan(13)
    except attn2d.RunError as error:
        messages.put(str(error))


@pytest.mark.parametrize("victim", [0, 2])
def test_a_killed_rank_is_named_long_before_the_timeout(tmp_path, victim):
    fork = multiprocessing.get_context("fork")
    messages = fork.Queue()
    for rank in range(4):
        arguments = (rank, str(tmp_path / "store"), victim, messages)
        fork.Process(target=outlive_a_rank, args=arguments, daemon=True).start()
    for _ in range(3):  # the group's timeout is 30 minutes
        assert f"rank {victim} of the group has ended" in messages.get(timeout=120)


def choose(group, case, keywords):
    records = []
    log = logging.getLogger("attn2d")
    with mock.patch.multiple(log, isEnabledFor=lambda _: True, handle=records.append):
        cp = case.plan(group, "auto", **keywords)
        again = [case.plan(group, "auto", **keywords), cp.replan(case.seq - 8)]
    assert [other.algorithm for other in again] == [cp.algorithm] * 2
    results = case.run(cp) if case.seq < 100 else None
    return cp.algorithm, [record.getMessage() for record in records], (cp.positions, results)


def test_auto_agrees_and_is_logged_once(pool):
    case = Case(61, kv_heads=2)
    specs, logs, shares = zip(*pool.run(4, choose, case, {}), strict=True)
    assert len(set(specs)) == 1
    assert [len(lines) for lines in logs] == [1, 0, 0, 0]
    assert specs[0] in logs[0][0] and "guessing CPU hosts of 4 ranks" in logs[0][0]
    case.expect_exact(shares)


def test_auto_is_the_planners_winner_for_the_calls_made(pool, tmp_path):
    topology = tmp_path / "slow.toml"
    topology.write_text('base = "ethernet64"\n')
    shape = {"seq": 4096, "heads": 1, "kv_heads": 1, "head_dim": 64, "v_head_dim": 64}
    (spec, _, _), *_ = pool.run(4, choose, Case(**shape), {"topology": topology})
    flags = {"topology": topology, "ranks": 4, "dtype": "fp32", **shape}
    assert spec == attn2d.plan(calls="stock", **flags).results[0].algorithm


@pytest.mark.parametrize(
    ("packages", "priced"), [((), {"cudnn", "flash2"}), (["flash3"], {"cudnn", "flash3", "flash2"})]
)
def test_auto_prices_the_kernels_that_will_run(packages, priced):
    reports = []

    def plan(**flags):
        reports.append((set(flags["torch_kernels"]), attn2d.plan(**flags).to_dict()["kernels"]))
        return attn2d.plan(**flags)

    machine = StandIns(packages=packages).installed()
    with machine, mock.patch.object(choice, "plan", plan), LoneRank(0, 4) as group:
        Case(4096).plan(group, "auto", topology="dgx-h100", dtype=torch.bfloat16, device="cpu")
    assert reports == [(priced, "cudnn")]  # not the preset's own, FlashAttention-3


def test_auto_keeps_to_megatrons_shards(pool):
    keywords = {"shards": "zigzag", "topology": "ethernet64"}
    outcomes = pool.run(6, choose, Case(12 * 512, heads=1, kv_heads=1, head_dim=128), keywords)
    chunks = torch.arange(12 * 512).chunk(12)
    for rank, (spec, _, (positions, _)) in enumerate(outcomes):
        assert "layout=zigzag" in spec  # which sends less than the ring
        assert torch.equal(positions, torch.cat([chunks[rank], chunks[11 - rank]]))


def run_packs(group, cases):
    peers.Peers.of(group).choices.clear()  # of earlier tests
    records, outcomes = [], []
    log = logging.getLogger("attn2d")
    with mock.patch.multiple(log, isEnabledFor=lambda _: True, handle=records.append):
        cp = cases[0].plan(group, "auto")
        for case in cases:
            cp = cp.replan(documents=case.documents)
            outcomes.append((cp.algorithm, (cp.positions, case.run(cp))))
    return outcomes, [record.levelname for record in records]


def test_auto_searches_once_for_the_packs_of_a_scale(pool):
    packs = [(250, 3), (5,) * 40, (30, 40, 50, 60), (70, 30)]
    cases = [Case(sum(pack), kv_heads=2, documents=pack) for pack in packs]
    outcomes, logs = zip(*pool.run(4, run_packs, cases), strict=True)
    assert logs == (["WARNING", "INFO"], [], [], [])
    for case, of_ranks in zip(cases, zip(*outcomes, strict=True), strict=True):
        specs, shares = zip(*of_ranks, strict=True)
        assert len(set(specs)) == 1
        case.expect_exact(shares)


LAYER = {"heads": 8, "kv_heads": 2, "head_dim": 64}
LONG_PACK, SHORT_PACK = [29000, 700, 300], [200 + 37 * index % 300 for index in range(70)]


def test_auto_is_near_each_packs_own_winner():
    flags = {"ranks": 4, "dtype": "fp32", "calls": "stock", **LAYER}
    flags["topology"] = FileText("guess", choice.guessed_topology(None, 4)[1])
    with LoneRank(0, 4) as group:
        cp = ContextParallel(30000, group=group, device="cpu", **LAYER)
        specs = [cp.replan(documents=pack).algorithm for pack in (LONG_PACK, SHORT_PACK)]
    lags = []
    for pack in (LONG_PACK, SHORT_PACK):
        flags |= {"seq": sum(pack), "documents": pack, "engine": "analytic"}
        best_s = attn2d.plan(**flags).results[0].attention_s
        results = (attn2d.simulate(algorithm=spec, **flags).results[0] for spec in specs)
        lags.append([result.attention_s / best_s for result in results])
    assert lags[0][0] < 1.05 and lags[1][1] < 1.05
    assert lags[1][0] > 1.5  # so one choice would not have done for both


def test_a_very_large_group_keeps_its_first_packs_winner():
    with mock.patch.object(choice, "_MOST_RANKS_FOR_TABLE", 2), LoneRank(0, 4) as group:
        cp = ContextParallel(30000, group=group, device="cpu", documents=LONG_PACK, **LAYER)
        assert cp.replan(documents=SHORT_PACK).algorithm == cp.algorithm


def test_a_price_on_calls_spares_the_host():
    flags = {"topology": "dgx-h100", "ranks": 16, "heads": 32, "kv_heads": 8, "engine": "analytic"}
    flags |= {"seq": 48 * 1024, "lengths": [300, 700, 1500, 4000, 9000], "samples": 4}
    specs = ["attn2d-packed:link-cost=2000:node-link-cost=500:segments=1:node=8"]
    specs.append(f"{specs[0]}:call-cost=100")
    plain, priced = (attn2d.simulate(algorithm=spec, **flags).results[0] for spec in specs)
    assert priced.attention_s < 0.9 * plain.attention_s


def plans_of_packs(shards, algorithm="auto", ranks=4):
    arguments = {"topology": "dgx-h100", "device": "cpu", "shards": shards, **LAYER}
    with LoneRank(1, ranks) as group:
        return [
            ContextParallel(sum(x), group=group, algorithm=algorithm, documents=x, **arguments)
            for x in (LONG_PACK, SHORT_PACK, [9000, *SHORT_PACK[:60]])
        ]


def test_auto_keeps_packs_on_megatrons_shards():
    rings = plans_of_packs(None, "ring-zigzag")
    for cp, ring in zip(plans_of_packs("zigzag"), rings, strict=True):
        assert cp.algorithm != ring.algorithm
        assert torch.equal(cp.positions, ring.positions)


def test_auto_cuts_documents_seldom_for_recurrent_layers():
    def most_cuts(plans):
        counts = []
        for cp in plans:
            starts = cp.positions[cp.positions.diff(prepend=torch.tensor([-1])) != 1]
            counts.append(int((~torch.isin(starts, torch.tensor(cp.documents).cumsum(0))).sum()))
        return max(counts)

    assert most_cuts(plans_of_packs("runs")) < 30 < most_cuts(plans_of_packs("zigzag"))


def test_zigzag_shards_of_a_pack_are_not_tiled():
    packs = plans_of_packs("zigzag", "attn2d-plus:ulysses=1", ranks=16)
    assert all(":place=1x1:" in cp.algorithm for cp in packs)


@pytest.mark.parametrize(
    ("gpu", "interconnect"),
    [
        ("NVIDIA A100-SXM4-80GB", "nvswitch"),
        ("NVIDIA A100 80GB PCIe", "pcie"),
        ("NVIDIA H100 80GB HBM3", "nvswitch"),
        ("NVIDIA H100 NVL", "nvlink-pairs"),
        ("NVIDIA H20", "nvswitch"),
        ("NVIDIA B200", "nvswitch"),
        ("NVIDIA GB200", "nvswitch"),
        ("Tesla T4", "nvlink-pairs"),  # unknown, so it gets the paper's cluster
    ],
)
def test_guessed_topologies_load(tmp_path, gpu, interconnect):
    for ranks_per_node in (1, 3, 8):
        words, text = choice.guessed_topology(gpu, ranks_per_node)
        assert gpu in words
        assert ranks_per_node == 1 or f'interconnect = "{interconnect}"' in text
        (tmp_path / "guess.toml").write_text(text)
        flags = {"ranks": 2 * ranks_per_node, "algorithm": "ring", "engine": "analytic"}
        report = attn2d.simulate(topology=tmp_path / "guess.toml", **flags)
        assert report.nodes == (1 if "GB200" in gpu else 2)


def forbid(owner, name):
    return mock.patch.object(owner, name, side_effect=AssertionError(f"{name} was used"))


def replan_and_repeat(group, cases):
    cp = cases[0].plan(group, GRID)
    cases[0].run(cp)
    with forbid(context_parallel, "_replay"), forbid(peers.Peers, "agree"):
        cases[0].run(cp)
    shares = []
    with forbid(peers, "connect"):
        for case in cases:
            pack = cp.replan(case.seq, case.documents)
            layer = pack.for_layer(heads=case.heads, window=case.window)
            assert layer is pack.for_layer(heads=case.heads, window=case.window)
            shares.append((pack.positions, case.run(layer)))
    return shares


def test_new_packs_and_layers_reuse_the_connections(pool):
    many = tuple(1 + 7 * index % 11 for index in range(200))
    cases = [Case(16), Case(37, heads=8, window=5), Case(sum(many), documents=many)]
    for index, shares in enumerate(zip(*pool.run(4, replan_and_repeat, cases), strict=True)):
        cases[index].expect_exact(shares)


def run_in_two_groups(world, case):
    """Unlike groups that interleave, and afterwards a new group of the whole job."""
    groups = [dist.new_group(ranks) for ranks in ([0, 2, 3, 5], [1, 4])]
    index = int(world.rank() in (1, 4))
    cp = case.plan(groups[index], (GRID, "ulysses")[index])
    share = (cp.positions, case.run(cp))
    dist.barrier(dist.new_group())
    return index, share


def test_sub_groups_leave_the_job_alone(pool):
    outcomes = pool.run(6, run_in_two_groups, Case(21))
    for group in (0, 1):
        Case(21).expect_exact([share for index, share in outcomes if index == group])


def run_in_mode(group, case, mode):
    cp = case.plan(group, "usp:ulysses=2" if mode == "checkpoint" else GRID)

    def attention(q, k, v, scale, sinks):
        if mode == "autocast":
            with torch.autocast("cpu", torch.bfloat16):
                out = cp.attention(q, k, v.bfloat16(), scale, sinks)
            assert out.dtype == torch.bfloat16
            return out
        if mode == "checkpoint":
            return checkpoint(cp.attention, q, k, v, scale, sinks, use_reentrant=False)
        if mode == "strided":  # as transformers holds them
            by_head = (x.transpose(1, 2).contiguous().transpose(1, 2) for x in (q, k, v))
            return cp.attention(*by_head, scale, sinks)
        if mode == "compile":
            model = torch.compile(
                lambda q: cp.attention(q / 2, k, v, scale, sinks) / 2, backend="aot_eager"
            )
            return 2 * model(2 * q)
        with getattr(torch, mode)():
            plain = cp.attention(q, k, v, scale, sinks)
        out = cp.attention(q, k, v, scale, sinks)
        assert torch.equal(plain, out) and not plain.requires_grad
        return out

    return cp.positions, case.run(cp, attention)


@pytest.mark.parametrize("mode", ["checkpoint", "strided", "compile", "no_grad", "inference_mode"])
def test_modes(pool, mode):
    case = Case(22 + len(mode), kv_heads=2, batch=2, sinks=True)
    case.expect_exact(pool.run(4, run_in_mode, case, mode))


def test_autocast(pool):
    errors = Case(22).errors(pool.run(4, run_in_mode, Case(22), "autocast"))
    assert all(1e-4 < error < 3e-2 for error in errors.values()), errors


def shard_and_unshard(group, seq):
    cp = ContextParallel(seq, group=group, algorithm="ring-zigzag")
    whole = torch.arange(2.0 * seq).view(1, 2, seq).requires_grad_()
    assert torch.equal(cp.unshard(cp.positions, dim=0), torch.arange(seq))
    joined = cp.unshard(cp.shard(whole, dim=-1), dim=-1)
    assert torch.equal(joined, whole)
    (joined * whole.detach()).sum().backward()
    return whole.grad / cp.ranks


@pytest.mark.parametrize("seq", [2, 12, 13])
def test_unshard_inverts_shard(pool, seq):
    gradients = pool.run(3, shard_and_unshard, seq)
    assert torch.equal(sum(gradients).flatten(), torch.arange(2.0 * seq))


def test_a_process_on_its_own_is_one_rank():
    case = Case(9)
    cp = case.plan(None, "auto")
    case.expect_exact([(cp.positions, case.run(cp))])
    q = torch.ones(1, 9, 4, 8, requires_grad=True)
    cp.attention(q, q, q).sum().backward()  # whose dO has strides of 0
    assert float(q.grad.sum()) == pytest.approx(q.numel())


class LargestTensor(TorchDispatchMode):
    elements = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor):
            self.elements = max(self.elements, result.numel())
        return result


def test_masked_tiles_bound_the_memory():
    case = Case(8192, heads=1, kv_heads=1, window=100)
    cp = case.plan(None, "ring")
    with LargestTensor() as largest:
        case.run(cp)
    assert largest.elements < 2 * 8192 * 8
