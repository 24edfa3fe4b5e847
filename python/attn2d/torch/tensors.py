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


def checksum(x: Tensor) -> int:
    """Of its bits and their order. Sums of integers are the same on any device."""
    whole = {1: torch.uint8, 2: torch.int16, 4: torch.int32}.get(x.itemsize, torch.int64)
    bits = x.detach().flatten().contiguous().view(whole)
    return int((bits * torch.arange(1, len(bits) + 1, device=x.device)).sum())


def true_ranges(flags: Tensor) -> list[tuple[int, int]]:
    """(begin, end) of each run of True in a row of booleans."""
    edges = torch.nn.functional.pad(flags, (1, 1)).diff().nonzero().view(-1, 2)
    return [(begin, end) for begin, end in edges.tolist()]


def rows_agree(found: Tensor, expected: Tensor) -> bool:
    """Of [batch, tokens, ...]: token by token, up to the rounding of a sum in another order."""
    tolerance = max(4 * torch.finfo(found.dtype).eps, 1e-4)
    found, expected = (x.detach().float().nan_to_num().flatten(2) for x in (found, expected))
    return bool(((found - expected).norm(dim=2) <= tolerance * expected.norm(dim=2)).all())
