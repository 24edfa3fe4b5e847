"""parallelize(trainer) on 2 x 2 ranks against the unchanged trainer on 2 processes."""

import contextlib
import shlex

import pytest

torch = pytest.importorskip("torch")
transformers = pytest.importorskip("transformers")
trl = pytest.importorskip("trl")
pytest.importorskip("peft")

import attn2d  # noqa: E402
from attn2d import InputError  # noqa: E402
from attn2d.transformers import parallelize  # noqa: E402
from attn2d.transformers.configuration import IS_OLD  # noqa: E402
from torch.nn.functional import cross_entropy  # noqa: E402
from trainer_runs import (  # noqa: E402
    FSDP,
    assert_same_runs,
    launched,
    model_for,
    results_of,
    rows_for,
    run,
    trainer_of,
)


def focal_loss(outputs, labels, num_items_in_batch=None):
    losses = cross_entropy(outputs.logits[:, :-1].mT, labels[:, 1:], reduction="none")
    return (losses * (1 - (-losses).exp())).sum() / (num_items_in_batch or len(labels))


def metrics(results):
    real = results.label_ids != -100
    return {"rows": len(real), "logit": results.predictions[real].mean()}


def three_logits(logits, _labels):
    return logits[..., :3]


def new_model():
    return model_for("Trainer", False)


class OwnLoss(transformers.Trainer):
    """Uses the backbone, hidden states, generation and the accelerator, as subclasses do."""

    def compute_loss(self, model, inputs, return_outputs=False, num_items_in_batch=None):
        outputs = model(**inputs, output_hidden_states=True)
        real = inputs["attention_mask"]
        loss = outputs["loss"] + (outputs.hidden_states[1].square().mean(2) * real).mean()
        for use_cache in (True, False):
            prompt = inputs["input_ids"][:1, :4]
            text = self.model.generate(prompt, max_new_tokens=2, use_cache=use_cache)
            loss = loss + text.float().mean() / 100
        with torch.no_grad():
            states = self.model.model(inputs["input_ids"], use_cache=False)[0]
        tokens = self.accelerator.reduce(real.sum(), "sum") / self.args.world_size
        names = self.accelerator.gather_for_metrics([f"p{self.accelerator.process_index}"])
        loss = loss * (tokens / 30) * len(set(names)) / len(names) + states.mean()
        return (loss, {"logits": outputs.logits}) if return_outputs else loss


class Stream(torch.utils.data.IterableDataset):
    def __iter__(self):
        for row in rows_for("Trainer", 40, 0):
            yield {"input_ids": (row["input_ids"] * 3)[:12]}


ACCUMULATED = {"gradient_accumulation_steps": 2}
MEASURED = {"compute_metrics": metrics, "preprocess_logits_for_metrics": three_logits}
PACKED = {"packing": True, "max_length": 40}


def checkpointed(**keywords):
    return {"gradient_checkpointing": True, "gradient_checkpointing_kwargs": keywords}


def by_fsdp(**changes):
    return FSDP | {"fsdp_config": FSDP["fsdp_config"] | changes}


RUNS = {
    "Trainer accumulates and measures": ACCUMULATED | {"keywords": MEASURED},
    "Trainer takes each replica's mean": {"average_tokens_across_devices": False, **ACCUMULATED},
    "Trainer smooths labels": {"label_smoothing_factor": 0.2, **checkpointed(use_reentrant=True)},
    "Trainer has a loss function": {"keywords": {"compute_loss_func": focal_loss}, **ACCUMULATED},
    "Trainer is subclassed": {"base": OwnLoss, **checkpointed(use_reentrant=False)},
    "Trainer gets LoRA afterwards": {"lora": "after"},
    "Trainer makes its model": {"keywords": {"model": None, "model_init": new_model}},
    "Trainer balances experts": {"experts": True, **ACCUMULATED},
    "Trainer reads a stream": {"keywords": {"train_dataset": Stream()}},
    "Trainer rebalances batches": {"train_sampling_strategy": "batch_rebalance", **ACCUMULATED},
    "Trainer under FSDP2": by_fsdp(activation_checkpointing=True) | ACCUMULATED,
    "SFT packs": PACKED | ACCUMULATED | checkpointed(offload=True),
    "SFT is free of padding": {"padding_free": True, "max_length": None, "lora": "before"},
    "SFT smooths labels": {"label_smoothing_factor": 0.2, "keywords": MEASURED},
    "SFT has a loss function": {"keywords": {"compute_loss_func": focal_loss}},
    "SFT balances experts": {"experts": True, "loss_type": "dft", **ACCUMULATED},
    "SFT under FSDP2": FSDP | PACKED | checkpointed() | {"lora": "before"},
    "DPO has a reference": {"loss_type": ["sigmoid", "sft"], "use_weighting": True, **ACCUMULATED},
    "DPO smooths labels": {"loss_type": "robust", "label_smoothing": 0.1, "experts": True},
    "DPO adapts": {"lora": "before", **checkpointed(use_reentrant=False)},
    "DPO under FSDP2": FSDP | ACCUMULATED,
    "Reward accumulates": ACCUMULATED,
}


@pytest.mark.parametrize("title", RUNS)
def test_logs_evaluation_and_weights_are_the_unchanged_trainers(jobs, title, tmp_path):
    name, options = title.split()[0], RUNS[title]
    if IS_OLD and "rebalances" in title:
        pytest.skip("the unchanged trainer fails with this sampler in transformers 5.17")
    expected = jobs(2, run, name, tmp_path, None, options)[0]
    assert len({log["loss"] for log in expected[0] if "loss" in log}) == 3
    assert_same_runs(jobs(4, run, name, tmp_path, 2, options)[0], expected)


POOLED = {
    "Trainer takes each replica's mean": RUNS["Trainer takes each replica's mean"],
    "Trainer balances experts": RUNS["Trainer balances experts"],
    "Trainer smooths labels": RUNS["Trainer smooths labels"] | {"keywords": MEASURED},
    "Trainer has recurrent layers": {"hybrid": True, **ACCUMULATED},
    "SFT under FSDP2": RUNS["SFT under FSDP2"],
    "DPO smooths labels": RUNS["DPO smooths labels"],
}


@pytest.mark.parametrize("title", POOLED)
def test_pooled_training_is_the_unchanged_trainers_on_the_same_processes(jobs, title, tmp_path):
    name, options = title.split()[0], POOLED[title]
    if IS_OLD and "hybrid" in options:
        pytest.skip("recurrent layers need transformers 5.27")
    expected = jobs(2, run, name, tmp_path, None, options)[0]
    split = {"pool": True, "keep_attention": True}
    assert_same_runs(jobs(2, run, name, tmp_path, split, options)[0], expected)


def test_replicas_of_two_ranks_pool_and_so_do_pairs_of_four(jobs, tmp_path):
    options = RUNS["SFT balances experts"]
    for processes, split in ((2, {"ranks": 2, "pool": True}), (4, {"pool": 2})):
        expected = jobs(processes, run, "SFT", tmp_path, None, options)[0]
        assert_same_runs(jobs(4, run, "SFT", tmp_path, split, options)[0], expected)


def test_one_group_trains_as_one_process(jobs, tmp_path):
    options = ACCUMULATED | {"keywords": MEASURED}
    expected = jobs(1, run, "SFT", tmp_path, None, options)[0]
    for size in (1, 4):
        assert_same_runs(jobs(size, run, "SFT", tmp_path, size, options)[0], expected)


@pytest.mark.parametrize(("name", "options"), [("Trainer", {}), ("SFT", FSDP), ("DPO", {})])
def test_a_resumed_run_equals_one_that_never_stopped(jobs, name, options, tmp_path):
    options = options | {"save_strategy": "steps", "save_steps": 3, "max_steps": 5}  # of 4 an epoch
    options |= {"optim": "adamw_torch", "learning_rate": 1e-3, "neftune_noise_alpha": 5.0}
    logs, weights = jobs(4, run, name, tmp_path, 2, options)[0]
    checkpoint = str(tmp_path / "checkpoint-3")
    resumed_logs, resumed = jobs(4, run, name, tmp_path / "again", 2, options, checkpoint)[0]
    assert torch.equal(resumed, weights)
    for key in ("loss", "eval_loss", "num_input_tokens_seen"):
        assert [x.get(key) for x in resumed_logs] == pytest.approx([x.get(key) for x in logs])


class Writes(transformers.TrainerCallback):
    def on_step_end(self, args, state, control, model, **_):
        if state.is_world_process_zero:  # so it would wait for ever on a sharded model
            model.generate(torch.tensor([[5, 6]]), max_new_tokens=2)
            model(torch.tensor([[5, 6]]))


def undoes(group, folder, ranks):
    with launched(group):
        trainer = trainer_of("SFT", folder, keywords={"callbacks": [Writes()]})
        before = [set(vars(x)) for x in (trainer, trainer.accelerator)]
        if ranks:
            cp = parallelize(trainer, ranks=ranks)
            with pytest.raises(InputError, match="already"):
                parallelize(trainer, ranks=ranks)
            if ranks > 1:
                cp.undo()
                assert [set(vars(x)) for x in (trainer, trainer.accelerator)] == before
        return results_of(trainer)


def test_callbacks_get_the_plain_model_and_all_can_be_undone(jobs, tmp_path):
    expected = jobs(2, undoes, tmp_path, None)[0]
    for ranks in (1, 2):
        assert_same_runs(jobs(2, undoes, tmp_path, ranks)[0], expected)


def counts_gathered_numbers(group, folder, options):
    from attn2d.torch import ContextParallel

    widths, unshard = [], ContextParallel.unshard
    with launched(group), pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            ContextParallel,
            "unshard",
            lambda cp, x, dim: widths.append(x[0, 0].numel()) or unshard(cp, x, dim),
        )
        trainer = trainer_of("Trainer", folder, **options)
        parallelize(trainer)
        results_of(trainer)
    return max(widths, default=0)


def by_log_probs(outputs, labels, num_items_in_batch):
    return -(outputs.log_probs * (labels[:, 1:] != -100)).sum() / num_items_in_batch


def test_logits_are_gathered_only_for_a_loss_that_reads_them(jobs, tmp_path):
    for options, width in (
        ({}, 0),
        ({"label_smoothing_factor": 0.1}, 0),
        ({"keywords": {"compute_loss_func": by_log_probs}}, 1),
        ({"keywords": {"compute_loss_func": focal_loss}}, 96),
    ):
        assert jobs(2, counts_gathered_numbers, tmp_path, options) == [width] * 2


def follows_the_plan(group, folder, launch):
    with launched(group), contextlib.chdir(folder):
        parser = trl.TrlParser(trl.SFTConfig)
        flags = (
            f"{launch['flags']} --use_cpu true --max_steps 2 --report_to none --save_strategy no"
        )
        (arguments,) = parser.parse_args_and_config(shlex.split(flags))
        trainer = trainer_of("SFT", folder, fsdp=True, keywords={"args": arguments})
        exec(launch["code"], {"attn2d": attn2d, "trainer": trainer})
        loss = trainer.train().training_loss
        assert isinstance(trainer.model, torch.distributed.fsdp.FSDPModule)
        return loss, trainer.get_total_train_batch_size(arguments)


@pytest.mark.parametrize(
    "more", [{"recompute": "full", "zero": 2}, {"recompute": "full", "offload": "activations"}]
)
def test_a_plans_arguments_and_line_train(jobs, more, tmp_path):
    model = model_for("SFT", False)
    model.config.save_pretrained(tmp_path)
    job = {"model": tmp_path / "config.json", "seq": 4096, "gpus": 4, "ranks": 2, "batch": 4}
    plan = attn2d.plan(topology="dgx-h100", framework="transformers", **job, **more)
    launch = plan.launch.to_dict()
    (tmp_path / launch["config_file"]).write_text(launch["config"])
    loss, batch = jobs(4, follows_the_plan, tmp_path, launch)[0]
    assert batch == job["batch"]
    assert loss == pytest.approx(jobs(1, run, "SFT", tmp_path, None, {})[0][0][0]["loss"], rel=0.1)


def refuses(group, folder):
    with launched(group):
        trainer = trainer_of("Trainer", folder)
        for call, words in (
            (lambda: parallelize(trainer, ranks=3), r"must divide the job's processes \(2\)"),
            (lambda: parallelize(trainer, pool=3), "must be True, or divide 2 replicas"),
            (lambda: parallelize(trainer, group), "ranks=8"),
            (lambda: parallelize(trainer.model, ranks=2), "for a trainer"),
            (lambda: parallelize(trainer.args), "no model or Trainer"),
            (lambda: parallelize(object.__new__(trl.GRPOTrainer)), "cannot split GRPOTrainer"),
        ):
            with pytest.raises(InputError, match=words):
                call()
        trainer.train_dataset = rows_for("Trainer", 13, group.rank())
        parallelize(trainer)
        with pytest.raises(InputError, match="same batch"):
            trainer.train()


def test_what_cannot_be_honoured_is_named(jobs, tmp_path):
    jobs(2, refuses, tmp_path)
