"""What the audit learns of a model."""

from dataclasses import dataclass


@dataclass(frozen=True)
class LayerShape:
    heads: int
    kv_heads: int
    head_dim: int
    v_head_dim: int
    window: int | None


@dataclass(frozen=True)
class Findings:
    layers: list[LayerShape]
    positions_skip_padding: bool  # where it is given no position ids
    masks_documents: bool  # where position ids restart, and it is given no attention mask
    rotary_follows_length: bool  # its frequencies depend on the largest position id
    has_plain_loss: bool  # the cross-entropy of its logits, besides its routers' loss
    has_usual_router_loss: bool  # the one that routers.py computes
    has_recurrent_layers: bool  # or short convolutions
