"""The calls to CUDA operators, without a GPU: on stand-ins, and on the real ones' fake tensors."""

import dataclasses
import os
import subprocess
import sys
import warnings
from pathlib import Path
from unittest import mock

import pytest
import torch
from attention_cases import Case
from attn2d import InputError, RunError, _core
from attn2d.torch import kernels, replay
from attn2d.torch.kernels.cpu import Cpu
from attn2d.torch.kernels.family import Use
from attn2d.torch.one_device import run_as_threads
from attn2d.torch.replay import Replay
from attn2d.torch.replay.memory import Memory
from cuda_stand_ins import StandIns
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode

CPU, GPU = torch.device("cpu"), torch.device("cuda", 0)
SHAPE = {"heads": 6, "kv_heads": 2, "head_dim": 12, "v_head_dim": 12, "batch": 2}
SHAPE |= {"dtype": torch.float16}
CASES = [
    Case(40, **SHAPE),
    Case(53, window=9, **SHAPE),
    Case(41, causal=False, window=12, **SHAPE),
    Case(70, documents=(20, 1, 3, 30, 16), **SHAPE),
    Case(45, padding=((0, 7), (20, 22)), **SHAPE),
    Case(150, window=3, documents=(100, 50), heads=1, kv_heads=1, dtype=torch.float16),
    Case(124, documents=(110, 3, 11), padding=((0, 5),), heads=1, kv_heads=1, dtype=torch.float16),
]
SPECS = ["ring", "usp:ulysses=4", "attn2d-plus:ulysses=1:grid=2x2:layout=zigzag", "allgather"]
CYCLIC = "attn2d-no:grid=1x4"
PACKAGES = ("flash-attn", "flash3", "flash4")


def run_on(stand_ins, name, cases, specs=(CYCLIC, *SPECS), ranks=4):
    """Holds each result to the float64 one, and returns the calls that were made."""

    def work(group):
        plans = {
            (case, spec): case.plan(group, spec, kernels=name, device=CPU)
            for case in cases
            for spec in (specs if case.heads > 1 else specs[:1])
        }
        return {key: (cp.positions, key[0].run(cp)) for key, cp in plans.items()}

    with stand_ins.installed(), warnings.catch_warnings():
        if not stand_ins.faulty:
            warnings.filterwarnings("error", "attn2d")  # no trial may fail
        shares = run_as_threads(ranks, CPU, work)
    for case, spec in shares[0]:
        case.expect_exact([share[case, spec] for share in shares], spec)
    return stand_ins.seen


@pytest.mark.parametrize("name", ["cudnn", "flash", *PACKAGES, "efficient"])
def test_mask_conventions(name):
    seen = run_on(StandIns(packages=PACKAGES if name in PACKAGES else ()), name, CASES)
    expected = {("efficient", False, True)}
    if name == "efficient":
        expected |= {("efficient", False, False), ("efficient", True, False)}
    elif name == "cudnn":
        expected |= {
            ("cudnn", False, 16, 16),
            ("cudnn", True, 16, 16),
            ("flash", True, False, True),
        }
    else:  # full, causal, windowed and anticausal; many segments in a call
        expected |= {(name, causal, left, False) for causal in (0, 1) for left in (0, 1)}
        expected |= {(name, False, False, True), (name, True, False, True)}
    assert expected <= seen


def families_in(seen):
    return {call[0] for call in seen}


@pytest.mark.parametrize(
    ("capability", "packages", "changes", "expected"),
    [
        ((9, 0), PACKAGES, {}, {"cudnn"}),
        ((10, 0), (), {}, {"cudnn"}),
        ((8, 0), (), {}, {"flash"}),
        ((9, 0), (), {"window": 5}, {"flash"}),
        ((9, 0), PACKAGES, {"window": 5}, {"flash3"}),
        ((9, 0), PACKAGES, {"documents": (10, 6)}, {"flash3"}),
        ((9, 0), PACKAGES, {"padding": ((0, 3),)}, {"flash3"}),
        ((10, 0), PACKAGES, {"documents": (10, 6)}, {"flash4"}),
        ((8, 0), PACKAGES, {"documents": (10, 6)}, {"flash-attn"}),
        ((9, 0), ["flash4"], {"window": 5, "head_dim": 192, "v_head_dim": 128}, {"flash"}),
        ((10, 0), ["flash4"], {"window": 5, "head_dim": 192, "v_head_dim": 128}, {"flash4"}),
        ((10, 0), (), {"head_dim": 256, "v_head_dim": 256}, {"flash"}),
        ((8, 9), PACKAGES, {"head_dim": 256, "v_head_dim": 256}, {"efficient"}),
        ((9, 0), PACKAGES, {"dtype": torch.float32}, {"efficient"}),
        ((7, 0), PACKAGES, {"dtype": torch.bfloat16}, {"efficient"}),
    ],
)
def test_each_call_goes_to_the_fastest_that_can_serve(capability, packages, changes, expected):
    case = dataclasses.replace(Case(16, **SHAPE), **changes)
    seen = run_on(StandIns(capability, packages), "auto", [case], ["ring"], ranks=2)
    # Beside a window's triangles there may be dense rectangles.
    assert families_in(seen) - ({"cudnn"} if case.window else set()) == expected


CAPPED = [dataclasses.replace(case, softcap=0.8) for case in CASES[1:5]]


@pytest.mark.parametrize("package", PACKAGES)
def test_the_packages_cap_scores(package):
    seen = run_on(StandIns(packages=[package]), "auto", CAPPED, ["ring"], ranks=2)
    assert families_in(seen) == {package}


def test_without_a_package_scores_are_capped_in_matrix_products():
    with pytest.warns(match="is slow"), mock.patch.object(warnings, "filterwarnings"):
        assert not run_on(StandIns(), "auto", CAPPED, ["ring"], ranks=2)


def test_a_family_that_ignores_a_high_cap_fails_its_trial():
    case = Case(16, **SHAPE, softcap=50.0)
    with pytest.warns(match="gives 'flash4' no causal calls on .* soft-capping"):
        run_on(StandIns(packages=["flash4"], faulty=["flash4"]), "auto", [case], ["ring"], 1)


def test_v_is_not_padded():
    case = Case(16, **SHAPE | {"head_dim": 192, "v_head_dim": 128})
    seen = run_on(StandIns(), "auto", [case], ["ring"], ranks=2)
    assert seen == {("cudnn", causal, 192, 128) for causal in (False, True)}


def test_one_query_splits_its_keys():
    stand_ins = StandIns(packages=PACKAGES)
    with stand_ins.installed(), torch.no_grad():
        cp = Case(1, **SHAPE).plan(None, "ring-zigzag", cached=300, device=CPU)
        q, k, v = Case(301, **SHAPE).inputs()[:3]
        out = cp.attention(q[:, -1:], k, v)
    assert stand_ins.seen == {("flash", "split keys")}
    assert (out - Case(301, **SHAPE).reference()[0][:, -1:]).abs().max() < 2e-3


def test_a_family_that_fails_its_trial_hands_its_calls_on():
    with pytest.warns(match="gives 'flash4' no .* its O is off") as said:
        seen = run_on(StandIns((10, 0), ["flash4"], faulty=["flash4"]), "auto", CASES[1:4])
    assert {"windowed", "anticausal"} == {str(x.message).split()[4] for x in said}
    assert {("flash4", True, False, True), ("flash", True, True, False)} <= seen


def test_without_a_sound_family_for_windows_blocks_are_cut_again():
    with pytest.warns(match="gives 'flash' no windowed calls"):
        run_on(StandIns(faulty=["flash"]), "auto", [Case(60, window=4, **SHAPE)], ["ring"], 2)


def test_the_last_family_is_tried_too():
    case, forward = Case(9, head_dim=7, v_head_dim=7), Cpu._forward
    wrong = mock.patch.object(Cpu, "_forward", lambda x, mask, qkv, _: forward(x, mask, qkv, 1.0))
    with wrong, pytest.warns(match="its O is off"), pytest.raises(RunError, match="its O is off"):
        case.run(case.plan(None, "ring"))


def use_on_gpu(dtype=torch.bfloat16, dims=(128, 128), **changes):
    flags = {"grouped": True, "training": True, "beside_transfers": True, "deterministic": False}
    return Use(GPU, dtype, *dims, **flags | changes)


@pytest.mark.parametrize(
    ("name", "use", "words"),
    [
        ("auto", use_on_gpu(torch.float64), "no attention kernel takes torch.float64"),
        ("flash3", use_on_gpu(), "it is not installed; use 'cudnn' or 'flash4' or 'flash'"),
        ("flash4", use_on_gpu(dims=(192, 128)), "no narrower V with grouped heads"),
        ("cudnn", use_on_gpu(deterministic=True), "not deterministic"),
        ("cudnn", use_on_gpu(torch.float32), "takes bf16 and fp16; use 'efficient'"),
    ],
)
def test_a_family_says_why_it_refuses(name, use, words):
    with StandIns(packages=["flash4"]).machine(), pytest.raises(InputError, match=words):
        kernels.Kernels(use, name)


class AttentionCalls(TorchDispatchMode):
    """Checks that a backward operator gets O and log-sum-exp as its forward operator gives them."""

    def __init__(self):
        super().__init__()
        self.names = set()
        self._results = set()

    def __torch_dispatch__(self, function, _, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        name = function._schema.name
        if "attention" in name:
            self.names.add(name.removeprefix("aten::"))
            given = dict(
                zip((each.name for each in function._schema.arguments), args, strict=False)
            )
            pair = (given["out"], given["logsumexp"]) if "backward" in name else result[:2]
            if "flash" in name and pair[0].dim() == 4:  # its backward pass has the batch folded in
                pair = (pair[0].transpose(0, 1).flatten(1, 2), pair[1].flatten(0, 1))
            layout = tuple((x.shape, x.dtype, x.device) for x in pair)
            assert "backward" not in name or layout in self._results
            self._results.add(layout)
        return result


def run_on_fake_gpu(name, use, workloads, capability=(9, 0)):
    """A rank's calls of the real operators and packages, as far as they go without a GPU."""
    dims = (use.head_dim, use.v_head_dim)
    count = 0
    with (
        mock.patch("torch.cuda.get_device_capability", lambda _: capability),
        mock.patch.object(kernels, "_trial", lambda *_: ""),  # which needs numbers
        mock.patch.multiple(replay, has_triton=lambda _: False, Plain=mock.Mock()),
    ):
        chosen = kernels.Kernels(use, name)
        chosen.cuts[0] = _core.StockKernels(*[chosen.calls != "stock"] * 2, 128)
        with FakeTensorMode(allow_non_fake_inputs=True), AttentionCalls() as calls:
            for spec, ranks, rank, mask in workloads:
                workload = _core.Workload(400, 6, 2, *dims, True, *mask, 1, True, ranks, 1)
                ready = Replay(_core.Schedule(spec, workload), rank, chosen, 2, True, False, ())
                for step in ready.steps:
                    if isinstance(step.work, _core.AttentionCall):
                        attend_on_fakes(ready, step.work, use)
                        count += 1
    return calls.names, count


def attend_on_fakes(ready, call, use):
    memory = Memory(ready.plan, use.dtype, GPU, {})
    for allocation, shape, _, _ in call.inputs:
        memory.tensors[allocation] = memory.new(1 << 20, wide=shape[3] == 1)
    ready._attend(call, memory, 0.3)
    q, k, v = (view[1] for view in call.inputs[:3])
    shapes = [q, k, v] if call.backward else [(*q[:3], v[3]), (*q[1:3], q[0], 1)]
    assert [memory.tensors[x].shape for x in call.results] == shapes
    assert memory.tensors[call.results[1]].dtype == (use.dtype if call.backward else torch.float32)


PACKED, DENSE = (60, [250, 100, 50]), (0, [])
WORKLOADS = [
    *(("ring-zigzag", 4, rank, mask) for rank in (0, 1) for mask in (PACKED, DENSE)),
    ("ring", 4, 1, PACKED),
    ("ulysses", 3, 1, DENSE),  # its heads are parts of two groups
    ("attn2d-no:grid=4x2", 8, 1, PACKED),
    ("attn2d-no:grid=4x2", 8, 1, DENSE),
]


def run_operators(_, dtype):
    with StandIns().machine():  # with no package
        return run_on_fake_gpu("auto", use_on_gpu(dtype, (12, 5)), WORKLOADS)[0]


def test_schemas_and_shape_functions(pool):
    efficient, cudnn = (
        {f"_scaled_dot_product_{name}_attention{end}" for end in ("", "_backward")}
        for name in ("efficient", "cudnn")
    )
    flash = {"_flash_attention_forward", "_flash_attention_backward"}
    assert pool.run(1, run_operators, torch.bfloat16) == [cudnn | flash | efficient]
    assert pool.run(1, run_operators, torch.float32) == [efficient]


def compile_flash4(major):
    """A causal pack, a window and an anticausal call, in both passes."""
    import flash_attn.cute.interface as real

    workloads = [("ring", 1, 0, (0, [120, 30, 250])), ("ring", 4, 1, (60, []))]
    if major == 10:  # Hopper's backward pass refuses these heads
        workloads = [("ring", 1, 0, (60, []))]
    use = use_on_gpu(dims=(192, 128)) if major == 10 else use_on_gpu(dims=(64, 64), softcap=50.0)
    with (
        mock.patch.object(real, "_flash_attn_fwd", wraps=real._flash_attn_fwd) as forward,
        mock.patch.object(real, "_flash_attn_bwd", wraps=real._flash_attn_bwd) as backward,
    ):
        _, calls = run_on_fake_gpu("flash4", use, workloads, (major, 0))
    assert forward.call_count == backward.call_count == calls / 2 >= len(workloads)


@pytest.mark.parametrize(("major", "processors"), [(9, 132), (10, 148)])
def test_flash4_compiles_our_calls(major, processors):
    pytest.importorskip("flash_attn")
    target = {"FLASH_ATTENTION_ARCH": f"sm_{major}0", "CUTE_DSL_ARCH": f"sm_{major}0a"}
    target["FLASH_ATTENTION_NUM_SMS"] = str(processors)
    code = f"import test_cuda_calls; test_cuda_calls.compile_flash4({major})"
    subprocess.run(
        [sys.executable, "-c", code], cwd=Path(__file__).parent, env=os.environ | target, check=True
    )
