"""PyTorch's own ring attention, as a peer: on cuDNN, or on the CPU's flash operator."""

import contextlib
import types
from collections.abc import Iterator
from typing import Any
from unittest import mock

import torch
import torch.distributed as dist
from torch import Tensor
from torch.distributed.tensor.experimental._context_parallel import _attention

ring: Any = _attention
_aten: Any = torch.ops.aten


class PyTorchRing(torch.autograd.Function):
    """Causal and load-balanced, as `context_parallel` runs it, on [batch, token, head, dim]."""

    @staticmethod
    def forward(ctx: Any, *qkv: Tensor) -> Tensor:  # noqa: ANN401
        by_head = [x.transpose(1, 2) for x in qkv]
        operator, options = _aten._scaled_dot_product_flash_attention_for_cpu, {}
        if qkv[0].is_cuda:
            operator = _aten._scaled_dot_product_cudnn_attention
            options = {"attn_bias": None, "compute_log_sumexp": True}
        out, lse, *ctx.rest = ring._templated_ring_attention(
            dist.group.WORLD, 2, operator, *by_head, is_causal=True, **options
        )
        ctx.save_for_backward(*by_head, out, lse)
        return torch.transpose(out, 1, 2)

    @staticmethod
    def backward(ctx: Any, *d_o: Tensor) -> tuple[Tensor, ...]:  # noqa: ANN401
        operator, options = _aten._scaled_dot_product_flash_attention_for_cpu_backward, {}
        if d_o[0].is_cuda:
            operator = _aten._scaled_dot_product_cudnn_attention_backward.default
            names = ("cum_seq_q", "cum_seq_k", "max_q", "max_k", "philox_seed", "philox_offset")
            options = dict(zip(names, ctx.rest, strict=False)) | {"attn_bias": None}
        given = (d_o[0].transpose(1, 2), "grad_out", *ctx.saved_tensors)
        gradients = ring._templated_ring_attention_backward(
            dist.group.WORLD, 2, operator, *given, is_causal=True, dropout_p=0.0, **options
        )
        return tuple(x.transpose(1, 2) for x in gradients[:3])


class _Echo:
    """In place of a transfer, a rank gets back what it sent."""

    def exchange_buffers(self, buffer: Tensor) -> None:
        self._buffer = buffer.contiguous()

    def next_buffer(self) -> Tensor:
        return self._buffer


@contextlib.contextmanager
def as_lone_rank(rank: int, ranks: int) -> Iterator[None]:
    job = types.SimpleNamespace(
        get_rank=lambda _: rank, get_world_size=lambda _: ranks, ProcessGroup=object
    )
    with mock.patch.multiple(ring, dist=job, _create_rotater=lambda *_, **__: _Echo()):
        yield
