"""Arithmetic on parts of [token, batch, head, dim] tensors, the layout of a schedule's buffers."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

Rows = slice | Tensor  # no row twice, so that sums come out the same in every run


def wide_type(dtype: torch.dtype) -> torch.dtype:
    """The type of sums, merges and log-sum-exp."""
    return torch.promote_types(dtype, torch.float32)


def from_bytes(data: bytearray, dtype: torch.dtype = torch.int64) -> Tensor:
    if not data:
        return torch.empty(0, dtype=dtype, device="cpu")
    return torch.frombuffer(data, dtype=dtype).clone()


@dataclass(frozen=True)
class Part:
    rows: Rows = field(default_factory=lambda: slice(None))
    heads: slice = field(default_factory=lambda: slice(None))

    def read(self, whole: Tensor) -> Tensor:
        """A view where the rows are neighbours, else a copy."""
        if isinstance(self.rows, slice):
            return whole[self.rows, :, self.heads]
        return whole[:, :, self.heads].index_select(0, self.rows)

    def write(self, whole: Tensor, value: Tensor) -> None:
        if isinstance(self.rows, slice):
            self.read(whole).copy_(value)
        else:
            whole[:, :, self.heads].index_copy_(0, self.rows, value.to(whole.dtype))

    def add(self, whole: Tensor, value: Tensor) -> None:
        total = self.read(whole).add_(value)
        if not isinstance(self.rows, slice):
            self.write(whole, total)

    def merge(self, whole: Sequence[Tensor], partial: Sequence[Tensor]) -> None:
        """Folds one (O, log-sum-exp) into another. A row that saw no key is the identity."""
        (whole_o, whole_lse), (new_o, new_lse) = whole, partial
        lse = self.read(whole_lse)
        share = torch.sigmoid(new_lse - lse).nan_to_num_(0.0)
        o = self.read(whole_o).to(lse.dtype)
        self.write(whole_o, o.lerp_(new_o.to(lse.dtype), share))
        self.write(whole_lse, torch.logaddexp(lse, new_lse))


def row_dot(left: Tensor, right: Tensor) -> Tensor:
    return (left.to(wide_type(left.dtype)) * right).sum(-1, keepdim=True)
