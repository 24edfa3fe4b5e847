"""attn2d.torch on one rank against scaled_dot_product_attention.

Run it with the package on the path: PYTHONPATH=build/python python3 benchmarks/python/one_rank.py
"""

import argparse
import statistics
import time
from collections.abc import Callable

import torch
from attn2d.torch import ContextParallel
from torch import Tensor
from torch.nn.functional import scaled_dot_product_attention


def seconds(work: Callable[[], object], device: torch.device) -> float:
    start = time.perf_counter()
    work()
    if device.type == "cuda":
        torch.cuda.synchronize()
    return time.perf_counter() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for flag, default in (("seq", 4096), ("heads", 4), ("head-dim", 64), ("rounds", 9)):
        parser.add_argument(f"--{flag}", type=int, default=default)
    flags = parser.parse_args()
    device = torch.device("cuda" if torch.cuda.is_available() else "cpu")
    dtype = torch.bfloat16 if device.type == "cuda" else torch.float32
    shape = (1, flags.seq, flags.heads, flags.head_dim)
    q, k, v, d_o = (
        torch.randn(shape, device=device, dtype=dtype).requires_grad_() for _ in range(4)
    )
    cp = ContextParallel(flags.seq, flags.heads, head_dim=flags.head_dim)

    def stock(*qkv: Tensor) -> Tensor:
        q, k, v = (x.transpose(1, 2) for x in qkv)
        return scaled_dot_product_attention(q, k, v, is_causal=True).transpose(1, 2)

    def train(attention: Callable[..., Tensor]) -> float:
        return seconds(lambda: torch.autograd.grad(attention(q, k, v), (q, k, v), d_o), device)

    def infer(attention: Callable[..., Tensor]) -> float:
        with torch.no_grad():
            return seconds(lambda: attention(q, k, v), device)

    print(f"{list(shape)}, causal, {dtype} on {device}, {torch.get_num_threads()} threads")
    for name, timed in (("forward", infer), ("forward and backward", train)):
        # In turns, so that both meet the same noise. The first round warms up.
        pairs = [(timed(cp.attention), timed(stock)) for _ in range(flags.rounds + 1)][1:]
        ratio = statistics.median(ours / theirs for ours, theirs in pairs)
        theirs_ms = 1e3 * statistics.median(theirs for _, theirs in pairs)
        print(f"{name}: {ratio:.3f} times PyTorch's {theirs_ms:.1f} ms")


if __name__ == "__main__":
    main()
