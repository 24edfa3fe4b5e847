"""A whole batch, read into what sharding needs: shifted labels, position ids and documents."""

import zlib
from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch.nn.functional import pad

from attn2d import InputError
from attn2d.torch.tensors import checksum, true_ranges
from attn2d.transformers.host import host_copy

IGNORED = -100  # the label that transformers' losses skip
Count = torch.Tensor | int | float
Tensors = dict[str, torch.Tensor]
# What a backbone reads for each token. Any other tensor of [batch, seq, ...] is sharded too.
BACKBONE_INPUTS = ("input_ids", "inputs_embeds", "attention_mask", "position_ids", "token_type_ids")
PER_TOKEN = (*BACKBONE_INPUTS, "labels", "shift_labels")
POSITION_ROWS = "rows of position_ids"  # [batch, seq, rows], for a model with M-RoPE
# A flattening collator adds these to position ids that say the same.
PACKING_HINTS = ("cu_seq_lens_q", "cu_seq_lens_k", "max_length_q", "max_length_k", "seq_idx")
SHIFTED_WITH_LABELS = ("support_ids", "score_ids")  # by TRL's fused head


@dataclass(frozen=True)
class WholeBatch:
    shape: tuple[int, int]  # as given
    # Each [rows, seq, ...]. Rows that are packed or padded differently are joined into one.
    tensors: Tensors
    documents: list[int] | None
    # (begin, end). Empty where the causal mask alone hides it from every token that counts.
    padding: list[tuple[int, int]]
    real: torch.Tensor | None  # on the host: the attention_mask, as given
    label_count: torch.Tensor
    has_count: bool  # the batch gave it, as num_items_in_batch
    came_shifted: bool  # it gave shift_labels, so a row's last token may have a target
    kept: torch.Tensor | None  # on the host: the places in a given row that logits_to_keep names
    options: dict[str, object]  # for the model, as they came
    checksum: int  # of what the host knows of it


def shifted(labels: torch.Tensor) -> torch.Tensor:
    """Each token's target. A shard's last token has its target in another, so this comes first."""
    return pad(labels[:, 1:], (0, 1), value=IGNORED)


def _tokens(batch: Mapping[str, object]) -> torch.Tensor:
    for name, dims in (("input_ids", 2), ("inputs_embeds", 3)):
        if isinstance(x := batch.get(name), torch.Tensor) and x.dim() == dims and x.numel():
            return x
    raise InputError(
        "the batch needs input_ids, a tensor of [batch, seq] that is not empty, or inputs_embeds"
    )


def _sorted_out(
    batch: Mapping[str, object], rows: int, seq: int
) -> tuple[Tensors, dict[str, object]]:
    """Its tensors with a value for each token, and its options for the model."""
    tensors: Tensors = {}
    options: dict[str, object] = {}
    for name, value in batch.items():
        if value is None or name in ("num_items_in_batch", "logits_to_keep"):
            continue
        if name in PACKING_HINTS:
            if batch.get("position_ids") is None:
                raise InputError(f"the batch has {name}; mark its documents by position_ids too")
        elif name in SHIFTED_WITH_LABELS:
            raise InputError(f"cannot shard '{name}', which the model would shift within the shard")
        elif name not in PER_TOKEN and isinstance(value, bool | int | float):
            options[name] = value
        else:
            found = list(value.shape) if isinstance(value, torch.Tensor) else type(value).__name__
            has_vectors = name == "inputs_embeds" or name not in PER_TOKEN
            shapes = ([rows, seq], [1, seq]) if name == "position_ids" else ([rows, seq],)
            if (
                not isinstance(value, torch.Tensor)
                or found[: 2 if has_vectors else None] not in shapes
            ):
                raise InputError(
                    f"cannot shard '{name}': it is {found}, not a tensor of {shapes[0]}"
                )
            tensors[name] = value
    return tensors, options


def _on_host(tensors: Tensors, tokens: torch.Tensor) -> Tensors:
    """Those that cost no wait, and those that the plan needs. One wait pays for all."""
    waits = host_copy(tokens) is None
    found = {}
    for name, x in tensors.items():
        copy = host_copy(x)
        is_needed = name in ("attention_mask", "position_ids")
        if is_needed or (name in PER_TOKEN and not x.is_floating_point()):
            if copy is None and (waits or is_needed):
                copy = x.cpu()
            if copy is not None:
                found[name] = copy.expand(tokens.shape[:2])
    return found


def _kept(given: object, seq: int) -> torch.Tensor | None:
    if isinstance(given, torch.Tensor) and given.dim() == 1 and given.dtype != torch.bool:
        return torch.arange(seq)[given.cpu()]
    if not isinstance(given, int | None):
        raise InputError("logits_to_keep must be a count, or a tensor of places in every row")
    return torch.arange(seq)[-given:] if given else None


def _checksum(*parts: object) -> int:
    total = 0
    for part in parts:
        text = repr(checksum(part) if isinstance(part, torch.Tensor) else part)
        total = zlib.crc32(text.encode(), total)
    return total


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


def _hidden_keys(host: Tensors, real: torch.Tensor, positions_skip_padding: bool) -> torch.Tensor:
    """The padding, unless it only ends rows and the labels show that none of it is scored."""
    targets = host.get("shift_labels", shifted(host["labels"]) if "labels" in host else None)
    is_scored = targets is not None and ((targets != IGNORED) & ~real).any()
    is_seen = is_scored or (~real[:, :-1] & real[:, 1:]).any()
    if is_seen and positions_skip_padding and "position_ids" not in host:
        raise InputError("this model numbers its tokens past the padding: give position_ids")
    return ~real if is_seen or targets is None else torch.zeros_like(real)


def read_batch(
    batch: Mapping[str, object], *, positions_skip_padding: bool, masks_documents: bool, flash: bool
) -> WholeBatch:
    """`flash`: on whole sequences the model runs FlashAttention. The others are the audit's."""
    tokens = _tokens(batch)
    rows, seq = tokens.shape[:2]
    tensors, options = _sorted_out(batch, rows, seq)
    host = _on_host(tensors, tokens)
    kept = _kept(batch.get("logits_to_keep"), seq)

    real, hidden = None, torch.zeros(rows, seq, dtype=torch.bool)
    if (mask := host.get("attention_mask")) is not None:
        if ((mask != 0) & (mask != 1)).any():
            raise InputError(
                "attention_mask must hold 0 and 1; mark documents by position_ids alone"
            )
        real = mask.bool()
        hidden = _hidden_keys(host, real, positions_skip_padding)
    positions = host.get("position_ids", torch.arange(seq).expand(rows, seq))
    # The audit gave one row of positions, which a model with several may not search for documents.
    starts = _document_starts(positions, real, masks_documents or POSITION_ROWS in tensors, flash)
    if (starts != starts[:1]).any() or (hidden != hidden[:1]).any():
        starts, hidden = starts.reshape(1, -1), hidden.reshape(1, -1)
    firsts = starts[0].nonzero().flatten()
    lengths = firsts.diff(append=firsts.new_tensor([starts.shape[1]])).tolist()

    tensors = {name: x.to(tokens.device) for name, x in tensors.items()}
    numbers = tensors.get("position_ids", torch.arange(seq, device=tokens.device))
    tensors["position_ids"] = numbers.expand(rows, seq)
    came_shifted = "shift_labels" in tensors
    if (labels := tensors.pop("labels", None)) is not None:
        tensors.setdefault("shift_labels", shifted(labels))
    count = batch.get("num_items_in_batch")
    label_count = count if isinstance(count, Count) else 0
    if count is None and (targets := tensors.get("shift_labels")) is not None:
        scored = targets if kept is None else targets[:, kept.to(tokens.device, non_blocking=True)]
        label_count = (scored != IGNORED).sum()
    return WholeBatch(
        (rows, seq),
        {name: x.reshape(*starts.shape, *x.shape[2:]) for name, x in tensors.items()},
        documents=lengths if len(lengths) > 1 else None,
        padding=true_ranges(hidden[0]),
        real=real,
        label_count=torch.as_tensor(label_count).clamp(min=1),
        has_count=count is not None,
        came_shifted=came_shifted,
        kept=kept,
        options=options,
        checksum=_checksum((rows, seq), kept, *(host[name] for name in sorted(host))),
    )
