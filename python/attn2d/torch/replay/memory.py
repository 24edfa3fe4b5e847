"""The tensors of one run of a pass."""

from dataclasses import dataclass

import torch
from torch import Tensor

from attn2d import _core
from attn2d.torch.tensors import wide_type


@dataclass
class Memory:
    """PyTorch's allocator is the arena: the plan says when each tensor is made and dropped."""

    plan: _core.RankPlan
    dtype: torch.dtype
    device: torch.device
    tensors: dict[int, Tensor]  # by allocation; each is contiguous

    def turn_over(self, moment: int) -> None:
        """On the compute stream, whose pool all tensors come from."""
        dropped, made = self.plan.turnover(moment)
        for allocation in dropped:
            del self.tensors[allocation]
        for allocation, elements, wide in made:
            self.tensors[allocation] = self.new(elements, wide)

    def new(self, elements: int, wide: bool) -> Tensor:
        dtype = wide_type(self.dtype) if wide else self.dtype
        return torch.empty(elements, dtype=dtype, device=self.device)

    def view(
        self, allocation: int, shape: tuple[int, ...], strides: tuple[int, ...], offset: int
    ) -> Tensor:
        whole = self.tensors[allocation]
        return whole.as_strided(shape, strides, int(whole.storage_offset()) + offset)

    def region(self, allocation: int, offset: int, elements: int) -> Tensor:
        return self.view(allocation, (elements,), (1,), offset)
