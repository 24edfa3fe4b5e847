"""Latent attention, as in DeepSeek-V3: layers that have `expand_kv` send the latent unexpanded.

The up-projection's matrix is what the layer's own method makes of the identity. So an adapter, a
quantised weight or FSDP's hooks take part as they always do, and get their gradients. A layer
whose expansion is no such matrix sends its keys and values.
"""

from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from attn2d.transformers.interface import IMPLEMENTATION, ON_ARRIVAL, Latent
from attn2d.transformers.layers.replacing import Replacement
from attn2d.transformers.shard import Shard
from attn2d.transformers.split import current_split

LAYER_TYPES: tuple[str, ...] = ()


class _Expansion(Replacement):
    """Both arguments are [batch, 1, tokens, channels]."""

    sent: tuple[int, int] | None = None  # rank and rotary dim, once the audit has found it safe

    @torch.compiler.disable  # type: ignore[untyped-decorator]
    def __call__(self, compressed: Tensor, rotary: Tensor) -> Any:  # noqa: ANN401
        split = current_split()
        if split is not None and not isinstance(split, Shard):
            return self._try(compressed, rotary)
        config: Any = self.module.config
        is_sharded = config._attn_implementation == IMPLEMENTATION
        if not (self.sent and is_sharded) or any(x.training for x in self.dropouts()):
            return self.original(compressed, rotary)
        expanded = partial(self.original, compressed, rotary)
        latent = Latent(compressed, rotary, partial(self._matrix, compressed, rotary), expanded)
        return latent, latent

    @property
    def _projection(self) -> nn.Module:
        return getattr(self.module, "kv_b_proj", self.module)

    def dropouts(self) -> list[nn.Dropout]:
        return [x for x in self._projection.modules() if isinstance(x, nn.Dropout) and x.p > 0]

    def _matrix(self, compressed: Tensor, rotary: Tensor) -> tuple[Tensor, int]:
        """[heads, a key's own channels and then a value's, rank], and the width of a value."""
        rank, shared = compressed.shape[3], rotary.shape[3]
        identity = torch.eye(rank, dtype=compressed.dtype, device=compressed.device)
        k, v = self.original(identity[None, None], rotary.new_zeros(1, 1, rank, shared))
        return torch.cat([k[0, ..., : k.shape[3] - shared], v[0]], 2).mT, v.shape[3]

    def _try(self, compressed: Tensor, rotary: Tensor) -> tuple[Tensor, Tensor]:
        """The keys and values must be the matrix's, and reach attention as they are."""
        self.sent = None
        k, v = self.original(compressed, rotary)

        def arrived(value: Tensor) -> None:
            if value is v and self._is_linear(compressed, rotary, k, v):
                self.sent = (compressed.shape[3], rotary.shape[3])

        setattr(k, ON_ARRIVAL, arrived)
        return k, v

    def _is_linear(self, compressed: Tensor, rotary: Tensor, k: Tensor, v: Tensor) -> bool:
        # A bias may still be zero.
        if any("bias" in name for name, _ in self._projection.named_parameters()):
            return False
        up, width = self._matrix(compressed, rotary)
        own, values = (compressed.float() @ up.float().mT).tensor_split([-width], 3)
        keys = torch.cat([own, rotary.expand(*own.shape[:3], -1)], 3)
        tolerance = max(2 * torch.finfo(k.dtype).eps, 1e-5)
        pairs = ((keys, k.float()), (values, v.float()))
        return all((made - true).norm() <= tolerance * true.norm() for made, true in pairs)


def hook(model: nn.Module) -> list[Replacement]:
    return [_Expansion(x, "expand_kv") for x in model.modules() if hasattr(x, "expand_kv")]


def sent_by(model: nn.Module) -> tuple[int, int] | None:
    """ContextParallel's `latent` for an audited model."""
    methods = (vars(module).get("expand_kv") for module in model.modules())
    return next((x.sent for x in methods if isinstance(x, _Expansion) and not x.dropouts()), None)
