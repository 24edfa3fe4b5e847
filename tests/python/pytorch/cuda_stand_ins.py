"""The CUDA attention operators and flash-attn, in plain arithmetic on the CPU.

Each keeps its original's layouts, demands and mask conventions, as their sources give them.
"""

import itertools
import math
import types

import torch
from torch.nn.functional import pad
from torch.utils._python_dispatch import TorchDispatchMode


def _attend(q, k, v, bias, scale, backward=None):
    """[..., head, token, dim]. A row that sees nothing gives NaN."""
    group = q.shape[-3] // k.shape[-3]
    keys, values = (x.repeat_interleave(group, -3) for x in (k, v))
    scores = q @ keys.mT * scale + bias
    if backward is None:
        return scores.softmax(-1) @ values, scores.softmax(-1).sum(-1) * scores.logsumexp(-1)
    d_o, o, lse = backward
    p = (scores - lse.unsqueeze(-1)).exp()
    d_scores = p * (d_o @ values.mT - (d_o * o).sum(-1, keepdim=True)) * scale
    dk, dv = (x.unflatten(-3, (-1, group)).sum(-3) for x in (d_scores.mT @ q, p.mT @ d_o))
    return d_scores @ keys, dk, dv


def _band(queries, keys, shift, left, right):
    ahead = torch.arange(keys) - torch.arange(queries)[:, None] - shift
    hidden = ((ahead < -left) & (left >= 0)) | ((ahead > right) & (right >= 0))
    return torch.zeros(queries, keys).masked_fill(hidden, -math.inf)


def _flash(q, k, v, offsets, causal, scale, window, backward=None):
    """The diagonal lies at the bottom right, and log-sum-exp is [head, token]."""
    cu_q, cu_k, max_q, max_k = offsets
    assert cu_q.dtype == cu_k.dtype == torch.int32 and len(cu_q) == len(cu_k)
    assert (cu_q[-1], cu_k[-1]) == (len(q), len(k))
    assert cu_q.diff().max() <= max_q and cu_k.diff().max() <= max_k
    assert q.shape[2] == k.shape[2] == v.shape[2] and q.shape[2] % 8 == 0
    assert all(x.is_contiguous() for x in (q, k, v, *(backward or ())))
    results = []
    for (a, b), (c, d) in zip(*(itertools.pairwise(x.tolist()) for x in (cu_q, cu_k)), strict=True):
        bias = _band(b - a, d - c, (d - c) - (b - a), window[0], 0 if causal else window[1])
        rows = backward and (*(x[a:b].transpose(0, 1) for x in backward[:2]), backward[2][:, a:b])
        qkv = (x.transpose(0, 1) for x in (q[a:b], k[c:d], v[c:d]))
        results.append(_attend(*qkv, bias, scale, rows))
    joined = (torch.cat(parts, 1) for parts in zip(*results, strict=True))
    return [x.transpose(0, 1).contiguous() if x.dim() == 3 else x for x in joined]


def _efficient(q, k, v, bias, causal, scale, backward=None):
    """The diagonal lies at the top left, and log-sum-exp is padded to 32 rows."""
    assert q.shape[1] == k.shape[1] and q.shape[3] % 8 == 0
    assert all(x.transpose(1, 2).is_contiguous() for x in (q, k, v, *(backward or ())[:2]))
    queries, keys = q.shape[2], k.shape[2]
    total = _band(queries, keys, 0, -1, 0 if causal else -1)
    if bias is not None:
        assert bias.shape == (*q.shape[:3], keys) and bias.dtype == q.dtype
        assert bias.stride(3) == 1 and (queries == 1 or bias.stride(2) % 16 == 0)
        total = total + bias
    if backward is None:
        o, lse = _attend(q, k, v, total, scale)
        return o, pad(lse, (0, -queries % 32), value=math.inf)
    d_o, o, lse = backward
    assert lse.shape[2] == queries + -queries % 32 and lse.is_contiguous()
    return _attend(q, k, v, total, scale, (d_o, o, lse[..., :queries]))


class CudaOperators(TorchDispatchMode):
    """Takes arguments by the names in PyTorch's schemas, and notes the kinds of call."""

    def __init__(self):
        super().__init__()
        self.seen = set()

    def __torch_dispatch__(self, function, _, args=(), kwargs=None):
        name = function._schema.name.removeprefix("aten::")
        if "attention" not in name:
            return function(*args, **(kwargs or {}))
        names = [argument.name for argument in function._schema.arguments]
        given = {argument.name: argument.default_value for argument in function._schema.arguments}
        a = types.SimpleNamespace(**given | dict(zip(names, args, strict=False)) | (kwargs or {}))
        assert a.dropout_p == 0
        unused = torch.empty(0)
        if name.startswith("_flash_attention"):
            offsets = (a.cum_seq_q, a.cum_seq_k, a.max_q, a.max_k)
            window = (a.window_size_left, a.window_size_right)
            self.seen.add(("flash", a.is_causal, window[0] >= 0, len(a.cum_seq_q) > 2))
            common = (a.query, a.key, a.value, offsets, a.is_causal, a.scale, window)
            if name.endswith("forward"):
                return *_flash(*common), unused, unused, unused
            return tuple(_flash(*common, (a.grad_out, a.out, a.logsumexp)))
        self.seen.add(("efficient", a.is_causal, a.attn_bias is not None))
        common = (a.query, a.key, a.value, a.attn_bias, a.is_causal, a.scale)
        if name == "_scaled_dot_product_efficient_attention":
            assert a.compute_log_sumexp
            return *_efficient(*common), unused, unused
        assert name == "_scaled_dot_product_efficient_attention_backward"
        return *_efficient(*common, (a.grad_out_, a.out, a.logsumexp)), None


# fmt: off
def _flash_attn_varlen_forward(
    q, k, v, cu_seqlens_q, cu_seqlens_k, max_seqlen_q, max_seqlen_k, dropout_p, softmax_scale,
    causal, window_size_left=-1, window_size_right=-1, softcap=0.0, alibi_slopes=None,
):
    assert (dropout_p, softcap, alibi_slopes) == (0, 0, None)
    offsets = (cu_seqlens_q, cu_seqlens_k, max_seqlen_q, max_seqlen_k)
    window = (window_size_left, window_size_right)
    return *_flash(q, k, v, offsets, causal, softmax_scale, window), None, None


def _flash_attn_varlen_backward(
    dout, q, k, v, out, softmax_lse, dq, dk, dv, cu_seqlens_q, cu_seqlens_k, max_seqlen_q,
    max_seqlen_k, dropout_p, softmax_scale, causal, window_size_left, window_size_right, softcap,
    alibi_slopes, deterministic,
):
    offsets = (cu_seqlens_q, cu_seqlens_k, max_seqlen_q, max_seqlen_k)
    window = (window_size_left, window_size_right)
    results = _flash(q, k, v, offsets, causal, softmax_scale, window, (dout, out, softmax_lse))
    for target, result in zip((dq, dk, dv), results, strict=True):
        target.copy_(result)
# fmt: on


flash_attn_interface = types.SimpleNamespace(
    _flash_attn_varlen_forward=_flash_attn_varlen_forward,
    _flash_attn_varlen_backward=_flash_attn_varlen_backward,
)
