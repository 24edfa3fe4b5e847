"""A `core_attention` for Megatron-LM's layer specs, on the shards that Megatron already makes."""

from collections.abc import Callable
from functools import lru_cache
from itertools import pairwise
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from megatron.core import parallel_state
from megatron.core.packed_seq_params import PackedSeqParams
from megatron.core.process_groups_config import ProcessGroupCollection
from megatron.core.transformer.enums import AttnMaskType
from megatron.core.transformer.transformer_config import TransformerConfig
from megatron.core.transformer.utils import (
    is_layer_window_attention,
    make_sharded_tensors_for_checkpoint,
)

from attn2d import InputError
from attn2d.torch import ContextParallel

__all__ = ["CoreAttention"]

_CAUSAL = ("causal", "causal_bottom_right", "padding_causal")
_PADDED = ("padding", "padding_causal")
_ALONE = dist.ProcessGroup(dist.HashStore(), 0, 1)  # new_group would need every rank of the job


def _refusal(feature: str, remedy: str) -> InputError:
    return InputError(f"attn2d.megatron.CoreAttention does not have {feature}; {remedy}")


class CoreAttention(torch.nn.Module):
    """Takes the place of Transformer Engine's attention, with any context-parallel size.

        spec.submodules.self_attention.submodules.core_attention = ModuleSpec(
            attn2d.megatron.CoreAttention, params={"algorithm": "auto", "topology": "mine.toml"})

    It takes [seq, batch, heads, dim], of which rank r of P holds chunks r and 2P-1-r, or packed
    [tokens, heads, dim] with each document cut in that way. `algorithm` replaces `cp_comm_type`.
    `options` go to `attn2d.torch.ContextParallel`.
    """

    def __init__(
        self,
        config: TransformerConfig,
        layer_number: int,
        attn_mask_type: AttnMaskType,
        attention_type: str = "self",
        attention_dropout: float | None = None,
        softmax_scale: float | None = None,
        k_channels: int | None = None,
        v_channels: int | None = None,
        cp_comm_type: str | None = None,
        pg_collection: ProcessGroupCollection | None = None,
        algorithm: str = "auto",
        **options: object,
    ) -> None:
        super().__init__()
        if attention_type != "self":
            raise _refusal(f"{attention_type} attention", "use it for self-attention alone")
        for name in ("qk_clip", "log_max_attention_logit", "fp8_dot_product_attention"):
            if getattr(config, name, False):
                raise _refusal(name, "turn it off")
        if config.attention_cp_layout != "zigzag":
            raise _refusal(f"the shards {config.attention_cp_layout!r}", "use zigzag ones")
        self.config = config
        self.attn_mask_type = attn_mask_type
        self.dropout = config.attention_dropout if attention_dropout is None else attention_dropout
        # Query-key layer scaling divides the scores and multiplies them again, so it is left out.
        self.scale = softmax_scale
        windowed = is_layer_window_attention(
            config.window_size, config.window_attn_skip_freq, layer_number
        )
        self.window_size = config.window_size if windowed else None
        self.groups = pg_collection or ProcessGroupCollection.use_mpu_process_groups(["tp", "cp"])
        self.options = (("algorithm", algorithm), *sorted(options.items()))

        self.softmax_offset: torch.Tensor | None = None
        if config.softmax_type == "learnable":
            heads = config.num_attention_heads // self.groups.tp.size()
            device = "cpu" if config.use_cpu_initialization else torch.cuda.current_device()
            offset = torch.zeros(heads, dtype=config.params_dtype, device=device)
            if config.perform_initialization:
                config.init_method(offset)
            self.softmax_offset = torch.nn.Parameter(offset)
        elif config.softmax_type not in ("vanilla", "off-by-one"):
            raise _refusal(f"softmax_type {config.softmax_type}", "use vanilla")

    @torch.compiler.disable  # type: ignore[untyped-decorator]
    def forward(
        self,
        query: torch.Tensor,
        key: torch.Tensor,
        value: torch.Tensor,
        attention_mask: torch.Tensor | None = None,
        attn_mask_type: AttnMaskType | None = None,
        attention_bias: torch.Tensor | None = None,
        packed_seq_params: PackedSeqParams | None = None,
    ) -> torch.Tensor:
        """Returns [seq, batch, heads * dim], or [tokens, heads * dim] for packed input."""
        if self.training and self.dropout:
            raise _refusal(f"attention dropout ({self.dropout})", "give --attention-dropout 0")
        if attention_bias is not None:
            raise _refusal("attention_bias", "use rotary or learned positions")
        if key.shape[0] != query.shape[0]:
            raise _refusal("a KV cache", "use it for training and evaluation")
        mask_type = (attn_mask_type or self.attn_mask_type).name
        causal = mask_type in _CAUSAL
        packed = packed_seq_params is not None and packed_seq_params.qkv_format == "thd"
        if mask_type == "arbitrary" or (mask_type in _PADDED and not packed):
            raise _refusal(f"the mask type {mask_type}", "pack the batch (packed_seq_params, thd)")
        if query.dim() != (3 if packed else 4):
            raise _refusal(f"a layout for a query of {list(query.shape)}", "give sbhd or thd")

        q, k, v = (x.unsqueeze(0) if packed else x.transpose(0, 1) for x in (query, key, value))
        group = self._group(packed_seq_params)
        seq = q.shape[1] * group.size()
        documents, lengths = _documents(packed_seq_params, seq) if packed else ((seq,), (seq,))
        if group.size() > 1 and any(length % (2 * group.size()) for length in documents):
            raise InputError(
                f"Megatron's shards need lengths that are multiples of {2 * group.size()}, twice "
                f"the context-parallel size; pad them ({list(documents[:8])} were given)"
            )
        shape = (q.shape[2], k.shape[2], q.shape[3], v.shape[3])
        plans = _plans(group, q.shape[0], shape, q.dtype, q.device, causal, self.options)
        plan = plans.for_documents(documents).for_layer(window=self._window(causal))
        if attention_mask is not None and not packed:
            _require_plain_mask(attention_mask, plan, causal)

        sinks = self.softmax_offset
        if self.config.softmax_type == "off-by-one":
            sinks = q.new_zeros(q.shape[2])
        if lengths != documents and not causal:
            raise _refusal("padded documents without a causal mask", "leave the padding out")
        out: torch.Tensor = plan.attention(q, k, v, scale=self.scale, sinks=sinks).flatten(2)
        if lengths != documents:
            # Padding ends a document, so the causal mask hides it. Its own rows are zeros.
            out = out.masked_fill(_padding(plan, documents, lengths, out.device)[:, None], 0)
        return out[0] if packed else out.transpose(0, 1).contiguous()

    def _group(self, packing: PackedSeqParams | None) -> dist.ProcessGroup:
        """Dynamic context parallelism gives each micro-batch its own."""
        if packing is not None and packing.cp_group is not None:
            return packing.cp_group  # type: ignore[no-any-return]
        if self.config.context_parallel_size == 1:
            return _ALONE
        return self.groups.cp  # type: ignore[no-any-return]

    def _window(self, causal: bool) -> int | None:
        """Megatron counts the keys to the left and right of a query, and -1 is all of them."""
        if self.window_size is None:
            return None
        left, right = self.window_size
        if not causal and left != right:
            raise _refusal(f"the lopsided window {self.window_size}", "use a causal mask")
        return None if left < 0 else int(left) + 1

    def sharded_state_dict(
        self,
        prefix: str = "",
        sharded_offsets: tuple[tuple[int, int, int], ...] = (),
        metadata: dict[str, Any] | None = None,
    ) -> Any:  # noqa: ANN401
        """For distributed checkpoints: tensor parallelism splits the sinks by head."""
        return make_sharded_tensors_for_checkpoint(
            self.state_dict(keep_vars=True),
            prefix,
            {"softmax_offset": 0},
            sharded_offsets,
            tp_group=self.groups.tp,
            dp_cp_group=(metadata or {}).get("dp_cp_group")
            or parallel_state.get_data_parallel_group(with_context_parallel=True),
        )


class _Plans:
    """Shared by a model's layers, so that a micro-batch is planned once and not once a layer."""

    def __init__(self, arguments: dict[str, Any]) -> None:
        self._arguments = arguments
        self._documents: tuple[int, ...] = ()
        self._plan: ContextParallel | None = None

    def for_documents(self, documents: tuple[int, ...]) -> ContextParallel:
        seq, several = sum(documents), list(documents) if len(documents) > 1 else None
        if self._plan is None:
            self._plan = ContextParallel(seq, documents=several, shards="zigzag", **self._arguments)
        elif documents != self._documents:
            self._plan = self._plan.replan(seq=seq, documents=several)
        self._documents = documents
        return self._plan


@lru_cache(maxsize=64)
def _plans(
    group: dist.ProcessGroup,
    batch: int,
    shape: tuple[int, ...],
    dtype: torch.dtype,
    device: torch.device,
    causal: bool,
    options: tuple[tuple[str, object], ...],
) -> _Plans:
    heads = dict(zip(("heads", "kv_heads", "head_dim", "v_head_dim"), shape, strict=True))
    tensors = {"batch": batch, "dtype": dtype, "device": device}
    return _Plans({"group": group, "causal": causal, **tensors, **heads, **dict(options)})


def _documents(packing: PackedSeqParams, seq: int) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """Each document's length with and without its padding."""
    tensors = (
        *(packing.cu_seqlens_q, packing.cu_seqlens_kv),
        *(packing.cu_seqlens_q_padded, packing.cu_seqlens_kv_padded),
    )
    if tensors[0] is None:
        raise InputError("packed_seq_params in the thd format needs cu_seqlens_q")
    q, kv, q_padded, kv_padded = (None if x is None else _lengths(x) for x in tensors)
    assert q is not None
    padded = q_padded or q
    if kv not in (None, q) or kv_padded not in (None, padded):
        raise _refusal("keys packed unlike the queries", "make cu_seqlens_kv equal cu_seqlens_q")
    fits = len(q) == len(padded) and all(0 <= n <= room for n, room in zip(q, padded, strict=True))
    if not fits or sum(padded) != seq:
        raise InputError(
            f"cu_seqlens_q (or cu_seqlens_q_padded) must rise from 0 to the {seq} tokens of all "
            f"ranks, with room for each document; it covers {sum(padded)}"
        )
    return tuple(filter(None, padded)), tuple(n for n, room in zip(q, padded, strict=True) if room)


def _lengths(cumulative: torch.Tensor) -> list[int]:
    def read() -> list[int]:
        return [end - start for start, end in pairwise(cumulative.flatten().tolist())]

    return _once(cumulative, "lengths", read)


def _padding(
    plan: ContextParallel,
    documents: tuple[int, ...],
    lengths: tuple[int, ...],
    device: torch.device,
) -> torch.Tensor:
    ends = torch.tensor(documents).cumsum(0)
    text_ends = ends - torch.tensor(documents) + torch.tensor(lengths)
    document = torch.bucketize(plan.positions, ends, right=True)
    return (plan.positions >= text_ends[document]).to(device, non_blocking=True)


def _require_plain_mask(hidden: torch.Tensor, plan: ContextParallel, causal: bool) -> None:
    """Megatron's loader may hand over the causal mask's rows. Any other mask would be lost."""

    def is_plain() -> bool:
        if not causal:
            return not bool(hidden.any())
        if hidden.shape[-1] != plan.seq or hidden.shape[-2] not in (plan.seq, len(plan.positions)):
            return False
        keys = torch.arange(plan.seq, device=hidden.device)
        queries = keys if hidden.shape[-2] == plan.seq else plan.positions.to(hidden.device)
        return bool((hidden == (keys > queries[:, None])).all())

    if not _once(hidden, ("plain", causal, plan.seq), is_plain):
        raise _refusal(
            "an attention_mask that differs from attn_mask_type",
            "pack documents with packed_seq_params, not --reset-attention-mask",
        )


_T = TypeVar("_T")


def _once(tensor: torch.Tensor, question: object, answer: Callable[[], _T]) -> _T:
    """Reading a tensor stalls its GPU, so the first layer leaves the answer on it for the rest."""
    key = (question, None if tensor.is_inference() else tensor._version)
    answers: dict[object, _T] = vars(tensor).setdefault("_attn2d_answers", {})
    if key not in answers:
        answers[key] = answer()
    return answers[key]
