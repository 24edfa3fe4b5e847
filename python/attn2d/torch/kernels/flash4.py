"""FlashAttention-4, for Hopper and Blackwell, from the flash-attn-4 package.

It is called directly. Behind PyTorch's switch it may lose a window without a word.
"""

from collections.abc import Sequence

from torch import Tensor

from attn2d.torch.kernels.family import (
    BLACKWELL,
    HOPPER,
    CallMask,
    Use,
    installed,
    require,
    require_tensor_cores,
)
from attn2d.torch.kernels.varlen import VariableLength, keywords


class Flash4(VariableLength):
    name = priced_as = "flash4"
    recorded_as = "flash-attn-4"
    caps_scores = True

    def __init__(self, use: Use) -> None:
        require_tensor_cores(use)
        require(use.capability[0] in (HOPPER, BLACKWELL), "it is for Hopper and Blackwell")
        super().__init__(use)
        if use.capability[0] == HOPPER:
            require(max(self.widths) <= 256, "it takes heads up to 256")
            require(
                self.widths[0] == self.widths[1] or not (use.training and use.grouped),
                "on Hopper its backward pass takes no narrower V with grouped heads",
            )
        else:
            require(
                max(self.widths) <= 128 or self.widths in ((192, 128), (256, 256)),
                "on Blackwell it takes heads up to 128, of 192/128 and of 256",
            )
        self._interface = installed("flash_attn.cute.interface")

    def _folded_forward(self, mask: CallMask, qkv: list[Tensor], scale: float) -> Sequence[Tensor]:
        options = {"causal": mask.causal, **keywords(self.use, mask, scale, no_limit=None)}
        return list(self._interface._flash_attn_fwd(*qkv, return_lse=True, **options))

    def _folded_backward(
        self, mask: CallMask, tensors: list[Tensor], scale: float
    ) -> Sequence[Tensor]:
        d_o, q, k, v, o, lse = tensors
        options = {"causal": mask.causal, **keywords(self.use, mask, scale, no_limit=None)}
        options["deterministic"] = self.use.deterministic
        return list(self._interface._flash_attn_bwd(q, k, v, o, d_o, lse, **options))
