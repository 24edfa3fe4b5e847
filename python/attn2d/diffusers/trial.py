"""Finds out whether a model's call can be split by tokens, by running its blocks on a few.

Attention is cut out, and the model runs on a sample of each stream, and again without the sample's
first and last token. Every module must give the remaining tokens the same rows. Where those rows
lie also shows which streams an attention call has joined, and in which order.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from itertools import product
from typing import Any

import torch
from torch import Tensor, nn

from attn2d import InputError
from attn2d.diffusers.dispatch import Call
from attn2d.torch.tensors import rows_agree

Joined = tuple[int, ...]  # streams, one after the other along an axis of tokens
MOST_JOINED = 3
MIXING = "mixes tokens outside diffusers' attention dispatch, or numbers them in a way of its own"


@dataclass
class Findings:
    streams: list[int] = field(default_factory=list)
    gathered: dict[str, int] = field(default_factory=dict)  # the stream at each place
    joined: dict[str, Joined] = field(default_factory=dict)  # in each call with split keys
    settings: dict[str, Any] = field(default_factory=dict)  # of ContextParallel, from the first


class Trial:
    def __init__(self) -> None:
        self.findings = Findings()
        self.streams = self.findings.streams
        self._recorded: list[Tensor | None] = []
        self._expected: Iterator[Tensor | None] | None = None  # in the second run
        self._running = ["the model"]

    def _sample_size(self, stream: int) -> int:
        """In the first run. Each stream has its own, and no two add up to a third."""
        return 5 + 2 * self.streams.index(stream)

    def positions(self, stream: int) -> Tensor:
        if stream not in self.streams:
            self.streams.append(stream)
        sample = torch.linspace(0, stream - 1, self._sample_size(stream), device="cpu").long()
        return sample if self._expected is None else sample[1:-1]

    def _inner_rows(self, joined: Joined) -> list[int]:
        """Where the first run has the tokens of the second."""
        rows: list[int] = []
        first = 0
        for size in map(self._sample_size, joined):
            rows += range(first + 1, first + size - 1)
            first += size
        return rows

    def _see(self, place: str, rows: Tensor) -> tuple[Joined | None, Tensor]:
        """The streams in `rows`, () if it is whole or None if unknown; and the rows to go on with.

        Those are the first run's, so that rounding does not add up over the layers.
        """
        if self._expected is None:
            is_small = rows.shape[1] <= MOST_JOINED * (3 + 2 * len(self.streams))
            self._recorded.append(rows.clone() if is_small else None)
            return None, rows
        expected = next(self._expected)
        if expected is None or expected.shape == rows.shape:
            if expected is not None and not rows_agree(rows, expected):
                raise InputError(f"{place} {MIXING}")
            return (), rows
        count = (expected.shape[1] - rows.shape[1]) // 2
        candidates = [
            joined
            for joined in (product(self.streams, repeat=count) if count > 0 else ())
            if sum(map(self._sample_size, joined)) == expected.shape[1]
            and expected.shape[2:] == rows.shape[2:]
        ]
        for joined in candidates:
            if rows_agree(rows, inner := expected[:, self._inner_rows(joined)]):
                return joined, inner
        if candidates:
            raise InputError(f"{place} {MIXING}")
        return None, rows

    def shares(self, layer: str) -> bool:
        return True

    def attend(self, call: Call) -> Tensor:
        q, k, v = (self._see(call.place, x)[0] for x in (call.q, call.k, call.v))
        if self._expected is not None and (k, v) != ((), ()):
            if not q or not q == k == v:
                raise InputError(
                    f"{call.place} attends to split keys that are not its queries' own"
                )
            self.findings.joined[call.place] = q
            self.findings.settings = self.findings.settings or call.shape | {
                "batch": len(call.q),
                "dtype": call.q.dtype,
                "device": call.q.device,
            }
        return call.q[..., :1].repeat(1, 1, 1, call.v.shape[3])

    def gather(self, place: str, x: Tensor, dim: int) -> Tensor:
        self._see(place, x.movedim(dim, 0)[None])
        stream = next((n for n in self.streams if len(self.positions(n)) == x.shape[dim]), None)
        if stream is None:
            raise InputError(f"{place} is to be gathered, but holds other tokens than were split")
        self.findings.gathered[place] = stream
        return x.new_zeros((*x.shape[:dim], stream, *x.shape[dim:][1:]))

    def _enter(self, name: str, module: nn.Module, _: object) -> None:
        self._running.append(f"{name} ({type(module).__name__})")

    def _leave(self, _module: nn.Module, _arguments: object, output: object) -> object:
        place = self._running.pop()

        def see(x: object) -> object:
            has_rows = isinstance(x, Tensor) and x.is_floating_point() and x.dim() > 2
            return self._see(place, x)[1] if isinstance(x, Tensor) and has_rows else x

        return tuple(map(see, output)) if type(output) is tuple else see(output)

    def run(self, model: nn.Module, forward: Callable[[], object]) -> Findings:
        """`forward` calls the model, split by this trial."""
        with ExitStack() as stack:
            stack.enter_context(torch.compiler.set_stance("force_eager"))
            stack.enter_context(torch.no_grad())
            # Or the real call would be given casts of the weights that have no gradient.
            stack.callback(torch.clear_autocast_cache)
            for name, module in model.named_modules():
                stack.callback(setattr, module, "training", module.training)
                stack.enter_context(module.register_forward_pre_hook(partial(self._enter, name)))
                stack.enter_context(module.register_forward_hook(self._leave))
            model.eval()
            try:
                forward()
                self._expected = iter(self._recorded)
                forward()
            except (InputError, torch.OutOfMemoryError):
                raise
            except Exception as error:
                raise InputError(
                    f"{self._running[-1]} fails on a part of the tokens, perhaps on an input that "
                    f"_cp_plan does not split ({type(error).__name__}: {error})"
                ) from error
        if not self.findings.joined or not self.findings.gathered:
            raise InputError("no attention layer gets split tokens, or they are never gathered")
        return self.findings
