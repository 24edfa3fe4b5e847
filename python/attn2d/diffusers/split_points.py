"""Where a model's tokens are split and gathered, as its `_cp_plan` says."""

import inspect
from collections.abc import Iterator
from fnmatch import fnmatchcase
from typing import Any, Protocol

from diffusers.models._modeling_parallel import (
    Conditional,
    ContextParallelInput,
    ContextParallelOutput,
)
from torch import Tensor, nn

from attn2d import InputError

Arguments = tuple[tuple[Any, ...], dict[str, Any]]
TOKENS = ContextParallelInput(split_dim=1, expected_dims=3)
# Arguments that no plan of diffusers has: a ControlNet's residuals, and the number of tokens in the
# first frame, which has a timestep of its own.
RESIDUALS = ("controlnet_block_samples", "controlnet_single_block_samples")
FIRST_FRAME = "num_tokens"
WRAPPERS = ("_orig_mod", "_checkpoint_wrapped_module", "_fsdp_wrapped_module")


class Split(Protocol):
    """How one call of the model is split. A stream is its image or text tokens, known by length."""

    @property
    def streams(self) -> list[int]:
        """In the order in which the model first splits them."""

    def positions(self, stream: int) -> Tensor:
        """Of the tokens that this rank holds, ascending."""

    def gather(self, place: str, x: Tensor, dim: int) -> Tensor: ...


def _parameters(module: nn.Module) -> dict[str, inspect.Parameter]:
    _, *parameters = inspect.signature(type(module).forward).parameters.values()
    return {x.name: x for x in parameters if x.kind is x.POSITIONAL_OR_KEYWORD}


def named_arguments(
    module: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]
) -> dict[str, Any]:
    return dict(zip(_parameters(module), args, strict=False)) | kwargs


def _usual_plan(model: nn.Module) -> dict[str, Any]:
    """For a model without a plan, such as HunyuanVideo, whose parts have diffusers' usual names."""
    if not all(hasattr(model, part) for part in ("rope", "transformer_blocks", "proj_out")):
        raise InputError("it has no _cp_plan, which says where its tokens are split and gathered")
    rotary = ContextParallelInput(split_dim=0, expected_dims=2, split_output=True)
    plan: dict[str, Any] = {
        "rope": {0: rotary, 1: rotary},
        "transformer_blocks.0": {"hidden_states": TOKENS, "encoder_hidden_states": TOKENS},
        "proj_out": ContextParallelOutput(gather_dim=1, expected_dims=3),
        "*transformer_blocks.*": {FIRST_FRAME: FIRST_FRAME},
    }
    for block in _modules_at(model, "*transformer_blocks.*").values():
        for name, parameter in _parameters(block).items():
            if name != FIRST_FRAME and "int" in str(parameter.annotation):
                raise InputError(f"it has no _cp_plan, and its blocks' `{name}` may count tokens")
    return plan


def _modules_at(model: nn.Module, pattern: str) -> dict[str, nn.Module]:
    """Inside any wrappers for compiling or checkpointing, whose arguments have no names."""
    found = {}
    for path, module in model.named_modules():
        name = ".".join(part for part in path.split(".") if part not in WRAPPERS)
        if name.count(".") == pattern.count(".") and fnmatchcase(name, pattern):
            found[name] = module
    return found


def split_points(model: nn.Module) -> Iterator[tuple[str, nn.Module, Any]]:
    """Each module of the plan, with its name and its entry. The model itself is always one."""
    plan: dict[str, Any] = {"": {}} | (getattr(model, "_cp_plan", None) or _usual_plan(model))
    if "hidden_states" in plan[""]:
        plan[""] = plan[""] | dict.fromkeys(RESIDUALS, TOKENS)
    for pattern, entry in plan.items():
        for name, module in _modules_at(model, pattern).items():
            yield name, module, entry.value if isinstance(entry, Conditional) else entry


def _own_part(split: Split, value: Any, rule: Any) -> Any:  # noqa: ANN401
    if value is None or rule is None:
        return value
    if rule == FIRST_FRAME:
        return int((split.positions(split.streams[0]) < value).sum())
    if isinstance(value, list | tuple):
        rules = rule if isinstance(rule, list | tuple) else [rule] * len(value)
        return [_own_part(split, x, each) for x, each in zip(value, rules, strict=True)]
    if rule.expected_dims not in (None, value.dim()):  # such as one timestep for all tokens
        return value
    positions = split.positions(value.shape[rule.split_dim])
    return value.index_select(rule.split_dim, positions.to(value.device, non_blocking=True))


def split_inputs(
    split: Split, module: nn.Module, entry: object, args: tuple[Any, ...], kwargs: dict[str, Any]
) -> Arguments:
    rules = entry if isinstance(entry, dict) else {}
    names = dict(enumerate(_parameters(module)))
    return (
        tuple(_own_part(split, x, rules.get(names.get(index))) for index, x in enumerate(args)),
        {name: _own_part(split, x, rules.get(name)) for name, x in kwargs.items()},
    )


def split_or_gather_outputs(split: Split, name: str, entry: Any, output: Any) -> Any:  # noqa: ANN401
    outputs = [output] if isinstance(output, Tensor) else output
    if not isinstance(entry, dict):
        rules = entry if isinstance(entry, list | tuple) else [entry]
        outputs = [
            x if rule is None else split.gather(f"{name}[{index}]", x, rule.gather_dim)
            for index, (x, rule) in enumerate(zip(outputs, rules, strict=True))
        ]
    elif any(isinstance(key, int) for key in entry):
        outputs = [_own_part(split, x, entry.get(index)) for index, x in enumerate(outputs)]
    else:
        return output
    return outputs[0] if isinstance(output, Tensor) else tuple(outputs)
