"""The load-balancing loss of an expert model's routers, over the tokens of all ranks.

It is the number of experts times the sum, over them, of two means over tokens: how often the expert
is chosen, and the probability that it is given. Only the first, which has no gradient, is shared.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import torch

from attn2d import InputError
from attn2d.transformers.collectives import all_sum
from attn2d.transformers.shard import Shard


def settings(model: Any) -> tuple[int, float]:  # noqa: ANN401
    """The experts that a token chooses, and the loss's weight. 0 where the model names none."""
    holders = (model, model.config.get_text_config())

    def first(*names: str) -> Any:  # noqa: ANN401
        return next((getattr(x, name) for x in holders for name in names if hasattr(x, name)), 0)

    return first("num_experts_per_tok"), first("router_aux_loss_coef", "aux_loss_coef")


def balancing_loss(
    router_logits: Sequence[torch.Tensor],
    counted: torch.Tensor,
    top_k: int,
    sum_over_ranks: Callable[[torch.Tensor], torch.Tensor],
) -> torch.Tensor:
    """This rank's term for each batch. Logits are [tokens, experts]; see Shard.counted_tokens."""
    chosen = probability = counted.new_zeros(())
    with torch.autocast(counted.device.type, enabled=False):
        for logits in router_logits:
            weights = logits.softmax(-1).float()
            choices = torch.zeros_like(weights).scatter_(1, weights.topk(top_k).indices, 1)
            chosen, probability = chosen + counted.T @ choices, probability + counted.T @ weights
    chosen = sum_over_ranks(chosen)
    tokens = (chosen.sum(1) / top_k).clamp(min=1)
    return chosen.shape[1] * (chosen * probability).sum(1) / tokens**2


def weight_of(model: Any, arguments: Mapping[str, Any]) -> float:  # noqa: ANN401
    """In the loss of a call. TRL's fused head takes it as an argument."""
    given: float | None = arguments.get("router_aux_loss_coef")
    return settings(model)[1] if given is None else given


def correct_loss(
    model: Any,  # noqa: ANN401
    shard: Shard,
    output: Any,  # noqa: ANN401
    router_logits: Sequence[torch.Tensor],
    weight: float,
) -> None:
    """Replaces the loss that the model took over its shard alone."""
    if isinstance(output, tuple):
        raise InputError("the routers' load-balancing loss needs return_dict=True on a shard")
    if not torch.is_tensor(own := output.get("aux_loss")):
        return
    if not shard.findings.has_usual_router_loss:
        raise InputError(
            f"the routers of {type(model).__name__} have a load-balancing loss of their own, which "
            "attn2d cannot take over all ranks' tokens; set output_router_logits=False"
        )
    counted = shard.counted_tokens(router_logits[0].device)
    sum_over_ranks = partial(all_sum, peers=shard.peers)
    terms = balancing_loss(router_logits, counted, settings(model)[0], sum_over_ranks)
    output.aux_loss = shard.loss_of(terms)
    if output.get("loss") is not None:
        output.loss = output.loss + weight * (output.aux_loss - own)
