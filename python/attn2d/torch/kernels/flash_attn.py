"""FlashAttention-2 from the flash-attn package, 2.7 or later."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor
from torch.torch_version import TorchVersion

from attn2d.torch.kernels.family import CallMask, Use, installed, require, require_tensor_cores
from attn2d.torch.kernels.flash import flash2_widths
from attn2d.torch.kernels.varlen import VariableLength, empty_gradients, keywords


class FlashAttn(VariableLength):
    name = recorded_as = "flash-attn"
    caps_scores = True

    def __init__(self, use: Use) -> None:
        require_tensor_cores(use)
        super().__init__(use)
        self.widths = flash2_widths(use, self.widths)
        self._interface = installed("flash_attn.flash_attn_interface")
        version = installed("flash_attn").__version__
        require(TorchVersion(version) >= "2.7", "it is older than 2.7")
        self.versions = {"flash-attn": version}

    def _folded_forward(self, mask: CallMask, qkv: list[Tensor], scale: float) -> Sequence[Tensor]:
        options = _options(self.use, mask, scale)
        return list(self._interface._flash_attn_varlen_forward(*qkv, **options))

    def _folded_backward(
        self, mask: CallMask, tensors: list[Tensor], scale: float
    ) -> Sequence[Tensor]:
        gradients, options = empty_gradients(tensors), _options(self.use, mask, scale)
        self._interface._flash_attn_varlen_backward(
            *tensors, **gradients, **options, deterministic=self.use.deterministic
        )
        return list(gradients.values())


def _options(use: Use, mask: CallMask, scale: float) -> dict[str, Any]:
    unused = {"dropout_p": 0.0, "alibi_slopes": None}
    return {"causal": mask.causal, **keywords(use, mask, scale, no_limit=-1), **unused}
