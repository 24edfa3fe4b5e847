#!/usr/bin/env python3
"""Times a training step of one Wan block on 16 ranks of the test bed, with a ring and without.

Exits with 1 unless algorithm="auto" is at least twice as fast as the ring.
"""

import copy
import statistics
import subprocess
import sys
import time

from network import Cluster, enter_sandbox
from testbed import RATE_BITS_PER_S

RANKS = 16
ALGORITHMS = ("ring", "attn2d-plus:ulysses=1", "auto")
LEAST_SPEEDUP = 2
TIMED_STEPS = 3
# The block of Wan 2.1's 1.3B model at a quarter of its width, on 5 frames of 12 x 12 tokens.
SIZES = {"num_attention_heads": 12, "attention_head_dim": 32, "ffn_dim": 2240, "text_dim": 64}
LATENTS, TEXT = (1, 16, 5, 24, 24), (1, 16, 64)

if __name__ == "__main__":
    enter_sandbox()  # it starts this program again, so import what is slow only there

import torch  # noqa: E402
import torch.distributed as dist  # noqa: E402
from attn2d.diffusers import parallelize  # noqa: E402
from diffusers.models.transformers.transformer_wan import WanTransformer3DModel  # noqa: E402
from gloo_ranks import run_ranks  # noqa: E402


def step_s(model: torch.nn.Module, inputs: list[torch.Tensor], expected: torch.Tensor) -> float:
    """Until the last rank ends, with the model's embeddings and the gather of its output."""
    dist.barrier()
    start = time.perf_counter()
    sample = model(*inputs).sample
    sample.square().mean().backward()
    dist.barrier()
    elapsed = time.perf_counter() - start
    torch.testing.assert_close(sample, expected, atol=1e-4, rtol=1e-4)
    return elapsed


def compare(whole: torch.nn.Module, inputs: list[torch.Tensor], expected: torch.Tensor) -> None:
    times_s = {}
    for algorithm in ALGORITHMS:
        model = copy.deepcopy(whole)
        parallelize(model, algorithm=algorithm)
        _, *timed = (step_s(model, inputs, expected) for _ in range(1 + TIMED_STEPS))
        times_s[algorithm] = statistics.median(timed)
    if dist.get_rank() == 0:
        for algorithm, seconds in times_s.items():
            print(f"{algorithm:24}{seconds:6.2f} s{times_s['ring'] / seconds:6.1f} times the ring")
        sys.exit(times_s["ring"] < LEAST_SPEEDUP * times_s["auto"])


def main() -> int:
    cluster = Cluster(RANKS, RATE_BITS_PER_S)
    cluster.build()
    torch.set_num_threads(1)
    torch.manual_seed(0)
    model = WanTransformer3DModel(**SIZES, num_layers=1)
    inputs = [torch.randn(LATENTS), torch.tensor([500.0]), torch.randn(TEXT)]
    with torch.no_grad():
        expected = model(*inputs).sample
    try:
        run_ranks(cluster, RANKS, lambda: compare(model, inputs, expected))
    except subprocess.CalledProcessError:
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main())
