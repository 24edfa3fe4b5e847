"""The calls to CUDA operators, without a GPU."""

from unittest import mock

import pytest
import torch
from attention_cases import Case
from attn2d import InputError, _core
from attn2d.torch import context_parallel, kernels
from attn2d.torch.block import Block
from cuda_stand_ins import CudaOperators, flash_attn_interface
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode

SHAPE = {"heads": 6, "kv_heads": 2, "head_dim": 12, "v_head_dim": 5, "batch": 2}
CASES = [
    Case(53, window=9, **SHAPE),
    Case(41, causal=False, window=12, **SHAPE),
    Case(70, documents=(20, 1, 3, 30, 16), **SHAPE),
    Case(150, window=3, documents=(100, 50), heads=1, kv_heads=1),
]
SPECS = ["ring", "usp:ulysses=4", "attn2d-plus:ulysses=1:grid=2x2:layout=zigzag", "allgather"]
CYCLIC = "attn2d-no:grid=1x4"


def kernels_named(name, tile=32):
    """With small tiles, so that small blocks are cut as large ones are."""
    if name == "efficient":
        made = kernels.EfficientKernels()
    else:
        made = (
            kernels.FlashKernels()
            if name == "flash"
            else kernels.FlashAttnKernels(flash_attn_interface)
        )
    made.abilities = _core.StockKernels(
        name != "efficient", name != "efficient", tile if name != "efficient" else 8
    )
    return made


def run_on_stand_ins(group, name):
    shares = {}
    chosen = mock.patch.object(context_parallel, "choose_kernels", return_value=kernels_named(name))
    with chosen, CudaOperators() as operators:
        for case in CASES:
            for spec in [CYCLIC, *(SPECS if case.heads > 1 else [])]:
                cp = case.plan(group, spec)
                shares[case, spec] = (cp.positions, case.run(cp))
    return shares, operators.seen


@pytest.mark.parametrize("name", ["flash", "flash-attn", "efficient"])
def test_mask_conventions(pool, name):
    shares, seen = zip(*pool.run(4, run_on_stand_ins, name), strict=True)
    for case, spec in shares[0]:
        case.expect_exact([share[case, spec] for share in shares], spec)
    expected = {("efficient", False, True)}
    if name == "efficient":
        expected |= {("efficient", False, False), ("efficient", True, False)}
    if name == "flash":  # full, causal, windowed and anticausal; many segments in a call
        expected |= {("flash", causal, left, False) for causal in (0, 1) for left in (0, 1)}
        expected |= {("flash", False, False, True), ("flash", True, False, True)}
    assert expected <= set().union(*seen)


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
            layout = tuple((x.shape, x.dtype, x.device) for x in pair)
            assert "backward" not in name or layout in self._results
            self._results.add(layout)
        return result


def run_on_fake_gpu(_, name, dtype):
    device = torch.device("cuda", 0)
    with FakeTensorMode(allow_non_fake_inputs=True), AttentionCalls() as calls:
        workload = _core.Workload(400, 6, 2, 12, 5, True, 60, [250, 100, 50], 1, True, 4, 1)
        for spec, key_rank in (("ring-zigzag", 1), ("ring", 0), ("ring-striped", None)):
            schedule = _core.Schedule(spec, workload)
            queries = schedule.tokens(1)
            keys = (_core.Schedule("ring", workload) if key_rank is None else schedule).tokens(
                key_rank or 0
            )
            block = Block(schedule, queries, keys, kernels_named(name, 128), device)
            for heads in ((0, 6), (1, 5)):
                shapes = [
                    (len(queries), 2, heads[1] - heads[0], 12),
                    (len(keys), 2, 2, 12),
                    (len(keys), 2, 2, 5),
                ]
                qkv = tuple(torch.empty(shape, dtype=dtype, device=device) for shape in shapes)
                o, lse = block.forward(qkv, heads, 0.3)
                assert (o.shape[:3], o.shape[3], o.device) == (shapes[0][:3], 5, device)
                assert (lse.shape, lse.dtype) == ((*shapes[0][:3], 1), torch.float32)
                rows = (o.to(dtype), o.to(dtype), lse)
                assert [x.shape for x in block.backward(qkv, rows, heads, 0.3)] == shapes
    return calls.names


def test_schemas_and_shape_functions(pool):
    efficient = {f"_scaled_dot_product_efficient_attention{end}" for end in ("", "_backward")}
    flash = {"_flash_attention_forward", "_flash_attention_backward"}
    assert pool.run(1, run_on_fake_gpu, "flash", torch.bfloat16) == [flash | efficient]
    assert pool.run(1, run_on_fake_gpu, "efficient", torch.float32) == [efficient]


@pytest.mark.parametrize(
    ("capability", "dtype", "width", "installed", "expected"),
    [
        ((9, 0), torch.bfloat16, 256, False, "flash"),
        ((8, 0), torch.float16, 128, True, "flash-attn"),
        ((8, 9), torch.bfloat16, 256, True, "efficient"),
        ((9, 0), torch.float32, 128, True, "efficient"),
        ((7, 0), torch.float16, 128, True, "efficient"),
        ((9, 0), torch.float64, 128, True, None),
    ],
)
def test_the_choice_of_kernels(monkeypatch, capability, dtype, width, installed, expected):
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda _: capability)
    monkeypatch.setattr(
        kernels, "_flash_attn", lambda: kernels_named("flash-attn") if installed else None
    )
    if expected is None:
        with pytest.raises(InputError, match="float64"):
            kernels.choose_kernels(torch.device("cuda"), dtype, width)
    else:
        assert kernels.choose_kernels(torch.device("cuda"), dtype, width).name == expected
