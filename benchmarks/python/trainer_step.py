"""On one rank: a trainer's step through attn2d.transformers against the plain step.

PYTHONPATH=build/python python3 benchmarks/python/trainer_step.py
"""

import argparse
import random
import statistics
import tempfile
import time

import attn2d.transformers
import torch
from transformers import LlamaConfig, LlamaForCausalLM, Trainer, TrainingArguments


def batches(seq: int, vocabulary: int) -> dict[str, dict[str, torch.Tensor]]:
    """Lengths differ from call to call, so each step needs a new plan."""
    ids = torch.randint(vocabulary, (2, seq // 2))
    lengths = torch.tensor([[seq // 2], [random.randrange(1, seq // 2)]])
    real = (torch.arange(seq // 2) < lengths).long()
    row = ids.view(1, -1)
    documents = row[0].tensor_split(sorted(random.sample(range(1, seq), 3)))
    positions = torch.cat([torch.arange(len(x)) for x in documents])[None]
    return {
        "one sequence": {"input_ids": row, "labels": row},
        "padded": {"input_ids": ids, "labels": ids.where(real > 0, -100), "attention_mask": real},
        "packed": {"input_ids": row, "labels": row, "position_ids": positions},
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for flag, default in (("seq", 1024), ("layers", 4), ("hidden", 512), ("rounds", 15)):
        parser.add_argument(f"--{flag}", type=int, default=default)
    flags = parser.parse_args()
    on_gpu = torch.cuda.is_available()
    # On a CPU, other programs disturb processor time least.
    clock = time.perf_counter if on_gpu else time.process_time
    shape = {"hidden_size": flags.hidden, "intermediate_size": 3 * flags.hidden, "vocab_size": 4096}
    shape |= {"num_attention_heads": flags.hidden // 64, "num_hidden_layers": flags.layers}

    def new_trainer() -> Trainer:
        model = LlamaForCausalLM(LlamaConfig.from_dict(shape | {"num_key_value_heads": 2}))
        arguments = TrainingArguments(tempfile.gettempdir(), use_cpu=not on_gpu, bf16=on_gpu)
        trainer = Trainer(model.to(torch.bfloat16) if on_gpu else model, arguments)
        trainer.current_gradient_accumulation_steps = 1
        return trainer

    def seconds(trainer: Trainer, batch: dict[str, torch.Tensor]) -> float:
        assert trainer.model is not None
        start = clock()
        trainer.training_step(trainer.model, dict(batch)).item()
        return clock() - start

    ours, plain = new_trainer(), new_trainer()
    attn2d.transformers.parallelize(ours)
    print(f"{flags.seq} tokens, {flags.layers} layers of {flags.hidden}, on {ours.args.device}")
    random.seed(0)
    rounds = [batches(flags.seq, shape["vocab_size"]) for _ in range(flags.rounds + 1)]
    for name in rounds[0]:
        # In turns, so that both meet the same noise. The first round warms up.
        pairs = [(seconds(ours, x[name]), seconds(plain, x[name])) for x in rounds][1:]
        ratio = statistics.median(a / b for a, b in pairs)
        plain_ms = 1e3 * statistics.median(b for _, b in pairs)
        print(f"{name}: {ratio:.3f} times the plain step's {plain_ms:.1f} ms")


if __name__ == "__main__":
    main()
