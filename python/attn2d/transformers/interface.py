"""What transformers calls: a mask function and an attention function, registered under one name.

The mask function runs once a forward pass and binds that pass's batch into the "mask". The model
hands it to each layer, and activation checkpointing keeps it, so a layer that is recomputed after
another batch's forward pass still attends by its own batch's plan.
"""

from collections.abc import Callable
from types import FunctionType
from typing import Any

import torch
from torch.nn.functional import pad, scaled_dot_product_attention
from transformers import AttentionInterface, AttentionMaskInterface
from transformers.masking_utils import causal_mask_function, sliding_window_causal_mask_function

from attn2d import InputError
from attn2d.transformers.shard import Shard
from attn2d.transformers.split import Split, current_split

IMPLEMENTATION = "attn2d"
# Arguments that reach the attention function and do not change its result. The mask decides on
# causality and the window, as it does in transformers' own eager attention.
BYSTANDERS = frozenset(
    {
        *("position_ids", "cache_position", "is_causal", "sliding_window", "use_cache"),
        *("labels", "shift_labels", "num_items_in_batch", "logits_to_keep", "token_type_ids"),
        *("return_dict", "output_hidden_states", "output_router_logits"),
        *("fused_lm_head", "skip_logits"),
    }
)
FEATURES = {
    "position_bias": "a bias on the scores, such as ALiBi (position_bias)",
    "output_attentions": "the matrix of attention weights (output_attentions)",
}


class LayerMask:
    """Stands where a model expects a mask tensor. One that computes with its mask fails on it."""

    def __init__(self, split: Split, window: int | None, unsupported: str | None) -> None:
        self.split = split
        self.window = window
        # Some models make masks that no layer uses, so only a use is refused.
        self.unsupported = unsupported

    def __getitem__(self, index: tuple[object, ...]) -> "LayerMask":
        """Gemma 4 slices its masks before the layers that share keys, and keeps all rows."""
        if not all(part in (slice(None), slice(0, None)) for part in index):
            raise InputError("it takes a part of its attention mask, which a shard does not have")
        return self


def _same_rule(a: object, b: object) -> bool:
    """Whether two mask functions are the same code around the same values."""
    if isinstance(a, FunctionType) and isinstance(b, FunctionType):
        closed = [tuple(cell.cell_contents for cell in f.__closure__ or ()) for f in (a, b)]
        return a.__code__ is b.__code__ and _same_rule(*closed)
    if isinstance(a, tuple) and isinstance(b, tuple):
        return len(a) == len(b) and all(map(_same_rule, a, b))
    return isinstance(a, int) and isinstance(b, int) and a == b


@torch.compiler.disable  # type: ignore[untyped-decorator]
def _mask(
    *, mask_function: Callable[..., Any], local_size: int | None = None, **_: object
) -> LayerMask:
    split = current_split()
    if split is None:
        raise InputError(
            "call the model that parallelize() was given, not its `forward` or a part of it; "
            "if you have wrapped it since, wrap it first"
        )
    expected = sliding_window_causal_mask_function(local_size) if local_size else None
    if _same_rule(mask_function, expected or causal_mask_function):
        return LayerMask(split, local_size or None, None)
    kind = "chunked, bidirectional or overlaid" if local_size else "bidirectional or overlaid"
    return LayerMask(split, None, f"a {kind} mask")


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
    key: torch.Tensor,
    value: torch.Tensor,
    attention_mask: object = None,
    dropout: float = 0.0,
    scaling: float | None = None,
    s_aux: torch.Tensor | None = None,
    softcap: float | None = None,
    **others: object,
) -> tuple[torch.Tensor, None]:
    def refusal(feature: str) -> InputError:
        return InputError(f"{type(module).__name__} asks for {feature}, which attn2d does not have")

    split = attention_mask.split if isinstance(attention_mask, LayerMask) else None
    carried = split.whole.tensors if isinstance(split, Shard) else ()  # for the caller's own loss
    for name, given in others.items():
        if (
            name not in BYSTANDERS
            and name not in carried
            and given is not None
            and given is not False
        ):
            raise refusal(FEATURES.get(name, f"the attention argument '{name}'"))
    if dropout:
        raise InputError(
            f"{type(module).__name__} asks for attention dropout of {dropout}, which attn2d does "
            "not have; load the model with attention_dropout=0 (attn_pdrop=0 for GPT-2)"
        )
    if not isinstance(attention_mask, LayerMask):
        raise refusal("a mask of the model's own making")
    split = attention_mask.split
    if attention_mask.unsupported and (
        isinstance(split, Shard) or not split.goes_on_with_other_mask()
    ):
        raise refusal(attention_mask.unsupported)
    if key.shape[2] != query.shape[2]:
        raise refusal("keys that are not the sequence's own (a cache, a prefix or a memory)")
    q, k, v = (x.transpose(1, 2) for x in (query, key, value))
    if not isinstance(split, Shard):
        return split.attend(q, k, v, attention_mask.window).contiguous(), None
    if split.fillers:
        q, k, v = (x[:, : split.tokens] for x in (q, k, v))
    layer = split.plan.for_layer(
        heads=q.shape[2],
        kv_heads=k.shape[2],
        head_dim=q.shape[3],
        v_head_dim=v.shape[3],
        window=attention_mask.window,
    )
    if layer.is_one_causal_call and s_aux is None and not softcap and _suits_sdpa(q, v):
        by_head = (x.transpose(1, 2) for x in (q, k, v))
        options = {"is_causal": True, "scale": scaling, "enable_gqa": k.shape[2] < q.shape[2]}
        out = scaled_dot_product_attention(*by_head, **options).transpose(1, 2)
    else:
        out = layer.attention(q, k, v, scale=scaling, sinks=s_aux, softcap=softcap)
    return (pad(out, (0, 0, 0, 0, 0, 1)) if split.fillers else out).contiguous(), None


AttentionInterface.register(IMPLEMENTATION, _attention)
AttentionMaskInterface.register(IMPLEMENTATION, _mask)
