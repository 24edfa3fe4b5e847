"""Which tokens each rank holds, for inputs of one shape, and attention over them.

Under a full mask the order of tokens is free. So each stream is sharded as a sequence of its own,
and a rank's tokens of the streams that attention joins take the places of its shard in a plan for
their sum. Where they do not fit, the plan is a little longer, and its spare places are padding.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from attn2d import InputError
from attn2d.diffusers.dispatch import Call
from attn2d.diffusers.trial import Findings, Joined
from attn2d.torch import ContextParallel
from attn2d.torch.tensors import true_ranges

MakePlan = Callable[..., ContextParallel]


class _JointAttention:
    def __init__(self, plan: ContextParallel, streams: list[ContextParallel]) -> None:
        """`plan` is for any length, with its algorithm settled."""
        self._keys = sum(stream.seq for stream in streams)
        parts, first = [], 0
        for stream in streams:
            parts.append([first + positions for positions in stream.all_positions])
            first += stream.seq
        tokens = [torch.cat(own) for own in zip(*parts, strict=True)]  # of each rank
        plan = plan.replan(self._keys)
        while any(len(a) > len(b) for a, b in zip(tokens, plan.all_positions, strict=True)):
            plan = plan.replan(plan.seq + plan.ranks)
        # The token at each place of the plan. A spare place has the one after the last.
        self._tokens = torch.full((plan.seq,), self._keys, device="cpu")
        for own, places in zip(tokens, plan.all_positions, strict=True):
            self._tokens[places[: len(own)]] = own
        self._plan = plan
        self._unmasked = [self._hiding(torch.zeros(self._keys, dtype=torch.bool, device="cpu"))]
        self._masked: list[ContextParallel] = []
        self.mask: Tensor | None = None  # the latest, for which `_masked` are

    def _hiding(self, keys: Tensor) -> ContextParallel:
        padding = true_ranges(pad(keys, (0, 1), value=True)[self._tokens])
        return self._plan.replan(padding=padding) if padding else self._plan

    def _plans(self, call: Call) -> list[ContextParallel]:
        """One for the batch, or for each row. Layers share their mask, so it is read once."""
        mask = call.mask
        if mask is None:
            return self._unmasked
        if self.mask is None or not mask.is_set_to(self.mask):
            shapes = ((len(mask), self._keys), (len(mask), 1, 1, self._keys))
            if mask.dtype != torch.bool or mask.shape not in shapes:
                raise InputError(
                    f"{call.place} has a mask of {list(mask.shape)} in {mask.dtype}; attn2d takes "
                    f"one that hides whole keys: booleans of [batch, 1, 1, {self._keys}]"
                )
            hidden = ~mask.flatten(1).cpu()
            self._masked = [
                *map(self._hiding, hidden[:1] if (hidden == hidden[0]).all() else hidden)
            ]
            self.mask = mask
        return self._masked

    def attend(self, call: Call) -> Tensor:
        plans, tokens = self._plans(call), call.q.shape[1]
        spare = len(self._plan.positions) - tokens
        padded = (pad(x, (0, 0, 0, 0, 0, spare)) if spare else x for x in (call.q, call.k, call.v))
        outs = [
            plan.for_layer(**call.shape).attention(q, k, v, scale=call.scale)
            for plan, q, k, v in zip(plans, *(x.chunk(len(plans)) for x in padded), strict=True)
        ]
        return (torch.cat(outs) if len(outs) > 1 else outs[0])[:, :tokens]


class Layout:
    def __init__(self, findings: Findings, make_plan: MakePlan) -> None:
        self.streams = findings.streams
        self._findings = findings
        self._shared_layers = {place.split()[0] for place in findings.joined}
        settings: dict[str, Any] = findings.settings | {"training": torch.is_grad_enabled()}
        # The longest sequence costs most, so it chooses the algorithm for all.
        longest = max(map(sum, findings.joined.values()))
        plan = make_plan(longest, **settings, algorithm=make_plan(longest, **settings).algorithm)
        self._shards = {stream: plan.replan(stream) for stream in self.streams}
        for stream, shards in self._shards.items():
            if not all(map(len, shards.all_positions)):
                raise InputError(
                    f"its {stream} image or text tokens are too few for {plan.ranks} ranks"
                )
        self._attention: dict[Joined, _JointAttention] = {
            joined: _JointAttention(plan, [self._shards[stream] for stream in joined])
            for joined in dict.fromkeys(findings.joined.values())
        }

    def forget_masks(self) -> None:
        """The next call may bring the same tensor with other values."""
        for attention in self._attention.values():
            attention.mask = None

    def positions(self, stream: int) -> Tensor:
        return self._shards[stream].positions

    def gather(self, place: str, x: Tensor, dim: int) -> Tensor:
        whole: Tensor = self._shards[self._findings.gathered[place]].unshard(x, dim)
        return whole.contiguous()

    def shares(self, layer: str) -> bool:
        return layer in self._shared_layers

    def attend(self, call: Call) -> Tensor | None:
        joined = self._findings.joined.get(call.place)
        return None if joined is None else self._attention[joined].attend(call)
