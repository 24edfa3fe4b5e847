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


def row_tables(row_runs: bytearray, device: torch.device) -> Tensor:
    """A plan's runs, spelled out on the device. A negative entry stands for no row."""
    runs = from_bytes(row_runs, torch.int32).view(-1, 2)
    size = int(runs[:, 1].sum())
    first, rows = runs.to(device, non_blocking=True).unbind(1)
    shifts = first + rows - rows.cumsum(0, dtype=torch.int32)
    entries = torch.arange(size, dtype=torch.int32, device=device)
    return entries.add_(shifts.repeat_interleave(rows, output_size=size))
