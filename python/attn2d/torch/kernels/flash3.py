"""FlashAttention-3, for Hopper, where it has been built from source."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from attn2d.torch.kernels.family import (
    HOPPER,
    CallMask,
    Use,
    installed,
    require,
    require_tensor_cores,
)
from attn2d.torch.kernels.varlen import VariableLength, empty_gradients, keywords

# Its kernels hold every processor until they end, which would starve NCCL's. The count is assumed.
PROCESSORS_LEFT_TO_NCCL = 8


class Flash3(VariableLength):
    name = priced_as = "flash3"
    recorded_as = "flash-attn-3"
    caps_scores = True

    def __init__(self, use: Use) -> None:
        require_tensor_cores(use)
        require(use.capability[0] == HOPPER, "it is for Hopper")
        super().__init__(use)
        width, v_width = self.widths
        require(max(width, v_width) <= 256, "it takes heads up to 256")
        latent = 128 < width <= 192 and 96 < v_width <= 128
        require(width == v_width or latent, "its only narrower V is 128, beside heads of 192")
        deterministic = use.training and use.deterministic
        require(not deterministic or width <= 192, "it is deterministic only up to heads of 192")
        self._interface = installed("flash_attn_interface")

    def _folded_forward(self, mask: CallMask, qkv: list[Tensor], scale: float) -> Sequence[Tensor]:
        options = self._options(mask, scale)
        return list(self._interface._flash_attn_forward(*qkv, causal=mask.causal, **options))

    def _folded_backward(
        self, mask: CallMask, tensors: list[Tensor], scale: float
    ) -> Sequence[Tensor]:
        gradients = empty_gradients(tensors)
        self._interface._flash_attn_backward(
            *tensors,
            **gradients,
            **self._options(mask, scale),
            is_causal=mask.causal,
            deterministic=self.use.deterministic,
        )
        return list(gradients.values())

    def _options(self, mask: CallMask, scale: float) -> dict[str, Any]:
        margin = PROCESSORS_LEFT_TO_NCCL if self.use.beside_transfers else 0
        return {**keywords(self.use, mask, scale, no_limit=-1), "sm_margin": margin}
