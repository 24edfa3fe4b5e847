"""What every family of attention kernels provides. Tensors are [token, batch, head, dim]."""

import importlib
import math
import warnings
from abc import ABC, abstractmethod
from dataclasses import dataclass
from types import ModuleType

import torch
from torch import Tensor
from torch.nn.functional import pad

from attn2d._core import CallKind

Pair = tuple[Tensor, Tensor]
Triple = tuple[Tensor, Tensor, Tensor]
aten = torch.ops.aten
HOPPER, BLACKWELL = 9, 10  # the major compute capability of their data-centre GPUs


@dataclass(frozen=True)
class Use:
    """What all the calls of one layer have in common."""

    device: torch.device
    dtype: torch.dtype
    head_dim: int
    v_head_dim: int
    grouped: bool  # K and V have fewer heads than Q
    training: bool
    beside_transfers: bool
    deterministic: bool
    softcap: float = 0.0  # a score s becomes softcap * tanh(s / softcap); 0 leaves it

    @property
    def capability(self) -> tuple[int, int]:
        return torch.cuda.get_device_capability(self.device)

    def __str__(self) -> str:
        dims = dict.fromkeys(map(str, (self.head_dim, self.v_head_dim)))
        capped = " with soft-capping" if self.softcap else ""
        return f"{self.dtype} heads of {'/'.join(dims)}{capped} on {self.device.type}"


@dataclass(frozen=True)
class CallMask:
    """What the queries of one call see. Its segments lie back to back, and triangles are square."""

    kind: CallKind
    window: int
    dense: bool  # one rectangle with no window, in a shape that later steps repeat
    query_offsets: Tensor  # int32: where each segment starts, and the end
    key_offsets: Tensor
    most_queries: int
    most_keys: int
    seen: Tensor | None  # of a masked call: [queries, 2], where each one's keys begin and end

    @property
    def causal(self) -> bool:
        return self.kind == CallKind.CAUSAL

    @property
    def segments(self) -> int:
        return len(self.query_offsets) - 1

    @property
    def keys_to_the_left(self) -> int | None:
        """How far a query sees before its diagonal. None is no limit."""
        if self.kind == CallKind.ANTICAUSAL:
            return 0
        return self.window - 1 if self.window else None

    @property
    def is_one_rectangle(self) -> bool:
        """Full, causal or masked: what kernels with no segments and no window take."""
        return self.segments == 1 and self.keys_to_the_left is None

    def bias(self, dtype: torch.dtype) -> Tensor | None:
        """[queries, keys], with rows aligned as the memory-efficient kernel needs them."""
        if self.seen is None:
            return None
        keys = torch.arange(self.most_keys + -self.most_keys % 16, device=self.seen.device)
        hidden = (keys < self.seen.narrow(1, 0, 1)) | (keys >= self.seen.narrow(1, 1, 1))
        bias = torch.zeros_like(hidden, dtype=dtype).masked_fill_(hidden, -math.inf)
        return bias.narrow(1, 0, self.most_keys)


class UnusableError(Exception):
    """A family cannot serve a use. The text says why."""


def require(condition: bool, otherwise: str) -> None:
    if not condition:
        raise UnusableError(otherwise)


def require_tensor_cores(use: Use) -> None:
    require(use.device.type == "cuda", "it needs a GPU")
    require(use.dtype in (torch.bfloat16, torch.float16), "it takes bf16 and fp16")
    require(use.capability >= (8, 0), "it needs Ampere or later")


def installed(module: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except Exception as error:  # a build for another PyTorch or CUDA fails in many ways
        missing = error.name if isinstance(error, ModuleNotFoundError) else None
        if f"{module}.".startswith(f"{missing}."):
            raise UnusableError("it is not installed") from error
        warnings.warn(f"attn2d cannot use the installed {module}: {error}", stacklevel=2)
        raise UnusableError(f"it does not import: {error}") from error


class Family(ABC):
    """Made for one use; raises UnusableError if it cannot serve. Log-sum-exp has a dim of 1."""

    name: str
    recorded_as: str  # in records of measurements
    priced_as = "flash2"  # the nearest of a topology's kernels
    variable_length = False  # whether it takes many segments, and windows
    caps_scores = False

    def __init__(self, use: Use) -> None:
        require(self.caps_scores or not use.softcap, "it has no soft-capping")
        self.use = use
        # The head sizes of its calls. Kernels on GPUs load 8 numbers at a time.
        self.widths = (use.head_dim + -use.head_dim % 8, use.v_head_dim + -use.v_head_dim % 8)
        self.versions: dict[str, str] = {}  # of what does not come with PyTorch's own version

    @abstractmethod
    def takes(self, mask: CallMask) -> bool: ...

    def forward(self, mask: CallMask, qkv: Triple, scale: float) -> Pair:
        """O and log-sum-exp."""
        o, lse = self._forward(mask, self._padded(qkv), scale)
        return _resized(o, self.use.v_head_dim), lse

    def backward(self, mask: CallMask, qkv: Triple, rows: Triple, scale: float) -> Triple:
        """dQ, dK and dV. `rows` are dO, and the O and log-sum-exp of the whole sequence."""
        d_o, o = (_resized(x, self.widths[1]) for x in rows[:2])
        padded = self._backward(mask, self._padded(qkv), (d_o, o, rows[2]), scale)
        dq, dk, dv = (_resized(x, like.shape[3]) for x, like in zip(padded, qkv, strict=True))
        return dq, dk, dv

    @abstractmethod
    def _forward(self, mask: CallMask, qkv: Triple, scale: float) -> Pair: ...

    @abstractmethod
    def _backward(self, mask: CallMask, qkv: Triple, rows: Triple, scale: float) -> Triple: ...

    def _padded(self, qkv: Triple) -> Triple:
        (q, k, v), (width, v_width) = qkv, self.widths
        return _resized(q, width), _resized(k, width), _resized(v, v_width)


def _resized(tensor: Tensor, width: int) -> Tensor:
    """Padded with zeros, or cut."""
    return tensor if tensor.shape[3] == width else pad(tensor, (0, width - tensor.shape[3]))


def by_head(*tensors: Tensor) -> list[Tensor]:
    """Views as [batch, head, token, dim]."""
    return [tensor.permute(1, 2, 0, 3) for tensor in tensors]


def by_token(tensor: Tensor) -> Tensor:
    return tensor.permute(2, 0, 1, 3)
