import enum
from collections.abc import Sequence

def algorithm_names() -> list[str]: ...
def usual_cluster(gpu: str, gpus_per_host: int, /) -> str: ...  # the text of a topology file
def switches() -> list[str]: ...  # the flags of simulate, plan and sweep that take no value
def answer(
    words: Sequence[bytes], files: dict[str, str], attn2dsim: bytes, is_main_thread: bool, /
) -> str: ...  # the report, as JSON

class TokenSet:
    def __len__(self) -> int: ...
    def without(self, ranges: Sequence[tuple[int, int]], /) -> TokenSet: ...  # they ascend
    def positions(self) -> bytearray: ...  # int64
    def rows_of(self, subset: TokenSet, /) -> bytearray: ...  # int64
    def rows_spanned_by(self, subset: TokenSet, /) -> tuple[int, int]: ...

class Buffer:
    slot: int
    tensor: str
    wide: bool  # fp32, whatever the inputs are
    tokens: TokenSet
    heads: tuple[int, int]
    dim: int
    def holds_same_as(self, other: Buffer, /) -> bool: ...

def common_part(source: Buffer, target: Buffer, /) -> Buffer: ...

class Attend:
    q: Buffer
    k: Buffer
    v: Buffer
    o: Buffer
    lse: Buffer

class AttendBackward:
    q: Buffer
    k: Buffer
    v: Buffer
    d_o: Buffer
    lse: Buffer
    delta: Buffer
    dq: Buffer
    dk: Buffer
    dv: Buffer

class RowDot:
    o: Buffer
    d_o: Buffer
    delta: Buffer

class Merge:
    from_o: Buffer
    from_lse: Buffer
    to_o: Buffer
    to_lse: Buffer

class Accumulate:
    source: Buffer
    target: Buffer

class Copy:
    source: Buffer
    target: Buffer

class Clear:
    buffer: Buffer

class RankGroup:
    first: int
    stride: int
    size: int

class Transfer:
    peer: int
    buffer: Buffer

class Exchange:
    group: RankGroup
    sends: list[Transfer]
    receives: list[Transfer]

class Combine(enum.Enum):
    COPY = 0
    ADD = 1
    MERGE = 2

class Collective:
    kind: str
    group: RankGroup
    on_job_communicator: bool
    inputs: list[Buffer]
    outputs: list[Buffer]
    combine: Combine

class StockKernels:
    tile: int
    def __init__(self, variable_length: bool, windows: bool, tile: int) -> None: ...

def plain_kernels() -> StockKernels: ...
def varlen_kernels() -> StockKernels: ...

class CallKind(enum.Enum):
    FULL = 0
    CAUSAL = 1
    ANTICAUSAL = 2
    MASKED = 3

class Call:
    kind: CallKind
    window: int
    dense: bool  # one rectangle of several rows, of no pack and with no window
    segments: list[list[int]]  # of each: where its queries begin and end, and then its keys

class Workload:
    def __init__(
        self,
        seq: int,
        heads: int,
        kv_heads: int,
        head_dim: int,
        v_head_dim: int,
        causal: bool,
        window: int,
        documents: list[int],
        batch: int,
        training: bool,
        ranks: int,
        ranks_per_node: int,
    ) -> None: ...
    def led_by(self, leading: Schedule, /) -> Workload: ...
    def after_cache(self, cached: int, /) -> Workload: ...
    def candidate_specs(self) -> list[str]: ...

class Program:
    inputs: list[Buffer]
    outputs: list[Buffer]
    # Of each: its stream, the operation on each stream that it waits for or -1, and what it does.
    def actions(self, backward: bool) -> list[tuple[int, list[int], object]]: ...

class Schedule:
    spec: str
    ranks: int
    group_size: int
    def __init__(self, spec: str, workload: Workload, /) -> None: ...
    def tokens(self, rank: int, /) -> TokenSet: ...
    def program(self, rank: int, /) -> Program: ...
    def pieces(self, collective: Collective, source: int, target: int, /) -> list[Buffer]: ...
    def calls(self, queries: TokenSet, keys: TokenSet, kernels: StockKernels, /) -> list[Call]: ...
    def visible_key_rows(self, queries: TokenSet, keys: TokenSet, /) -> bytearray: ...  # int32
