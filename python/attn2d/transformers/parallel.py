"""`parallelize`, and the object that it returns."""

import copy
import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial, update_wrapper
from typing import Any

import torch
import torch.distributed as dist
from transformers import PretrainedConfig, PreTrainedModel

from attn2d import InputError
from attn2d.torch import ContextParallel
from attn2d.torch.peers import Json, Peers
from attn2d.transformers.audit import ROUTER_LOSS, Findings, audit
from attn2d.transformers.batch import WholeBatch, read_batch
from attn2d.transformers.interface import IMPLEMENTATION, attending_with
from attn2d.transformers.shard import Shard

SHARD_KEY = "attn2d_shard"
WHOLE_SEQUENCE_ARGUMENTS = ("cache", "past_key_values", "use_cache", "logits_to_keep")


def _sharded_forward(forward: Callable[..., Any], *args: object, **kwargs: Any) -> Any:  # noqa: ANN401
    shard = kwargs.pop(SHARD_KEY, None)
    if shard is None:
        raise InputError(
            "this model is parallelized: call model(**cp.shard(batch)), or run it on whole "
            "sequences inside `with cp.paused():`"
        )
    for name in WHOLE_SEQUENCE_ARGUMENTS:
        if kwargs.get(name) is not None and kwargs[name] is not False and kwargs[name] != 0:
            raise InputError(f"{name} does not work on a shard; use `with cp.paused():`")
    if "shift_labels" in kwargs:
        total = kwargs.get("num_items_in_batch")
        divisor = shard.loss_divisor if total is None else total / shard.plan.ranks
        kwargs["num_items_in_batch"] = divisor
    with attending_with(shard):
        output = forward(*args, **kwargs | {"use_cache": False})
    routed = kwargs.get("output_router_logits") or isinstance(
        getattr(output, "aux_loss", None), torch.Tensor
    )
    if routed and "shift_labels" in kwargs:
        raise InputError(ROUTER_LOSS)
    return output


def _own_configurations(model: torch.nn.Module) -> list[PretrainedConfig]:
    """Gives the model copies, outermost first: other models may have been built from the same."""
    copies: dict[int, Any] = {}
    found = {}
    for module in model.modules():
        for name, value in list(vars(module).items()):
            if isinstance(value, PretrainedConfig):
                found[id(value)] = copy.deepcopy(value, copies)
                setattr(module, name, found[id(value)])
    return list(found.values())


class ParallelModel:
    """Shards batches for one model. Make it with `parallelize`."""

    def __init__(
        self, model: PreTrainedModel, group: dist.ProcessGroup | None, options: dict[str, Any]
    ) -> None:
        self._model = model
        self._group = group
        self._options = options
        self._plans: dict[int, ContextParallel] = {}  # the latest for each number of rows
        self._findings: Findings | None = None
        self.algorithm: str | None = None  # the latest batch's, with its options filled in
        self._configurations = [(c, c._attn_implementation) for c in _own_configurations(model)]
        self._active = False
        if not any(parameter.is_meta for parameter in model.parameters()):
            self._audited()
        # Hooks would not do: PEFT calls `forward` itself.
        self._forward = model.forward
        self._activate(True)

    def _set_attention(self, ours: bool) -> None:
        for configuration, original in self._configurations:
            configuration._attn_implementation = IMPLEMENTATION if ours else original

    def _activate(self, active: bool) -> None:
        sharded = update_wrapper(partial(_sharded_forward, self._forward), self._forward)
        self._model.forward = sharded if active else self._forward
        self._set_attention(active)
        self._active = active

    def _audited(self) -> Findings:
        if self._findings is None:
            with self.paused():
                self._set_attention(True)
                try:
                    self._findings = audit(self._model)
                finally:
                    self._set_attention(False)
        return self._findings

    @contextmanager
    def paused(self) -> Iterator[None]:
        """Inside, the model takes whole sequences on each rank, as `generate` needs."""
        if not self._active:
            yield
            return
        self._activate(False)
        try:
            yield
        finally:
            self._activate(True)

    def shard(self, batch: Mapping[str, object]) -> dict[str, Any]:
        """This rank's arguments for the model. Every rank of the group gives the same batch.

        `batch` has input_ids of [batch, seq], and may have labels (unshifted, as transformers takes
        them), attention_mask and position_ids. Position ids that restart mark packed documents.
        """
        findings = self._audited()
        peers = Peers.of(self._group or dist.group.WORLD)
        try:
            whole = read_batch(batch, findings.positions_skip_padding)
        except InputError as error:
            peers.agree({}, str(error), None, _require_same_batch)  # so that no rank waits
            raise
        peers.agree({}, "", whole.checksum(), _require_same_batch)
        plan = self._plan(whole, findings)
        self.algorithm = plan.algorithm
        shard = Shard(plan, whole, findings.rotary_follows_length)
        return {**whole.options, **shard.inputs(whole), SHARD_KEY: shard}

    def unshard(self, x: torch.Tensor, inputs: Mapping[str, Any]) -> torch.Tensor:
        """Gathers logits or hidden states into [batch, seq, ...]. `inputs` came from `shard`."""
        shard: Shard = inputs[SHARD_KEY]
        return shard.unshard(x)

    def _plan(self, whole: WholeBatch, findings: Findings) -> ContextParallel:
        rows, seq = whole.tensors["input_ids"].shape
        if rows in self._plans:
            plan = self._plans[rows].replan(seq=seq, documents=whole.documents)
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
                group=self._group,
                **{"batch": rows, "dtype": self._model.dtype, **self._options},
            )
        self._plans[rows] = plan
        return plan


def _require_same_batch(checksums: list[int]) -> Json:
    others = [rank for rank, checksum in enumerate(checksums) if checksum != checksums[0]]
    if others:
        raise InputError(
            f"every rank of the group must shard the same batch, but rank {others[0]}'s differs "
            "from rank 0's; give the sampler the rank of the group among the groups"
        )
    return {}


def parallelize(
    model: torch.nn.Module,
    group: dist.ProcessGroup | None = None,
    algorithm: str = "auto",
    **options: Any,  # noqa: ANN401
) -> ParallelModel:
    """Makes the ranks of `group` (the whole job, if None) share each sequence of `model`.

        cp = attn2d.transformers.parallelize(model)
        loss = model(**cp.shard(batch)).loss

    The mean over the group of the loss, and of each gradient, is one process's; DDP and FSDP take
    that mean. `options`, such as `topology`, go to `attn2d.torch.ContextParallel`.

    The model first runs on a few tokens. If sharding would change its results, attn2d.InputError
    names the cause. A model on the meta device is tried when its first batch is sharded.
    """
    # DDP, torch.compile and PEFT wrap it.
    inner = next((m for m in model.modules() if isinstance(m, PreTrainedModel)), None)
    if inner is None:
        raise InputError(f"{type(model).__name__} is no model of transformers; use attn2d.torch")
    if inner.config._attn_implementation == IMPLEMENTATION:
        raise InputError("this model is parallelized already")
    return ParallelModel(inner, group, {"algorithm": algorithm, **options})
