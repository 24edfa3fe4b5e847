"""A rank plan on tensors: what it costs, and that it is what the simulator predicts."""

import collections
import contextlib
import itertools
import json
import random
import subprocess
from unittest import mock

import attn2d
import pytest
import torch
from attention_cases import ALGORITHMS, FORWARD_ONLY, SPLIT_WEIGHTS, Case
from attn2d import InputError, _core
from attn2d.programs import path_of
from attn2d.torch import replay
from attn2d.torch.kernels.family import Family
from attn2d.torch.one_device import LoneRank, run_as_threads
from attn2d.torch.replay.memory import Memory
from gpu_proof.stream_model import ModelGpu

CPU = torch.device("cpu")
VARIANTS = [
    "attn2d-o:grid=2x2",
    "attn2d-no:grid=2x2",
    "attn2d-plus:ulysses=1:grid=2x2:head-chunk=1",
    "attn2d-plus:ulysses=1:grid=2x2:layout=zigzag",
    "usp:ulysses=2:pipe=2",
    "usp:ulysses=1:inner=2:trailing-hop=yes",
]
COUNTED = ("sent_bytes_per_rank", "kernel_calls_per_rank", "attention_memory_bytes")


def counted_in_pytorch(case, spec, ranks, rank, training):
    """Memory is that of the tensors that are alive between steps, so no kernel's workspace."""
    gpu, held, calls = ModelGpu(), [0], []

    def sampling(owner, name, note):
        method = getattr(owner, name)
        return mock.patch.object(owner, name, lambda *x: (method(*x), note())[0])

    with LoneRank(rank, ranks) as group, contextlib.ExitStack() as patches:
        cp = case.plan(group, spec, device=CPU, training=training)
        *leaves, d_o = (cp.shard(x).requires_grad_(training) for x in case.inputs()[:4])
        out = cp.attention(*leaves)  # the first call tries the kernels, and makes tables
        if training:
            torch.autograd.grad(out, leaves, d_o)
        before = cp.sent_bytes
        for owner, name in ((Memory, "turn_over"), (replay.Replay, "_start")):
            patches.enter_context(sampling(owner, name, lambda: held.append(gpu.held_bytes)))
        for name in ("forward", "backward"):
            patches.enter_context(sampling(Family, name, lambda: calls.append(1)))
        with gpu.installed(), gpu.watching():
            # As in a model, nothing but autograd holds Q, K, V and O afterwards.
            product = cp.attention(*(x.clone() for x in leaves)) * d_o.detach()
            if training:
                edge = torch.autograd.graph.get_gradient_edge(product)
                del product
                torch.autograd.grad([edge], leaves, [d_o.detach()])
    return cp.sent_bytes - before, len(calls), max(held)


@pytest.mark.parametrize("spec", [*_core.algorithm_names(), *VARIANTS])
def test_both_executors_use_what_is_predicted(spec, tmp_path):
    ranks, training = 4, spec not in FORWARD_ONLY
    case = Case(1024, heads=8, kv_heads=4, head_dim=16, v_head_dim=16, dtype=torch.bfloat16)
    shape = {"seq": 1024, "heads": 8, "kv_heads": 4, "head_dim": 16, "dtype": "bf16"}
    shape |= {"ranks": ranks, "algorithm": spec, "pass": "train" if training else "forward"}
    topology = tmp_path / "cpus.toml"
    topology.write_text(f'gpu.peak = "1 TFLOP/s"\nnode.gpus = {ranks}\nnode.nvlink_rate = "1 GB/s"')

    def predicted(calls):
        """With the spec's open options filled in."""
        flags = {name.replace("pass", "pass_"): value for name, value in shape.items()}
        report = attn2d.simulate(topology=topology, engine="analytic", calls=calls, **flags)
        result = report.results[0]
        return result.algorithm, [result.to_dict()[name] for name in COUNTED]

    spec, expected = predicted("fused")
    shape["algorithm"] = spec
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in shape.items()]
    line = [path_of("attn2drun"), *flags, "--iterations=1", "--format=json"]
    (run,) = json.loads(subprocess.check_output(line))["results"]
    assert [run[name] for name in COUNTED] == expected
    if spec.split(":")[0] not in SPLIT_WEIGHTS:
        spec, expected = predicted("stock")
        by_rank = [counted_in_pytorch(case, spec, ranks, rank, training) for rank in range(ranks)]
        assert [*map(max, zip(*by_rank, strict=True))] == expected


def steps_of_llama(spec, seq, ranks, rank):
    workload = _core.Workload(seq, 32, 8, 128, 128, True, 0, [], 1, True, ranks, 8)
    target = {"batch": 1, "has_collectives": True, "sinks": False, "padding": []}
    return _core.RankPlan(
        _core.Schedule(spec, workload), rank, _core.varlen_kernels(), **target
    ).steps


@pytest.mark.parametrize("spec", ["ring-zigzag", "attn2d-o", "attn2d-plus"])
@pytest.mark.parametrize(
    ("seq", "ranks", "most"), [(131072, 8, 0.03), (32768, 8, 0.1), (131072, 64, 0.2)]
)
def test_little_moves_outside_the_attention_kernels(spec, seq, ranks, most):
    # cuDNN's published rates on a whole causal sequence, and an H100's memory.
    cudnn_s = seq**2 / 2 * 32 * 128 * (4 / 688e12 + 10 / 581e12) / ranks
    by_rank = [steps_of_llama(spec, seq, ranks, rank) for rank in range(ranks)]
    moved_bytes = max(sum(step.moved_bytes for step in steps) for steps in by_rank)
    print(f"{moved_bytes / 3e12 / cudnn_s:.1%}")
    assert 0 < moved_bytes / 3e12 / cudnn_s <= most
    calls = [x.work for steps in by_rank for x in steps if isinstance(x.work, _core.AttentionCall)]
    assert all(call.dense for call in calls)


def test_a_layer_of_attn2d_plus_is_few_operations():
    """A launch, a new tensor, and each tensor of a transfer count as one."""
    for rank in (0, 21, 63):
        count = collections.Counter()
        for step in steps_of_llama("attn2d-plus", 131072, 64, rank):
            work = step.work
            tensors = getattr(work, "sends", []) + getattr(work, "receives", [])
            count[type(work).__name__] += len(tensors or getattr(work, "outputs", [1]))
        print(count, count.total())
        assert count.total() <= 400


def random_case(draw):
    seq, (heads, kv_heads) = draw.randint(1, 150), draw.choice([(4, 4), (6, 2), (8, 1), (12, 3)])
    cuts = sorted({0, seq, *(draw.randrange(seq) for _ in range(draw.choice([0, 0, 2, 12])))})
    gap = sorted(draw.randint(0, seq) for _ in range(2))
    return Case(
        *(seq, heads, kv_heads, draw.choice([4, 6]), draw.choice([4, 6])),
        causal=draw.random() < 0.8,
        window=draw.choice([None, None, draw.randint(1, seq)]),
        documents=tuple(b - a for a, b in itertools.pairwise(cuts)) if cuts[2:] else None,
        batch=draw.choice([1, 1, 2]),
        sinks=draw.random() < 0.3,
        padding=(tuple(gap),) if draw.random() < 0.2 else (),
    )


def check_random_cases(seed, count, sizes=(2, 3, 4, 6, 12, 20)):
    draw, checked = random.Random(seed), 0
    while checked < count:
        case, ranks = random_case(draw), draw.choice(sizes)
        workload = _core.Workload(
            case.seq, case.heads, case.kv_heads, 4, 4, True, 0, [], 1, True, ranks, 2
        )
        name = draw.choice([*ALGORITHMS, "attn2d-plus", "attn2d-plus", "attn2d-o"])
        spec = draw.choice([x for x in workload.candidate_specs() if x.split(":")[0] == name])

        def work(group, case=case, spec=spec):
            cp = case.plan(group, spec, device=CPU)
            return cp.positions, case.run(cp)

        with contextlib.suppress(InputError):
            case.expect_exact(run_as_threads(ranks, CPU, work), (spec, ranks))
            checked += 1


def test_random_layers_on_random_algorithms():
    new = Memory.new
    with mock.patch.object(Memory, "new", lambda *x: new(*x).fill_(torch.nan)):
        check_random_cases(24, 40)
