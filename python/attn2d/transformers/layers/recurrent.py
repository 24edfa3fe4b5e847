"""Recurrent layers and short convolutions: those that call the functions of `_STAND_INS`.

In the model's Python module each of those gives way to one that calls it unchanged, except inside
such a layer while that works on a shard or for the audit. The audit also finds the layer's shape.

Checkpointing runs a layer again after its model's call has ended. So the split reaches the layer as
a keyword argument, which checkpointing keeps.
"""

import dataclasses
import functools
import inspect
import threading
import weakref
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import softplus
from torch.utils.hooks import RemovableHandle
from transformers import PreTrainedModel

from attn2d import InputError
from attn2d.torch import RecurrentLayer, RecurrentShape
from attn2d.torch.recurrent import Kernel
from attn2d.transformers.shard import SHARD_KEY, Shard
from attn2d.transformers.split import SPLIT_KEY, Split, current_split

LAYER_TYPES = ("linear_attention", "mamba", "conv", "hybrid", "mlp", "moe")
Function = Callable[..., Any]
Arguments = tuple[tuple[Any, ...], dict[str, Any]]
_layers_of: weakref.WeakKeyDictionary[Shard, dict[RecurrentShape, RecurrentLayer]]
_layers_of = weakref.WeakKeyDictionary()


class _Call:
    """One call of a layer. `shape` gathers what the functions that it calls show."""

    def __init__(self, split: Split, hidden: int) -> None:
        self.split = split
        self.shape = RecurrentShape(hidden=hidden)

    def convolve(self, convolution: Callable[[Tensor], Tensor], x: Tensor, width: int) -> Tensor:
        self.shape = dataclasses.replace(self.shape, conv_width=width, conv_channels=x.shape[2])
        if not isinstance(self.split, Shard):
            return self.split.mix(x)
        return self.on_tokens(functools.partial(self.layer.convolve, convolution), x)

    def scan(self, rule: str, kernel: Kernel, *inputs: Tensor) -> Tensor:
        q, k, v, *gates = inputs
        heads = {"heads": v.shape[2], "key_heads": k.shape[2]}
        dims = {"key_dim": k.shape[3], "value_dim": v.shape[3]}
        self.shape = dataclasses.replace(self.shape, rule=rule, **heads, **dims)
        if not isinstance(self.split, Shard):
            return self.split.mix(v, q, k, *gates)
        return self.on_tokens(functools.partial(self.layer.scan, kernel), *inputs)

    def plan(self, shard: Shard, shape: RecurrentShape) -> None:
        layers = _layers_of.setdefault(shard, {})
        if shape not in layers:
            layers[shape] = RecurrentLayer(shard.plan, shape)
        self.layer = layers[shape]

    def on_tokens(self, function: Callable[..., Tensor], *tensors: Tensor) -> Tensor:
        """A shard's filler takes no part, and gets zeros."""
        tokens = len(self.layer.positions)
        if tensors[0].shape[1] == tokens:
            return function(*tensors)
        out = function(*(x[:, :tokens] for x in tensors))
        return torch.cat([out, out.new_zeros((len(out), 1, *out.shape[2:]))], dim=1)


class _UnderWay(threading.local):
    call: _Call | None = None


_under_way = _UnderWay()


def _convolution(
    call: _Call,
    own: Function,
    conv1d: nn.Conv1d,
    hidden_states: Tensor,
    *args: object,
    **kwargs: Any,  # noqa: ANN401
) -> Tensor:
    def convolution(x: Tensor) -> Tensor:
        return torch.transpose(own(conv1d, x.transpose(1, 2), *args, **kwargs), 1, 2)

    if not isinstance(call.split, Shard):
        call.split.vouch_for(conv1d)
    width = (conv1d.weight.shape[-1] - 1) * kwargs.get("dilation", 1) + 1
    return call.convolve(convolution, hidden_states.transpose(1, 2), width).transpose(1, 2)


def _delta_rule(
    call: _Call,
    own: Function,
    *qkv: Tensor,
    g: Tensor,
    beta: Tensor,
    **kwargs: object,
) -> tuple[Tensor, None]:
    def kernel(*inputs: Tensor, heads: slice, state: Tensor | None) -> Any:  # noqa: ANN401
        states = {"initial_state": state, "output_final_state": True}
        return own(*inputs[:3], g=inputs[3], beta=inputs[4].to(beta.dtype), **kwargs | states)

    return call.scan("kda" if g.dim() == 4 else "delta", kernel, *qkv, g, beta), None


def _mamba2(
    call: _Call,
    own: Function,
    *inputs: Tensor,
    chunk_size: int,
    D: Tensor,
    dt_bias: Tensor,
    dt_softplus: bool,
    dt_limit: tuple[float, float],
    **_: object,
) -> Tensor:
    x, step, rate, keys, queries = inputs

    def kernel(*inputs: Tensor, heads: slice, state: Tensor | None) -> tuple[Tensor, Tensor]:
        q, k, v, log_decay = inputs
        scanned = (v, log_decay / rate[heads], rate[heads], k, q)
        out, last = own(*scanned, chunk_size=chunk_size, return_final_states=True)
        return out, last.transpose(2, 3)

    step = step.float() + dt_bias.float()
    step = (softplus(step) if dt_softplus else step).clamp(*dt_limit)
    out = call.scan("mamba2", kernel, queries, keys, x, step * rate)
    return torch.addcmul(out, x, D.to(x.dtype).view(x.shape[2], -1))


_STAND_INS: dict[str, Function] = {
    "causal_conv1d_forward": _convolution,
    "torch_chunk_gated_delta_rule": _delta_rule,
    "chunk_kimi_delta_attention": _delta_rule,
    "mamba2_chunk_scan": _mamba2,
    # A whole layer in one kernel. Given None, the layer calls its parts.
    "mamba2_split_conv1d_scan_combined": lambda *_, **__: None,
}


def _interposed(own: Function, stand_in: Function) -> Function:
    stand_in = torch.compiler.disable(stand_in)  # type: ignore[no-untyped-call]

    @functools.wraps(own, updated=())
    def function(*args: object, **kwargs: object) -> object:
        call = _under_way.call
        return own(*args, **kwargs) if call is None else stand_in(call, own, *args, **kwargs)

    vars(function)[SPLIT_KEY] = True
    return function


def _forward_of(module: nn.Module) -> Any:  # noqa: ANN401
    return inspect.unwrap(type(module).forward)


class _Hooks:
    """One layer's."""

    def __init__(self, module: nn.Module) -> None:
        self._shape: RecurrentShape | None = None
        self._can_be_split = False
        self._parameters = list(inspect.signature(_forward_of(module)).parameters)[1:]

    @torch.compiler.disable  # type: ignore[untyped-decorator]
    def before(
        self, module: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]
    ) -> Arguments | None:
        _under_way.call = None  # PyTorch calls no hook after a KeyboardInterrupt
        split = kwargs.get(SPLIT_KEY) or current_split()
        if split is None:
            return None
        self._can_be_split = SPLIT_KEY in kwargs and "attention_mask" in self._parameters
        names = _forward_of(module).__globals__
        for name in _STAND_INS.keys() & names.keys():
            if not hasattr(names[name], SPLIT_KEY):
                names[name] = _interposed(names[name], _STAND_INS[name])
        kwargs = dict(zip(self._parameters, args, strict=False)) | kwargs
        kwargs.pop(SPLIT_KEY, None)
        x = kwargs[self._parameters[0]]
        call = _Call(split, x.shape[-1])
        if isinstance(split, Shard):
            if self._shape is None:
                raise InputError("this model was copied before its first batch; parallelize it too")
            call.plan(split, self._shape)
            kwargs[self._parameters[0]] = call.on_tokens(call.layer.regroup, x)
            if (mask := split.whole.tensors.get("attention_mask")) is not None:
                own = mask.index_select(1, call.layer.positions.to(mask.device, non_blocking=True))
                own = nn.functional.pad(own, (0, split.fillers))
                kwargs["attention_mask"] = own.to(x.device, non_blocking=True)
        _under_way.call = call
        return (), kwargs

    @torch.compiler.disable  # type: ignore[untyped-decorator]
    def after(self, module: nn.Module, _: object, output: Tensor | None) -> Tensor | None:
        call, _under_way.call = _under_way.call, None
        if call is None or output is None:
            return None
        name = type(module).__name__
        if isinstance(call.split, Shard):
            if call.shape != self._shape:
                raise InputError(f"{name} calls other kernels than when it was parallelized")
            return call.on_tokens(call.layer.ungroup, output)
        # A new model's state may add too little to its outputs for the audit to see.
        if call.shape.rule == "none" and hasattr(module, "A_log"):
            raise InputError(
                f"{name} scans with none of the kernels that attn2d can split, which are those of "
                "the gated delta rule, KDA and Mamba-2"
            )
        if not self._can_be_split:
            raise InputError(f"{name} is not given an attention_mask and the model's **kwargs")
        self._shape = call.shape
        return None


@torch.compiler.disable  # type: ignore[untyped-decorator]
def _hand_down(_: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Arguments | None:
    split = kwargs.get(SHARD_KEY) or current_split()
    return None if split is None else (args, kwargs | {SPLIT_KEY: split})


def hook(model: nn.Module) -> list[RemovableHandle]:
    handles, owners = [], {}
    for path, module in model.named_modules():
        code = getattr(_forward_of(module), "__code__", None)
        if code is None or _STAND_INS.keys().isdisjoint(code.co_names):
            continue
        hooks = _Hooks(module)
        handles.append(module.register_forward_pre_hook(hooks.before, with_kwargs=True))
        handles.append(module.register_forward_hook(hooks.after, always_call=True))
        while path and not isinstance(module, PreTrainedModel):
            path = path.rpartition(".")[0]
            module = model.get_submodule(path)
        owners[path] = module
    return handles + [
        x.register_forward_pre_hook(_hand_down, with_kwargs=True) for x in owners.values()
    ]
