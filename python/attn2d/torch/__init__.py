"""Any of attn2d's schedules as an attention call, on torch.distributed and stock kernels."""

from attn2d.torch.context_parallel import ContextParallel

__all__ = ["ContextParallel"]
