"""Finds out whether a model can be sharded by tokens, by running it on a few.

Outside attention, what a model computes for a token must depend on that token and its position id
alone. So attention is cut out, and the model runs on some tokens in order and then shuffled: every
module must give the same rows, shuffled. That needs no list of model families.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
from torch import nn
from torch.distributed.fsdp import FSDPModule
from torch.distributed.tensor import DTensor

from attn2d import InputError
from attn2d.torch.tensors import rows_agree
from attn2d.transformers import routers
from attn2d.transformers.batch import IGNORED
from attn2d.transformers.configuration import naming, refuse_by_configuration
from attn2d.transformers.findings import Findings, LayerShape
from attn2d.transformers.shard import token_log_probs
from attn2d.transformers.split import splitting

# A prime count: other axes are seldom as long. One token comes twice, in place of the last, since a
# mere shuffle would not change a mean over the tokens.
SHUFFLE = (7, 2, 4, 0, 5, 9, 3, 1, 8, 6, 7)
MIXING = "mixes tokens outside attention, with no scan or convolution that attn2d can split"
# It lays out the tokens of a model that has only recurrent layers, and is never run.
NO_ATTENTION = LayerShape(heads=1, kv_heads=1, head_dim=64, v_head_dim=64, window=1)


class _Trial:
    """Records each module's rows in one run, and compares another run's with them."""

    def __init__(self, model: nn.Module, options: dict[str, object]) -> None:
        self.model = model
        self.options = {"use_cache": False, "return_dict": True, **options}  # of every run
        self.layers: list[LayerShape] = []
        self.convolutions: set[nn.Module] = set()  # that a shard can take
        self.running: list[tuple[str, nn.Module]] = []
        self.recorded: list[torch.Tensor] = []
        self.expected: Iterator[torch.Tensor] | None = None
        self.is_packed = False
        self.masks_documents = False

    def place(self) -> str:
        if not self.running:
            return "the model"
        classes = " in ".join(type(module).__name__ for _, module in self.running[:-3:-1])
        return f"{self.running[-1][0] or 'the model'} ({classes})"

    @contextmanager
    def watching(self) -> Iterator[None]:
        with ExitStack() as hooks:
            for name, module in self.model.named_modules():
                hooks.enter_context(module.register_forward_pre_hook(partial(self._enter, name)))
                hooks.enter_context(module.register_forward_hook(self._leave))
            yield

    def _enter(self, name: str, module: nn.Module, _: object) -> None:
        self.running.append((name, module))

    def _leave(self, module: nn.Module, _arguments: object, output: object) -> object:
        # Even one whose weights are still zero, which a comparison would pass.
        others = (x for x in module.children() if x not in self.convolutions)
        if any(isinstance(x, nn.Conv1d) and x.kernel_size != (1,) for x in others):
            raise InputError(f"{self.place()} {MIXING}")
        output = tuple(map(self._see, output)) if type(output) is tuple else self._see(output)
        self.running.pop()
        return output

    def _see(self, rows: Any) -> Any:  # noqa: ANN401
        if not (isinstance(rows, torch.Tensor) and rows.is_floating_point() and rows.dim() > 2):
            return rows
        if rows.shape[:2] != (1, len(SHUFFLE)) or len(SHUFFLE) in rows.shape[2:]:
            return rows
        if self.expected is None:
            self.recorded.append(rows.clone())
            return rows
        expected = next(self.expected)[:, list(SHUFFLE)]
        if not rows_agree(rows, expected):
            raise InputError(f"{self.place()} {MIXING}, or numbers them in a way of its own")
        # Rounding must not add up over the layers, or send a token to another expert.
        return expected

    def goes_on_with_other_mask(self) -> bool:
        self.masks_documents = self.is_packed
        return self.is_packed

    def attend(
        self, q: torch.Tensor, k: torch.Tensor, v: torch.Tensor, window: int | None
    ) -> torch.Tensor:
        """Each token sees only itself."""
        self.layers.append(LayerShape(q.shape[2], k.shape[2], q.shape[3], v.shape[3], window))
        for x in (q, k, v):
            self._see(x)
        return v.repeat_interleave(q.shape[2] // v.shape[2], dim=2)

    def mix(self, x: torch.Tensor, *others: torch.Tensor) -> torch.Tensor:
        for each in (x, *others):
            self._see(each)
        return x

    def vouch_for(self, convolution: nn.Module) -> None:
        self.convolutions.add(convolution)

    def run(self, **inputs: object) -> Any:  # noqa: ANN401
        try:
            with splitting(self):
                return self.model(**self.options | inputs)
        except (InputError, torch.OutOfMemoryError):
            raise
        except Exception as error:
            raise InputError(
                f"{self.place()} fails when its attention and its mask are left to transformers' "
                f"attention interface ({type(error).__name__}: {error})"
            ) from error


@contextmanager
def _adapters_as_if_trained(model: nn.Module) -> Iterator[None]:
    """An adapter starts with weights of zero, which would hide what it does with the tokens."""
    learning = (x.data for x in model.parameters() if x.requires_grad)
    own_parts = (x.to_local() if isinstance(x, DTensor) else x for x in learning)
    zeros = [x for x in own_parts if not x.any()] if hasattr(model, "peft_config") else []
    try:
        for x in zeros:
            x.normal_(std=0.1, generator=torch.Generator(x.device).manual_seed(0))
        yield
    finally:
        for x in zeros:
            x.zero_()


def _reshard(model: nn.Module) -> None:
    """FSDP leaves the root's weights gathered until a backward pass."""
    for module in model.modules():
        if isinstance(module, FSDPModule):
            module.reshard()


def _check_loss(trial: _Trial, ids: torch.Tensor, whole: Any, shuffled: Any) -> None:  # noqa: ANN401
    """`shuffled` scored the same targets as `whole`, and was told that they are half as many."""
    if whole.get("loss") is None or whole.logits.shape[:2] != ids.shape:
        raise InputError("it is no causal language model; load it with AutoModelForCausalLM")
    penalty = 0.0  # on weights, as AdaLoRA has. It is the same on every rank, so the mean keeps it.
    if hasattr(trial.model, "peft_config"):
        penalty = trial.run(input_ids=ids // 2, **_unscored(ids)).loss
    if not rows_agree((shuffled.loss + penalty).view(1, 1, 1), 2 * whole.loss.view(1, 1, 1)):
        raise InputError(
            "it has a loss of its own, which takes no shift_labels and num_items_in_batch"
        )


def _is_cross_entropy(whole: Any, ids: torch.Tensor) -> bool:  # noqa: ANN401
    plain = -token_log_probs(whole.logits[:, :-1], ids[:, 1:]).mean()
    return rows_agree(plain.view(1, 1, 1), whole.loss.view(1, 1, 1))


def _unscored(ids: torch.Tensor) -> dict[str, object]:
    unlabelled = torch.full_like(ids, IGNORED)
    scoring = {"labels": unlabelled, "shift_labels": unlabelled, "num_items_in_batch": 1}
    return {"attention_mask": torch.ones_like(ids), **scoring}


def _has_usual_router_loss(trial: _Trial, model: Any, ids: torch.Tensor) -> bool:  # noqa: ANN401
    try:
        found = trial.run(input_ids=ids, **_unscored(ids), output_router_logits=True)
    except InputError:  # as where its configuration leaves it no experts
        return False
    without = trial.run(input_ids=ids, **_unscored(ids)).loss
    top_k, weight = routers.settings(model)
    if not (found.get("router_logits") and torch.is_tensor(found.get("aux_loss")) and top_k):
        return False
    counted = torch.ones_like(ids.T, dtype=torch.float32)
    loss = routers.balancing_loss(found.router_logits, counted, top_k, lambda x: x)
    pairs = ((found.aux_loss, loss), (found.loss, without + weight * loss))
    return all(rows_agree(a.view(1, 1, 1), b.view(1, 1, 1)) for a, b in pairs)


def _try(model: Any, entry: nn.Module) -> Findings:  # noqa: ANN401
    weight = model.get_input_embeddings().weight
    order = torch.tensor([SHUFFLE], device=weight.device)
    positions = torch.arange(len(SHUFFLE), device=weight.device)[None]
    # From the middle of the vocabulary, away from special tokens.
    ids = (positions + weight.shape[0] // 2) % weight.shape[0]
    seen = torch.ones_like(ids)
    targets = nn.functional.pad(ids[:, order[0, :-1] + 1], (0, 1), value=IGNORED)
    # Any other head gets whole hidden states, so its loss may be what it likes.
    scores_tokens = model.can_generate()
    scoring = {"shift_labels": targets, "num_items_in_batch": (len(SHUFFLE) - 1) / 2}
    scoring = _unscored(ids) | scoring if scores_tokens else {"attention_mask": seen}
    has_routers = hasattr(model.config.get_text_config(), "output_router_logits")
    trial = _Trial(entry, {"output_router_logits": False} if has_routers else {})
    with trial.watching():
        labels = {"labels": ids} if scores_tokens else {}
        whole = trial.run(input_ids=ids, attention_mask=seen, **labels)
        layers = list(trial.layers)
        if not layers and not trial.convolutions:
            raise InputError(f"no layer uses transformers' attention interface: it {MIXING}")
        trial.expected = iter(trial.recorded)
        shuffled = trial.run(input_ids=ids[:, order[0]], position_ids=order, **scoring)
    trial.expected, trial.recorded = None, []
    if scores_tokens:
        _check_loss(trial, ids, whole, shuffled)
    usual_routers = scores_tokens and has_routers and _has_usual_router_loss(trial, model, ids)
    # With attention cut out, padding can reach the last token only through its position.
    results = (
        trial.run(input_ids=ids, attention_mask=x)[0] for x in (seen * (positions > 4), seen)
    )
    padded, unpadded = (x[:, -1:] if x.dim() > 2 else x[:, None] for x in results)
    trial.is_packed = True
    trial.run(input_ids=ids, position_ids=positions % 6)
    rotary = " ".join(str(getattr(module, "rope_type", "")) for module in model.modules())
    return Findings(
        layers or [NO_ATTENTION],
        positions_skip_padding=not rows_agree(padded, unpadded),
        masks_documents=trial.masks_documents or not layers,
        rotary_follows_length="dynamic" in rotary or "longrope" in rotary,
        has_plain_loss=scores_tokens and _is_cross_entropy(whole, ids),
        has_usual_router_loss=usual_routers,
        has_recurrent_layers=bool(trial.convolutions),
    )


def audit(model: nn.Module, entry: nn.Module) -> Findings:
    """Raises InputError, with the module's name, unless sharding keeps the model's results.

    `entry` is what to call: the model, or a wrapper of it.
    """
    refuse_by_configuration(model, entry)
    modes = {module: module.training for module in entry.modules()}
    _reshard(entry)
    try:
        entry.eval()
        eagerly = torch.compiler.set_stance("force_eager")
        with eagerly, torch.no_grad(), naming(model), _adapters_as_if_trained(entry):
            return _try(model, entry)
    finally:
        for module, training in modes.items():
            module.training = training
        _reshard(entry)
