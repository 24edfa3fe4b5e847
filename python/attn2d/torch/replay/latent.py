"""The steps of a plan that turn a latent into keys and values, and their gradients into its."""

import functools

import torch
from torch import Tensor

from attn2d import _core
from attn2d.torch.kernels.matmul import product, slabs
from attn2d.torch.tensors import wide_type


class Expander:
    """For one pass. `up` is [heads, a key's own channels and then a value's, rank]."""

    def __init__(self, up: Tensor) -> None:
        self._up = up.contiguous()

    @functools.cached_property
    def gradient(self) -> Tensor:
        """Of `up`, from the blocks that this rank has run."""
        return torch.zeros_like(self._up, dtype=wide_type(self._up.dtype))

    def run(self, work: _core.Expansion, views: list[Tensor]) -> None:
        k = views[1]
        heads = slice(work.first_head, work.first_head + k.shape[2])
        step = self._contract if work.backward else self._expand
        for rows in slabs(len(k), k.shape[1] * k.shape[2] * self._up.shape[1], k.device):
            step(heads, *(view[rows] for view in views))

    def _expand(self, heads: slice, latent: Tensor, k: Tensor, v: Tensor) -> None:
        up, rank = self._up[heads], self._up.shape[2]
        own = up.shape[1] - v.shape[3]
        both = (latent[..., :rank] @ up.flatten(0, 1).T).view(*k.shape[:3], up.shape[1])
        k[..., :own], k[..., own:], v[...] = both[..., :own], latent[..., rank:], both[..., own:]

    def _contract(
        self, heads: slice, latent: Tensor, dk: Tensor, dv: Tensor, d_latent: Tensor
    ) -> None:
        up, rank = self._up[heads], self._up.shape[2]
        own = up.shape[1] - dv.shape[3]
        d_both = torch.cat([dk[..., :own], dv], 3).flatten(2).flatten(0, 1)[None]
        compressed = latent[..., :rank].flatten(0, 2)[None]
        d_latent[..., :rank] = product(d_both, up.flatten(0, 1)[None]).view(*dk.shape[:2], 1, rank)
        d_latent[..., rank:] = dk[..., own:].sum(2, keepdim=True, dtype=wide_type(dk.dtype))
        self.gradient[heads] += product(d_both.mT, compressed).view(up.shape)
