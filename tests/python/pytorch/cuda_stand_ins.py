"""The CUDA attention operators and the FlashAttention packages, in plain arithmetic on the CPU.

Each keeps its original's layouts, demands, mask conventions and traps, as their sources give them.
"""

import contextlib
import dataclasses
import itertools
import math
import sys
import types
from unittest import mock

import torch
from attn2d import _core
from attn2d.torch import kernels, settings
from attn2d.torch.kernels.family import Use
from torch.nn.functional import pad


def _attend(q, k, v, bias, scale, backward=None, softcap=0.0):
    """[..., head, token, dim]. A row that sees nothing gives NaN."""
    dtype, group = q.dtype, q.shape[-3] // k.shape[-3]
    q, keys, values = q.float(), *(x.float().repeat_interleave(group, -3) for x in (k, v))
    scores = q @ keys.mT * scale
    if softcap:
        capped = (scores / softcap).tanh()
        scores, scale = softcap * capped, scale * (1 - capped**2)
    scores = scores + bias
    if backward is None:
        weights = scores.softmax(-1)
        return (weights @ values).to(dtype), weights.sum(-1) * scores.logsumexp(-1)
    assert [x.dtype for x in backward] == [dtype, dtype, torch.float32]
    d_o, o, lse = (x.float() for x in backward)
    p = (scores - lse.unsqueeze(-1)).exp()
    d_scores = p * (d_o @ values.mT - (d_o * o).sum(-1, keepdim=True)) * scale
    dk, dv = (x.unflatten(-3, (-1, group)).sum(-3) for x in (d_scores.mT @ q, p.mT @ d_o))
    return [x.to(dtype) for x in (d_scores @ keys, dk, dv)]


def _band(queries, keys, shift, left, right):
    """None is no limit."""
    ahead = torch.arange(keys) - torch.arange(queries)[:, None] - shift
    hidden = (ahead < -(keys + queries if left is None else left)) | (
        ahead > (keys + queries if right is None else right)
    )
    return torch.zeros(queries, keys).masked_fill(hidden, -math.inf)


def _flash(q, k, v, offsets, causal, scale, window, backward=None, softcap=0.0):
    """The diagonal lies at the bottom right, and log-sum-exp is [head, token]."""
    cu_q, cu_k, max_q, max_k = offsets
    assert cu_q.dtype == cu_k.dtype == torch.int32 and len(cu_q) == len(cu_k)
    assert (cu_q[-1], cu_k[-1]) == (len(q), len(k))
    assert cu_q.diff().max() <= max_q and cu_k.diff().max() <= max_k
    assert q.shape[2] % 8 == v.shape[2] % 8 == 0
    assert all(x.is_contiguous() for x in (q, k, v, *(backward or ())))
    results = []
    for (a, b), (c, d) in zip(*(itertools.pairwise(x.tolist()) for x in (cu_q, cu_k)), strict=True):
        bias = _band(b - a, d - c, (d - c) - (b - a), window[0], 0 if causal else window[1])
        rows = backward and (*(x[a:b].transpose(0, 1) for x in backward[:2]), backward[2][:, a:b])
        qkv = (x.transpose(0, 1) for x in (q[a:b], k[c:d], v[c:d]))
        results.append(_attend(*qkv, bias, scale, rows, softcap))
    joined = (torch.cat(parts, 1) for parts in zip(*results, strict=True))
    return [x.transpose(0, 1).contiguous() if x.dim() == 3 else x for x in joined]


def _is_by_token(*tensors):
    return all(x.transpose(1, 2).is_contiguous() for x in tensors)


class StandIns:
    """`seen` has the family and the kind of each call. `faulty` families lose windows and caps."""

    def __init__(self, capability=(9, 0), packages=(), faulty=()):
        self.capability, self.packages, self.faulty = capability, packages, faulty
        self.seen = set()
        self._cudnn_plans = {}

    @contextlib.contextmanager
    def installed(self, tile=64):
        """Inside, plans on CPU tensors get a GPU's kernels. Small tiles cut as large ones do."""

        def choose(use, name):
            chosen = kernels.Kernels(self.on_gpu(use), name)
            for each in (chosen, *chosen.families):
                each.use = use
            chosen.cuts = [
                _core.StockKernels(True, True, tile),
                _core.StockKernels(False, False, 8),
            ]
            chosen.cuts = chosen.cuts[chosen.calls == "stock" :]
            return made.setdefault((use, name), chosen)

        made = {}
        with contextlib.ExitStack() as patches:
            patches.enter_context(self.machine())
            patches.enter_context(mock.patch.object(settings, "choose_kernels", choose))
            for module in (kernels.cudnn, kernels.efficient, kernels.flash):
                patches.enter_context(mock.patch.object(module, "aten", self))
            yield self

    @contextlib.contextmanager
    def machine(self):
        modules = {
            "flash-attn": ("flash_attn.flash_attn_interface", self._flash_attn()),
            "flash3": ("flash_attn_interface", self._flash3()),
            "flash4": ("flash_attn.cute.interface", self._flash4()),
        }
        found = {path: x if name in self.packages else None for name, (path, x) in modules.items()}
        found["flash_attn"] = types.SimpleNamespace(__version__="2.8.3")
        with (
            mock.patch.dict(sys.modules, found),
            mock.patch("torch.cuda.get_device_capability", lambda _: self.capability),
        ):
            yield

    @staticmethod
    def on_gpu(use: Use):
        return dataclasses.replace(use, device=torch.device("cuda", 0))

    def __getattr__(self, name):
        """An operator of torch.ops.aten, which takes its arguments as the real schema does."""
        arguments = getattr(torch.ops.aten, name).default._schema.arguments

        def operator(*args, **kwargs):
            positional = [x.name for x in arguments if not x.kwarg_only]
            given = {x.name: x.default_value for x in arguments if x.has_default_value()}
            given |= dict(zip(positional[: len(args)], args, strict=True)) | kwargs
            assert given.keys() == {x.name for x in arguments} and given["dropout_p"] == 0
            family = next(x for x in ("cudnn", "efficient", "flash") if x in name)
            return getattr(self, f"_{family}")(types.SimpleNamespace(**given), "backward" in name)

        return operator

    def _cudnn(self, a, backward):
        """The diagonal lies at the top left. It has no window, and is wrong on single rows."""
        qkv = (a.query, a.key, a.value)
        assert a.attn_bias is None and min(a.query.shape[2], a.key.shape[2]) > 1
        assert all(x.shape[3] % 8 == 0 and x.stride(3) == 1 for x in qkv)
        self.seen.add(("cudnn", a.is_causal, a.query.shape[3], a.value.shape[3]))
        bias = _band(a.query.shape[2], a.key.shape[2], 0, None, 0 if a.is_causal else None)
        if not backward:
            assert a.compute_log_sumexp
            o, lse = _attend(*qkv, bias, a.scale)
            return o, lse.unsqueeze(3), *[None] * 7
        assert (a.cum_seq_q, a.cum_seq_k) == (None, None)
        assert a.logsumexp.shape == (*a.query.shape[:3], 1) and a.logsumexp.is_contiguous()
        # A plan is found by Q, K and V alone, and reads the others with the strides it first saw.
        rows = (a.grad_out, a.out, a.logsumexp)
        key = (a.is_causal, *((x.shape, x.stride()) for x in qkv))
        strides = [x.stride() for x in rows]
        assert self._cudnn_plans.setdefault(key, strides) == strides
        return _attend(*qkv, bias, a.scale, (*rows[:2], rows[2].squeeze(3)))

    def _efficient(self, a, backward):
        """The diagonal lies at the top left, and log-sum-exp is padded to 32 rows."""
        q, k, v = a.query, a.key, a.value
        assert q.shape[1] == k.shape[1] and q.shape[3] % 8 == 0 and _is_by_token(q, k, v)
        assert q.dtype != torch.bfloat16 or self.capability >= (8, 0)
        self.seen.add(("efficient", a.is_causal, a.attn_bias is not None))
        queries, keys = q.shape[2], k.shape[2]
        total = _band(queries, keys, 0, None, 0 if a.is_causal else None)
        if (bias := a.attn_bias) is not None:
            assert bias.shape == (*q.shape[:3], keys) and bias.dtype == q.dtype
            assert bias.stride(3) == 1 and (queries == 1 or bias.stride(2) % 16 == 0)
            total = total + bias
        if not backward:
            assert a.compute_log_sumexp
            o, lse = _attend(q, k, v, total, a.scale)
            return o, pad(lse, (0, -queries % 32), value=math.inf), None, None
        lse = a.logsumexp
        assert lse.shape[2] == queries + -queries % 32 and lse.is_contiguous()
        assert _is_by_token(a.grad_out_, a.out)
        return *_attend(q, k, v, total, a.scale, (a.grad_out_, a.out, lse[..., :queries])), None

    def _flash(self, a, backward):
        """With FlashAttention-4 switched in behind it, a window of -1 goes wrong."""
        window = (a.window_size_left, a.window_size_right)
        assert a.query.shape[-1] == a.value.shape[-1] and -1 not in window
        qkv = (a.query, a.key, a.value)
        if a.cum_seq_q is None:  # [batch, token, head, dim]; only so does it split keys
            self.seen.add(("flash", "split keys"))
            bias = _band(
                a.max_q, a.max_k, a.max_k - a.max_q, window[0], 0 if a.is_causal else window[1]
            )
            o, lse = _attend(*(x.transpose(1, 2) for x in qkv), bias, a.scale)
            return o.transpose(1, 2), lse
        assert a.max_q > 1
        offsets = (a.cum_seq_q, a.cum_seq_k, a.max_q, a.max_k)
        rows = (a.grad_out, a.out, a.logsumexp) if backward else None
        return self._varlen("flash", qkv, offsets, a.is_causal, a.scale, window, rows)

    def _varlen(self, name, qkv, offsets, causal, scale, window, rows=None, into=None, cap=0.0):
        self.seen.add((name, causal, window[0] is not None, len(offsets[0]) > 2))
        window, cap = ((None, None), 0.0) if name in self.faulty else (window, cap)
        results = _flash(*qkv, offsets, causal, scale, window, rows, cap)
        for target, result in zip(into or (), results, strict=False):
            target.copy_(result)
        return None if into else results

    # The packages' functions, with the parameters that we pass in their own order.
    # fmt: off
    def _flash_attn(self):
        def forward(
            q, k, v, cu_seqlens_q, cu_seqlens_k, max_seqlen_q, max_seqlen_k, dropout_p,
            softmax_scale, causal, window_size_left, window_size_right, softcap, alibi_slopes,
            rows=None, into=None,
        ):
            assert (dropout_p, alibi_slopes) == (0, None) and q.shape[2] == v.shape[2]
            offsets = (cu_seqlens_q, cu_seqlens_k, max_seqlen_q, max_seqlen_k)
            window = [None if x < 0 else x for x in (window_size_left, window_size_right)]
            return self._varlen(
                "flash-attn", (q, k, v), offsets, causal, softmax_scale, window, rows, into, softcap
            )

        def backward(dout, q, k, v, out, softmax_lse, dq, dk, dv, deterministic, **same):
            forward(q, k, v, **same, rows=(dout, out, softmax_lse), into=(dq, dk, dv))

        return types.SimpleNamespace(
            _flash_attn_varlen_forward=forward, _flash_attn_varlen_backward=backward
        )

    def _flash3(self):
        def forward(
            q, k, v, *, cu_seqlens_q, cu_seqlens_k, max_seqlen_q, max_seqlen_k, softmax_scale,
            causal, window_size_left, window_size_right, softcap, sm_margin, rows=None, into=None,
        ):
            assert sm_margin > 0 and (q.shape[2], v.shape[2]) in ((192, 128), (q.shape[2],) * 2)
            offsets = (cu_seqlens_q, cu_seqlens_k, max_seqlen_q, max_seqlen_k)
            window = [None if x < 0 else x for x in (window_size_left, window_size_right)]
            return self._varlen(
                "flash3", (q, k, v), offsets, causal, softmax_scale, window, rows, into, softcap
            )

        def backward(
            dout, q, k, v, out, softmax_lse, *, dq, dk, dv, is_causal, deterministic, **same
        ):
            rows = (dout, out, softmax_lse)
            forward(q, k, v, causal=is_causal, **same, rows=rows, into=(dq, dk, dv))

        return types.SimpleNamespace(_flash_attn_forward=forward, _flash_attn_backward=backward)

    def _flash4(self):
        def forward(
            q, k, v, *, cu_seqlens_q, cu_seqlens_k, max_seqlen_q, max_seqlen_k, softmax_scale,
            causal, window_size_left, window_size_right, softcap, return_lse=False, rows=None,
        ):
            offsets = (cu_seqlens_q, cu_seqlens_k, max_seqlen_q, max_seqlen_k)
            window = (window_size_left, window_size_right)
            assert -1 not in window and (return_lse or rows)
            return self._varlen(
                "flash4", (q, k, v), offsets, causal, softmax_scale, window, rows, None, softcap
            )

        def backward(q, k, v, out, dout, lse, *, deterministic, **same):
            narrower_and_grouped = v.shape[2] != q.shape[2] and k.shape[1] != q.shape[1]
            assert not (self.capability == (9, 0) and narrower_and_grouped)
            return forward(q, k, v, **same, rows=(dout, out, lse))

        return types.SimpleNamespace(_flash_attn_fwd=forward, _flash_attn_bwd=backward)
    # fmt: on
