"""Any of attn2d's schedules as an attention call, on torch.distributed and stock kernels."""

from attn2d.torch.context_parallel import ContextParallel
from attn2d.torch.recurrent import RecurrentLayer, RecurrentShape
from attn2d.torch.selection import Selection

__all__ = ["ContextParallel", "RecurrentLayer", "RecurrentShape", "Selection"]
