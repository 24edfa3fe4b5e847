"""Lets a sharded model take a whole batch and give whole results, as trainers expect."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import nn

from attn2d import InputError
from attn2d.transformers import routers
from attn2d.transformers.batch import IGNORED, shifted
from attn2d.transformers.hooks import Arguments, backbone_of, takes_whole_states
from attn2d.transformers.parallel import ParallelModel, model_in
from attn2d.transformers.pool import PooledShard
from attn2d.transformers.shard import SHARD_KEY, Shard, token_log_probs
from attn2d.transformers.split import current_split


class WholeOutput(dict[str, Any]):
    """Stands for a ModelOutput. A field is gathered when it is first read: logits seldom are.

    All ranks of a group run the same code on the same values, so they read the same fields.
    """

    def __init__(
        self,
        own: Any,  # noqa: ANN401
        shard: Shard,
        losses: dict[str, torch.Tensor],
        *,
        drops_last: bool,
        loss_only: bool,
    ) -> None:
        """`losses` are whole. `drops_last`: one process's results would lack a row's last token."""
        super().__init__({**losses, **own, **losses})
        vars(self).update(own=own, shard=shard, _unread=own.keys() - losses.keys())
        vars(self).update(_drops_last=drops_last, _loss_only=loss_only)
        vars(self).update(_has_grad=torch.is_grad_enabled())

    def __getitem__(self, key: str | int | slice) -> Any:  # noqa: ANN401
        if isinstance(key, slice):
            return tuple(self[name] for name in list(self)[key])
        name = list(self)[key] if isinstance(key, int) else key
        if name in self._unread:
            with torch.set_grad_enabled(self._has_grad):
                value = self.shard.gathered(name, super().__getitem__(name))
                self[name] = value[:, :-1] if self._drops_last and value.dim() else value
        return super().__getitem__(name)

    def __setitem__(self, name: str, value: object) -> None:
        self._unread.discard(name)
        super().__setitem__(name, value)

    __setattr__ = __setitem__

    def __getattr__(self, name: str) -> Any:  # noqa: ANN401
        if name == "log_probs" and name not in self and "logits" in self:
            with torch.set_grad_enabled(self._has_grad):
                return self.shard.log_probs(self.own.logits)
        return self[name] if name in self else getattr(self.own, name)

    def __iter__(self) -> Iterator[str]:
        """With an iterator of its own, a dict is copied through __getitem__."""
        return iter(self.keys())

    def get(self, name: str, default: object = None) -> Any:  # noqa: ANN401
        return self[name] if name in self else default  # noqa: SIM401

    def items(self) -> Any:  # noqa: ANN401
        """Trainer lists every field, even in an evaluation that then keeps only the loss."""
        skipped = self._unread - {"loss"} if self._loss_only else ()
        return {name: self[name] for name in self if name not in skipped}.items()

    def values(self) -> Any:  # noqa: ANN401
        return self.to_tuple()

    def to_tuple(self) -> tuple[Any, ...]:
        return tuple(self[name] for name in self)


class WholeCalls:
    """Forward hooks for one step. They lie outside all others, so DDP and FSDP see only shards."""

    def __init__(
        self, cp: ParallelModel, given: nn.Module, replica_ranks: int | None, loss_only: bool
    ) -> None:
        """`replica_ranks` is set where replicas pool their batches."""
        self._replica_ranks = replica_ranks
        self._cp = cp
        self._loss_only = loss_only
        self._given = given
        self._model = model_in(given)
        self._findings = cp.prepare(given)  # FSDP cannot run the audit inside a call
        self._call: tuple[nn.Module, Shard, dict[str, Any]] | None = None  # with the whole batch

    @contextmanager
    def on(self, outermost: nn.Module) -> Iterator[None]:
        """A loss may call any of the model's wrappers, or its backbone."""
        modules = {outermost, self._given, self._model, backbone_of(self._model)}
        with ExitStack() as hooks:
            for x in modules:
                hooks.enter_context(
                    x.register_forward_pre_hook(self._before, with_kwargs=True, prepend=True)
                )
                hooks.enter_context(x.register_forward_hook(self._after, always_call=True))
            yield

    @torch.compiler.disable  # type: ignore[untyped-decorator]
    def _before(
        self, module: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]
    ) -> Arguments | None:
        generates = any(kwargs.get(name) is not None for name in ("cache", "past_key_values"))
        if generates or SHARD_KEY in kwargs or current_split() is not None:
            return None
        if len(args) > 1:
            raise InputError("call a parallelized model with keywords, as in model(**inputs)")
        batch = dict(zip(["input_ids"], args, strict=False)) | kwargs
        inputs = self._cp.inputs_for(batch, self._findings, self._replica_ranks)
        inputs[SHARD_KEY].is_hidden = True
        if self._replica_ranks and "shift_labels" in inputs and not batch.get("fused_lm_head"):
            del inputs["shift_labels"]  # the model's loss would mix the replicas' tokens
            if not self._findings.has_plain_loss:
                raise InputError(
                    "attn2d cannot pool a trainer's batches for this model, whose loss is more "
                    "than cross-entropy; it can shard them"
                )
        if not takes_whole_states(self._model):
            self._call = (module, inputs[SHARD_KEY], batch)
            inputs["return_dict"] = True
        return (), dict(inputs)

    @torch.compiler.disable  # type: ignore[untyped-decorator]
    def _after(self, module: nn.Module, _: object, output: object) -> object:
        if self._call is None or self._call[0] is not module:
            return None
        (_, shard, batch), self._call = self._call, None
        if output is None:  # the model raised
            return None
        # TRL's fused head scores each token but the last, unless it is given shift_labels.
        drops_last = bool(batch.get("fused_lm_head")) and not shard.whole.came_shifted
        losses = self._own_losses(output, shard, batch) if isinstance(shard, PooledShard) else {}
        whole = WholeOutput(output, shard, losses, drops_last=drops_last, loss_only=self._loss_only)
        return whole.to_tuple() if batch.get("return_dict") is False else whole

    def _own_losses(
        self,
        output: Any,  # noqa: ANN401
        shard: PooledShard,
        batch: dict[str, Any],
    ) -> dict[str, torch.Tensor]:
        """Of this replica's batch alone."""
        losses = {"aux_loss": output.aux_loss} if torch.is_tensor(output.get("aux_loss")) else {}
        targets, log_probs = shard.whole.tensors.get("shift_labels"), output.get("log_probs")
        if targets is None or (log_probs is None and "logits" not in output):
            return losses
        if log_probs is None:
            log_probs = token_log_probs(output.logits, shard.kept_part(targets))
        total = shard.loss_of((log_probs.T * shard.replicas(log_probs.device)).sum(0))
        balancing = routers.weight_of(self._model, batch) * losses["aux_loss"] if losses else 0
        return {"loss": balancing - total / shard.pool.own.label_count, **losses}


def smoothing_on_shards(smoother: Callable[..., torch.Tensor]) -> Callable[..., torch.Tensor]:
    """The trainer's label smoother, which is a sum over tokens, without gathering the logits."""

    def smoothed(
        output: Any,  # noqa: ANN401
        labels: torch.Tensor,
        shift_labels: bool = False,
        num_items_in_batch: torch.Tensor | None = None,
    ) -> torch.Tensor:
        count = num_items_in_batch
        is_sharded = isinstance(output, WholeOutput) and "logits" in output._unread
        if not is_sharded or isinstance(output.shard, PooledShard):
            return smoother(output, labels, shift_labels=shift_labels, num_items_in_batch=count)
        shard: Shard = output.shard
        targets = shifted(labels) if shift_labels else labels
        count = (targets != IGNORED).sum() if count is None else count
        share = count / shard.plan.ranks
        own = smoother(output.own, shard.kept_part(targets), num_items_in_batch=share)
        loss: torch.Tensor = shard.gathered("loss", own)
        return loss

    return smoothed
