"""One compiled graph serves every pack, with Inductor on a GPU."""

import dataclasses

import torch
from attn2d.torch import ContextParallel
from torch import Tensor
from torch._dynamo.testing import CompileCounterWithBackend

from gpu_proof.accuracy import MOST_ERROR_RATIO, causal_case, error_ratio, squares_of
from gpu_proof.proof import Proof


def run(proof: Proof) -> None:
    counter = CompileCounterWithBackend("inductor" if proof.on_gpu else "aot_eager")

    @torch.compile(fullgraph=True, backend=counter)
    def layer(plan: ContextParallel, q: Tensor, k: Tensor, v: Tensor) -> Tensor:
        return 2 * plan.attention(q, k, v / 2)

    causal = causal_case(proof)
    (heads, head_dim), (kv_heads, _), *_ = causal.head_shapes
    plan = ContextParallel(causal.seq, heads, kv_heads, head_dim, device=proof.device)
    for first in (causal.seq // 2, 7, 40):
        case = dataclasses.replace(causal, documents=(first, causal.seq - first))
        (*qkv, d_o), _, expected = case.solved()
        leaves = [x.detach().requires_grad_() for x in qkv]
        out = layer(plan.replan(documents=case.documents), *leaves)
        found = (out.detach(), *torch.autograd.grad(out, leaves, d_o))
        ratio = error_ratio(case, squares_of([x - y for x, y in zip(found, expected, strict=True)]))
        proof.add(
            f"documents {case.documents}", passed=ratio <= MOST_ERROR_RATIO, error_ratio=ratio
        )
    proof.add("one compilation", passed=counter.frame_count == 1, count=counter.frame_count)
