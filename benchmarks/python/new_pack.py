"""What one rank pays to plan a new pack, beside that pack's predicted attention over 32 layers.

Run it with the package on the path: PYTHONPATH=build/python python3 benchmarks/python/new_pack.py
"""

import argparse
import random
import statistics
import time

import attn2d
import torch
from attn2d import _core
from attn2d.torch.kernels import Kernels
from attn2d.torch.kernels.family import CallMask, Family, Use
from attn2d.torch.replay import Replay

SPEC = "attn2d-packed"
LAYERS = 32
TOKENS_PER_RANK = 8192
HEADS, KV_HEADS, HEAD_DIM, NODE = 64, 8, 128, 8


class AsOnAGpu(Kernels):
    """Cuts blocks as FlashAttention takes them. No call is run."""

    def __init__(self) -> None:
        use = Use(torch.device("cpu"), torch.bfloat16, HEAD_DIM, HEAD_DIM, True, True, True, False)
        super().__init__(use)
        self.cuts = [_core.varlen_kernels()]

    def family_for(self, mask: CallMask) -> Family:
        return self.families[0]


def draw_pack(documents: int, seq: int, seed: int) -> list[int]:
    """Log-normal lengths: most are short, and a few hold most of the work."""
    draw = random.Random(seed)
    weights = [draw.lognormvariate(0, 2) for _ in range(documents)]
    scale = (seq - documents) / sum(weights)
    lengths = [1 + int(weight * scale) for weight in weights]
    lengths[0] += seq - sum(lengths)
    return lengths


def planning_s(lengths: list[int], ranks: int, rank: int) -> float:
    """The layout of the pack, the rank's program, and its kernel calls and index tensors."""
    start = time.perf_counter()
    shape = (sum(lengths), HEADS, KV_HEADS, HEAD_DIM, HEAD_DIM)
    workload = _core.Workload(*shape, True, 0, lengths, 1, True, ranks, NODE)
    Replay(_core.Schedule(SPEC, workload), rank, AsOnAGpu(), 1, True, False, ())
    return time.perf_counter() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for flag, default in (("documents", 400), ("ranks", 64), ("packs", 8)):
        parser.add_argument(f"--{flag}", type=int, default=default)
    flags = parser.parse_args()
    shares = []
    for seed in range(flags.packs):
        lengths = draw_pack(flags.documents, TOKENS_PER_RANK * flags.ranks, seed)
        sampled = range(0, flags.ranks, flags.ranks // 8 | 1)
        slowest_s = max(planning_s(lengths, flags.ranks, rank) for rank in sampled)
        (result,) = attn2d.simulate(
            topology="dgx-h100",
            algorithm=SPEC,
            ranks=flags.ranks,
            heads=HEADS,
            kv_heads=KV_HEADS,
            documents=lengths,
        ).results
        assert result.attention_s is not None
        attention_s = LAYERS * result.attention_s
        shares.append(slowest_s / attention_s)
        print(
            f"pack {seed}: {1e3 * slowest_s:.1f} ms to plan, {1e3 * attention_s:.0f} ms to attend"
        )
    print(f"planning over attention: {statistics.median(shares):.1%}, at most {max(shares):.1%}")


if __name__ == "__main__":
    main()
