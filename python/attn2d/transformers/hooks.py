"""The forward hooks that make a model attend by the plan of the shard that it is called with."""

import copy
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

import torch
from torch import nn
from torch.distributed.fsdp import FSDPModule
from transformers import PretrainedConfig, PreTrainedModel

from attn2d import InputError
from attn2d.torch.randomness import random_numbers_of_rank
from attn2d.transformers import layers, routers
from attn2d.transformers.batch import IGNORED
from attn2d.transformers.encoders import Encoders
from attn2d.transformers.interface import IMPLEMENTATION
from attn2d.transformers.media import FEATURES, host_of_encoders, refuse_pixels
from attn2d.transformers.misled_trainer import refuse_misled_trainer
from attn2d.transformers.noise import neftune_of_whole_rows
from attn2d.transformers.shard import SHARD_KEY, Shard
from attn2d.transformers.split import current_split, splitting

CACHE_ARGUMENTS = ("cache", "past_key_values", "use_cache")
HEAD_ARGUMENTS = ("labels", "shift_labels", "num_items_in_batch", "logits_to_keep")
Arguments = tuple[tuple[Any, ...], dict[str, Any]]


def backbone_of(model: PreTrainedModel) -> PreTrainedModel:
    """The model without its head. A vision tower may lie beside it."""
    parts = (x for x in model.children() if isinstance(x, PreTrainedModel))
    return next((x for x in parts if not _is_of_tower(x.config, model)), model)


def _is_of_tower(configuration: PretrainedConfig, model: PreTrainedModel) -> bool:
    """Whether it is of an encoder of images or sound, which takes whole ones."""
    text = model.config.get_text_config()
    of_text = (type(model.config), type(text), *text.sub_configs.values())
    return text is not model.config and type(configuration) not in of_text


def takes_whole_states(model: PreTrainedModel) -> bool:
    """A head such as a reward model's may do anything across tokens, so it is not sharded."""
    return not model.can_generate() and model.base_model is not model


class Hooks:
    """One model's. They leave `forward` to accelerate, TRL and the others that replace it."""

    @classmethod
    def of(cls, model: PreTrainedModel) -> "Hooks":
        hooks = backbone_of(model)._forward_pre_hooks.values()
        owners = (getattr(hook, "__self__", None) for hook in hooks)
        return next((x for x in owners if isinstance(x, cls)), None) or cls(model)

    def __init__(self, model: PreTrainedModel) -> None:
        self.parallelized = False
        self.paused = False
        self._model: Any = model
        self._backbone = backbone_of(model)
        self._gathers = takes_whole_states(model)
        self._configurations = _own_configurations(model)
        # For whole sequences. A model built from a parallelized one's configuration names none.
        self._own_attention: list[str | None] = ["eager"] * len(self._configurations)
        self._caller: nn.Module | None = None  # the outermost module of the call under way
        self._call = ExitStack()
        self._router_logits: Sequence[torch.Tensor] = ()  # of that call; TRL's output lacks them
        self._handles = layers.hook(model)
        self.attach(self._backbone)
        host = host_of_encoders(model)
        self.encoders = None if host is None else Encoders(host)
        if host is not None:
            self.attach(host)

    def __getstate__(self) -> dict[str, Any]:
        """A copy of the model, such as DPO's reference, takes shards and whole sequences alike."""
        return vars(self) | {"parallelized": False, "paused": False}

    def attach(self, module: nn.Module) -> None:
        if self._before not in module._forward_pre_hooks.values():
            self._handles += [
                module.register_forward_pre_hook(self._before, with_kwargs=True),
                module.register_forward_hook(self._after, with_kwargs=True, always_call=True),
            ]

    def remove(self) -> None:
        self.parallelized = False
        self.set_attention(sharded=False)
        while self._handles:
            self._handles.pop().remove()

    def set_attention(self, *, sharded: bool) -> None:
        """It stays set after the forward pass, for the layers that checkpointing runs again."""
        for index, configuration in enumerate(self._configurations):
            if configuration._attn_implementation != IMPLEMENTATION:  # the user may have set it
                self._own_attention[index] = configuration._attn_implementation
        for configuration, own in zip(self._configurations, self._own_attention, strict=True):
            is_ours = sharded and not _is_of_tower(configuration, self._model)
            configuration._attn_implementation = IMPLEMENTATION if is_ours else own

    @property
    def is_sharding(self) -> bool:
        return self.parallelized and not self.paused

    @property
    def has_flash_attention(self) -> bool:
        pairs = zip(self._configurations, self._own_attention, strict=True)
        return any("flash" in (own or "") and not _is_of_tower(x, self._model) for x, own in pairs)

    @torch.compiler.disable  # type: ignore[untyped-decorator]
    def _before(
        self, module: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]
    ) -> Arguments | None:
        if SHARD_KEY in kwargs:  # otherwise a wrapper's hook may have taken it
            kwargs = self._enter(module, args, kwargs)
        split = current_split()
        if split is None:
            self._enter_whole(module)
        if not isinstance(split, Shard):
            return None
        if self._gathers and module is self._backbone:
            return (), _backbone_arguments(split, args, kwargs)
        if split.media and self.encoders and module is self.encoders.host:
            # Here DDP, FSDP and autocast have begun the call.
            kwargs = kwargs | {
                FEATURES: self.encoders.features(split, _tokens(args, kwargs).device)
            }
        return args, kwargs

    def _enter(
        self, module: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]
    ) -> dict[str, Any]:
        shard: Shard = kwargs[SHARD_KEY]
        kwargs = {name: value for name, value in kwargs.items() if name != SHARD_KEY}
        if not self._gathers:
            _check_tokens(shard, args, kwargs)
            if not shard.is_hidden:
                refuse_misled_trainer(
                    shard.whole.has_count or kwargs.get("num_items_in_batch") is not None
                )
            has_head = module is not self._backbone or self._model.can_generate()
            kwargs = _model_arguments(shard, kwargs, has_head)
        elif module is self._backbone:
            raise InputError(f"call the {type(self._model).__name__}, not its backbone")
        self.set_attention(sharded=True)
        self._call.close()  # PyTorch calls no hook after a KeyboardInterrupt
        self._caller = module
        self._call.enter_context(splitting(shard))
        if shard.plan.ranks > 1:
            device = _tokens(args, kwargs).device
            self._call.enter_context(random_numbers_of_rank(shard.plan.rank, device))
        share = (shard.tokens + shard.fillers) / shard.whole.shape[1]
        self._call.enter_context(neftune_of_whole_rows(self._model.get_input_embeddings(), share))
        return kwargs

    def _enter_whole(self, module: nn.Module) -> None:
        if self.is_sharding:
            raise InputError(
                "this model is parallelized: call model(**cp.shard(batch)), or run it on whole "
                "sequences inside `with cp.paused():`"
            )
        was_sharded = self._model.config._attn_implementation == IMPLEMENTATION
        self.set_attention(sharded=False)
        if was_sharded and not torch.is_grad_enabled():  # a shard's backward pass may be to come
            self._caller = module
            self._call.callback(self.set_attention, sharded=True)

    @torch.compiler.disable  # type: ignore[untyped-decorator]
    def _after(self, module: nn.Module, _: object, kwargs: dict[str, Any], output: Any) -> None:  # noqa: ANN401
        shard = current_split()
        if isinstance(shard, Shard) and module is self._backbone and output is not None:
            self._router_logits = getattr(output, "router_logits", None) or ()
            if self._gathers:
                for name, value in output.items():
                    output[name] = shard.gathered(name, value)
            elif isinstance(head := self._model.get_output_embeddings(), FSDPModule):
                # TRL's fused head would gather the weight itself, and FSDP then not sum its
                # gradient over the ranks.
                head.unshard()
        if module is not self._caller:
            return
        router_logits, self._router_logits, self._caller = self._router_logits, (), None
        self._call.close()
        if isinstance(shard, Shard) and router_logits and output is not None and not self._gathers:
            weight = routers.weight_of(self._model, kwargs)
            routers.correct_loss(self._model, shard, output, router_logits, weight)


def _tokens(args: tuple[Any, ...], kwargs: dict[str, Any]) -> torch.Tensor:
    given = (*args[:1], kwargs.get("input_ids"), kwargs.get("inputs_embeds"))
    return next((x for x in given if isinstance(x, torch.Tensor)), torch.empty(0, 0))


def _check_tokens(shard: Shard, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
    found, expected = _tokens(args, kwargs).shape[1], shard.tokens + shard.fillers
    if found != expected:
        raise InputError(
            f"the model got {found} tokens with a shard of {expected}; a shard cannot take more, "
            "such as the virtual tokens of PEFT's prompt learning"
        )


def _model_arguments(shard: Shard, given: dict[str, Any], has_head: bool) -> dict[str, Any]:
    for name in CACHE_ARGUMENTS:
        if given.get(name) is not None and given[name] is not False:
            raise InputError(f"{name} does not work on a shard; use `with cp.paused():`")
    keeps = given.get("logits_to_keep")
    if shard.whole.kept is None and (torch.is_tensor(keeps) or keeps):
        raise InputError("logits_to_keep would count within the shard; put it in cp.shard's batch")
    if given.get("labels") is not None and given.get("shift_labels") is None:
        raise InputError("labels would be shifted within the shard; put them in cp.shard's batch")
    refuse_pixels(given, "images go in cp.shard's batch, of a model with a language-model head")
    kwargs: dict[str, Any] = given | {"use_cache": False}
    if not has_head:
        return {name: x for name, x in kwargs.items() if name not in HEAD_ARGUMENTS}
    if kwargs.get("shift_labels") is not None:
        # A model computes a loss only if it has labels, though it then reads shift_labels.
        kwargs["labels"] = torch.full_like(kwargs["shift_labels"], IGNORED)
        total = kwargs.get("num_items_in_batch")
        if total is None:
            total = shard.whole.label_count.to(kwargs["labels"].device, non_blocking=True)
        # Gradients are averaged over the group, so each rank divides by its even share.
        kwargs["num_items_in_batch"] = total / shard.plan.ranks
    return kwargs


def _backbone_arguments(
    shard: Shard, args: tuple[Any, ...], given: dict[str, Any]
) -> dict[str, Any]:
    """Of a backbone whose head hands it whole sequences."""
    tokens = _tokens(args, given)
    if len(args) > 1 or tokens.shape[:2] != shard.whole.shape:
        raise InputError("this model's head does not hand the batch to its backbone as it came")
    own = {
        name: x.to(tokens.device, non_blocking=True)
        for name, x in shard.inputs().items()
        if name not in (SHARD_KEY, "input_ids", "inputs_embeds")
    }
    own["inputs_embeds" if tokens.is_floating_point() else "input_ids"] = shard.part_of_tokens(
        tokens
    )
    return _model_arguments(shard, given | own | {"return_dict": True}, has_head=False)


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
