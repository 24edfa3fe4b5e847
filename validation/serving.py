"""Published timings on a KV cache, beside their predictions."""

import math

from comparisons import Comparison, tokens
from simulator import Row, Simulator, quoted_rows

META = {"topology": "h100-500w.toml", "model": "llama-3.1-405b", "zero": "0", "gemm_dtype": "fp8"}
ONE_A100 = {"topology": "dgx-a100", "heads": "16", "kv_heads": "2", "head_dim": "128"}
META_TOKENS = 128_000


def cache_comparison(simulator: Simulator, row: Row) -> Comparison:
    flags = {name: row[name] for name in ("algorithm", "ranks", "tp", "cached", "seq", "batch")}
    (result,) = simulator.results(**flags, **(META if "meta" in row["source"] else ONE_A100))
    field = "step_s" if row["source"].endswith("token") else "attention_s"
    total = int(row["cached"]) + int(row["seq"])
    label = (
        f"`{row['algorithm']}`, {row['ranks']} x TP {row['tp']}, {row['seq']} of {tokens(total)}"
    )
    return Comparison(row["source"], label, float(row["measured_s"]), result[field])


def cache_comparisons(simulator: Simulator) -> list[Comparison]:
    return [cache_comparison(simulator, row) for row in quoted_rows("cache.csv")]


def crossover_share(simulator: Simulator) -> float:
    """The share of new tokens at which passing keys overtakes passing queries, on 4 nodes."""
    low, high = 128, META_TOKENS
    while high > 1.05 * low:
        new = round(math.sqrt(low * high))
        sizes = {"ranks": "4", "tp": "8", "seq": str(new), "cached": str(META_TOKENS - new)}
        keys, queries = simulator.results(algorithm="ring-zigzag,ring-queries", **sizes, **META)
        low, high = (low, new) if keys["step_s"] < queries["step_s"] else (new, high)
    return high / META_TOKENS
