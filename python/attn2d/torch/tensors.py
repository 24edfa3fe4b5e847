"""What several modules need of tensors."""

import torch
from torch import Tensor


def wide_type(dtype: torch.dtype) -> torch.dtype:
    """The type of sums, merges and log-sum-exp."""
    return torch.promote_types(dtype, torch.float32)


def from_bytes(data: bytearray, dtype: torch.dtype = torch.int64) -> Tensor:
    if not data:
        return torch.empty(0, dtype=dtype, device="cpu")
    return torch.frombuffer(data, dtype=dtype).clone()
