"""What `parallelize` returns for a model."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.fsdp import FSDPModule, FullyShardedDataParallel
from transformers import PreTrainedModel

from attn2d import InputError
from attn2d.torch import ContextParallel
from attn2d.torch.peers import Json, Peers
from attn2d.transformers.audit import audit
from attn2d.transformers.batch import BACKBONE_INPUTS, WholeBatch, read_batch
from attn2d.transformers.configuration import refuse_by_configuration
from attn2d.transformers.findings import Findings
from attn2d.transformers.hooks import Hooks, takes_whole_states
from attn2d.transformers.layers.latent import sent_by
from attn2d.transformers.media import Media, rotary_axes, with_rows_by_token, without_media
from attn2d.transformers.pool import Pool, PooledShard
from attn2d.transformers.shard import SHARD_KEY, Shard


def _is_under_fsdp(module: nn.Module) -> bool:
    return getattr(module, "_is_fsdp_managed_module", False)


def _entry(given: nn.Module, model: PreTrainedModel) -> nn.Module:
    """The outermost wrapper that the model needs to run, or that adds to it. DDP does neither."""
    needed = (x for x in given.modules() if _is_under_fsdp(x) or hasattr(x, "peft_config"))
    return next((x for x in needed if model in x.modules()), model)


def model_in(given: nn.Module) -> PreTrainedModel:
    model = next((x for x in given.modules() if isinstance(x, PreTrainedModel)), None)
    if model is None:
        raise InputError(f"{type(given).__name__} is no model of transformers; use attn2d.torch")
    return model


class ParallelModel:
    """Shards batches for one model. Make it with `parallelize`."""

    def __init__(
        self, given: nn.Module, group: dist.ProcessGroup | None, options: dict[str, Any]
    ) -> None:
        self._model = model = model_in(given)
        self._hooks = Hooks.of(model)
        if self._hooks.parallelized:
            raise InputError("this model is parallelized already")
        self._entry = _entry(given, model)
        self._rotary_axes = rotary_axes(model)
        self._group = group
        self._options = dict(options)
        self._keeps_attention = bool(self._options.pop("keep_attention", False))
        self._plans: dict[object, ContextParallel] = {}  # the latest for each kind of batch
        self._findings: Findings | None = None
        self._audited_parts: list[object] = []
        self.algorithm: str | None = None  # the latest batch's, with its options filled in
        # Other ranks may have no weights yet, so only a run that needs none of them can be early.
        on_meta = any(parameter.is_meta for parameter in self._entry.parameters())
        if not on_meta and not any(map(_is_under_fsdp, self._entry.modules())):
            try:
                self._audited()
            except InputError:
                self._hooks.remove()
                raise
        # PEFT 0.20 calls the model's `forward` past its hooks, so the wrapper has them too.
        self._hooks.attach(self._entry)
        self._hooks.attach(model)
        self._hooks.parallelized = True
        self._hooks.set_attention(sharded=True)

    def undo(self) -> None:
        """Leaves the model as it was before `parallelize`, but for what it has learnt."""
        self._hooks.remove()

    def prepare(self, given: nn.Module | None = None) -> Findings:
        """Audits the model if it has changed. `given` is its outermost wrapper, if that has too."""
        if not self._hooks.parallelized:
            raise InputError("parallelize() was undone for this model; call it again")
        if given is not None:
            self._entry = _entry(given, self._model)
            self._hooks.attach(self._entry)
        if not self._plans:  # or a rank with weights could wait in FSDP for one without
            obstacle = "" if self._findings else self._obstacle_to_audit()
            self._peers().agree({}, obstacle, None, lambda _: {})
        findings = self._audited()
        refuse_by_configuration(self._model, self._entry)
        return findings

    def _peers(self) -> Peers:
        return Peers.of(self._group)

    def _obstacle_to_audit(self) -> str:
        if self._model.get_input_embeddings().weight.is_meta:
            return "the model's weights are on the meta device; load them before the first batch"
        is_root = isinstance(self._entry, FSDPModule | FullyShardedDataParallel)
        if _is_under_fsdp(self._entry) and not is_root:
            return "FSDP shards a wrapper of this model; give parallelize() that wrapper"
        return ""

    def _audited(self) -> Findings:
        """Audits again once adapters or FSDP have changed the model, as they do on every rank."""
        parts = [*map(type, self._entry.modules()), vars(self._model).get("_loss_function")]
        if self._findings is None or (
            parts != self._audited_parts and not self._obstacle_to_audit()
        ):
            self._hooks.set_attention(sharded=True)
            try:
                self._findings = audit(self._model, self._entry)
            finally:
                self._hooks.set_attention(sharded=self._hooks.is_sharding)
            self._audited_parts = parts
        return self._findings

    @contextmanager
    def paused(self) -> Iterator[None]:
        """Inside, the model takes whole sequences on each rank, as `generate` needs."""
        was_paused, self._hooks.paused = self._hooks.paused, True
        self._hooks.set_attention(sharded=False)
        try:
            yield
        finally:
            self._hooks.paused = was_paused
            self._hooks.set_attention(sharded=self._hooks.is_sharding)

    def shard(self, batch: Mapping[str, object]) -> dict[str, Any]:
        """This rank's arguments for the model. Every rank of the group gives the same batch.

        `batch` has input_ids of [batch, seq], or inputs_embeds. It may have labels (unshifted, as
        transformers takes them), attention_mask, position_ids, logits_to_keep, and any other
        tensors of [batch, seq, ...]. Without an attention_mask, position ids that restart mark
        packed documents. The result has no labels: each token's target is in shift_labels.

        A vision-language model's batch is its processor's. Each rank encodes some of the images.
        """
        return self.inputs_for(batch, self.prepare())

    def pool(self, batch: Mapping[str, object]) -> dict[str, Any]:
        """This rank's arguments for the model. Every rank gives a batch of its own, of any shape.

        The group shares the work of all their rows. The loss is the mean over all their scored
        tokens; `unshard` and `log_probs` give each rank the results for its own batch.
        """
        return self.inputs_for(batch, self.prepare(), replica_ranks=1)

    def inputs_for(
        self, batch: Mapping[str, object], findings: Findings, replica_ranks: int | None = None
    ) -> dict[str, Any]:
        """For a prepared model. It pools, if told how many neighbours give the same batch."""
        self._hooks.set_attention(sharded=not self._hooks.paused)
        peers = self._peers()
        try:
            whole, media = self._read(batch, findings)
            if replica_ranks:
                self._refuse_to_pool(whole, media, findings)
        except InputError as error:
            peers.agree({}, str(error), None, _require_same_batch)  # so that no rank waits
            raise
        embeddings: Any = self._model.get_input_embeddings()
        filler_id = len(embeddings.weight) // 2  # far from special tokens
        shard: Shard
        if replica_ranks:
            pool = Pool(whole, peers, replica_ranks)
            shard = PooledShard(self._plan(pool.whole, findings), pool, findings, filler_id)
        else:
            checksums = [whole.checksum, *(x.checksums() for x in media)]
            peers.agree({}, "", checksums, _require_same_batch, pure=True)
            shard = Shard(self._plan(whole, findings), whole, findings, filler_id, media)
        shard.keeps_attention = self._keeps_attention
        self.algorithm = shard.plan.algorithm
        return {**batch, SHARD_KEY: shard} if takes_whole_states(self._model) else shard.inputs()

    def _read(
        self, batch: Mapping[str, object], findings: Findings
    ) -> tuple[WholeBatch, Sequence[Media]]:
        if not isinstance(batch, Mapping):
            raise InputError(f"a batch is a dict with input_ids, not a {type(batch).__name__}")
        if takes_whole_states(self._model):
            batch = {name: x for name, x in batch.items() if name in BACKBONE_INPUTS}
        encoders = self._hooks.encoders
        rest, media = without_media(encoders and encoders.host, batch)
        whole = read_batch(
            with_rows_by_token(rest, self._rotary_axes),
            positions_skip_padding=findings.positions_skip_padding,
            masks_documents=findings.masks_documents,
            flash=self._hooks.has_flash_attention,
        )
        return whole, media

    def _refuse_to_pool(self, own: WholeBatch, media: Sequence[Media], findings: Findings) -> None:
        noise = hasattr(self._model.get_input_embeddings(), "neftune_noise_alpha")
        for holds, what in (
            (bool(media), "images or video"),
            ("inputs_embeds" in own.tensors, "inputs_embeds"),
            (own.kept is not None, "logits_to_keep"),
            (takes_whole_states(self._model), "a head that is no language model's"),
            (findings.rotary_follows_length, "a rotary embedding that follows a batch's length"),
            (noise and self._model.training, "NEFTune, whose noise follows a batch's length"),
        ):
            if holds:
                raise InputError(f"attn2d cannot pool batches with {what}; it can shard them")

    def unshard(self, x: torch.Tensor, inputs: Mapping[str, Any]) -> torch.Tensor:
        """Gathers logits or hidden states into [batch, seq, ...]. `inputs` came from `shard`."""
        shard: Shard = inputs[SHARD_KEY]
        return shard.unshard(x)

    def log_probs(
        self, logits: torch.Tensor, inputs: Mapping[str, Any], temperature: float = 1.0
    ) -> torch.Tensor:
        """[batch, seq - 1], on every rank: the log-probability of each label, or else next token.

        No logits travel. It is 0 for a label of -100. With logits_to_keep=n it is [batch, n - 1].

        >>> inputs = cp.shard(batch)
        >>> log_probs = cp.log_probs(model(**inputs).logits, inputs)
        """
        shard: Shard = inputs[SHARD_KEY]
        return shard.log_probs(logits, temperature)

    def _plan(self, whole: WholeBatch, findings: Findings) -> ContextParallel:
        rows, seq = whole.tensors["position_ids"].shape
        shards = "runs" if findings.has_recurrent_layers else None
        if (rows, shards) in self._plans:
            plan = self._plans[rows, shards].replan(seq, whole.documents, whole.padding)
        else:
            # The layer that sees furthest costs most, so it chooses the algorithm for all.
            layer = max(findings.layers, key=lambda x: (x.window or math.inf, -x.kv_heads))
            plan = ContextParallel(
                seq,
                heads=layer.heads,
                kv_heads=layer.kv_heads,
                head_dim=layer.head_dim,
                v_head_dim=layer.v_head_dim,
                window=layer.window,
                documents=whole.documents,
                padding=whole.padding,
                group=self._group,
                latent=sent_by(self._model) if layer.kv_heads == layer.heads else None,
                **{"shards": shards, "batch": rows, "dtype": self._model.dtype, **self._options},
            )
        self._plans[rows, shards] = plan
        return plan


def _require_same_batch(checksums: list[object]) -> Json:
    others = [rank for rank, checksum in enumerate(checksums) if checksum != checksums[0]]
    if others:
        raise InputError(
            f"every rank of the group must shard the same batch, but rank {others[0]}'s differs "
            "from rank 0's; give the sampler the rank of the group among the groups"
        )
    return {}
