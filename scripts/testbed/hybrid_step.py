#!/usr/bin/env python3
"""Times a training step of a small Qwen3.5 on 8 ranks of the test bed, split in three ways.

Exits with 1 unless the cost model's choice is at least 1.5 times as fast as heads for the recurrent
layers and a ring for attention.
"""

import copy
import statistics
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

from network import Cluster, enter_sandbox
from testbed import RATE_BITS_PER_S

RANKS, TOKENS, TIMED_STEPS = 8, 2048, 5
SPLITS = (("heads", "ring-zigzag"), ("summaries", "ring-zigzag"), ("auto", "auto"))
LEAST_SPEEDUP = 1.5
# The heads of Qwen3.5-35B at an eighth of their size, and one of its periods of four layers.
SIZES = {
    **{"num_attention_heads": 16, "num_key_value_heads": 2, "head_dim": 32},
    **{"linear_num_value_heads": 32, "linear_num_key_heads": 16},
    **{"linear_key_head_dim": 16, "linear_value_head_dim": 16},
    **{"num_hidden_layers": 4, "hidden_size": 256, "intermediate_size": 128, "vocab_size": 256},
}

if __name__ == "__main__":
    enter_sandbox()  # it starts this program again, so import what is slow only there

import torch  # noqa: E402
import torch.distributed as dist  # noqa: E402
import transformers  # noqa: E402
from attn2d.transformers import parallelize  # noqa: E402
from gloo_ranks import run_ranks  # noqa: E402


def compare(whole: torch.nn.Module, batch: dict[str, torch.Tensor], expected: torch.Tensor) -> None:
    topology = Path(__file__).with_name("base.toml")
    splits = []
    for way, algorithm in SPLITS:
        model = copy.deepcopy(whole)
        cp = parallelize(model, algorithm=algorithm, recurrent=way, topology=topology)
        splits.append((way, model, cp))
    steps_s: dict[str, list[float]] = {way: [] for way, _ in SPLITS}
    for way, model, cp in splits * (1 + TIMED_STEPS):  # in turn, so that other work slows all alike
        dist.barrier()
        start = time.perf_counter()
        loss = model(**cp.shard(batch)).loss
        loss.backward()
        dist.all_reduce(loss := loss.detach())  # so that the last rank has ended
        steps_s[way].append(time.perf_counter() - start)
        torch.testing.assert_close(loss / RANKS, expected)
    dist.barrier()
    if dist.get_rank() == 0:
        times_s = {way: statistics.median(steps[1:]) for way, steps in steps_s.items()}
        for way, _, cp in splits:
            speedup = times_s["heads"] / times_s[way]
            print(f"{times_s[way]:5.2f} s {speedup:5.2f}x  {way:10}{cp.algorithm}")
        sys.exit(times_s["heads"] < LEAST_SPEEDUP * times_s["auto"])


def main() -> int:
    cluster = Cluster(RANKS, RATE_BITS_PER_S)
    cluster.build()
    torch.set_num_threads(1)
    torch.manual_seed(0)
    configuration = transformers.AutoConfig.for_model("qwen3_5_text", **SIZES)
    maker: Any = transformers.AutoModelForCausalLM
    model = maker.from_config(configuration)
    ids = torch.randint(SIZES["vocab_size"], (1, TOKENS))
    batch = {"input_ids": ids, "labels": ids}
    with torch.no_grad():
        expected = model(**batch, use_cache=False).loss
    try:
        run_ranks(cluster, RANKS, lambda: compare(model, batch, expected))
    except subprocess.CalledProcessError:
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main())
