"""Stock attention kernels behind one interface. Tensors are [token, batch, head, dim]."""

import functools
import importlib
import importlib.util
import math
import warnings
from abc import ABC, abstractmethod
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.torch_version import TorchVersion

from attn2d import _core
from attn2d._core import CallKind
from attn2d.errors import InputError

Pair = tuple[Tensor, Tensor]
Triple = tuple[Tensor, Tensor, Tensor]
_aten = torch.ops.aten


@dataclass(frozen=True)
class CallMask:
    """What the queries of one call see. Its segments lie back to back, and triangles are square."""

    kind: CallKind
    window: int
    query_offsets: Tensor  # int32: where each segment starts, and the end
    key_offsets: Tensor
    most_queries: int
    most_keys: int
    seen: Tensor | None  # of a masked call: [queries, 2], where each one's keys begin and end

    @property
    def causal(self) -> bool:
        return self.kind == CallKind.CAUSAL

    def bias(self, dtype: torch.dtype) -> Tensor | None:
        """[queries, keys], with rows aligned as the memory-efficient kernel needs them."""
        if self.seen is None:
            return None
        keys = torch.arange(self.most_keys + -self.most_keys % 16, device=self.seen.device)
        hidden = (keys < self.seen.narrow(1, 0, 1)) | (keys >= self.seen.narrow(1, 1, 1))
        bias = torch.zeros_like(hidden, dtype=dtype).masked_fill_(hidden, -math.inf)
        return bias.narrow(1, 0, self.most_keys)


class Kernels(ABC):
    """Q, K and V have one width, a multiple of `alignment`. Log-sum-exp has a dim of 1."""

    name: str
    calls: str  # the cost model's word for them: a topology's attention.calls
    abilities: _core.StockKernels
    alignment = 8

    def takes_kv_groups(self, mask: CallMask) -> bool:
        """Whether K and V may have fewer heads than Q."""
        return True

    @abstractmethod
    def forward(self, mask: CallMask, q: Tensor, k: Tensor, v: Tensor, scale: float) -> Pair:
        """O and log-sum-exp. A row that sees nothing may hold anything."""

    @abstractmethod
    def backward(self, mask: CallMask, qkv: Triple, rows: Triple, scale: float) -> Triple:
        """dQ, dK and dV. `rows` are dO, and the O and log-sum-exp of the whole sequence."""


def _by_head(*tensors: Tensor) -> list[Tensor]:
    return [tensor.permute(1, 2, 0, 3) for tensor in tensors]


def _by_token(tensor: Tensor) -> Tensor:
    return tensor.permute(2, 0, 1, 3)


class CpuKernels(Kernels):
    name = "cpu"
    calls = "stock"
    abilities = _core.plain_kernels()
    alignment = 1
    _has_kv_groups = torch.__version__ >= "2.9"

    def takes_kv_groups(self, mask: CallMask) -> bool:
        return self._has_kv_groups

    def forward(self, mask: CallMask, q: Tensor, k: Tensor, v: Tensor, scale: float) -> Pair:
        o, lse = _aten._scaled_dot_product_flash_attention_for_cpu(
            *_by_head(q, k, v), 0.0, mask.causal, attn_mask=mask.bias(q.dtype), scale=scale
        )
        return _by_token(o), _by_token(lse.unsqueeze(-1))

    def backward(self, mask: CallMask, qkv: Triple, rows: Triple, scale: float) -> Triple:
        d_o, o, lse = _by_head(*rows)
        bias = mask.bias(o.dtype)
        dq, dk, dv = _aten._scaled_dot_product_flash_attention_for_cpu_backward(
            d_o, *_by_head(*qkv), o, lse.squeeze(-1), 0.0, mask.causal, attn_mask=bias, scale=scale
        )
        return _by_token(dq), _by_token(dk), _by_token(dv)


class EfficientKernels(Kernels):
    """PyTorch's memory-efficient CUDA kernel: fp32 too, any width, any GPU, and a bias."""

    name = "efficient"
    calls = "stock"
    abilities = _core.StockKernels(False, False, _core.varlen_kernels().tile)

    def takes_kv_groups(self, mask: CallMask) -> bool:
        return False

    def forward(self, mask: CallMask, q: Tensor, k: Tensor, v: Tensor, scale: float) -> Pair:
        o, lse, _, _ = _aten._scaled_dot_product_efficient_attention(
            *self._dense(q, k, v), self._bias(mask, q), True, 0.0, mask.causal, scale=scale
        )
        return _by_token(o), _by_token(lse.narrow(2, 0, len(q)).unsqueeze(-1))

    def backward(self, mask: CallMask, qkv: Triple, rows: Triple, scale: float) -> Triple:
        d_o, o, lse = rows
        # The kernel reads log-sum-exp 32 rows at a time, padded as its forward pass leaves it.
        lse = pad(lse.squeeze(-1).permute(1, 2, 0), (0, -len(lse) % 32), value=math.inf)
        no_seed = torch.zeros((), dtype=torch.int64, device="cpu")
        dq, dk, dv, _ = _aten._scaled_dot_product_efficient_attention_backward(
            *self._dense(d_o, *qkv),
            self._bias(mask, o),
            *self._dense(o),
            lse.contiguous(),
            no_seed,
            no_seed,
            0.0,
            [True, True, True, False],
            mask.causal,
            scale=scale,
        )
        return _by_token(dq), _by_token(dk), _by_token(dv)

    @staticmethod
    def _dense(*tensors: Tensor) -> list[Tensor]:
        """[batch, head, token, dim], laid out as [batch, token, head, dim]."""
        return [tensor.transpose(0, 1).contiguous().transpose(1, 2) for tensor in tensors]

    @staticmethod
    def _bias(mask: CallMask, q: Tensor) -> Tensor | None:
        bias = mask.bias(q.dtype)
        return None if bias is None else bias.expand(*q.shape[1:3], -1, -1)


class FlashKernels(EfficientKernels):
    """PyTorch's variable-length flash kernel. It has no bias, so masked calls go to the base.

    The batch is folded into the heads, which keeps each query head with its kv head.
    """

    name = "flash"
    calls = "stock-varlen"
    abilities = _core.varlen_kernels()

    def takes_kv_groups(self, mask: CallMask) -> bool:
        return mask.seen is None

    def forward(self, mask: CallMask, q: Tensor, k: Tensor, v: Tensor, scale: float) -> Pair:
        if mask.seen is not None:
            return super().forward(mask, q, k, v, scale)
        o, lse = self._forward(mask, self._folded(q, k, v), scale)
        o, lse = (torch.unflatten(x, 1, q.shape[1:3]) for x in (o, lse.t()))
        return o, lse.unsqueeze(-1)

    def backward(self, mask: CallMask, qkv: Triple, rows: Triple, scale: float) -> Triple:
        if mask.seen is not None:
            return super().backward(mask, qkv, rows, scale)
        d_o, o, lse = rows
        tensors = [*self._folded(d_o, *qkv, o), lse.flatten(1).t().contiguous()]
        gradients = self._backward(mask, tensors, scale)
        dq, dk, dv = (torch.unflatten(gradient, 1, (o.shape[1], -1)) for gradient in gradients)
        return dq, dk, dv

    def _forward(self, mask: CallMask, qkv: list[Tensor], scale: float) -> Pair:
        o, lse, *_ = _aten._flash_attention_forward(
            *qkv, *self._segments(mask), 0.0, mask.causal, False, scale=scale, **self._window(mask)
        )
        return o, lse

    def _backward(self, mask: CallMask, tensors: list[Tensor], scale: float) -> list[Tensor]:
        no_seed = torch.empty(2, dtype=torch.uint64, device=tensors[0].device)
        arguments = (*tensors, *self._segments(mask), 0.0, mask.causal, no_seed, no_seed)
        return list(_aten._flash_attention_backward(*arguments, scale=scale, **self._window(mask)))

    @staticmethod
    def _folded(*tensors: Tensor) -> list[Tensor]:
        return [tensor.contiguous().flatten(1, 2) for tensor in tensors]

    @staticmethod
    def _segments(mask: CallMask) -> tuple[Tensor, Tensor, int, int]:
        # A bound of one query selects a path for decoding, which lays out its results otherwise.
        return mask.query_offsets, mask.key_offsets, max(mask.most_queries, 2), mask.most_keys

    @staticmethod
    def _window(mask: CallMask) -> dict[str, int]:
        left = 0 if mask.kind == CallKind.ANTICAUSAL else mask.window - 1  # -1 is no limit
        return {"window_size_left": left, "window_size_right": 0 if mask.causal else -1}


class FlashAttnKernels(FlashKernels):
    """The flash-attn package, from 2.7 on."""

    name = "flash-attn"

    def __init__(self, interface: ModuleType) -> None:
        self._interface = interface

    def _forward(self, mask: CallMask, qkv: list[Tensor], scale: float) -> Pair:
        o, lse, *_ = self._interface._flash_attn_varlen_forward(
            *qkv, *self._segments(mask), **self._options(mask, scale)
        )
        return o, lse

    def _backward(self, mask: CallMask, tensors: list[Tensor], scale: float) -> list[Tensor]:
        gradients = [torch.empty_like(tensor) for tensor in tensors[1:4]]
        self._interface._flash_attn_varlen_backward(
            *tensors,
            *gradients,
            *self._segments(mask),
            **self._options(mask, scale),
            deterministic=torch.are_deterministic_algorithms_enabled(),
        )
        return gradients

    def _options(self, mask: CallMask, scale: float) -> dict[str, Any]:
        unused = {"dropout_p": 0.0, "softcap": 0.0, "alibi_slopes": None}
        return {"softmax_scale": scale, "causal": mask.causal, **self._window(mask), **unused}


KERNEL_NAMES = ("auto", "cpu", "efficient", "flash", "flash-attn")
_CPU, _EFFICIENT, _FLASH = CpuKernels(), EfficientKernels(), FlashKernels()


@functools.cache
def _flash_attn() -> Kernels | None:
    if importlib.util.find_spec("flash_attn") is None:
        return None
    try:
        interface = importlib.import_module("flash_attn.flash_attn_interface")
        if TorchVersion(importlib.import_module("flash_attn").__version__) < "2.7":
            raise ImportError("it is older than 2.7")
    except (ImportError, OSError) as error:
        warnings.warn(f"attn2d cannot use the installed flash-attn: {error}", stacklevel=2)
        return None
    return FlashAttnKernels(interface)


def _usable_kernels(device: torch.device, dtype: torch.dtype, width: int) -> list[Kernels]:
    """The best first."""
    half = dtype in (torch.bfloat16, torch.float16)
    if device.type == "cpu" and (half or dtype in (torch.float32, torch.float64)):
        return [_CPU]
    if device.type != "cuda" or not (half or dtype == torch.float32):
        return []
    capability = torch.cuda.get_device_capability(device)
    # The widest heads' backward pass needs a data-centre GPU's shared memory.
    widest = 256 if capability in ((8, 0), (9, 0), (10, 0), (10, 3)) else 192
    if not half or capability < (8, 0) or width > widest:
        return [_EFFICIENT]
    flash: list[Kernels | None] = [_flash_attn(), _FLASH]
    # activate_flash_attention_impl puts FlashAttention 3 or 4 behind PyTorch's operator.
    if getattr(torch.nn.attention, "current_flash_attention_impl", lambda: None)():
        flash.reverse()
    return [*filter(None, flash), _EFFICIENT]


def choose_kernels(
    device: torch.device, dtype: torch.dtype, width: int, name: str = "auto"
) -> Kernels:
    """The kernels of that name, or the best, for heads of up to `width` numbers."""
    usable = _usable_kernels(device, dtype, width)
    for kernels in usable:
        if name in ("auto", kernels.name):
            return kernels
    case = f"{dtype} heads of {width} on {device.type}"
    if not usable:
        raise InputError(f"no attention kernel takes {case}; use bf16, fp16 or fp32 on CUDA or CPU")
    others = " or ".join(repr(kernels.name) for kernels in usable)
    raise InputError(f"kernels={name!r} is missing here or cannot take {case}; use {others}")
