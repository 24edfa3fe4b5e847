"""Chooses, call by call, the fastest family of stock attention kernels that can serve."""

import functools
import threading
import warnings

import torch
from torch.utils._python_dispatch import _disable_current_modes

from attn2d import _core
from attn2d.errors import InputError
from attn2d.torch.kernels.cpu import Cpu
from attn2d.torch.kernels.cudnn import Cudnn
from attn2d.torch.kernels.efficient import Efficient
from attn2d.torch.kernels.family import BLACKWELL, HOPPER, CallMask, Family, UnusableError, Use
from attn2d.torch.kernels.flash import Flash
from attn2d.torch.kernels.flash3 import Flash3
from attn2d.torch.kernels.flash4 import Flash4
from attn2d.torch.kernels.flash_attn import FlashAttn
from attn2d.torch.kernels.matmul import Matmul
from attn2d.torch.kernels.reference import fault_of

FASTEST_FIRST: tuple[type[Family], ...] = (
    *(Cudnn, Flash3, Flash4, FlashAttn, Flash),
    *(Efficient, Cpu, Matmul),
)
KERNEL_NAMES = ("auto", *(family.name for family in FASTEST_FIRST))


class Kernels:
    """The families that can serve a use. One that is named leads, and slower ones take the rest."""

    def __init__(self, use: Use, name: str = "auto") -> None:
        self.use = use
        self.families: list[Family] = []
        refusals = {}
        for family in FASTEST_FIRST[max(KERNEL_NAMES.index(name) - 1, 0) :]:
            try:
                self.families.append(family(use))
            except UnusableError as reason:
                refusals[family.name] = reason
        if name in refusals:
            others = " or ".join(repr(family.name) for family in Kernels(use).families)
            raise InputError(f"kernels={name!r} cannot take {use}: {refusals[name]}; use {others}")
        if not self.families:
            raise InputError(
                f"no attention kernel takes {use}; use bf16, fp16 or fp32 on CUDA or CPU"
            )
        # Elsewhere cuDNN is no faster than FlashAttention-2, which needs no plan for each shape.
        by_default = name == "auto" and isinstance(self.families[0], Cudnn)
        if by_default and use.capability[0] not in (HOPPER, BLACKWELL):
            del self.families[0]
        if name == "auto" and use.device.type == "cuda" and isinstance(self.families[0], Matmul):
            said = f"attn2d is slow on {use}; FlashAttention's packages take it in bf16 and fp16"
            warnings.warn(said, stacklevel=2)

        # The ways to cut a block into calls. The last needs only the slowest family.
        varlen = _core.varlen_kernels()
        on_cpu = use.device.type == "cpu"
        self.cuts = [
            _core.plain_kernels() if on_cpu else _core.StockKernels(False, False, varlen.tile)
        ]
        self.calls = "stock"  # the cost model's word: a topology's attention.calls
        if any(family.variable_length for family in self.families):
            self.cuts.insert(0, varlen)
            self.calls = "stock-varlen"
        self.faults: dict[tuple[str, str], str] = {}  # of each family and kind of call tried
        self._trying = threading.Lock()

    def family_for(self, mask: CallMask) -> Family | None:
        return next((x for x in self.families if x.takes(mask) and self._passes(x, mask)), None)

    def leader(self) -> Family:
        """The family that dense calls go to, as far as trials have shown."""
        failed = {name for (name, _), fault in self.faults.items() if fault}
        return next((x for x in self.families if x.name not in failed), self.families[-1])

    def _passes(self, family: Family, mask: CallMask) -> bool:
        """The first call of each kind is tried on a small input."""
        kind = "windowed" if mask.window else mask.kind.name.lower()
        kind += " calls" + " of segments" * (mask.segments > 1)
        kind += " with one query" * (mask.most_queries == 1)
        with self._trying:
            if (family.name, kind) not in self.faults:
                fault = self.faults[family.name, kind] = _trial(family, mask)
                if fault:
                    said = f"attn2d gives {family.name!r} no {kind} on {self.use}: {fault}"
                    warnings.warn(said, stacklevel=2)
        return not self.faults[family.name, kind]


def _trial(family: Family, mask: CallMask) -> str:
    # A caller's dispatch mode, such as a counter of FLOPs, is not to see it.
    try:
        with _disable_current_modes(), torch.autocast(family.use.device.type, enabled=False):
            return fault_of(family, mask)
    except torch.OutOfMemoryError:
        raise
    except Exception as error:  # such as a build without this head size
        return f"it raises {type(error).__name__}: {error}"


@functools.cache
def choose_kernels(use: Use, name: str = "auto") -> Kernels:
    """Kept, and with it what the trials found."""
    return Kernels(use, name)
