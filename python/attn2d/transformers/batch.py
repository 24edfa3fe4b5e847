"""A whole batch, read into what sharding needs: shifted labels, position ids and documents."""

import zlib
from collections.abc import Mapping
from dataclasses import dataclass

import torch

from attn2d import InputError

IGNORED = -100  # the label that transformers' losses skip
Count = torch.Tensor | int | float
PER_TOKEN = (
    *("input_ids", "labels", "shift_labels"),
    *("attention_mask", "position_ids", "token_type_ids"),
)
# A flattening collator adds these to position ids that say the same.
PACKING_HINTS = ("cu_seq_lens_q", "cu_seq_lens_k", "max_length_q", "max_length_k", "seq_idx")


@dataclass(frozen=True)
class WholeBatch:
    shape: tuple[int, int]  # as given
    # Each [rows, seq]. Rows that are packed or padded differently are joined into one.
    tensors: dict[str, torch.Tensor]
    documents: list[int] | None
    # (begin, end). Empty where the causal mask alone hides it from every token that counts.
    padding: list[tuple[int, int]]
    label_count: float
    has_count: bool  # the batch gave it, as num_items_in_batch
    options: dict[str, object]  # for the model, as they came

    def checksum(self) -> int:
        total = zlib.crc32(repr((self.shape, self.documents, self.padding)).encode())
        for _, tensor in sorted(self.tensors.items()):
            weights = torch.arange(1, tensor.numel() + 1, device=tensor.device)
            total = zlib.crc32(str(int((tensor.flatten() * weights).sum())).encode(), total)
        return total


def _per_token_tensors(batch: Mapping[str, object]) -> dict[str, torch.Tensor]:
    ids = batch.get("input_ids")
    if not isinstance(ids, torch.Tensor) or ids.dim() != 2 or ids.numel() == 0:
        raise InputError("the batch needs input_ids, a tensor of [batch, seq] that is not empty")
    tensors = {}
    for name in PER_TOKEN:
        if (value := batch.get(name)) is None:
            continue
        shapes = (ids.shape, (1, ids.shape[1])) if name == "position_ids" else (ids.shape,)
        if not isinstance(value, torch.Tensor) or value.shape not in shapes:
            found = list(value.shape) if isinstance(value, torch.Tensor) else type(value).__name__
            raise InputError(f"{name} must be a tensor of {list(ids.shape)}, not {found}")
        tensors[name] = value.to(ids.device).expand_as(ids)
    return tensors


def _options(batch: Mapping[str, object]) -> dict[str, object]:
    options: dict[str, object] = {}
    for name, value in batch.items():
        if value is None or name in (*PER_TOKEN, "num_items_in_batch"):
            continue
        if name in PACKING_HINTS:
            if batch.get("position_ids") is None:
                raise InputError(f"the batch has {name}; mark its documents by position_ids too")
        elif isinstance(value, bool | int | float):
            options[name] = value
        else:
            raise InputError(f"cannot shard '{name}'; a batch may hold {', '.join(PER_TOKEN)}")
    return options


def _document_starts(
    positions: torch.Tensor, real: torch.Tensor | None, masks_documents: bool, flash: bool
) -> torch.Tensor:
    """Where the model's own attention begins a document. Its two kinds have different rules."""
    starts = torch.zeros_like(positions, dtype=torch.bool)
    if flash:
        if len(positions) == 1 and (real is None or real.all()):
            starts = positions == positions.min()
    elif masks_documents and real is None:
        starts[:, 1:] = positions.diff() != 1
    starts[:, 0] = True
    return starts


def read_batch(
    batch: Mapping[str, object], *, positions_skip_padding: bool, masks_documents: bool, flash: bool
) -> WholeBatch:
    """`flash`: on whole sequences the model runs FlashAttention. The others are the audit's."""
    if not isinstance(batch, Mapping):
        raise InputError(f"a batch is a dict with input_ids, not a {type(batch).__name__}")
    tensors, options = _per_token_tensors(batch), _options(batch)
    ids = tensors["input_ids"]
    rows, seq = ids.shape
    mask = tensors.pop("attention_mask", None)
    if mask is not None and bool(((mask != 0) & (mask != 1)).any()):
        raise InputError("attention_mask must hold 0 and 1; mark documents by position_ids alone")
    real = None if mask is None else mask.bool()

    # The last token of a shard is scored against the first of another, so shift before sharding.
    if (labels := tensors.pop("labels", None)) is not None:
        shifted = torch.nn.functional.pad(labels[:, 1:], (0, 1), value=IGNORED)
        tensors.setdefault("shift_labels", shifted)
    scored = tensors.get("shift_labels", torch.full_like(ids, IGNORED)) != IGNORED
    count = batch.get("num_items_in_batch")
    label_count = max(float(count if isinstance(count, Count) else scored.sum()), 1)

    numbered = "position_ids" in tensors
    tensors.setdefault("position_ids", torch.arange(seq, device=ids.device).expand_as(ids))
    starts = _document_starts(tensors["position_ids"], real, masks_documents, flash)
    hidden = torch.zeros_like(starts)
    if real is not None and ((~real[:, :-1] & real[:, 1:]).any() or (scored & ~real).any()):
        if positions_skip_padding and not numbered:
            raise InputError("this model numbers its tokens past the padding: give position_ids")
        hidden = ~real

    if (starts != starts[:1]).any() or (hidden != hidden[:1]).any():
        tensors = {name: tensor.reshape(1, -1) for name, tensor in tensors.items()}
        starts, hidden = starts.reshape(1, -1), hidden.reshape(1, -1)
    edges = torch.nn.functional.pad(hidden[0], (1, 1)).diff().nonzero().view(-1, 2)
    padding = [(begin, end) for begin, end in edges.tolist()]
    firsts = starts[0].nonzero().flatten()
    lengths = firsts.diff(append=firsts.new_tensor([starts.shape[1]])).tolist()
    documents = lengths if len(lengths) > 1 else None
    has_count = count is not None
    return WholeBatch((rows, seq), tensors, documents, padding, label_count, has_count, options)
