"""The load-balancing loss of an expert model's routers, over the tokens of all ranks.

It is the number of experts times the sum, over them, of two means over tokens: how often the expert
is chosen, and the probability that it is given. Only the first, which has no gradient, is shared.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch

from attn2d import InputError
from attn2d.transformers.shard import Shard


def settings(model: Any) -> tuple[int, float]:  # noqa: ANN401
    """The experts that a token chooses, and the loss's weight. 0 where the model names none."""
    holders = (model, model.config.get_text_config())

    def first(*names: str) -> Any:  # noqa: ANN401
        return next((getattr(x, name) for x in holders for name in names if hasattr(x, name)), 0)

    return first("num_experts_per_tok"), first("router_aux_loss_coef", "aux_loss_coef")


def balancing_loss(
    router_logits: Sequence[torch.Tensor],
    real: torch.Tensor,
    top_k: int,
    sum_over_ranks: Callable[[torch.Tensor], torch.Tensor],
) -> torch.Tensor:
    """This rank's term. Each layer's logits are [tokens, experts]; `real` is 0 for padding."""
    experts = router_logits[0].shape[-1]
    real = real.to(router_logits[0].device, torch.float32, non_blocking=True).reshape(-1, 1)
    chosen, probability = real.new_zeros(experts), real.new_zeros(experts)
    for logits in router_logits:
        weights = logits.softmax(-1)
        choices = weights.topk(top_k).indices
        chosen.index_add_(0, choices.flatten(), real.expand_as(choices).flatten())
        probability = probability + (weights.float() * real).sum(0)
    chosen = sum_over_ranks(chosen)
    return experts * (chosen * probability).sum() / (chosen.sum() / top_k) ** 2


def correct_loss(
    model: Any,  # noqa: ANN401
    shard: Shard,
    output: Any,  # noqa: ANN401
    router_logits: Sequence[torch.Tensor],
    weight: float | None,
) -> None:
    """Replaces the loss that the model took over its shard alone. `weight` is the caller's."""
    if not isinstance(output, dict):
        raise InputError("the routers' load-balancing loss needs return_dict=True on a shard")
    if not torch.is_tensor(own := output.get("aux_loss")):
        return
    if not shard.findings.has_usual_router_loss:
        raise InputError(
            f"the routers of {type(model).__name__} have a load-balancing loss of their own, which "
            "attn2d cannot take over all ranks' tokens; set output_router_logits=False"
        )
    top_k, usual_weight = settings(model)
    tensors = shard.whole.tensors
    real = shard.part(tensors.get("attention_mask", torch.ones_like(tensors["position_ids"])))
    output.aux_loss = shard.plan.ranks * balancing_loss(router_logits, real, top_k, shard.sum)
    if output.get("loss") is not None:
        weight = usual_weight if weight is None else weight
        output.loss = output.loss + weight * (output.aux_loss - own)
