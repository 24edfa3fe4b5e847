"""One rank's part of one batch."""

from typing import Any, NoReturn

import torch
from torch.nn.functional import pad

from attn2d import InputError
from attn2d.torch import ContextParallel
from attn2d.transformers.batch import IGNORED, WholeBatch

SHARD_KEY = "attn2d_shard"


class NoLabelsError(InputError, KeyError):
    pass


class Inputs(dict[str, Any]):
    """A shard's arguments for the model. Asked for labels, it says where the targets are."""

    def __missing__(self, name: str) -> NoReturn:
        if name != "labels":
            raise KeyError(name)
        raise NoLabelsError(
            "a shard has no labels, which a loss would shift within the shard. Score its logits "
            "against shift_labels as they are, or cp.unshard(logits, inputs) against the labels"
        )


class Shard:
    """Travels with the model's inputs. It is no dataclass, whose tensors FSDP would cast."""

    def __init__(self, plan: ContextParallel, whole: WholeBatch, show_length: bool) -> None:
        self.plan = plan
        self.whole = whole
        self.tokens = len(plan.positions)
        # Gradients are averaged over the group, so each rank divides by its even share.
        self.loss_divisor = whole.label_count / plan.ranks
        self.has_count = whole.has_count
        # One more token, unseen and unscored, where the model needs it: it cannot run on none,
        # and some rotary embeddings take the sequence's length from the largest position id.
        self.fillers = int(show_length or self.tokens == 0)

    def to(self, *_: object, **__: object) -> "Shard":
        """So that a loop that moves each value of a batch to a device needs no exception."""
        return self

    def inputs(self, whole: WholeBatch) -> Inputs:
        inputs = Inputs(whole.options | {SHARD_KEY: self})
        for name, tensor in whole.tensors.items():
            inputs[name] = self.plan.shard(tensor, dim=1)
            if self.fillers:
                special = {"shift_labels": IGNORED, "position_ids": int(tensor.max())}
                inputs[name] = pad(inputs[name], (0, 1), value=special.get(name, 0))
        if "shift_labels" in inputs:
            inputs["shift_labels"] = inputs["shift_labels"].contiguous()
        # Without one, transformers would take the gaps in a shard's positions for documents.
        inputs["attention_mask"] = torch.ones_like(inputs["input_ids"])
        return inputs

    def unshard(self, x: torch.Tensor) -> torch.Tensor:
        whole: torch.Tensor = self.plan.unshard(x[:, : self.tokens], dim=1)
        return whole.contiguous().view(*self.whole.shape, *x.shape[2:])  # losses take views of it
