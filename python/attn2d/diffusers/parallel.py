"""`parallelize`, and the hooks by which a model splits whole inputs and gathers whole outputs."""

from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any

import torch
from diffusers.models.modeling_utils import ModelMixin
from torch import Tensor, nn
from torch.utils._pytree import keystr, tree_leaves, tree_leaves_with_path, tree_map
from torch.utils.hooks import RemovableHandle

from attn2d import InputError
from attn2d.diffusers.dispatch import attending, uses_dispatch
from attn2d.diffusers.layout import Layout
from attn2d.diffusers.split_points import (
    Arguments,
    named_arguments,
    split_inputs,
    split_or_gather_outputs,
    split_points,
)
from attn2d.diffusers.trial import Trial
from attn2d.torch import ContextParallel
from attn2d.torch.peers import Json, Peers
from attn2d.torch.randomness import random_numbers_of_rank
from attn2d.torch.settings import Group, process_group
from attn2d.torch.tensors import checksum

KEPT_LAYOUTS = 64  # of the latest shapes of inputs


def _require_same_inputs(checksums: list[dict[str, str]]) -> Json:
    for rank, own in enumerate(checksums):
        if differing := sorted({name for name, _ in own.items() ^ checksums[0].items()}):
            raise InputError(
                f"every rank of the group must give the same inputs, but rank {rank}'s differ from "
                f"rank 0's in {', '.join(differing)}; seed all ranks alike, or broadcast the inputs"
            )
    return {}


def _refuse_caches(modules: list[nn.Module]) -> None:
    for module in modules:
        for hook in getattr(vars(module).get("_diffusers_hook"), "hooks", {}).values():
            if hook._is_stateful:
                raise InputError(
                    f"its cache ({type(hook).__name__}) could skip other layers on each rank; "
                    "call disable_cache()"
                )


class _Hooks:
    def __init__(
        self, peers: Callable[[], Peers], make_plan: Callable[..., ContextParallel]
    ) -> None:
        """Functions hold the process group, so that the model can still be copied."""
        self._peers = peers
        self._make_plan = make_plan
        self._parts: list[object] = []
        self._handles: list[RemovableHandle] = []
        self._root_entry: object = None
        self._layouts: dict[object, Layout] = {}
        # It stays after a call, for the layers that checkpointing runs again.
        self._split: Layout | Trial | None = None
        self._call, self._layer = ExitStack(), ExitStack()

    def hook_parts(self, model: nn.Module) -> None:
        """Again whenever adapters or other processors have replaced some."""
        modules = list(model.modules())
        _refuse_caches(modules)
        parts = [(x, type(vars(x).get("processor"))) for x in modules]
        if parts == self._parts:
            return
        points = list(split_points(model))
        for handle in self._handles:
            handle.remove()
        self._parts, self._handles, self._layouts = [*parts], [], {}
        for name, module, entry in points:
            if module is model:
                self._root_entry = entry
                continue
            before, after = partial(self._inputs, entry), partial(self._outputs, name, entry)
            self._handles.append(module.register_forward_pre_hook(before, with_kwargs=True))
            self._handles.append(module.register_forward_hook(after))
        for name, module in model.named_modules():
            if uses_dispatch(module):
                self._handles.append(module.register_forward_pre_hook(partial(self._enter, name)))
                self._handles.append(module.register_forward_hook(self._leave, always_call=True))

    @torch.compiler.disable  # type: ignore[untyped-decorator]
    def before(self, model: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Arguments:
        inputs = {
            name + keystr(path): x
            for name, value in named_arguments(model, args, kwargs).items()
            for path, x in tree_leaves_with_path(value)
            if isinstance(x, Tensor | int | float | str)
        }
        shapes = {name: getattr(x, "shape", type(x)) for name, x in inputs.items()}
        checksums = {
            name: repr((x.shape, checksum(x)) if isinstance(x, Tensor) else x)
            for name, x in inputs.items()
        }
        peers = self._peers()
        peers.agree({}, "", checksums, _require_same_inputs, pure=True)
        try:
            self.hook_parts(model)
            key = (*shapes.items(), torch.is_grad_enabled())
            layout = self._layouts.pop(key, None) or self._new_layout(model, args, kwargs)
        except InputError as error:
            message = f"{type(model).__name__} cannot be sharded by tokens: {error}"
            raise InputError(message) from error.__cause__
        self._layouts = dict([*self._layouts.items(), (key, layout)][-KEPT_LAYOUTS:])
        self._split = layout
        layout.forget_masks()
        self._call.close()  # PyTorch calls no hook after a KeyboardInterrupt
        if peers.size > 1 and model.training:
            device = next(x.device for x in inputs.values() if isinstance(x, Tensor))
            self._call.enter_context(random_numbers_of_rank(peers.rank, device))
        return split_inputs(layout, model, self._root_entry, args, kwargs)

    @torch.compiler.disable  # type: ignore[untyped-decorator]
    def after(self, _model: nn.Module, _args: object, output: object) -> None:
        self._call.close()
        layout = self._split
        # Another call may come before this one's backward pass.
        for x in tree_leaves(output):
            if isinstance(x, Tensor) and x.requires_grad:
                x.register_hook(lambda _: setattr(self, "_split", layout))  # type: ignore[no-untyped-call]

    def _new_layout(
        self, model: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]
    ) -> Layout:
        trial = self._split = Trial()

        def forward() -> object:
            copies = tree_map(lambda x: x, (args, kwargs))  # a model may pop from a dictionary
            own_args, own_kwargs = split_inputs(trial, model, self._root_entry, *copies)
            return model.forward(*own_args, **own_kwargs)

        try:
            return Layout(trial.run(model, forward), self._make_plan)
        finally:
            self._split = None

    def _current(self) -> Layout | Trial:
        if self._split is None:
            raise InputError("call the parallelized transformer, not its `forward` or a part of it")
        return self._split

    @torch.compiler.disable  # type: ignore[untyped-decorator]
    def _inputs(
        self, entry: object, module: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]
    ) -> Arguments:
        return split_inputs(self._current(), module, entry, args, kwargs)

    @torch.compiler.disable  # type: ignore[untyped-decorator]
    def _outputs(self, name: str, entry: object, _: nn.Module, __: object, out: object) -> object:
        return split_or_gather_outputs(self._current(), name, entry, out)

    @torch.compiler.disable  # type: ignore[untyped-decorator]
    def _enter(self, name: str, layer: nn.Module, _: object) -> None:
        self._layer.close()
        if (split := self._current()).shares(name):
            self._layer.enter_context(attending(name, layer.processor, split.attend))

    @torch.compiler.disable  # type: ignore[untyped-decorator]
    def _leave(self, *_: object) -> None:
        self._layer.close()


def parallelize(
    transformer: nn.Module,
    group: Group = None,
    algorithm: str = "auto",
    **options: Any,  # noqa: ANN401
) -> None:
    """Makes the ranks of `group` (the whole job, if None) share the tokens of `transformer`.

        attn2d.diffusers.parallelize(pipe.transformer)
        video = pipe(prompt, generator=torch.Generator().manual_seed(0)).frames[0]

    Every rank gives the same whole inputs, and gets the whole output. The mean over the group of
    each gradient is one process's; DDP and FSDP take that mean. `options`, such as `topology`, go
    to `attn2d.torch.ContextParallel`.

    Inputs of a new shape first run on a few tokens. If sharding would change the results,
    attn2d.InputError names the cause.
    """
    modules = transformer.modules() if isinstance(transformer, nn.Module) else ()
    model = next((x for x in modules if isinstance(x, ModelMixin)), None)
    if model is None:
        raise InputError(
            f"{type(transformer).__name__} is no model of diffusers; of a pipeline, give its "
            "transformer"
        )
    owners = (getattr(hook, "__self__", None) for hook in model._forward_pre_hooks.values())
    if any(isinstance(x, _Hooks) for x in owners) or model._parallel_config is not None:
        raise InputError("this model is parallelized already")
    ranks = process_group(group)

    def make_plan(seq: int, **settings: Any) -> ContextParallel:  # noqa: ANN401
        settings = {"algorithm": algorithm, **settings, **options}
        return ContextParallel(seq, group=ranks, causal=False, **settings)

    hooks = _Hooks(lambda: Peers.of(ranks), make_plan)
    hooks.hook_parts(model)
    model.register_forward_pre_hook(hooks.before, with_kwargs=True)
    model.register_forward_hook(hooks.after, always_call=True)
