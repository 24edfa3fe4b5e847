"""PyTorch's memory-efficient kernel: any GPU, any head size, fp32 too, and a bias. The slowest."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from attn2d.torch.kernels.family import (
    CallMask,
    Family,
    Pair,
    Triple,
    Use,
    aten,
    by_token,
    require,
)

_TYPES = (torch.bfloat16, torch.float16, torch.float32)


def _ungrouped(qkv: Triple) -> Triple:
    """With a kv head for each query head."""
    q, k, v = qkv
    group = q.shape[2] // k.shape[2]
    return qkv if group == 1 else (q, k.repeat_interleave(group, 2), v.repeat_interleave(group, 2))


class Efficient(Family):
    name = "efficient"
    recorded_as = "torch-efficient"

    def __init__(self, use: Use) -> None:
        require(use.device.type == "cuda", "it needs a GPU")
        require(use.dtype in _TYPES, "it takes bf16, fp16 and fp32")
        super().__init__(use)
        lacks_type = use.dtype == torch.bfloat16 and use.capability < (8, 0)
        self._dtype = torch.float32 if lacks_type else use.dtype

    def takes(self, mask: CallMask) -> bool:
        return mask.is_one_rectangle

    def _forward(self, mask: CallMask, qkv: Triple, scale: float) -> Pair:
        qkv = _ungrouped(qkv)
        o, lse, _, _ = aten._scaled_dot_product_efficient_attention(
            *self._operands(*qkv), self._bias(mask, qkv[0]), True, 0.0, mask.causal, scale=scale
        )
        lse = lse.narrow(2, 0, mask.most_queries).unsqueeze(-1)
        return by_token(o).to(self.use.dtype), by_token(lse)

    def _backward(self, mask: CallMask, qkv: Triple, rows: Triple, scale: float) -> Triple:
        d_o, o, lse = rows
        # The kernel reads log-sum-exp 32 rows at a time, padded as its forward pass leaves it.
        lse = pad(lse.squeeze(-1).permute(1, 2, 0), (0, -len(lse) % 32), value=math.inf)
        no_seed = torch.zeros((), dtype=torch.int64, device="cpu")
        gradients = aten._scaled_dot_product_efficient_attention_backward(
            *self._operands(d_o, *_ungrouped(qkv)),
            self._bias(mask, o),
            *self._operands(o),
            lse.contiguous(),
            no_seed,
            no_seed,
            0.0,
            [True, True, True, False],
            mask.causal,
            scale=scale,
        )
        dq, dk, dv = map(by_token, gradients[:3])
        if dk.shape != qkv[1].shape:
            dk, dv = (torch.unflatten(x, 2, (qkv[1].shape[2], -1)).sum(3) for x in (dk, dv))
        return dq.to(self.use.dtype), dk.to(self.use.dtype), dv.to(self.use.dtype)

    def _operands(self, *tensors: Tensor) -> list[Tensor]:
        """[batch, head, token, dim], laid out as [batch, token, head, dim] with no gaps."""
        by_batch = (x.to(self._dtype).transpose(0, 1).contiguous() for x in tensors)
        # Through a flat view, since an axis of size 1 may have any stride.
        return [x.view(-1).view(x.shape).transpose(1, 2) for x in by_batch]

    def _bias(self, mask: CallMask, q: Tensor) -> Tensor | None:
        bias = mask.bias(self._dtype)
        return None if bias is None else bias.expand(*q.shape[1:3], -1, -1)
