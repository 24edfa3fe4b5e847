"""The steps between attention kernels in Triton: each is one launch and one pass over memory."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from attn2d import _core
from attn2d.torch.replay.memory import Memory

# The words of an operand, as in schedule/lower/operand.hpp.
_WORDS = tl.constexpr(_core.OPERAND_WORDS)
_LSE, _WIDE, _FIRST_ROW, _ROW_STEP, _ROWS, _TABLE = map(tl.constexpr, (5, 10, 11, 12, 13, 14))
_FIRST_HEAD, _HEADS, _FIRST_SOURCE, _END_SOURCE, _IN_PLACE = map(tl.constexpr, range(15, 20))
_ELEMENTS = 2048  # of one program
_TYPES = {torch.bfloat16: tl.bfloat16, torch.float16: tl.float16, torch.float32: tl.float32}


@triton.jit
def _word(operand: tl.tensor, index: tl.constexpr) -> tl.tensor:
    return tl.load(operand + index).to(tl.int32)


@triton.jit
def _place(operand: tl.tensor, tables: tl.tensor, row: tl.tensor, head: tl.tensor) -> tl.tuple:
    """Whether it covers these rows and heads of the target, and its own numbers for them."""
    row -= _word(operand, _FIRST_ROW)
    head -= _word(operand, _FIRST_HEAD)
    covers = (row >= 0) & (head >= 0) & (head < _word(operand, _HEADS))
    step = _word(operand, _ROW_STEP)
    if step > 1:
        covers &= row % step == 0
        row //= step
    covers &= row < _word(operand, _ROWS)
    table = tl.load(operand + _TABLE)
    if table >= 0:
        row = tl.load(tables + table + row, covers, -1)
        covers &= row >= 0
    return covers, row, head


@triton.jit
def _locate(
    strided: tl.tensor, addresses: tl.tuple, row: tl.tensor, batch: tl.tensor, head: tl.tensor
) -> tl.tuple:
    """An allocation's address, or 0 if there is none, and the offset of each vector."""
    use = tl.load(strided)
    address = tl.full((), 0, tl.int64)
    for i in tl.static_range(len(addresses)):
        address = tl.where(use == i, addresses[i], address)
    offsets = tl.load(strided + 1) + row * tl.load(strided + 2)
    return address, offsets + batch * tl.load(strided + 3) + head * tl.load(strided + 4)


@triton.jit
def _elements(
    address: tl.tensor, offsets: tl.tensor, dtype: tl.constexpr, dim: tl.constexpr
) -> tl.tuple:
    """Pointers to the vectors' elements, and which of them exist."""
    channels = tl.arange(0, triton.next_power_of_2(dim))[None, :]
    pointers = address.to(tl.pointer_type(dtype)) + offsets[:, None] + channels
    if dim % 4 == 0:  # four at a time in every type, so that threads need not trade elements
        alignment: tl.constexpr = dtype.primitive_bitwidth // 2
        pointers = tl.multiple_of(pointers, (alignment, alignment))
    return pointers, channels < dim


@triton.jit(do_not_specialize=["first_target", "batches"])
def combine_kernel(
    operands: tl.tensor,
    tables: tl.tensor,
    first_target: int,
    batches: int,
    nothing: float,
    addresses: tl.tuple,
    narrow: tl.constexpr,
    dim: tl.constexpr,
    vectors: tl.constexpr,
    merges: tl.constexpr,
) -> None:
    """A program makes some vectors of one target. It merges as an online softmax does."""
    index = first_target + tl.program_id(1)
    target = operands + index * _WORDS
    heads = _word(target, _HEADS)
    vector = tl.program_id(0) * vectors + tl.arange(0, vectors)
    row, batch, head = vector // (batches * heads), vector // heads % batches, vector % heads

    total = tl.zeros((vectors, triton.next_power_of_2(dim)), tl.float32)
    highest = tl.full((vectors,), -3e38, tl.float32)  # not -inf, whose differences are NaN
    weights = tl.zeros((vectors,), tl.float32)
    covered = vector < 0
    in_place, end = _word(target, _IN_PLACE), _word(target, _END_SOURCE)
    i = _word(target, _FIRST_SOURCE)
    while i < end + in_place:  # Triton 3.6 cannot interpret such a range with today's NumPy
        source = operands + tl.where(i < end, i, index) * _WORDS
        covers, own_row, own_head = _place(source, tables, row, head)
        if i == end:
            covers &= covered
        covered |= covers
        if merges:
            address, offsets = _locate(source + _LSE, addresses, own_row, batch, own_head)
            lse = tl.load(address.to(tl.pointer_type(tl.float32)) + offsets, covers, float("-inf"))
        address, offsets = _locate(source, addresses, own_row, batch, own_head)
        has_data = tl.where(address != 0, covers, False)[:, None]
        if _word(source, _WIDE) != 0:
            wide_pointers, exist = _elements(address, offsets, tl.float32, dim)
            value = tl.load(wide_pointers, has_data & exist, 0.0)
        else:
            pointers, exist = _elements(address, offsets, narrow, dim)
            value = tl.load(pointers, has_data & exist, 0.0).to(tl.float32)
        if merges:
            higher = tl.maximum(highest, lse)
            kept, weight = tl.exp(highest - higher), tl.exp(lse - higher)
            total = total * kept[:, None] + value * weight[:, None]
            weights, highest = weights * kept + weight, higher
        else:
            total += value
        i += 1

    written, own_row, own_head = _place(target, tables, row, head)
    if in_place != 0:
        written &= covered
    if merges:
        total *= tl.where(weights > 0, 1 / weights, 0.0)[:, None]
        address, offsets = _locate(target + _LSE, addresses, own_row, batch, own_head)
        lse = highest + tl.log(weights)
        tl.store(address.to(tl.pointer_type(tl.float32)) + offsets, lse, written)
    elif dim == 1:
        total = tl.where(covered[:, None], total, nothing)
    address, offsets = _locate(target, addresses, own_row, batch, own_head)
    if _word(target, _WIDE) != 0:
        wide_pointers, exist = _elements(address, offsets, tl.float32, dim)
        tl.store(wide_pointers, total, written[:, None] & exist)
    else:
        pointers, exist = _elements(address, offsets, narrow, dim)
        tl.store(pointers, total.to(narrow), written[:, None] & exist)


@triton.jit(do_not_specialize=["count"])
def delta_kernel(
    o: tl.tensor,
    d_o: tl.tensor,
    delta: tl.tensor,
    count: int,
    dim: tl.constexpr,
    vectors: tl.constexpr,
    makes_o: tl.constexpr,
) -> None:
    vector = tl.program_id(0).to(tl.int64) * vectors + tl.arange(0, vectors)
    channels = tl.arange(0, triton.next_power_of_2(dim))[None, :]
    offsets, exist = vector[:, None] * dim + channels, (vector < count)[:, None] & (channels < dim)
    gradient = tl.load(d_o + offsets, exist, 0.0).to(tl.float32)
    if makes_o:
        factor = tl.load(delta + vector, vector < count, 0.0) / tl.sum(gradient * gradient, 1)
        factor = tl.where(tl.abs(factor) < float("inf"), factor, 0.0)
        tl.store(o + offsets, gradient * factor[:, None], exist)
    else:
        products = gradient * tl.load(o + offsets, exist, 0.0).to(tl.float32)
        tl.store(delta + vector, tl.sum(products, 1), vector < count)


def vectors_per_program(dim: int) -> int:
    return min(max(_ELEMENTS >> (dim - 1).bit_length(), 1), 256)


class Fused:
    """`operands` and their row `tables` are a plan's, on the device."""

    def __init__(self, operands: Tensor, tables: Tensor) -> None:
        self._operands, self._tables = operands, tables

    def delta(self, o: Tensor, d_o: Tensor, delta: Tensor, makes_o: bool) -> None:
        count, dim = delta.numel(), o.shape[3]
        vectors = vectors_per_program(dim)
        delta_kernel[(-(-count // vectors),)](o, d_o, delta, count, dim, vectors, makes_o)

    def combine(self, work: _core.Combine, uses: list[int], memory: Memory) -> None:
        addresses = [memory.tensors[use].data_ptr() for use in uses]
        # Always as many, so that one compiled kernel serves every step.
        addresses += addresses[:1] * (_core.MOST_ADDRESSES - len(addresses))
        vectors = vectors_per_program(work.dim)
        combine_kernel[-(-work.most_vectors // vectors), work.targets](
            *(self._operands, self._tables, work.first_target, work.batch, work.nothing),
            *(tuple(addresses), _TYPES[memory.dtype], work.dim, vectors, work.merges),
        )
