"""Small runs of the trainers of transformers and TRL, in a job that is set up as by torchrun."""

import os
from contextlib import contextmanager

import attn2d.transformers
import datasets
import peft
import pytest
import torch
import transformers
import trl
from accelerate.state import AcceleratorState, DistributedType, PartialState
from small_models import SMALL, small
from tokenizers import Tokenizer, models, pre_tokenizers
from torch.distributed.tensor import DTensor

TRAINERS = {
    "Trainer": (transformers.Trainer, transformers.TrainingArguments),
    "SFT": (trl.SFTTrainer, trl.SFTConfig),
    "DPO": (trl.DPOTrainer, trl.DPOConfig),
    "Reward": (trl.RewardTrainer, trl.RewardConfig),
}
ARGUMENTS = {
    **{"use_cpu": True, "bf16": False, "disable_tqdm": True, "report_to": [], "max_steps": 3},
    **{"per_device_train_batch_size": 2, "per_device_eval_batch_size": 2, "logging_steps": 1},
    # Unlike Adam, it shows a gradient's scale, and does not blow up the rounding of a small one.
    **{"optim": "sgd", "learning_rate": 0.05, "max_grad_norm": 0.0, "save_strategy": "no"},
    **{"include_num_input_tokens_seen": "non_padding", "gradient_checkpointing": False},
}
FSDP = {"fsdp": True, "fsdp_config": {"version": 2, "cpu_ram_efficient_loading": False}}
EXPERTS = {"num_local_experts": 4, "num_experts_per_tok": 2, "router_aux_loss_coef": 1.0}
HYBRID = {"layer_types": ["linear_attention", "full_attention"], "linear_num_key_heads": 2}
HYBRID |= {"linear_num_value_heads": 4, "linear_key_head_dim": 8, "linear_value_head_dim": 8}
TIMINGS = ("runtime", "per_second", "preparation_time")
datasets.disable_progress_bars()
# In a job on CPUs, transformers 5.17 loads the optimizer to a place that PyTorch does not know.
torch.serialization.register_package(99, lambda _: None, lambda x, to: x if to == "cpu:0" else None)
for family in ("llama", "mixtral", "qwen3_5_text"):  # before the ranks are forked
    transformers.MODEL_FOR_CAUSAL_LM_MAPPING[transformers.CONFIG_MAPPING[family]]


def tokenizer():
    words = {"pad": 0, "start": 1, "end": 2} | {f"w{n}": n for n in range(3, SMALL["vocab_size"])}
    core = Tokenizer(models.WordLevel(words, unk_token="pad"))
    core.pre_tokenizer = pre_tokenizers.WhitespaceSplit()
    return transformers.PreTrainedTokenizerFast(
        tokenizer_object=core, pad_token="pad", bos_token="start", eos_token="end"
    )


def rows_for(name, count, seed):
    generator = torch.Generator().manual_seed(seed)

    def ids():
        length = int(torch.randint(4, 22, (), generator=generator))
        return torch.randint(3, SMALL["vocab_size"], (length,), generator=generator).tolist()

    def row():
        if name in ("Trainer", "SFT"):
            return {"input_ids": ids()}
        parts = ("prompt", "chosen", "rejected")
        return {part: "".join(f"w{n} " for n in ids()) for part in parts}

    return datasets.Dataset.from_list([row() for _ in range(count)])


def model_for(name, experts=False, hybrid=False):
    if hybrid:
        return small("qwen3_5_text", **HYBRID)
    if name == "Reward":
        torch.manual_seed(0)
        config = transformers.LlamaConfig(**SMALL, num_labels=1)
        return transformers.LlamaForSequenceClassification(config)
    return small("mixtral", **EXPERTS, output_router_logits=True) if experts else small("llama")


def with_lora(model):
    torch.manual_seed(1)
    adapter = peft.LoraConfig(task_type="CAUSAL_LM", target_modules=["q_proj", "v_proj"])
    return peft.get_peft_model(model, adapter)


@contextmanager
def launched(group):
    place = {"RANK": group.rank(), "WORLD_SIZE": group.size(), "MASTER_ADDR": "127.0.0.1"}
    place |= {"LOCAL_RANK": group.rank(), "LOCAL_WORLD_SIZE": group.size(), "OMP_NUM_THREADS": 1}
    before = dict(os.environ)
    os.environ.update({name: str(value) for name, value in place.items()})
    try:
        yield
    finally:
        AcceleratorState._reset_state(reset_partial_state=True)
        os.environ.clear()
        os.environ.update(before)


def trainer_of(
    name, folder, *, base=None, experts=False, hybrid=False, lora=None, keywords=None, **changes
):
    """`keywords` go to the trainer, and `changes` to its arguments."""
    usual, configuration = TRAINERS[name]
    unpadded = {} if name == "Trainer" else {"pad_to_multiple_of": None}
    arguments = configuration(str(folder), **ARGUMENTS | unpadded | changes)
    if changes.get("fsdp"):  # accelerate offers it only where it has found GPUs
        PartialState._shared_state["distributed_type"] = DistributedType.MULTI_GPU
    model = model_for(name, experts, hybrid)
    # Neither count is a multiple of a step's, so the last batches are filled up.
    given = {"train_dataset": rows_for(name, 13, 0), "eval_dataset": rows_for(name, 5, 1)}
    given |= {"processing_class": tokenizer(), "args": arguments}
    if name == "Trainer":
        given["data_collator"] = transformers.DataCollatorForLanguageModeling(tokenizer(), False)
    if name == "DPO" and not lora:
        given["ref_model"] = model_for(name, experts, hybrid)
    given["model"] = with_lora(model) if lora == "before" else model
    return (base or usual)(**given | (keywords or {}))


def results_of(trainer, resume=None):
    trainer.train(resume_from_checkpoint=resume)
    trainer.evaluate()
    logs = [
        {name: value for name, value in log.items() if not name.endswith(TIMINGS)}
        for log in trainer.state.log_history
    ]
    weights = [x.full_tensor() if isinstance(x, DTensor) else x for x in trainer.model.parameters()]
    return logs, torch.cat([x.detach().flatten() for x in weights])


def run(group, name, folder, split, options, resume=None):
    """`split` is parallelize's `ranks`, or all its keywords; None leaves the trainer unchanged."""
    with launched(group):
        trainer = trainer_of(name, folder, **options)
        keywords = split if isinstance(split, dict) else {"ranks": split}
        cp = attn2d.transformers.parallelize(trainer, **keywords) if split else None
        if options.get("lora") == "after":
            trainer.model = trainer.model_wrapped = with_lora(trainer.model)
        results = results_of(trainer, resume)
        assert cp is None or cp.algorithm
        sharded = any(isinstance(x, DTensor) for x in trainer.model.parameters())
        assert sharded == bool(options.get("fsdp"))
        return results


def assert_same_runs(found, expected):
    (logs, weights), (expected_logs, expected_weights) = found, expected
    for log, expected_log in zip(logs, expected_logs, strict=True):
        assert log == pytest.approx(expected_log, rel=1e-4, abs=1e-5)
    torch.testing.assert_close(weights, expected_weights, atol=1e-5, rtol=1e-4)
