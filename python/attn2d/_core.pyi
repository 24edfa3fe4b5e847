import enum
from collections.abc import Sequence

def algorithm_names() -> list[str]: ...
def usual_cluster(gpu: str, gpus_per_host: int, /) -> str: ...  # the text of a topology file
def switches() -> list[str]: ...  # the flags of simulate, plan and sweep that take no value
def answer(
    words: Sequence[bytes], files: dict[str, str], attn2dsim: bytes, is_main_thread: bool, /
) -> str: ...  # the report, as JSON

# "summaries" or "heads". With `text`, `topology` is only the name of the file that holds it.
def choose_way(
    shape: RecurrentShape, attention: Schedule, topology: str, text: str | None
) -> str: ...

# Specs, sample packs, and each spec's lag on each: sim/plan/pack_choice.hpp.
PackTable = tuple[list[str], list[list[float]], list[list[float]]]

def search_packs(
    workload: Workload,
    topology: str,
    text: str | None,
    is_fp32: bool,
    varlen: bool,
    torch_kernels: list[str],
    shards_like: str | None,
    long_runs: bool,
    in_use: list[str],
) -> PackTable: ...
def ranked_for_pack(table: PackTable, pack: Workload, /) -> list[str]: ...
def deal(
    lengths: list[int], replicas: int, micro_batches: int, max_tokens: int, hidden: int, /
) -> list[list[int]] | None: ...

class TokenSet:
    def positions(self) -> bytearray: ...  # int64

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
    def with_latent(self, rank: int, rotary: int) -> Workload: ...
    def with_top_k(self, keys: int, index_heads: int, index_dim: int) -> Workload: ...
    def candidate_specs(self) -> list[str]: ...

class Schedule:
    spec: str
    ranks: int
    def __init__(self, spec: str, workload: Workload, /) -> None: ...
    def masked_as(self, narrower: Workload, /) -> Schedule: ...
    def tokens(self, rank: int, /) -> TokenSet: ...

# schedule/lower/rank_plan.hpp and operand.hpp describe the rest.

class StockKernels:
    tile: int
    def __init__(self, variable_length: bool, windows: bool, tile: int) -> None: ...

def plain_kernels() -> StockKernels: ...
def varlen_kernels() -> StockKernels: ...

MOST_ADDRESSES: int
OPERAND_WORDS: int

class CallKind(enum.Enum):
    FULL = 0
    CAUSAL = 1
    ANTICAUSAL = 2
    MASKED = 3

View = tuple[int, tuple[int, ...], tuple[int, ...], int]  # allocation, shape, strides and offset
Region = tuple[int, int, int]  # allocation, offset and elements
Route = tuple[int, int, int, int]  # stream, first rank, stride and size

class Barrier: ...

class AttentionCall:
    backward: bool
    kind: CallKind
    window: int
    dense: bool
    segments: int
    longest: tuple[int, int]  # a segment's most queries, and most keys
    tables: tuple[int, int, int]  # where its query offsets, key offsets and key rows start
    inputs: list[View]  # Q, K and V; backward also dO, O and log-sum-exp
    results: list[int]  # allocations

class Expansion:
    backward: bool
    first_head: int
    views: list[View]  # the latent, K and V; backward the latent, dK, dV and the latent's gradient

class SparseCall:
    backward: bool
    key_rows: int
    # Q, K, V, index keys, O and log-sum-exp; backward Q, K, V, dO, log-sum-exp, delta, dQ, dK, dV.
    views: list[View | None]

class Combine:
    merges: bool
    nothing: float
    batch: int
    dim: int
    first_target: int
    targets: int
    most_vectors: int

class Delta:
    views: list[View]  # O, dO and delta
    makes_o: bool

class SinkGradient:
    views: list[View]  # log-sum-exp and delta
    first_head: int

class Messages:
    sends: list[tuple[int, Region]]
    receives: list[tuple[int, Region]]
    in_step: bool

class NativeCollective:
    kind: str  # "all-gather", "reduce-scatter" or "all-to-all"
    input_splits: list[list[int]]
    output_splits: list[list[int]]
    inputs: list[Region]
    outputs: list[Region]

class Step:
    stream: int
    waits: list[int]
    awaited: bool
    route: Route | None  # of a transfer
    uses: list[int]  # allocations
    sent_bytes: int
    moved_bytes: int
    work: (
        Barrier
        | AttentionCall
        | Expansion
        | SparseCall
        | Combine
        | Delta
        | SinkGradient
        | Messages
        | NativeCollective
    )

class RankPlan:
    steps: list[Step]
    forward_steps: int
    operands: bytearray  # int64
    tables: bytearray  # int32, of attention calls
    row_runs: bytearray  # int32 pairs: the row tables of operands, as first rows and counts
    routes: list[Route]
    kinds_of_call: list[AttentionCall]  # one for each path that its calls take through a kernel
    # By tensor, with "sinks" and "dsinks": the allocation, and the shape.
    ends: dict[str, tuple[int, tuple[int, ...]]]
    saved: list[tuple[int, int, bool]]  # each allocation, its elements and whether it is wide
    given: list[list[tuple[int, int, bool]]]  # the same of each pass's inputs
    def __init__(
        self,
        schedule: Schedule,
        rank: int,
        kernels: StockKernels,
        *,
        batch: int | None,  # None is the schedule's
        has_collectives: bool,
        sinks: bool,
        padding: Sequence[tuple[int, int]],
    ) -> None: ...
    # The allocations to drop, and then those to make, as in `saved`. Inputs and kernels' results
    # are not made, and nothing is dropped at a pass's end.
    def turnover(self, moment: int, /) -> tuple[list[int], list[tuple[int, int, bool]]]: ...

# See schedule/measure/. `executor` has ProbeExecutor's members as methods, and rows are JSON text.
def probe(
    shape: Workload,
    dtype: str,
    kernels: StockKernels,
    free_bytes: int,
    longest_s: float,
    on_gpu: bool,
    executor: object,
    /,
) -> str: ...
def tolerance(workload: Workload, dtype: str, /) -> float: ...

# See schedule/recurrent/. Tables of rows are int64.
class RecurrentShape:
    def __init__(
        self,
        rule: str,
        heads: int,
        key_heads: int,
        key_dim: int,
        value_dim: int,
        conv_width: int,
        conv_channels: int,
        hidden: int,
    ) -> None: ...

class MoveSide:
    rows: int
    heads: tuple[int, int]
    pieces: list[tuple[int, int, tuple[int, int]]]  # the peer, how many rows, and which heads
    table: bytearray  # the rows of all the pieces

class RecurrentRankPlan:
    tokens: TokenSet
    runs: list[tuple[int, bool, bool]]  # its size; whether it continues a run; or is continued
    moves: dict[str, tuple[MoveSide, MoveSide]]  # by stage: from, and to
    shared_documents: list[int]  # the lengths of those that are scanned by heads
    windows: tuple[bytearray, bytearray, bytearray]
    def __init__(
        self, shape: RecurrentShape, attention: Schedule, way: str, rank: int, /
    ) -> None: ...
