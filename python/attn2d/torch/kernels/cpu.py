"""PyTorch's flash kernel for CPUs: one rectangle, with a bias if it is masked."""

import torch

from attn2d.torch.kernels.family import (
    CallMask,
    Family,
    Pair,
    Triple,
    Use,
    aten,
    by_head,
    by_token,
    require,
)

_TYPES = (torch.bfloat16, torch.float16, torch.float32, torch.float64)


class Cpu(Family):
    name = "cpu"
    recorded_as = "torch-cpu"

    def __init__(self, use: Use) -> None:
        require(use.device.type == "cpu", "it runs on CPUs")
        require(use.dtype in _TYPES, "it takes bf16, fp16, fp32 and fp64")
        super().__init__(use)
        width = max(use.head_dim, use.v_head_dim)
        self.widths = (width, width)  # it has one head size

    def takes(self, mask: CallMask) -> bool:
        return mask.is_one_rectangle

    def _forward(self, mask: CallMask, qkv: Triple, scale: float) -> Pair:
        o, lse = aten._scaled_dot_product_flash_attention_for_cpu(
            *by_head(*qkv), 0.0, mask.causal, attn_mask=mask.bias(self.use.dtype), scale=scale
        )
        return by_token(o), by_token(lse.unsqueeze(-1))

    def _backward(self, mask: CallMask, qkv: Triple, rows: Triple, scale: float) -> Triple:
        d_o, o, lse = by_head(*rows)
        bias = mask.bias(self.use.dtype)
        dq, dk, dv = aten._scaled_dot_product_flash_attention_for_cpu_backward(
            d_o, *by_head(*qkv), o, lse.squeeze(-1), 0.0, mask.causal, attn_mask=bias, scale=scale
        )
        return by_token(dq), by_token(dk), by_token(dv)
