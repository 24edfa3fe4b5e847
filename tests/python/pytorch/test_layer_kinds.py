"""Soft-capped, chunked, latent and top-k attention, against float64 on the whole sequence."""

import dataclasses
from unittest import mock

import attn2d
import pytest
import torch
from attention_cases import Case, run_specs
from attn2d import InputError
from attn2d.torch import ContextParallel
from attn2d.torch.kernels import matmul
from attn2d.torch.one_device import LoneRank, run_as_threads
from attn2d.torch.selection import Selection
from cuda_stand_ins import StandIns
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.distributed.device_mesh import DeviceMesh

SPECS = ["ring-zigzag", "ulysses", "attn2d-no", "attn2d-plus:grid=2x2", "attn2d-packed"]
CAPPED = Case(37, kv_heads=2, v_head_dim=5, batch=2, dtype=torch.float64, softcap=0.7)


def small_slabs():
    return mock.patch.dict(matmul.SLAB_ELEMENTS, cpu=300)


def run_in_slabs(group, case, specs):
    with small_slabs():
        return run_specs(group, case, specs)


@pytest.mark.parametrize(
    "changes",
    [
        {"causal": False},
        {"window": 6, "sinks": True, "dtype": torch.float32},
        {"documents": (20, 1, 16), "padding": ((0, 3),), "dtype": torch.bfloat16},
    ],
)
def test_soft_capping(pool, changes):
    case = dataclasses.replace(CAPPED, **changes)
    outcomes = pool.run(4, run_in_slabs, case, SPECS)
    for spec in SPECS:
        case.expect_exact([each[spec][2] for each in outcomes], spec)


def test_a_kernel_without_soft_capping_and_a_bad_cap_are_refused():
    with pytest.raises(InputError, match="no soft-capping; use 'matmul'"):
        CAPPED.run(CAPPED.plan(None, "ring", kernels="cpu"))
    with pytest.raises(InputError, match="softcap is -1"):
        dataclasses.replace(CAPPED, softcap=-1).run(CAPPED.plan(None, "ring"))


def run_chunked(group, case, chunk):
    plans = [case.plan(group, spec) for spec in SPECS]
    return [(cp.positions, case.run(cp.for_layer(chunk=chunk))) for cp in plans]


@pytest.mark.parametrize(
    ("changes", "chunks"),
    [
        ({}, (8, 8, 8, 8, 5)),
        ({"documents": (20, 1, 16), "window": 5, "sinks": True}, (8, 8, 4, 1, 8, 8)),
        ({"documents": (20, 17), "padding": ((0, 3), (18, 22))}, (3, 8, 8, 1, 2, 8, 7)),
    ],
)
def test_chunks_are_documents_on_the_tokens_of_the_other_layers(pool, changes, chunks):
    case = Case(37, kv_heads=2, **changes)
    for spec, *shares in zip(SPECS, *pool.run(4, run_chunked, case, 8), strict=True):
        dataclasses.replace(case, documents=chunks).expect_exact(shares, spec)


RANK, ROTARY, TOP_K = 6, 3, 5


@dataclasses.dataclass(frozen=True)
class Layer:
    """A case whose keys may come from a latent, and be chosen by an indexer."""

    case: Case
    latent: bool
    top_k: bool

    def inputs(self):
        """By token: Q, K and V or the latent, dO and the indexer's. Then the weights."""
        case, seed = self.case, torch.Generator().manual_seed(0)
        q, k, v, d_o, sinks = (x if x is None else x.to(case.dtype) for x in case.inputs())
        latent, *indexer = (
            torch.randn(case.batch, case.seq, *shape, generator=seed).to(case.dtype)
            for shape in ((RANK + ROTARY,), (40, 7), (7,), (40,))
        )
        rows = case.heads * (case.head_dim - ROTARY + case.v_head_dim)
        up = (0.4 * torch.randn(rows, RANK, generator=seed)).to(case.dtype)
        by_token = {"q": q} | ({"latent": latent} if self.latent else {"k": k, "v": v})
        weights = ({"up": up} if self.latent else {}) | ({"sinks": sinks} if case.sinks else {})
        return by_token, weights, d_o, indexer

    def reference(self):
        case, (by_token, weights, d_o, indexer) = self.case, self.inputs()
        leaves = {name: x.double().requires_grad_() for name, x in (by_token | weights).items()}
        k, v, visible = leaves.get("k"), leaves.get("v"), case.visible()
        if self.latent:
            compressed, rotary = leaves["latent"].split([RANK, ROTARY], -1)
            both = (compressed @ leaves["up"].T).unflatten(2, (case.heads, -1))
            own, v = both.split([case.head_dim - ROTARY, case.v_head_dim], -1)
            k = torch.cat([own, rotary[:, :, None].expand(-1, -1, case.heads, -1)], -1)
        if self.top_k:
            queries, keys, mix = (x.double() for x in indexer)
            scores = (torch.einsum("bthd,bsd->btsh", queries, keys).relu() * mix[:, :, None]).sum(3)
            better = (scores[..., None, :] > scores[..., None]) & visible[:, None]
            visible = (visible & (better.sum(-1) < TOP_K))[:, None]
        o = case.attend(leaves["q"], k, v, leaves.get("sinks"), visible)
        return [o.detach(), *torch.autograd.grad(o, [*leaves.values()], d_o.double())]

    def attend(self, cp, leaves, indexer):
        attention = cp.latent_attention if self.latent else cp.attention
        selection = Selection(TOP_K, *indexer) if self.top_k else None
        return attention(**leaves, softcap=self.case.softcap, selection=selection)

    def run(self, cp, attend=None):
        """The whole results."""
        by_token, weights, d_o, indexer = self.inputs()
        leaves = {name: cp.shard(x) for name, x in by_token.items()} | weights
        leaves = {name: x.requires_grad_() for name, x in leaves.items()}
        o = (attend or self.attend)(cp, leaves, [*map(cp.shard, indexer)])
        results = [o.detach(), *torch.autograd.grad(o, [*leaves.values()], cp.shard(d_o))]
        for total in results[1 + len(by_token) :]:
            torch.distributed.all_reduce(total, group=cp.group)
        return [*map(cp.unshard, results[: 1 + len(by_token)]), *results[1 + len(by_token) :]]

    def expect_exact(self, results, note=""):
        tolerance = 1e-10 if self.case.dtype == torch.float64 else 4e-2
        for index, (found, true) in enumerate(zip(results, self.reference(), strict=True)):
            assert (found - true).abs().max() < tolerance * true.abs().max(), (note, index)


def run_layer(group, layer, specs):
    torch.use_deterministic_algorithms(True)  # which fills new memory with NaN
    try:
        with small_slabs():
            return [layer.run(layer.case.plan(group, spec)) for spec in specs]
    finally:
        torch.use_deterministic_algorithms(False)


@pytest.mark.parametrize(("latent", "top_k"), [(True, False), (True, True), (False, True)])
@pytest.mark.parametrize(
    "changes",
    [
        {"dtype": torch.bfloat16},
        {"seq": 3},
        {"causal": False, "window": 9, "softcap": 0.7},
        {"documents": (20, 1, 16), "padding": ((0, 3), (25, 27)), "sinks": True},
    ],
)
def test_latent_and_top_k_attention(pool, latent, top_k, changes):
    case = Case(37, kv_heads=4 if latent else 2, v_head_dim=5, batch=2, dtype=torch.float64)
    layer = Layer(dataclasses.replace(case, **changes), latent, top_k)
    specs = SPECS[::2] if top_k else [*SPECS, "allgather", "usp:ulysses=2"]
    for spec, results in zip(specs, pool.run(4, run_layer, layer, specs)[0], strict=True):
        layer.expect_exact(results, spec)


def bytes_sent(group, layer, specs):
    hint = {"latent": (RANK, ROTARY)} if layer.latent else {}
    plans = [layer.case.plan(group, spec, **hint) for spec in specs]
    for cp, spec in zip(plans, specs, strict=True):
        layer.expect_exact(layer.run(cp), spec)
    return [(cp.algorithm, cp.sent_bytes) for cp in plans]


@pytest.mark.parametrize(("latent", "top_k"), [(True, False), (True, True), (False, True)])
@pytest.mark.parametrize("documents", [None, (20, 1, 16)])
def test_the_bytes_of_a_latent_and_of_top_k_are_the_simulators(pool, latent, top_k, documents):
    shape = {"seq": 37, "heads": 4, "kv_heads": 4 if latent else 2, "head_dim": 8}
    shape |= {"v_head_dim": 5, "batch": 2, "documents": documents}
    layer = Layer(Case(**shape, dtype=torch.bfloat16), latent, top_k)
    shape |= {"latent_rank": RANK, "rotary_dim": ROTARY} if latent else {}
    shape |= {"top_k": TOP_K, "index_heads": 40, "index_dim": 7} if top_k else {}
    specs = SPECS[::4] if top_k else [*SPECS, "auto"]
    for by_rank in zip(*pool.run(4, bytes_sent, layer, specs), strict=True):
        spec, most = max(by_rank)
        question = {"topology": "ethernet64", "engine": "analytic", "ranks": 4, "algorithm": spec}
        assert most == attn2d.simulate(**question, **shape).results[0].sent_bytes_per_rank, spec


def test_deepseek_v3_sends_its_latent_of_1152_bytes_a_token():
    with LoneRank(1, 4) as group, torch.no_grad():
        cp = ContextParallel(8, 128, 128, 192, group, "ring-zigzag", v_head_dim=128, device="cpu")
        shapes = ((1, 2, 128, 192), (1, 2, 576), (128 * 256, 512))
        cp.latent_attention(*(torch.zeros(shape, dtype=torch.bfloat16) for shape in shapes))
    assert cp.sent_bytes == 3 * 2 * 1152


def test_a_latent_on_a_gpus_kernels():
    case = Case(40, head_dim=16, v_head_dim=8, batch=2, dtype=torch.float16)
    layers = [Layer(x, True, False) for x in (case, dataclasses.replace(case, documents=(9, 31)))]

    def work(group):
        for layer in layers:
            by_token, weights, d_o, _ = layer.inputs()
            cp = layer.case.plan(group, "ring-zigzag", device="cpu")
            q, latent = (cp.shard(x).requires_grad_() for x in by_token.values())
            o = cp.latent_attention(q, latent, weights["up"])
            results = [o.detach(), *torch.autograd.grad(o, [q, latent], cp.shard(d_o))]
            for found, true in zip(results, layer.reference(), strict=False):
                assert (found - cp.shard(true)).abs().max() < 5e-3 * true.abs().max()

    with StandIns(packages=["flash4"]).installed() as stand_ins:
        run_as_threads(2, torch.device("cpu"), work)
    assert {call[0] for call in stand_ins.seen} == {"cudnn", "flash4"}


def test_products_on_a_gpu_take_narrow_operands_and_give_wide_results():
    with StandIns().machine(), FakeTensorMode():
        left = torch.empty(2, 3, 8, device="cuda")
        right = torch.empty(2, 8, 5, device="cuda", dtype=torch.bfloat16)
        with mock.patch.object(torch, "bmm", wraps=torch.bmm) as bmm:
            assert matmul.product(left, right).dtype == torch.float32
    assert {x.dtype for x in bmm.call_args.args} == {torch.bfloat16}


def run_compiled(group, layer):
    torch.compiler.reset()
    attend = torch.compile(layer.attend, fullgraph=True, backend="aot_eager")
    return layer.run(layer.case.plan(group, "ring-zigzag"), attend)


@pytest.mark.parametrize("top_k", [False, True])
def test_latent_attention_compiles_into_one_graph(pool, top_k):
    layer = Layer(Case(16, v_head_dim=5, dtype=torch.float64, sinks=True), True, top_k)
    layer.expect_exact(pool.run(2, run_compiled, layer)[0])


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"up": torch.zeros(7, RANK)}, r"up \[7, 6\]; they must be"),
        ({"latent": torch.zeros(1, 8, RANK + ROTARY)}, "but the plan is for"),
        ({"selection": Selection(0, *torch.zeros(3, 1))}, "top_k is 0"),
        ({"selection": Selection(2, *torch.zeros(3, 1, 9, 2, 2))}, "index_keys is"),
    ],
)
def test_a_latent_or_an_indexer_of_the_wrong_shape_is_named(change, words):
    by_token, weights, *_ = Layer(Case(9), True, False).inputs()
    with pytest.raises(InputError, match=words):
        Case(9).plan(None, "ring").latent_attention(**by_token | weights | change)


def test_the_order_of_keywords_makes_no_other_layer():
    cp = Case(9).plan(None, "ring")
    assert cp.for_layer(window=3, heads=8) is cp.for_layer(heads=8, window=3)


def plan_on_a_mesh(group):
    mesh = DeviceMesh("cpu", [[0, 1, 2], [3, 4, 5]], mesh_dim_names=("dp", "cp"))
    with pytest.raises(InputError, match=r'2 dimensions.*mesh\["cp"\]'):
        ContextParallel(12, group=mesh)
    cp = Case(12).plan(mesh["cp"], "ring")
    return cp.positions, Case(12).run(cp)


def test_a_device_mesh_is_a_group(pool):
    Case(12).expect_exact(pool.run(6, plan_on_a_mesh)[3:])
