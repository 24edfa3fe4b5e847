"""Attention as one operator: under torch.compile, checkpointing and offloading."""

import dataclasses
import functools
import gc

import pytest
import torch
from attention_cases import Case
from torch._dynamo.testing import CompileCounterWithBackend
from torch.utils.checkpoint import checkpoint, create_selective_checkpoint_contexts

PACKS = [Case(48, kv_heads=2, documents=x, sinks=True) for x in ((48,), (5, 43), (20, 1, 9, 18))]


def run_compiled(group, spec):
    torch.compiler.reset()
    counter = CompileCounterWithBackend("aot_eager")  # the GPU proof has Inductor

    @torch.compile(fullgraph=True, backend=counter)
    def layer(cp, q, k, v, scale, sinks):
        return cp.attention(2 * q, k, v, scale, sinks).sin().asin()

    cp, shares = PACKS[0].plan(group, spec), []
    for case in PACKS:
        cp = cp.replan(documents=case.documents)

        def attention(q, k, v, *rest, cp=cp):
            return 8 * layer(cp, q / 2, k, v / 8, *rest)

        shares.append((cp.positions, case.run(cp, attention)))
    return counter.frame_count, shares


@pytest.mark.parametrize("spec", ["attn2d-packed", "usp:ulysses=2:pipe=2", "ring-zigzag"])
def test_one_whole_graph_serves_every_pack(pool, spec):
    compilations, shares = zip(*pool.run(2, run_compiled, spec), strict=True)
    assert compilations == (1, 1)
    for case, by_rank in zip(PACKS, zip(*shares, strict=True), strict=True):
        case.expect_exact(by_rank)


def run_checkpointed(group, case, kept):
    cp = case.plan(group, "ring-zigzag")
    operators = [torch.ops.attn2d.attention.default] if kept else []
    contexts = functools.partial(create_selective_checkpoint_contexts, operators)

    def layer(*arguments):
        return cp.for_layer(window=case.seq).attention(*arguments).clone()

    attention = functools.partial(checkpoint, layer, use_reentrant=False, context_fn=contexts)
    share = (cp.positions, case.run(cp, attention))
    return cp.for_layer(window=case.seq).sent_bytes, share


def test_selective_checkpointing_may_keep_attention(pool):
    case, sent = Case(16), {}
    for kept in (False, True):
        (sent[kept], _), shares = zip(*pool.run(2, run_checkpointed, case, kept), strict=True)
        case.expect_exact(shares)
    block = 2 * 8 * case.kv_heads * case.head_dim * 4  # K and V
    assert sent == {True: 3 * block, False: 4 * block}


def run_offloaded(group, case):
    """The plan is dropped, and every saved tensor is copied, before the backward pass."""
    layout = case.plan(group, "ulysses")

    def attention(*arguments):
        with torch.autograd.graph.saved_tensors_hooks(lambda x: x.detach().clone(), lambda x: x):
            out = layout.replan().attention(*arguments)
        gc.collect()
        return out

    return layout.positions, case.run(layout, attention)


def test_saved_tensors_may_be_offloaded(pool):
    case = dataclasses.replace(PACKS[0], documents=None, batch=2)
    case.expect_exact(pool.run(2, run_offloaded, case))


class NoGradient(torch.autograd.Function):
    @staticmethod
    def forward(_, x):
        return x.clone()

    @staticmethod
    def backward(*_):
        return None


def run_with_one_idle_rank(group):
    """Rank 1 gets no gradient of O, and then one of zeros. The graph serves both."""
    case = Case(16)
    cp = case.plan(group, "ring-zigzag")
    *qkv, d_o = (cp.shard(x).requires_grad_() for x in case.inputs()[:4])
    out = cp.attention(*qkv)
    ends = (NoGradient.apply(out), 0 * out) if group.rank() else (out, out)
    return [torch.autograd.grad(end, qkv, d_o, retain_graph=True) for end in ends]


def test_no_gradient_counts_as_zeros(pool):
    for without, with_zeros in pool.run(2, run_with_one_idle_rank):
        assert all(map(torch.equal, without, with_zeros)) and without[1].any()
