"""Refuses a model for what its configuration says."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import transformers
from packaging.version import Version
from torch import nn

from attn2d import InputError
from attn2d.transformers import layers

# Layers are found by the functions that they call, which earlier releases name otherwise.
IS_OLD = Version(transformers.__version__) < Version("5.27")
SHARDABLE_LAYERS = (
    *("full_attention", "sliding_attention", "chunked_attention", "attention"),
    *layers.LAYER_TYPES,
)


@contextmanager
def naming(model: nn.Module) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        message = f"{type(model).__name__} cannot be sharded by tokens: {error}"
        if IS_OLD:
            message += ". Recurrent and top-k layers need transformers 5.27 or later"
        raise InputError(message) from error.__cause__


def refuse_by_configuration(model: Any, entry: nn.Module) -> None:  # noqa: ANN401
    """What shows only in training, or in other tokens than the trial's."""
    with naming(model):
        _refuse_layers(model.config.get_text_config())
        for adapter in getattr(entry, "peft_config", {}).values():
            if getattr(adapter, "alora_invocation_tokens", None):
                raise InputError(
                    "activated LoRA (alora_invocation_tokens) would look for its tokens in each "
                    "shard alone"
                )
            if adapter.is_prompt_learning:
                raise InputError("PEFT's prompt learning would put virtual tokens in every shard")


def _refuse_layers(config: object) -> None:
    others = sorted(set(getattr(config, "layer_types", None) or ()) - set(SHARDABLE_LAYERS))
    if others:
        raise InputError(
            f"it has {' and '.join(others)} layers; attn2d has {', '.join(SHARDABLE_LAYERS)}, "
            "and no other state-space, linear or sparse kind"
        )
    if getattr(config, "layerdrop", 0):
        raise InputError("with layerdrop, its ranks would skip different layers; set layerdrop=0")
