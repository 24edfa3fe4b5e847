"""cuDNN's attention, which comes with PyTorch: dense calls, with grouped heads and a narrower V.

It builds a plan for each new shape, so packs go elsewhere. PyTorch finds that plan again by the
shapes and strides of Q, K and V alone, so the layouts of the others must follow from those.
"""

import torch
from torch import Tensor

from attn2d.torch.kernels.family import (
    BLACKWELL,
    HOPPER,
    CallMask,
    Family,
    Pair,
    Triple,
    Use,
    aten,
    by_head,
    by_token,
    require,
    require_tensor_cores,
)


def _laid_out_as(q: Tensor, tensor: Tensor) -> Tensor:
    """With the same gaps between its vectors. A rank plan's views nearly always have them."""
    strides = (*(x // q.shape[3] * tensor.shape[3] for x in q.stride()[:3]), 1)
    if tensor.stride() == strides:
        return tensor
    return tensor.new_empty_strided(tensor.shape, strides).copy_(tensor)


class Cudnn(Family):
    name = priced_as = "cudnn"
    recorded_as = "torch-cudnn"

    def __init__(self, use: Use) -> None:
        require_tensor_cores(use)
        super().__init__(use)
        version = torch.backends.cudnn.version() or 0  # type: ignore[no-untyped-call]
        require(version >= 91000, "it needs cuDNN 9.10 or later")
        enabled = torch.backends.cuda.cudnn_sdp_enabled()  # type: ignore[no-untyped-call]
        require(enabled, "torch.backends.cuda.enable_cudnn_sdp has turned it off")
        require(not (use.training and use.deterministic), "its backward pass is not deterministic")
        generation = use.capability[0]
        widest = 256 if generation == HOPPER else 128
        latent = generation == BLACKWELL and self.widths == (192, 128)
        require(max(self.widths) <= widest or latent, f"it takes heads up to {widest} on this GPU")
        self.versions = {"cudnn": f"{version // 10000}.{version // 100 % 100}.{version % 100}"}

    def takes(self, mask: CallMask) -> bool:
        return mask.dense

    def _forward(self, mask: CallMask, qkv: Triple, scale: float) -> Pair:
        o, lse, *_ = aten._scaled_dot_product_cudnn_attention(
            *by_head(*qkv), None, True, 0.0, mask.causal, False, scale=scale
        )
        return by_token(o), by_token(lse)

    def _backward(self, mask: CallMask, qkv: Triple, rows: Triple, scale: float) -> Triple:
        d_o, o, lse = _laid_out_as(qkv[0], rows[0]), _laid_out_as(qkv[0], rows[1]), rows[2]
        lse = lse.permute(1, 2, 0, 3).contiguous()
        no_seed = lse.new_empty((), dtype=torch.int64)
        dq, dk, dv = aten._scaled_dot_product_cudnn_attention_backward(
            *by_head(d_o, *qkv, o),
            lse.view(-1).view(lse.shape),
            *(no_seed, no_seed),
            *(None, None, None),  # no bias, and no offsets of segments
            *(mask.most_queries, mask.most_keys, 0.0, mask.causal),
            scale=scale,
        )
        return by_token(dq), by_token(dk), by_token(dv)
