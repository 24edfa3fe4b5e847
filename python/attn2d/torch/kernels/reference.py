"""Attention in plain float64 arithmetic, and the trial of a family of kernels against it."""

import copy
import dataclasses
import functools
import itertools
import math

import torch
from torch import Tensor

from attn2d._core import CallKind
from attn2d.torch.kernels.family import CallMask, Family, Triple
from attn2d.torch.tensors import wide_type

RESULTS = ("O", "log-sum-exp", "dQ", "dK", "dV")


def plain_attention(
    qkv: Triple,
    d_o: Tensor,
    hidden: Tensor,
    scale: float,
    sinks: Tensor | None = None,
    softcap: float = 0.0,
) -> list[Tensor]:
    """The RESULTS. Tensors are [token, batch, head, dim], and `hidden` is [query, key].

    It holds one head's scores at a time, and leaves nothing in a caller's autograd graph.
    """
    q, k, v, d_o = (x.double().permute(2, 1, 0, 3) for x in (*qkv, d_o))
    o, lse, dq, dk, dv = map(torch.zeros_like, (d_o, d_o[..., :1], q, k, v))
    for head in range(len(q)):
        kv_head = head * len(k) // len(q)
        scores = q[head] @ k[kv_head].mT * scale
        slope = scale / (scores / softcap).cosh().square() if softcap else scale
        scores = softcap * (scores / softcap).tanh() if softcap else scores
        scores.masked_fill_(hidden, -math.inf)
        lse[head] = scores.logsumexp(2, keepdim=True)
        if sinks is not None:
            lse[head] = lse[head].logaddexp(sinks[head].double())
        weights = scores.sub_(lse[head]).exp_().nan_to_num_(0.0)  # a row may see nothing
        o[head] = weights @ v[kv_head]
        delta = (d_o[head] * o[head]).sum(2, keepdim=True)
        d_scores = (d_o[head] @ v[kv_head].mT).sub_(delta).mul_(weights).mul_(slope)
        dq[head] = d_scores @ k[kv_head]
        dk[kv_head] += d_scores.mT @ q[head]
        dv[kv_head] += weights.mT @ d_o[head]
    return [x.permute(2, 1, 0, 3) for x in (o, lse, dq, dk, dv)]


def small_call_like(mask: CallMask) -> tuple[CallMask, Tensor]:
    """A call that takes the same path through a kernel, and what it hides. No side fills a tile."""
    queries = [1, 1] if mask.most_queries == 1 else [150, 72]
    square = mask.kind in (CallKind.CAUSAL, CallKind.ANTICAUSAL)
    keys = queries if square else [200, 40]
    queries, keys = queries[: mask.segments], keys[: mask.segments]
    window = 50 if mask.window else 0

    with torch.device("cpu"):
        row, column = torch.arange(sum(queries))[:, None], torch.arange(sum(keys))
        query_segment, key_segment = (
            torch.repeat_interleave(torch.tensor(lengths)) for lengths in (queries, keys)
        )
    hidden = query_segment[:, None] != key_segment
    seen = None
    if mask.kind == CallKind.MASKED:
        seen = torch.cat([row // 3, row + 5], 1)
        hidden |= (column < seen[:, :1]) | (column >= seen[:, 1:])
        seen = seen.to(mask.query_offsets)
    elif mask.kind == CallKind.ANTICAUSAL:
        hidden |= column < row
    elif mask.causal:
        hidden |= (column > row) | (column <= row - (window or len(row)))
    query_offsets, key_offsets = (
        mask.query_offsets.new_tensor(list(itertools.accumulate(lengths, initial=0)))
        for lengths in (queries, keys)
    )
    small = dataclasses.replace(
        mask,
        window=window,
        query_offsets=query_offsets,
        key_offsets=key_offsets,
        most_queries=max(queries),
        most_keys=max(keys),
        seen=seen,
    )
    return small, hidden


def fault_of(family: Family, like: CallMask) -> str:
    """How it goes wrong on small calls of this kind; empty if it does not."""
    if family.use.softcap:  # a model's cap is too high to change the trial's scores
        family = copy.copy(family)
        family.use = dataclasses.replace(family.use, softcap=1.5)
    return _fault_with_batch(family, like, 2) or _fault_with_batch(family, like, 1)


def _with_gaps(tensor: Tensor, device: torch.device, dtype: torch.dtype) -> Tensor:
    """As a rank plan may give it: every other row of a larger buffer, and not all of its heads."""
    tokens, batch, heads, dim = tensor.shape
    buffer = torch.full((2 * tokens, batch, 2 * heads, dim), math.nan, dtype=dtype, device=device)
    return buffer[1::2, :, heads:].copy_(tensor)


def _fault_with_batch(family: Family, like: CallMask, batch: int) -> str:
    use, scale = family.use, 0.9 * family.use.head_dim**-0.5  # not the kernels' default
    mask, hidden = small_call_like(like)
    kv_heads = 2 if use.grouped else 4
    generator = torch.Generator().manual_seed(0)
    q, k, v, d_o = (
        torch.randn(tokens, batch, heads, dim, generator=generator, device="cpu").to(use.dtype)
        for tokens, heads, dim in (
            (hidden.shape[0], 4, use.head_dim),
            (hidden.shape[1], kv_heads, use.head_dim),
            (hidden.shape[1], kv_heads, use.v_head_dim),
            (hidden.shape[0], 4, use.v_head_dim),
        )
    )
    expected = plain_attention((q, k, v), d_o, hidden, scale, None, use.softcap)[:2]
    placed = functools.partial(_with_gaps, device=use.device, dtype=use.dtype)
    qkv = (placed(q), placed(k), placed(v))
    found = [x.cpu() for x in family.forward(mask, qkv, scale)]
    if use.training:
        # A sink stands for the other blocks, whose O and log-sum-exp are merged in by then.
        sinks = q.new_full((4,), 3.0)
        o, lse, *gradients = plain_attention((q, k, v), d_o, hidden, scale, sinks, use.softcap)
        rows = (placed(d_o), placed(o), lse.to(use.device, wide_type(use.dtype)))
        found += [x.cpu() for x in family.backward(mask, qkv, rows, scale)]
        expected += gradients
    tolerance = max(4 * torch.finfo(use.dtype).eps, 1e-3)
    for name, mine, true in zip(RESULTS, found, expected, strict=False):
        size = 1.0 if name == "log-sum-exp" else float(true.abs().max().clamp(min=1))
        error = float((mine - true).abs().max()) / size
        if not error <= tolerance:
            return f"its {name} is off by {error:.1e} on a small input"
    return ""
