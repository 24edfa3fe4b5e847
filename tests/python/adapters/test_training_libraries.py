"""attn2d.transformers beside accelerate, PEFT, and the trainers of transformers and TRL."""

import copy
from itertools import product

import pytest

torch = pytest.importorskip("torch")
transformers = pytest.importorskip("transformers")
accelerate = pytest.importorskip("accelerate")
peft = pytest.importorskip("peft")
trl = pytest.importorskip("trl")

from attn2d import InputError  # noqa: E402
from attn2d.transformers import parallelize  # noqa: E402
from small_models import assert_same_results, batch_of, mean, shard_weights, small  # noqa: E402
from tokenizers import Tokenizer, models  # noqa: E402

ADAPTED = {"task_type": "CAUSAL_LM", "target_modules": ["q_proj", "v_proj"]}


def pauses_under_mixed_precision(group):
    model, batch = small("llama"), batch_of("plain")
    cp = parallelize(model, group)
    model = accelerate.Accelerator(mixed_precision="bf16", cpu=True).prepare(model)
    accelerate.state.AcceleratorState._reset_state(reset_partial_state=True)
    types = []
    model.lm_head.register_forward_hook(lambda _, __, logits: types.append(logits.dtype))
    with cp.paused():
        expected = model(**batch).loss
    torch.testing.assert_close(
        mean(model(**cp.shard(batch)).loss, group), expected, rtol=0.01, atol=0
    )
    assert types == [torch.bfloat16] * 2


def test_a_pause_keeps_accelerates_mixed_precision(pool):
    pool.run(2, pauses_under_mixed_precision)


def trains_lora(group, order, adapter):
    def adapted(model):
        torch.manual_seed(1)
        return peft.get_peft_model(model, adapter)

    whole, model = adapted(small("llama")), small("llama")
    for step in order.split():
        if step == "lora":
            model = adapted(model)
        elif step == "fsdp":
            shard_weights(group, model)
        else:
            cp = parallelize(model, group)
    assert_same_results(group, cp, model, whole, ("plain", "packed"))


@pytest.mark.parametrize(
    "order", ["lora fsdp parallelize", "lora parallelize fsdp", "parallelize lora fsdp"]
)
def test_lora_and_fsdp_in_any_order(pool, order):
    pool.run(2, trains_lora, order, peft.LoraConfig(**ADAPTED))


def test_an_adapter_may_add_a_penalty_on_its_weights_to_the_loss(pool):
    pool.run(2, trains_lora, "lora parallelize", peft.AdaLoraConfig(total_step=9, **ADAPTED))


def is_called_past_its_hooks(group):
    model = peft.get_peft_model(small("llama"), peft.LoraConfig(**ADAPTED))
    whole = copy.deepcopy(model)
    model.base_model.forward = model.get_base_model().forward  # as in PEFT 0.20
    assert_same_results(group, parallelize(model, group), model, whole)


def test_a_wrapper_may_call_the_models_forward_itself(pool):
    pool.run(2, is_called_past_its_hooks)


def adapts(group, adapter, words, adapter_first):
    model = small("llama")
    cp = None if adapter_first else parallelize(model, group)
    model = peft.get_peft_model(model, adapter)
    with pytest.raises(InputError, match=words):
        model(**(cp or parallelize(model, group)).shard(batch_of("plain")))


@pytest.mark.parametrize("adapter_first", [False, True])
@pytest.mark.parametrize(
    ("adapter", "words"),
    [
        (peft.LoraConfig(alora_invocation_tokens=[5, 6], **ADAPTED), "activated LoRA"),
        (peft.PromptTuningConfig(task_type="CAUSAL_LM", num_virtual_tokens=3), "prompt learning"),
        (peft.LilyConfig(**ADAPTED), "q_proj .* mixes tokens"),  # its router takes their mean
    ],
)
def test_adapters_that_look_across_tokens_are_refused(pool, adapter, words, adapter_first):
    pool.run(2, adapts, adapter, words, adapter_first)


def trainer_of(base, model, folder, **others):
    from datasets import Dataset  # as the trainers, only in the ranks: it starts a thread

    ids = batch_of("plain")["input_ids"].tolist()
    rows = Dataset.from_dict({"input_ids": ids, "labels": ids})
    options = {"max_steps": 1, "use_cpu": True, "bf16": False, "save_strategy": "no"}
    options |= {"disable_tqdm": True, "report_to": []}
    if issubclass(base, trl.SFTTrainer):
        arguments = trl.SFTConfig(folder, dataset_kwargs={"skip_prepare_dataset": True}, **options)
        words = Tokenizer(models.WordLevel({"pad": 0, "end": 2}, unk_token="pad"))
        others["processing_class"] = transformers.PreTrainedTokenizerFast(
            tokenizer_object=words, pad_token="pad", eos_token="end"
        )
    else:
        arguments = transformers.TrainingArguments(folder, **options)
    return base(model, arguments, train_dataset=rows, eval_dataset=rows, **others)


def trains_on_shards(group, name, place, folder):
    model = small("llama")
    cp = parallelize(model, group)

    class Sharding(trl.SFTTrainer if name == "SFTTrainer" else transformers.Trainer):
        def compute_loss(self, model, inputs, *args, **kwargs):
            if place == "own-loss":  # with the trainer's count, which is of all ranks' batches
                count = kwargs["num_items_in_batch"]
                return model(**cp.shard(inputs), num_items_in_batch=count).loss
            inputs = cp.shard(inputs) if place == "compute_loss" else inputs
            return super().compute_loss(model, inputs, *args, **kwargs)

    def collate(rows):
        batch = transformers.default_data_collator(rows)
        return cp.shard(batch) if place == "collator" else batch

    trainer = trainer_of(Sharding, model, folder, data_collator=collate)
    for run in (trainer.train, trainer.evaluate):
        with pytest.raises(InputError, match=r"Sharding cannot take cp\.shard's .* scale the loss"):
            run()


@pytest.mark.parametrize(
    ("name", "place"),
    [*product(["Trainer", "SFTTrainer"], ["collator", "compute_loss"]), ("Trainer", "own-loss")],
)
def test_a_trainer_that_would_scale_a_shards_loss_is_refused(pool, name, place, tmp_path):
    pool.run(2, trains_on_shards, name, place, tmp_path)


def evaluates(group, folder):
    model = small("llama")
    whole = copy.deepcopy(model)
    cp = parallelize(model, group)

    class OwnLoss(transformers.Trainer):
        def compute_loss(self, model, inputs, return_outputs=False, num_items_in_batch=None):
            shard = cp.shard(inputs)
            logits = cp.unshard(model(**shard).logits, shard)
            loss = model.loss_function(logits, inputs["labels"], logits.shape[2])
            return (loss, {"logits": logits}) if return_outputs else loss

    def metrics(results):
        return {"mean": results.predictions.mean()}

    expected = trainer_of(transformers.Trainer, whole, folder, compute_metrics=metrics).evaluate()
    found = trainer_of(OwnLoss, model, folder).evaluate()
    assert found["eval_loss"] == pytest.approx(expected["eval_loss"])
    with pytest.raises(InputError, match="compute_metrics"):
        trainer_of(OwnLoss, model, folder, compute_metrics=metrics).evaluate()
    with cp.paused():
        found = trainer_of(transformers.Trainer, model, folder, compute_metrics=metrics).evaluate()
    assert found["eval_mean"] == expected["eval_mean"]


def test_compute_metrics_gets_whole_sequences_or_is_refused(pool, tmp_path):
    pool.run(2, evaluates, tmp_path)
