"""Refuses shards where transformers' Trainer, or one of TRL's, would take them for whole batches.

A trainer scales the loss and gathers results outside the model, and tells the model nothing of it.
So the only sign of one is on the call stack.
"""

import inspect

from attn2d import InputError
from attn2d.transformers.shard import SHARD_KEY

STEPS = ("training_step", "prediction_step", "compute_loss")
LIBRARIES = ("transformers.", "trl.")


def refuse_misled_trainer(has_count: bool) -> None:
    """`has_count`: the caller gave num_items_in_batch. A subclass may shard and unshard itself."""
    frame = inspect.currentframe()
    while frame := frame and frame.f_back:
        if frame.f_code.co_name not in STEPS:
            continue
        variables = frame.f_locals
        trainer = type(variables.get("self"))
        if not any(base.__module__ == "transformers.trainer" for base in trainer.__mro__):
            continue
        in_library = frame.f_globals["__name__"].startswith(LIBRARIES)
        if not variables.get("prediction_loss_only", True):
            fault = "hand shards to compute_metrics, or return them as predictions"
        elif has_count or (in_library and SHARD_KEY in variables.get("inputs", ())):
            fault = "count tokens and scale the loss as if each rank had a batch of its own"
        else:
            continue
        raise InputError(
            f"{trainer.__name__} cannot take cp.shard's batches: as a Trainer, it would {fault}. "
            "Call attn2d.transformers.parallelize(trainer) instead, and give it whole batches"
        )
