"""The forward hooks that make a model attend by the plan of the shard that it is called with."""

import copy
from contextlib import ExitStack
from typing import Any

import torch
from torch import nn
from transformers import PretrainedConfig, PreTrainedModel

from attn2d import InputError
from attn2d.transformers import layers
from attn2d.transformers.audit import ROUTER_LOSS
from attn2d.transformers.batch import IGNORED
from attn2d.transformers.interface import IMPLEMENTATION
from attn2d.transformers.noise import neftune_of_whole_rows, random_numbers_of_rank
from attn2d.transformers.shard import SHARD_KEY, Shard
from attn2d.transformers.split import current_split, splitting
from attn2d.transformers.trainers import refuse_misled_trainer

WHOLE_SEQUENCE_ARGUMENTS = ("cache", "past_key_values", "use_cache", "logits_to_keep")
Arguments = tuple[tuple[Any, ...], dict[str, Any]]


class Hooks:
    """One model's. They leave `forward` to accelerate, TRL and the others that replace it."""

    @classmethod
    def of(cls, model: PreTrainedModel) -> "Hooks":
        hooks = (getattr(hook, "__self__", None) for hook in model._forward_pre_hooks.values())
        return next((x for x in hooks if isinstance(x, cls)), None) or cls(model)

    def __init__(self, model: PreTrainedModel) -> None:
        self.parallelized = False
        self.paused = False
        self._model = model
        self._configurations = _own_configurations(model)
        # For whole sequences. A model built from a parallelized one's configuration names none.
        self._own_attention: list[str | None] = ["eager"] * len(self._configurations)
        self._caller: nn.Module | None = None  # the outermost module of the sharded call under way
        self._call = ExitStack()
        self._handles = layers.hook(model)

    def __getstate__(self) -> dict[str, Any]:
        """A copy of the model, such as DPO's reference, takes shards and whole sequences alike."""
        return vars(self) | {"parallelized": False, "paused": False}

    def attach(self, module: nn.Module) -> None:
        if self._before not in module._forward_pre_hooks.values():
            module.register_forward_pre_hook(self._before, with_kwargs=True)
            module.register_forward_hook(self._after, with_kwargs=True, always_call=True)

    def set_attention(self, *, sharded: bool) -> None:
        """It stays set after the forward pass, for the layers that checkpointing runs again."""
        for index, configuration in enumerate(self._configurations):
            if configuration._attn_implementation != IMPLEMENTATION:  # the user may have set it
                self._own_attention[index] = configuration._attn_implementation
        for configuration, own in zip(self._configurations, self._own_attention, strict=True):
            configuration._attn_implementation = IMPLEMENTATION if sharded else own

    @property
    def has_flash_attention(self) -> bool:
        return any("flash" in (own or "") for own in self._own_attention)

    @torch.compiler.disable  # type: ignore[untyped-decorator]
    def _before(
        self, module: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]
    ) -> Arguments | None:
        if SHARD_KEY not in kwargs:
            if current_split() is not None:  # a wrapper's hook took the shard, or this is the audit
                return None
            if self.parallelized and not self.paused:
                raise InputError(
                    "this model is parallelized: call model(**cp.shard(batch)), or run it on whole "
                    "sequences inside `with cp.paused():`"
                )
            self.set_attention(sharded=False)
            return None
        shard: Shard = kwargs[SHARD_KEY]
        refuse_misled_trainer(shard.has_count or kwargs.get("num_items_in_batch") is not None)
        tokens = _tokens(shard, args, kwargs)
        kwargs = _model_arguments(shard, kwargs)
        self.set_attention(sharded=True)
        self._call.close()  # PyTorch calls no hook after a KeyboardInterrupt
        self._caller = module
        self._call.enter_context(splitting(shard))
        if shard.plan.ranks > 1:
            self._call.enter_context(random_numbers_of_rank(shard.plan.rank, tokens.device))
        share = tokens.shape[1] / shard.whole.shape[1]
        self._call.enter_context(neftune_of_whole_rows(self._model.get_input_embeddings(), share))
        return args, kwargs

    @torch.compiler.disable  # type: ignore[untyped-decorator]
    def _after(self, module: nn.Module, _: object, kwargs: dict[str, Any], output: object) -> None:
        if module is not self._caller:
            return
        self._caller = None
        self._call.close()
        routed = kwargs.get("output_router_logits") or isinstance(
            getattr(output, "aux_loss", None), torch.Tensor
        )
        if routed and output is not None and "shift_labels" in kwargs:
            raise InputError(ROUTER_LOSS)


def _tokens(shard: Shard, args: tuple[Any, ...], kwargs: dict[str, Any]) -> torch.Tensor:
    given = (*args[:1], kwargs.get("input_ids"), kwargs.get("inputs_embeds"))
    tokens = next((x for x in given if isinstance(x, torch.Tensor)), None)
    found, expected = 0 if tokens is None else tokens.shape[1], shard.tokens + shard.fillers
    if tokens is None or found != expected:
        raise InputError(
            f"the model got {found} tokens with a shard of {expected}; a shard cannot take more, "
            "such as the virtual tokens of PEFT's prompt learning"
        )
    return tokens


def _model_arguments(shard: Shard, given: dict[str, Any]) -> dict[str, Any]:
    for name in WHOLE_SEQUENCE_ARGUMENTS:
        if given.get(name) is not None and given[name] is not False and given[name] != 0:
            raise InputError(f"{name} does not work on a shard; use `with cp.paused():`")
    kwargs = {name: value for name, value in given.items() if name != SHARD_KEY}
    kwargs["use_cache"] = False
    if kwargs.get("shift_labels") is not None:
        # A model computes a loss only if it has labels, though it then reads shift_labels.
        kwargs["labels"] = torch.full_like(kwargs["shift_labels"], IGNORED)
        total = kwargs.get("num_items_in_batch")
        divisor = shard.loss_divisor if total is None else total / shard.plan.ranks
        kwargs["num_items_in_batch"] = divisor
    elif kwargs.get("labels") is not None:
        raise InputError("labels would be shifted within the shard; put them in cp.shard's batch")
    return kwargs


def _own_configurations(model: nn.Module) -> list[PretrainedConfig]:
    """Gives the model copies, outermost first: other models may have been built from the same."""
    copies: dict[int, Any] = {}
    found = {}
    for module in model.modules():
        for name, value in list(vars(module).items()):
            if isinstance(value, PretrainedConfig):
                found[id(value)] = copy.deepcopy(value, copies)
                setattr(module, name, found[id(value)])
    return list(found.values())
