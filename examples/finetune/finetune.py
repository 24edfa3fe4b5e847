"""Fine-tunes a model with LoRA on the paragraphs of a text file, packed into long sequences.

    torchrun --nproc-per-node 4 examples/finetune/finetune.py README.md --seq 256

It uses a GPU for each rank where there are GPUs, and the CPU otherwise.
"""

import argparse
from pathlib import Path

import attn2d.transformers
import torch
from datasets import Dataset
from peft import LoraConfig
from trl import SFTConfig, SFTTrainer

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("text", type=Path, help="a UTF-8 file")
parser.add_argument("--model", default="HuggingFaceTB/SmolLM2-135M-Instruct")
parser.add_argument("--seq", type=int, default=1024, help="tokens in a sequence")
parser.add_argument("--ranks", type=int, help="ranks that share one sequence (default: all)")
parser.add_argument("--algorithm", default="auto")
parser.add_argument("--steps", type=int, default=20)
parser.add_argument("--learning-rate", type=float, default=5e-4)
parser.add_argument("--out", default="finetuned", help="folder for the adapter")
flags = parser.parse_args()

paragraphs = [x for x in flags.text.read_text(encoding="utf-8").split("\n\n") if x.strip()]
on_gpus = torch.cuda.is_available()
arguments = SFTConfig(
    flags.out,
    packing=True,
    packing_strategy="bfd_split",  # the default would cut a long paragraph short
    max_length=flags.seq,
    per_device_train_batch_size=1,
    max_steps=flags.steps,
    learning_rate=flags.learning_rate,
    logging_steps=1,
    bf16=on_gpus,
    use_cpu=not on_gpus,
)
trainer = SFTTrainer(
    flags.model,
    arguments,
    train_dataset=Dataset.from_dict({"text": paragraphs}),
    peft_config=LoraConfig(task_type="CAUSAL_LM"),
)
attn2d.transformers.parallelize(trainer, ranks=flags.ranks, algorithm=flags.algorithm)
trainer.train()
trainer.save_model()
