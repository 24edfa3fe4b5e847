"""`parallelize(trainer)`.

The trainer is not told of shards. In a step its models take whole batches and give whole results,
the same on all ranks of a group (whole.py), and it counts each group as one process (replicas.py).
So its own code scales the loss, counts tokens and gathers metrics, and does so rightly.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
from torch import nn
from transformers import Trainer

from attn2d import InputError
from attn2d.transformers.parallel import ParallelModel, model_in
from attn2d.transformers.trainer.replicas import Replicas, replaced
from attn2d.transformers.trainer.whole import WholeCalls, smoothing_on_shards

# TRL's others generate, or deal out their data by process, in ways that a group would repeat.
TRL_TRAINERS = ("SFTTrainer", "DPOTrainer", "RewardTrainer")
Step = Callable[..., object]


def _refuse(trainer: Any) -> None:  # noqa: ANN401
    name, bases = type(trainer).__name__, type(trainer).__mro__
    if Trainer not in bases:
        raise InputError(f"{name} is no model or Trainer of transformers")
    of_trl = [base.__name__ for base in bases if base.__module__.startswith("trl.")]
    if of_trl and of_trl[0] not in TRL_TRAINERS:
        raise InputError(
            f"attn2d cannot split {of_trl[0]}; of TRL's trainers it takes "
            f"{', '.join(TRL_TRAINERS)}. In a loop of your own, cp.log_probs serves GRPO's loss"
        )
    sizes = (trainer.get_tp_size(), trainer.get_cp_size(), trainer.get_sp_size())
    for holds, reason in (
        (max(sizes) > 1, "has tensor, context or sequence parallelism of its own; turn that off"),
        (trainer.is_deepspeed_enabled, "uses DeepSpeed, which attn2d does not take; use FSDP2"),
        (trainer.args.n_gpu > 1, "drives several GPUs from one process; start it with torchrun"),
    ):
        if holds:
            raise InputError(f"this {name} {reason}")


class ParallelTrainer:
    """Makes groups of ranks share a trainer's batches. Make it with `parallelize`."""

    def __init__(self, trainer: Any, ranks: int | None, pool: int, options: dict[str, Any]) -> None:  # noqa: ANN401
        _refuse(trainer)
        self._trainer = trainer
        self._replicas = Replicas(trainer, ranks, pool)
        if trainer.args.bf16 or trainer.args.fp16:
            options.setdefault("dtype", torch.bfloat16 if trainer.args.bf16 else torch.float16)
        self._options = options
        self._models: dict[str, tuple[nn.Module, ParallelModel, ExitStack]] = {}  # by attribute
        with ExitStack() as changes:
            changes.callback(self._undo_models)
            self._parallel_models()
            changes.enter_context(self._replicas.installed())
            steps = {
                "training_step": partial(self._train, trainer.training_step),
                "prediction_step": partial(self._predict, trainer.prediction_step),
            }
            changes.enter_context(replaced(trainer, **steps))
            self._changes = changes.pop_all()

    @property
    def algorithm(self) -> str | None:
        """The latest batch's, with its options filled in."""
        return self._models["model"][1].algorithm

    def undo(self) -> None:
        """Leaves the trainer and its models as they were, but for what they have learnt."""
        self._changes.close()

    def _undo_models(self) -> None:
        for *_, undo in self._models.values():
            undo.close()

    def _parallel_models(self) -> dict[nn.Module, ParallelModel]:
        """The trainer's models as they are now: `model_init`, PEFT and FSDP may replace them."""
        found = {}
        for name in ("model", "ref_model"):
            given = getattr(self._trainer, name, None)
            if given is None or given in found:
                continue
            model = model_in(given)
            if name in self._models and self._models[name][0] is not model:
                self._models.pop(name)[2].close()
            if name not in self._models:
                cp, undo = ParallelModel(given, self._replicas.group, self._options), ExitStack()
                undo.callback(cp.undo)
                undo.enter_context(cp.paused())  # between steps, callbacks get the plain model
                self._models[name] = (model, cp, undo)
            found[given] = self._models[name][1]
        return found

    @contextmanager
    def _sharing(self, wrapped: nn.Module, loss_only: bool) -> Iterator[None]:
        """`wrapped` is the trainer's model inside DDP and torch.compile."""
        trainer = self._trainer
        with ExitStack() as step:
            for given, cp in self._parallel_models().items():
                step.enter_context(cp.paused())  # its end restores the model's own attention
                calls = WholeCalls(cp, given, self._replicas.pooled_ranks, loss_only)
                step.enter_context(calls.on(wrapped if given is trainer.model else given))
            if trainer.label_smoother is not None:
                smoother = smoothing_on_shards(trainer.label_smoother)
                step.enter_context(replaced(trainer, label_smoother=smoother))
            step.enter_context(self._replicas.as_processes())
            yield

    def _train(self, step: Step, model: nn.Module, *args: object, **kwargs: object) -> object:
        with self._sharing(model, loss_only=False):
            return step(model, *args, **kwargs)

    def _predict(
        self,
        step: Step,
        model: nn.Module,
        inputs: object,
        prediction_loss_only: bool,
        *args: object,
        **kwargs: object,
    ) -> object:
        with self._sharing(model, prediction_loss_only):
            return step(model, inputs, prediction_loss_only, *args, **kwargs)
