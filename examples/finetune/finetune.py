"""Fine-tunes a pretrained model on a text file, with FSDP and each sequence shared between ranks.

    torchrun --nproc-per-node 4 examples/finetune/finetune.py README.md --seq 256

It uses a GPU for each rank where there are GPUs, and the CPU otherwise.
"""

import argparse
import os
from pathlib import Path

import attn2d.transformers
import torch
import torch.distributed as dist
from torch.distributed.checkpoint.state_dict import StateDictOptions, get_model_state_dict
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import MixedPrecisionPolicy, fully_shard
from transformers import AutoConfig, AutoModelForCausalLM, AutoTokenizer


def parse_arguments(argv: list[str] | None = None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add = parser.add_argument
    add("text", type=Path, help="a UTF-8 file")
    add("--model", default="distilbert/distilgpt2", help="a name on the hub, or a folder")
    add("--seq", type=int, default=1024, help="tokens in a sequence")
    add("--ranks", type=int, help="ranks that share one sequence (default: all)")
    add("--algorithm", default="auto")
    add("--steps", type=int, default=20)
    add("--learning-rate", type=float, default=5e-5)
    add("--out", type=Path, help="folder for the trained model")
    return parser.parse_args(argv)


def train(arguments: argparse.Namespace, device: torch.device) -> list[float]:
    job = dist.get_world_size()
    ranks = arguments.ranks or job
    if ranks < 1 or job % ranks:
        raise SystemExit(f"--ranks must divide the job's {job} ranks")
    replicas = job // ranks
    mesh = init_device_mesh(device.type, (replicas, ranks), mesh_dim_names=("data", "context"))

    config = AutoConfig.from_pretrained(arguments.model)
    # attn2d has no attention dropout. With the rest off too, any number of ranks gives one loss.
    config.update({name: 0.0 for name in config.to_dict() if name.endswith(("dropout", "pdrop"))})
    if arguments.seq > getattr(config, "max_position_embeddings", arguments.seq):
        raise SystemExit(f"this model takes --seq {config.max_position_embeddings} at most")
    tokenizer = AutoTokenizer.from_pretrained(arguments.model)
    tokens = tokenizer(arguments.text.read_text(encoding="utf-8"), verbose=False).input_ids
    if not 2 <= arguments.seq <= len(tokens):
        raise SystemExit(f"--seq must be from 2 to the {len(tokens)} tokens of {arguments.text}")
    sequences = torch.tensor(tokens).unfold(0, arguments.seq, arguments.seq)

    model = AutoModelForCausalLM.from_pretrained(
        arguments.model, config=config, dtype=torch.float32
    ).train()
    # Weights are sharded over the whole job, so gradients are averaged over both of its axes.
    dtype = torch.bfloat16 if device.type == "cuda" else torch.float32
    policy = MixedPrecisionPolicy(param_dtype=dtype, reduce_dtype=torch.float32)
    weights = init_device_mesh(device.type, (job,))
    blocks = [m for m in model.modules() if type(m).__name__ in (model._no_split_modules or ())]
    for module in (*blocks, model):
        fully_shard(module, mesh=weights, mp_policy=policy)
    cp = attn2d.transformers.parallelize(
        model, group=mesh.get_group("context"), algorithm=arguments.algorithm, dtype=dtype
    )
    optimizer = torch.optim.AdamW(model.parameters(), lr=arguments.learning_rate)

    losses = []
    for step in range(arguments.steps):
        # The ranks of one context group take the same sequence.
        index = (step * replicas + mesh.get_local_rank("data")) % len(sequences)
        ids = sequences[index, None].to(device)
        loss = model(**cp.shard({"input_ids": ids, "labels": ids})).loss
        loss.backward()
        optimizer.step()
        optimizer.zero_grad()
        total = loss.detach()
        dist.all_reduce(total)
        losses.append(total.item() / job)
        if dist.get_rank() == 0:
            print(f"step {step + 1}: loss {losses[-1]:.6f} ({cp.algorithm})", flush=True)

    if arguments.out:
        whole = StateDictOptions(full_state_dict=True, cpu_offload=True)
        state = get_model_state_dict(model, options=whole)
        if dist.get_rank() == 0:
            model.save_pretrained(arguments.out, state_dict=state)
            tokenizer.save_pretrained(arguments.out)
    return losses


def main() -> None:
    arguments = parse_arguments()
    device = torch.device("cpu")
    if torch.cuda.is_available():
        device = torch.device("cuda", int(os.environ["LOCAL_RANK"]))
        torch.cuda.set_device(device)
    dist.init_process_group("nccl" if device.type == "cuda" else "gloo")
    train(arguments, device)
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
