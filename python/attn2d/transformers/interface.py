"""What transformers calls: a mask function and an attention function, registered under one name.

The mask function runs once a forward pass and binds that pass's batch into the "mask". The model
hands it to each layer, and activation checkpointing keeps it, so a layer that is recomputed after
another batch's forward pass still attends by its own batch's plan.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch.nn.functional import pad, scaled_dot_product_attention
from transformers import AttentionInterface, AttentionMaskInterface

from attn2d import InputError
from attn2d.torch import ContextParallel
from attn2d.transformers.masks import LayerMask, layer_mask
from attn2d.transformers.shard import Shard
from attn2d.transformers.split import SPLIT_KEY

IMPLEMENTATION = "attn2d"
CALL_KEY = "attn2d_call"  # the keyword that takes the split to layers whose mask is not ours
ON_ARRIVAL = (
    "attn2d_on_arrival"  # an attribute of the audit's keys, which is called with the values
)
# Arguments that reach the attention function and do not change its result. The mask decides on
# causality and the window, as it does in transformers' own eager attention.
BYSTANDERS = frozenset(
    {
        *("position_ids", "cache_position", "is_causal", "sliding_window", "use_cache"),
        *("labels", "shift_labels", "num_items_in_batch", "logits_to_keep", "token_type_ids"),
        *("return_dict", "output_hidden_states", "output_router_logits"),
        *("fused_lm_head", "skip_logits", CALL_KEY, SPLIT_KEY),
    }
)
FEATURES = {
    "position_bias": "a bias on the scores, such as ALiBi (position_bias)",
    "output_attentions": "the matrix of attention weights (output_attentions)",
}


class Latent(NamedTuple):
    """Stands for a layer's keys, and for its values. Tensors are [batch, 1, tokens, channels]."""

    compressed: torch.Tensor
    rotary: torch.Tensor
    up_projection: Callable[[], tuple[torch.Tensor, int]]  # by head; and the width of a value
    expanded: Callable[[], tuple[torch.Tensor, torch.Tensor]]

    @property
    def shape(self) -> torch.Size:
        return self.compressed.shape[:3]


def _suits_sdpa(q: torch.Tensor, v: torch.Tensor) -> bool:
    """Whether PyTorch has a flash kernel for these. Otherwise it may hold all the scores."""
    if q.shape[3] != v.shape[3] or q.dtype != v.dtype:
        return False
    if not q.is_cuda:
        return True
    is_ampere_or_later = torch.cuda.get_device_capability(q.device) >= (8, 0)
    return is_ampere_or_later and q.dtype.itemsize == 2 and q.shape[3] <= 192


@torch.compiler.disable  # type: ignore[untyped-decorator]
def _attention(
    module: torch.nn.Module,
    query: torch.Tensor,
    key: Any,  # noqa: ANN401
    value: Any,  # noqa: ANN401
    attention_mask: object = None,
    dropout: float = 0.0,
    scaling: float | None = None,
    s_aux: torch.Tensor | None = None,
    softcap: float | None = None,
    indices: object = None,
    **others: object,
) -> tuple[torch.Tensor, None]:
    """`key` and `value` are tensors of [batch, heads, tokens, dim], or a Latent."""

    def refusal(feature: str) -> InputError:
        return InputError(f"{type(module).__name__} asks for {feature}, which attn2d does not have")

    mask = attention_mask if isinstance(attention_mask, LayerMask) else None
    # A batch's own per-token tensors are for the caller's loss.
    carried = mask.split.whole.tensors if mask and isinstance(mask.split, Shard) else ()
    for name, given in others.items():
        is_given = given is not None and given is not False
        if is_given and name not in BYSTANDERS and name not in carried:
            raise refusal(FEATURES.get(name, f"the attention argument '{name}'"))
    if indices is not (mask and mask.selection):
        raise refusal("keys that an indexer of another kind than DeepSeek-V3.2's selects")
    if dropout:
        raise InputError(
            f"{type(module).__name__} asks for attention dropout of {dropout}, which attn2d does "
            "not have; load the model with attention_dropout=0 (attn_pdrop=0 for GPT-2)"
        )
    if mask is None:
        raise refusal("a mask of the model's own making")
    split = mask.split
    if mask.unsupported and (isinstance(split, Shard) or not split.goes_on_with_other_mask()):
        raise refusal(mask.unsupported)
    if mask.blocks and (softcap or s_aux is not None or isinstance(key, Latent)):
        raise refusal("tokens that see each other both ways beside soft-capping, sinks or a latent")
    if key.shape[2] != query.shape[2]:
        raise refusal("keys that are not the sequence's own (a cache, a prefix or a memory)")
    if not isinstance(split, Shard):
        if hasattr(key, ON_ARRIVAL):
            vars(key).pop(ON_ARRIVAL)(value)
        q, k, v = (x.transpose(1, 2) for x in (query, key, value))
        return split.attend(q, k, v, mask.window or mask.chunk).contiguous(), None

    options = {"scale": scaling, "sinks": s_aux, "softcap": softcap, "selection": mask.selection}
    with mask.keeper_of(module):
        if isinstance(key, Latent) and (split.plan.ranks > 1 or mask.selection):
            out = _attend_to_latent(split, mask, query, key, options)
        else:
            keys = key.expanded() if isinstance(key, Latent) else (key, value)
            out = _attend_to_keys(split, mask, (query, *keys), options)
    if mask.blocks:
        q, k, v = (_own_rows(split, x) for x in (query, key, value))
        out = mask.blocks.redo(out, q, k, v, scaling)
    if mask.selection and split.plan.padding:  # in one process, padding selects no key
        out = out.masked_fill(_is_padding(split).to(out.device, non_blocking=True), 0)
    return (pad(out, (0, 0, 0, 0, 0, 1)) if split.fillers else out).contiguous(), None


def _own_rows(shard: Shard, by_head: torch.Tensor) -> torch.Tensor:
    return (by_head[:, :, : shard.tokens] if shard.fillers else by_head).transpose(1, 2)


def _is_padding(shard: Shard) -> torch.Tensor:
    edges = shard.plan.positions.new_tensor(shard.plan.padding).flatten()
    return (torch.bucketize(shard.plan.positions, edges, right=True) % 2 == 1).view(-1, 1, 1)


def _plan_for(
    shard: Shard, mask: LayerMask, q: torch.Tensor, kv_heads: int, v_head_dim: int
) -> ContextParallel:
    return shard.plan.for_layer(
        heads=q.shape[2],
        kv_heads=kv_heads,
        head_dim=q.shape[3],
        v_head_dim=v_head_dim,
        window=mask.window,
        chunk=mask.chunk,
    )


def _attend_to_keys(
    shard: Shard, mask: LayerMask, qkv: tuple[torch.Tensor, ...], options: dict[str, Any]
) -> torch.Tensor:
    q, k, v = (_own_rows(shard, x) for x in qkv)
    plan = _plan_for(shard, mask, q, *v.shape[2:])
    is_plain = options["sinks"] is None and not options["softcap"] and not mask.selection
    if shard.keeps_attention or not (plan.is_one_causal_call and is_plain and _suits_sdpa(q, v)):
        return plan.attention(q, k, v, **options)
    return scaled_dot_product_attention(
        *(q.transpose(1, 2), k.transpose(1, 2), v.transpose(1, 2)),
        is_causal=True,
        scale=options["scale"],
        enable_gqa=k.shape[2] < q.shape[2],
    ).transpose(1, 2)


def _attend_to_latent(
    shard: Shard, mask: LayerMask, query: torch.Tensor, latent: Latent, options: dict[str, Any]
) -> torch.Tensor:
    joined = torch.cat([latent.compressed, latent.rotary], 3)
    q, k = _own_rows(shard, query), _own_rows(shard, joined).squeeze(2)
    up, v_head_dim = latent.up_projection()
    plan = _plan_for(shard, mask, q, q.shape[2], v_head_dim)
    return plan.latent_attention(q, k, up.flatten(0, 1), **options)


AttentionInterface.register(IMPLEMENTATION, _attention)
AttentionMaskInterface.register(IMPLEMENTATION, layer_mask)
