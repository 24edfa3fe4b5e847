"""One rank's part of one batch."""

from collections.abc import Sequence
from typing import Any, NoReturn

import torch
from torch.nn.functional import cross_entropy, pad

from attn2d import InputError
from attn2d.torch import ContextParallel
from attn2d.torch.peers import Peers
from attn2d.transformers.batch import IGNORED, POSITION_ROWS, WholeBatch, shifted
from attn2d.transformers.collectives import all_sum
from attn2d.transformers.findings import Findings
from attn2d.transformers.media import Media

SHARD_KEY = "attn2d_shard"


class NoLabelsError(InputError, KeyError):
    pass


class Inputs(dict[str, Any]):
    """A shard's arguments for the model. Asked for labels, it says where the targets are."""

    def __missing__(self, name: str) -> NoReturn:
        if name != "labels":
            raise KeyError(name)
        raise NoLabelsError(
            "a shard has no labels, which a loss would shift within the shard. Score its logits "
            "against shift_labels as they are, or cp.unshard(logits, inputs) against the labels"
        )


def token_log_probs(
    logits: torch.Tensor, targets: torch.Tensor, temperature: float = 1.0
) -> torch.Tensor:
    """In fp32 at least; 0 where a target is ignored."""
    if logits.shape[:-1] != targets.shape:
        raise InputError(f"logits of {list(logits.shape)} are not this shard's")
    scores = logits.flatten(0, 1).to(torch.promote_types(logits.dtype, torch.float32))
    scores = scores if temperature == 1 else scores / temperature
    flat = targets.to(logits.device, non_blocking=True).flatten()
    return -cross_entropy(scores, flat, reduction="none").view(targets.shape)


class Shard:
    """Travels with the model's inputs. It is no dataclass, whose tensors FSDP would cast."""

    def __init__(
        self,
        plan: ContextParallel,
        whole: WholeBatch,
        findings: Findings,
        filler_id: int = 0,
        media: Sequence[Media] = (),
    ) -> None:
        """`filler_id` is an ordinary token: the embedding of padding may be all zeros."""
        self.plan = plan
        self.whole = whole
        self.findings = findings
        self.media = media
        self._filler_id = filler_id
        self.tokens = len(plan.positions)
        # One more token, unseen and unscored, where the model needs it: it cannot run on none,
        # and some rotary embeddings take the sequence's length from the largest position id.
        self.fillers = int(findings.rotary_follows_length or self.tokens == 0)
        self.keeps_attention = False  # for the layers that checkpointing runs again
        self.is_hidden = False  # from the model's caller, who gives and gets whole batches

    @property
    def peers(self) -> Peers:
        return Peers.of(self.plan.group)

    def to(self, *_: object, **__: object) -> "Shard":
        """So that a loop that moves each value of a batch to a device needs no exception."""
        return self

    def part(self, x: torch.Tensor, filler: int = 0) -> torch.Tensor:
        """This rank's tokens of a tensor of [batch, seq, ...]."""
        own: torch.Tensor = self.plan.shard(x.reshape(-1, self.plan.seq, *x.shape[2:]), dim=1)
        return pad(own, (0, 0) * (x.dim() - 2) + (0, 1), value=filler) if self.fillers else own

    def kept_part(self, targets: torch.Tensor) -> torch.Tensor:
        """Of targets of [batch, seq], those that this rank has logits for."""
        own = self.part(targets, IGNORED)
        return own.contiguous() if self.whole.kept is None else own[:, self._kept(own.device)[0]]

    def part_of_tokens(self, tokens: torch.Tensor) -> torch.Tensor:
        """Of input_ids or inputs_embeds."""
        return self.part(tokens, 1 if tokens.is_floating_point() else self._filler_id)

    def inputs(self) -> Inputs:
        inputs = Inputs(self.whole.options | {SHARD_KEY: self})
        for name, x in self.whole.tensors.items():
            if name in ("input_ids", "inputs_embeds"):
                inputs[name] = self.part_of_tokens(x)
            elif name != "attention_mask":
                inputs[name] = self.kept_part(x) if name == "shift_labels" else self.part(x)
            if self.fillers and name in ("position_ids", POSITION_ROWS):
                inputs[name][:, -1] = x.max()
        positions = inputs["position_ids"]
        if POSITION_ROWS in inputs:
            inputs["position_ids"] = inputs.pop(POSITION_ROWS).movedim(2, 0)
        if self.whole.kept is not None:
            inputs["logits_to_keep"] = self._kept(positions.device)[0]
        # Without one, transformers would take the gaps in a shard's positions for documents.
        inputs["attention_mask"] = torch.ones_like(positions)
        return inputs

    def counted_tokens(self, device: torch.device) -> torch.Tensor:
        """[tokens, batches]: 1 where a token is no padding, and is of that batch."""
        tensors = self.whole.tensors
        real = self.part(tensors.get("attention_mask", torch.ones_like(tensors["position_ids"])))
        return real.to(device, torch.float32, non_blocking=True).reshape(-1, 1)

    def loss_of(self, terms: torch.Tensor) -> torch.Tensor:
        """From this rank's term of each batch's loss. The gradients are averaged over ranks."""
        return self.plan.ranks * terms[0]

    def unshard(self, x: torch.Tensor) -> torch.Tensor:
        if self.whole.kept is not None and self._has_only_kept_tokens(x):
            return self._unshard_kept(x)
        whole: torch.Tensor = self.plan.unshard(x[:, : self.tokens], dim=1)
        return whole.contiguous().view(*self.whole.shape, *x.shape[2:])  # losses take views of it

    def gathered(self, name: str, value: Any) -> Any:  # noqa: ANN401
        """A field of the model's output, as one process would have it."""
        if isinstance(value, tuple):
            return tuple(self.gathered(name, x) for x in value)
        if not isinstance(value, torch.Tensor):
            return value
        if value.dim() == 0:
            return all_sum(value, self.peers) / self.plan.ranks
        if name == "router_logits":  # [tokens, experts]
            by_row = value.view(-1, self.tokens + self.fillers, value.shape[-1])
            return self.unshard(by_row).flatten(0, 1)
        return self.unshard(value)

    def log_probs(self, logits: torch.Tensor, temperature: float = 1.0) -> torch.Tensor:
        """See ParallelModel.log_probs."""
        tensors, kept = self.whole.tensors, self.whole.kept
        if "shift_labels" not in tensors and "input_ids" not in tensors:
            raise InputError("a batch of inputs_embeds needs labels for its log-probabilities")
        targets = tensors.get("shift_labels")
        if targets is None:
            targets = shifted(tensors["input_ids"].reshape(self.whole.shape))
        targets = self.kept_part(targets)
        whole = self.unshard(token_log_probs(logits, targets, temperature))
        ends_rows = kept is None or kept[-1] == self.whole.shape[1] - 1
        return whole[:, :-1] if ends_rows and not self.whole.came_shifted else whole

    def _kept(self, device: torch.device) -> torch.Tensor:
        """Two rows: this rank's tokens that logits_to_keep names, and their places among all."""
        assert self.whole.kept is not None
        starts = torch.arange(0, self.plan.seq, self.whole.shape[1])  # of the rows that were joined
        own = torch.full((self.plan.seq,), -1)
        own[self.plan.positions] = torch.arange(self.tokens)
        wanted = own[(starts[:, None] + self.whole.kept).flatten()]
        places = (wanted >= 0).nonzero().flatten()
        return torch.stack([wanted[places], places]).to(device, non_blocking=True)

    def _has_only_kept_tokens(self, x: torch.Tensor) -> bool:
        """As logits have, and hidden states not. A rank that keeps all its tokens cannot tell."""
        fits = x.shape[1] == self._kept(torch.device("cpu")).shape[1]
        verdict = self.peers.agree({}, "", fits, lambda all_: {"kept": all(all_)}, pure=True)
        return bool(verdict["kept"])

    def _unshard_kept(self, x: torch.Tensor) -> torch.Tensor:
        assert self.whole.kept is not None
        rows, kept = self.whole.shape[0], len(self.whole.kept)
        whole = x.new_zeros((len(x), rows * kept // len(x), *x.shape[2:]))
        whole = all_sum(whole.index_copy(1, self._kept(x.device)[1], x), self.peers)
        return whole.view(rows, kept, *x.shape[2:])
