"""Runs of tokens that see each other both ways, as an image's do in Gemma 3 and Gemma 4.

The plan's mask stays causal. The queries of such a block are then worked out again, by one call of
PyTorch's attention for each block, on keys and values that are gathered from all ranks.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad, scaled_dot_product_attention

from attn2d import InputError
from attn2d.transformers.shard import Shard


def _starts(flags: Tensor) -> Tensor:
    return flags & ~pad(flags[:, :-1], (1, 0))


def _whole_flags(shard: Shard, ids: Tensor) -> Tensor:
    """On the host: which tokens of [rows, seq] are in a block. `ids` number the shard's own."""
    flags = ids >= 0
    is_odd = flags & (ids != _starts(flags).cumsum(1) - 1)
    own = torch.stack([flags, is_odd], 2)[:, : shard.tokens].to(torch.uint8)
    whole: Tensor = shard.plan.unshard(own).cpu().bool()
    if whole[..., 1].any():
        raise InputError("attn2d lets tokens see each other both ways only within unbroken runs")
    return whole[..., 0]


class Blocks:
    """Of one batch under one mask. Making it waits for the device, once for all layers.

    Args:
        window_cuts: the window hides a block's early tokens from its late ones too.
    """

    def __init__(self, shard: Shard, ids: Tensor, window: int | None, window_cuts: bool) -> None:
        self._plan, self._is_windowed = shard.plan, window is not None
        flags, positions = _whole_flags(shard, ids), shard.plan.positions
        self.exist = bool(flags.any())
        self._keys: list[slice] = []  # of each call, among all rows' tokens
        self._queries: list[Tensor] = []  # among all rows' own tokens
        self._visible: list[Tensor | None] = []
        if not self.exist:
            return
        seq, given = shard.plan.seq, shard.whole.tensors.get("attention_mask")
        real = torch.ones_like(flags) if given is None else given.cpu().bool().reshape_as(flags)
        for row, first, begin, end in self._runs(flags):
            own = torch.arange(*torch.searchsorted(positions, torch.tensor([begin, end])).tolist())
            if not len(own):
                continue
            first += int(real[row, first:end].byte().argmax())  # past any left padding
            earliest = (positions[own] - (window or seq) + 1).clamp(min=first)
            earliest = earliest if window_cuts else earliest.clamp(max=max(begin, first))
            first, visible = int(earliest[0]), None
            if earliest[-1] > first or not real[row, first:end].all():
                visible = (torch.arange(first, end) >= earliest[:, None]) & real[row, first:end]
                visible = visible.to(ids.device, non_blocking=True)
            self._keys.append(slice(row * seq + first, row * seq + end))
            self._queries.append(row * len(positions) + own)
            self._visible.append(visible)
        near = [torch.arange(x.start, x.stop) for x in self._keys if self._is_windowed]
        self._query_rows, self._key_rows = (
            torch.cat([positions[:0], *rows]).to(ids.device, non_blocking=True)
            for rows in (self._queries, near)
        )

    def _runs(self, flags: Tensor) -> list[tuple[int, int, int, int]]:
        """Each block's row, its document's first position, and its own first and end."""
        runs, first = [], 0
        for document in flags.split_with_sizes(self._plan.documents or [self._plan.seq], 1):
            edges = pad(document, (1, 1)).diff().nonzero().reshape(-1, 4).tolist()
            runs += [(row, first, first + begin, first + end) for row, begin, _, end in edges]
            first += document.shape[1]
        return runs

    def redo(self, out: Tensor, q: Tensor, k: Tensor, v: Tensor, scale: float | None) -> Tensor:
        """`out` with the blocks' rows replaced. Tensors are [batch, tokens, heads, dim]."""
        whole = self._plan.unshard(torch.cat([k, v], 3)).flatten(0, 1)
        if self._is_windowed:  # the gradient of each slice would be as large as the whole
            near = whole.index_select(0, self._key_rows)
            keys = [*near.split_with_sizes([x.stop - x.start for x in self._keys])]
        else:
            keys = [whole[rows] for rows in self._keys]
        queries = q.flatten(0, 1).index_select(0, self._query_rows)
        calls = zip(queries.split_with_sizes([*map(len, self._queries)]), keys, strict=True)
        # Even a rank that has no part of a block must take part in the gather's backward pass.
        parts = [out.flatten(0, 1)[:0] + whole[:0].sum().to(out.dtype)]
        for (own, seen), visible in zip(calls, self._visible, strict=True):
            own_k, own_v = seen.transpose(0, 1)[None].tensor_split([k.shape[3]], 3)
            qkv = (own.transpose(0, 1)[None], own_k, own_v)
            part = scaled_dot_product_attention(*qkv, visible, scale=scale, enable_gqa=True)
            parts.append(part[0].transpose(0, 1))
        return out.flatten(0, 1).index_copy(0, self._query_rows, torch.cat(parts)).view(out.shape)
