"""`time`: one layer's attention, as a model would call it."""

from collections.abc import Callable

import torch
from torch import Tensor

from attn2d.errors import InputError
from attn2d.torch.commands.job import Job, infeasible
from attn2d.torch.peers import Json


def time_passes(job: Job, tokens: int, attention: Callable[..., Tensor]) -> Json:
    """Runs attention(q, k, v) on [batch, tokens, heads, dim], once untimed and then timed."""
    training = job.workload["pass"] == "train"
    *qkv, d_o = (job.random(job.workload["batch"], tokens, *shape) for shape in job.head_shapes())
    qkv = [x.requires_grad_(training) for x in qkv]
    outputs: list[Tensor] = []
    phases: list[Callable[[], object]] = [lambda: attention(*qkv)]
    if training:
        phases = [
            lambda: outputs.append(attention(*qkv)),
            lambda: torch.autograd.grad(outputs.pop(), qkv, d_o),
        ]
    job.seconds(*phases, iterations=1)
    forward_s, backward_s = [*job.seconds(*phases), 0.0][:2]
    return {"forward_s": forward_s, "backward_s": backward_s, "attention_s": forward_s + backward_s}


def time_algorithms(job: Job) -> None:
    results = []
    for spec in job.specs():
        try:
            plan = job.plan(spec)
            times = time_passes(job, len(plan.positions), plan.attention)
        except InputError as refusal:
            results.append(infeasible(spec, refusal))
            continue
        (sent_bytes,) = job.largest([plan.sent_bytes / (job.arguments.iterations + 1)])
        results.append(
            {"algorithm": plan.algorithm, "feasible": True, **times}
            | {"sent_bytes_per_rank": int(sent_bytes)}
        )
    columns = {
        "attention": lambda x: f"{1e3 * x['attention_s']:.2f} ms",
        "forward": lambda x: f"{1e3 * x['forward_s']:.2f} ms",
        "backward": lambda x: f"{1e3 * x['backward_s']:.2f} ms",
        "sent by a rank": lambda x: f"{x['sent_bytes_per_rank'] / 1e6:.2f} MB",
        "algorithm": lambda x: x["algorithm"],
    }
    job.print_results(results, columns)
    if job.arguments.out:
        workload = {name: value for name, value in job.workload.items() if value is not None}
        shared = {"op": "attention", **workload, "gpus_per_node": job.ranks_by_node[0]}
        kept = ("algorithm", "forward_s", "backward_s", "sent_bytes_per_rank")
        job.write_record(
            [
                shared | {name: x[name] for name in kept} | {"time_s": x["attention_s"]}
                for x in results
                if x["feasible"]
            ]
        )
