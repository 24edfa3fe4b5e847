"""Attention problems, their fp64 answers from a dense mask, and a run of one on a group."""

import dataclasses
import functools
import math

import torch
from attn2d import InputError, _core
from attn2d.torch import ContextParallel

NAMES = ("O", "dQ", "dK", "dV", "dSinks")
SPLIT_WEIGHTS = {"megatron-tp", "megatron-sp"}
FORWARD_ONLY = {"ring-queries", "tree"}
ALGORITHMS = [name for name in _core.algorithm_names() if name not in SPLIT_WEIGHTS | FORWARD_ONLY]


@dataclasses.dataclass(frozen=True)
class Case:
    seq: int
    heads: int = 4
    kv_heads: int = 4
    head_dim: int = 8
    v_head_dim: int = 8
    causal: bool = True
    window: int | None = None
    documents: tuple[int, ...] | None = None
    batch: int = 1
    dtype: torch.dtype = torch.float32
    scale: float | None = None
    sinks: bool = False
    special: str = ""
    padding: tuple[tuple[int, int], ...] = ()
    softcap: float | None = None

    def plan(self, group, algorithm, **keywords):
        shape = (self.seq, self.heads, self.kv_heads, self.head_dim)
        mask = (self.causal, self.window, self.documents)
        return ContextParallel(
            *shape,
            group,
            algorithm,
            *mask,
            v_head_dim=self.v_head_dim,
            padding=self.padding,
            **keywords,
        )

    def inputs(self):
        """Q, K, V, dO and sinks."""
        seed = torch.Generator().manual_seed(self.seq)
        q, k, v, d_o = (
            torch.randn(self.batch, self.seq, heads, dim, generator=seed)
            for heads, dim in (
                (self.heads, self.head_dim),
                (self.kv_heads, self.head_dim),
                (self.kv_heads, self.v_head_dim),
                (self.heads, self.v_head_dim),
            )
        )
        if self.special == "last":
            v[:, -1] = 1000
        if self.special in ("rising", "falling"):  # scores near -500 in one half, +800 in the other
            q[..., 0] = math.sqrt(self.head_dim)
            first, second = (-500, 800) if self.special == "rising" else (800, -500)
            k[:, : self.seq // 2, :, 0] = first
            k[:, self.seq // 2 :, :, 0] = second
        if self.special == "idle rows":
            d_o[:, ::2] = 0
        sinks = torch.randn(self.heads, generator=seed) if self.sinks else None
        return q.to(self.dtype), k.to(self.dtype), v.to(self.dtype), d_o.to(self.dtype), sinks

    @functools.lru_cache(maxsize=1)  # noqa: B019
    def reference(self):
        """In the order of NAMES."""
        q, k, v, d_o, sinks = (
            x if x is None else x.double().requires_grad_() for x in self.inputs()
        )
        o = self.attend(q, k, v, sinks, self.visible())
        leaves = [x for x in (q, k, v, sinks) if x is not None]
        return [o.detach(), *torch.autograd.grad(o, leaves, d_o.detach())]

    def visible(self):
        i = torch.arange(self.seq)
        distance = i[:, None] - i
        document = torch.repeat_interleave(torch.tensor(self.documents or [self.seq]))
        visible = (document[:, None] == document) & (distance.abs() < (self.window or self.seq))
        visible &= distance >= (0 if self.causal else -self.seq)
        for begin, end in self.padding:
            visible[:, begin:end] = False
        return visible

    def attend(self, q, k, v, sinks, visible):
        blind = ~visible.any(-1, keepdim=True)  # such a row gets zeros
        keys, values = (x.repeat_interleave(self.heads // self.kv_heads, 2) for x in (k, v))
        scores = torch.einsum("bqhd,bkhd->bhqk", q, keys) * (self.scale or self.head_dim**-0.5)
        scores = self.softcap * (scores / self.softcap).tanh() if self.softcap else scores
        scores = scores.masked_fill(~visible & ~blind, -math.inf)
        if self.sinks:
            scores = torch.cat([scores, sinks[:, None, None].expand(*scores.shape[:3], 1)], -1)
        return torch.einsum("bhqk,bkhd->bqhd", scores.softmax(-1)[..., : self.seq] * ~blind, values)

    def run(self, cp, attention=None):
        """This rank's share of the results, in the order of NAMES."""
        *whole, sinks = self.inputs()
        q, k, v, d_o = (cp.shard(x) for x in whole)
        leaves = [x.requires_grad_() for x in (q, k, v, sinks) if x is not None]
        attention = attention or functools.partial(cp.attention, softcap=self.softcap)
        o = attention(q, k, v, self.scale, sinks)
        return [o.detach(), *torch.autograd.grad(o, leaves, d_o.to(o.dtype))]

    def errors(self, shares):
        """Relative to each result's largest entry. `shares` has (positions, results) by rank."""
        order = torch.cat([positions for positions, _ in shares])
        assert sorted(order.tolist()) == list(range(self.seq))
        errors = {}
        for index, expected in enumerate(self.reference()):
            parts = [results[index] for _, results in shares]
            found = sum(parts) if index == 4 else torch.cat(parts, 1)[:, order.argsort()]
            assert found.shape == expected.shape
            largest = expected.abs().max().clamp(min=1)
            errors[NAMES[index]] = float((found - expected).abs().max() / largest)
        return errors

    def expect_exact(self, shares, note=""):
        tolerance = {torch.float64: 1e-10, torch.float32: 2e-5, torch.float16: 4e-3}.get(
            self.dtype, 3e-2
        )
        errors = self.errors(shares)
        assert all(error < tolerance for error in errors.values()), (note, self, errors)


def run_specs(group, case, specs):
    """By spec: why it is refused, or (resolved spec, sent bytes, (positions, results)).

    New memory is filled with NaN meanwhile.
    """
    outcomes = {}
    torch.use_deterministic_algorithms(True)
    try:
        for spec in specs:
            try:
                cp = case.plan(group, spec)
            except InputError as error:
                outcomes[spec] = str(error)
                continue
            results = case.run(cp)
            outcomes[spec] = (cp.algorithm, cp.sent_bytes, (cp.positions, results))
            if case.special == "twice":
                assert all(map(torch.equal, results, case.run(cp))), spec
    finally:
        torch.use_deterministic_algorithms(False)
    return outcomes
