"""Turns each operation of a schedule into a function of a Memory, with its indices worked out."""

import math
from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

from attn2d import _core
from attn2d._core import Buffer, Combine
from attn2d.errors import InputError
from attn2d.torch.block import Block, Padding, stand_in_output
from attn2d.torch.kernels import Kernels
from attn2d.torch.memory import Memory, Place
from attn2d.torch.parts import Part, Rows, from_bytes, row_dot, wide_type
from attn2d.torch.peers import Route
from attn2d.torch.streams import Run
from attn2d.torch.transport import Wait


class Tables:
    """Row indices and cut blocks on a device. Passes and head chunks share them."""

    def __init__(self, schedule: _core.Schedule, kernels: Kernels, padding: Padding) -> None:
        self.schedule = schedule
        self._kernels = kernels
        self._padding = padding
        self._blocks: dict[tuple[_core.TokenSet, _core.TokenSet], Block] = {}
        self._rows: dict[tuple[_core.TokenSet, ...], Tensor] = {}

    def block(self, q: Buffer, k: Buffer) -> Block:
        key = (q.tokens, k.tokens)
        if key not in self._blocks:
            self._blocks[key] = Block(self.schedule, *key, self._kernels, self._padding)
        return self._blocks[key]

    def rows(self, whole: Buffer, pieces: Sequence[Buffer]) -> Rows:
        """Where the tokens of one piece after another are in `whole`."""
        sets = [piece.tokens for piece in pieces if len(piece.tokens)]
        spans = [whole.tokens.rows_spanned_by(tokens) for tokens in sets]
        begin = end = spans[0][0] if spans else 0
        for tokens, span in zip(sets, spans, strict=True):
            if span != (end, end + len(tokens)):
                break
            end = span[1]
        else:
            return slice(begin, end)
        key = (whole.tokens, *sets)
        if key not in self._rows:
            indices = bytearray().join(whole.tokens.rows_of(tokens) for tokens in sets)
            self._rows[key] = from_bytes(indices).to(self._kernels.use.device)
        return self._rows[key]

    def part(self, whole: Buffer, *pieces: Buffer) -> Part:
        """The pieces have the same heads."""
        begin, end = pieces[0].heads
        first = whole.heads[0] if begin < end else begin
        return Part(self.rows(whole, pieces), slice(begin - first, end - first))


class PassWriter:
    """Takes a pass's operations in program order, and notes what they use."""

    def __init__(self, tables: Tables, rank: int) -> None:
        self._tables = tables
        self._rank = rank
        self._stream = 0
        self._used: set[int] = set()
        self._held: dict[int, Buffer] = {}
        self.needs: dict[int, Buffer] = {}  # by slot, what must be there before the pass
        self.routes: set[Route] = set()

    def write(self, stream: int, action: object) -> tuple[Run, set[int]]:
        """The function, and the slots that it uses."""
        self._stream, self._used = stream, set()
        writers: dict[type, Callable[[Any], Run]] = {
            _core.Attend: self._attend,
            _core.AttendBackward: self._attend_backward,
            _core.RowDot: self._row_dot,
            _core.Merge: self._merge,
            _core.Accumulate: self._accumulate,
            _core.Copy: self._copy,
            _core.Clear: self._clear,
            _core.Exchange: self._exchange,
            _core.Collective: self._collective,
        }
        return writers[type(action)](action), self._used

    def _reads(self, *buffers: Buffer) -> list[Place]:
        places = [Place(buffer) for buffer in buffers]
        for buffer, place in zip(buffers, places, strict=True):
            self._used.add(place.slot)
            if place.slot not in self._held and not place.is_empty:
                self.needs[place.slot] = self._held[place.slot] = buffer
        return places

    def _writes(self, *buffers: Buffer) -> list[Place]:
        places = [Place(buffer) for buffer in buffers]
        for buffer, place in zip(buffers, places, strict=True):
            self._used.add(place.slot)
            held = self._held.get(place.slot)
            place.is_new = held is None or not held.holds_same_as(buffer)
            self._held[place.slot] = buffer
        return places

    def _common(self, source: Buffer, target: Buffer) -> tuple[Part, Part]:
        common = _core.common_part(source, target)
        return self._tables.part(source, common), self._tables.part(target, common)

    def _attend(self, op: _core.Attend) -> Run:
        block = self._tables.block(op.q, op.k)
        q, k, v = self._reads(op.q, op.k, op.v)
        o, lse = self._writes(op.o, op.lse)

        def run(memory: Memory) -> None:
            qkv = (memory[q], memory[k], memory[v])
            memory[o], memory[lse] = block.forward(qkv, q.heads, memory.scale)

        return run

    def _attend_backward(self, op: _core.AttendBackward) -> Run:
        block = self._tables.block(op.q, op.k)
        q, k, v, d_o, lse, delta = self._reads(op.q, op.k, op.v, op.d_o, op.lse, op.delta)
        dq, dk, dv = self._writes(op.dq, op.dk, op.dv)

        def run(memory: Memory) -> None:
            o = None if q.is_empty else memory.outputs.get(delta.slot)
            if o is None:
                o = stand_in_output(memory[d_o], memory[delta])
            qkv = (memory[q], memory[k], memory[v])
            rows = (memory[d_o], o, memory[lse])
            memory[dq], memory[dk], memory[dv] = block.backward(qkv, rows, q.heads, memory.scale)

        return run

    def _row_dot(self, op: _core.RowDot) -> Run:
        o, d_o = self._reads(op.o, op.d_o)
        (delta,) = self._writes(op.delta)

        def run(memory: Memory) -> None:
            memory[delta] = row_dot(memory[o], memory[d_o])
            memory.outputs[delta.slot] = memory[o].to(memory.dtype)

        return run

    def _merge(self, op: _core.Merge) -> Run:
        taken, given = self._common(op.from_o, op.to_o)
        new_o, new_lse, o, lse = self._reads(op.from_o, op.from_lse, op.to_o, op.to_lse)
        return lambda memory: given.merge(
            (memory[o], memory[lse]), (taken.read(memory[new_o]), taken.read(memory[new_lse]))
        )

    def _accumulate(self, op: _core.Accumulate) -> Run:
        taken, given = self._common(op.source, op.target)
        source, target = self._reads(op.source, op.target)
        return lambda memory: given.add(memory[target], taken.read(memory[source]))

    def _copy(self, op: _core.Copy) -> Run:
        taken, given = self._common(op.source, op.target)
        (source,), (target,) = self._reads(op.source), self._writes(op.target)
        return lambda memory: given.write(memory.to_fill(target), taken.read(memory[source]))

    def _clear(self, op: _core.Clear) -> Run:
        (place,) = self._writes(op.buffer)
        nothing = -math.inf if op.buffer.tensor == "LSE" else 0.0

        def run(memory: Memory) -> None:
            memory[place] = memory.new(place).fill_(nothing)

        return run

    def _route(self, group: _core.RankGroup, whole: bool) -> tuple[Route, range]:
        ranks = range(self._tables.schedule.ranks) if whole else _ranks_of(group)
        route = (self._stream, ranks.start, ranks.step, len(ranks))
        self.routes.add(route)
        return route, ranks

    def _exchange(self, op: _core.Exchange) -> Run:
        route, ranks = self._route(op.group, whole=op.group.size <= 1)
        sends = [(ranks.index(each.peer), self._reads(each.buffer)[0]) for each in op.sends]
        receives = [(ranks.index(each.peer), self._writes(each.buffer)[0]) for each in op.receives]

        def run(memory: Memory) -> Wait:
            inboxes = [(peer, memory.new(place)) for peer, place in receives]
            outgoing = [(peer, memory[place]) for peer, place in sends]
            for (_, place), (_, inbox) in zip(receives, inboxes, strict=True):
                memory[place] = inbox
            return memory.communicators[route].exchange(outgoing, inboxes)

        return run

    def _collective(self, op: _core.Collective) -> Run:
        route, on_route = self._route(op.group, whole=op.on_job_communicator)
        ranks = _ranks_of(op.group)
        me, members, schedule = ranks.index(self._rank), range(len(ranks)), self._tables.schedule
        if op.kind == "all-reduce":
            raise InputError(f"{schedule.spec} has an all-reduce, which attn2d.torch does not run")
        sent = [schedule.pieces(op, me, other) for other in members]
        received = [schedule.pieces(op, other, me) for other in members]
        if op.kind == "all-to-all":
            peers = [on_route.index(rank) for rank in ranks]
            by_peer = (dict(zip(peers, pieces, strict=True)) for pieces in (sent, received))
            return self._all_to_all(op, route, peers[me], *by_peer)

        gathers = op.kind == "all-gather"
        rows = [len(pieces[0].tokens) for pieces in (received if gathers else sent)]
        taken = self._parts(op.inputs, [sent[me]] if gathers else sent)
        given = self._parts(op.outputs, received if gathers else [received[me]])
        sources, targets = self._reads(*op.inputs), self._writes(*op.outputs)

        def run(memory: Memory) -> Wait:
            staged = [part.read(memory[x]) for part, x in zip(taken, sources, strict=True)]
            among = memory.communicators[route]
            results = (among.all_gather if gathers else among.reduce_scatter)(staged, rows)

            def unpack() -> None:
                for part, target, result in zip(given, targets, results(), strict=True):
                    part.write(memory.to_fill(target), result)

            return unpack

        return run

    def _parts(self, wholes: list[Buffer], pieces: list[list[Buffer]]) -> list[Part]:
        """For each tensor, the pieces of one member after another."""
        by_tensor = zip(wholes, zip(*pieces, strict=True), strict=True)
        return [self._tables.part(whole, *its_pieces) for whole, its_pieces in by_tensor]

    def _all_to_all(
        self,
        op: _core.Collective,
        route: Route,
        me: int,
        sent: dict[int, list[Buffer]],
        received: dict[int, list[Buffer]],
    ) -> Run:
        combine = op.combine
        sources = self._reads(*op.inputs)
        targets = (self._writes if combine == Combine.COPY else self._reads)(*op.outputs)
        taken = {
            peer: self._parts(op.inputs, [pieces])
            for peer, pieces in sent.items()
            if not Place(pieces[0]).is_empty
        }
        given = {
            peer: self._parts(op.outputs, [pieces])
            for peer, pieces in received.items()
            if not Place(pieces[0]).is_empty
        }
        arriving = {
            peer: [Place(piece) for piece in received[peer]] for peer in given if peer != me
        }

        def run(memory: Memory) -> Wait:
            pieces = {
                peer: [part.read(memory[x]) for part, x in zip(parts, sources, strict=True)]
                for peer, parts in taken.items()
            }
            own = pieces.pop(me, [])
            inboxes = {peer: [memory.new(x) for x in places] for peer, places in arriving.items()}
            wait = memory.communicators[route].exchange_pieces(
                [(peer, piece) for peer in pieces for piece in pieces[peer]],
                [(peer, inbox) for peer in inboxes for inbox in inboxes[peer]],
            )

            def unpack() -> None:
                wait()
                wholes = [memory.to_fill(target) for target in targets]
                _combine(wholes, [(given[peer], inboxes.get(peer, own)) for peer in given], combine)

            return unpack

        return run


def _ranks_of(group: _core.RankGroup) -> range:
    return range(group.first, group.first + group.stride * group.size, group.stride)


def _combine(
    wholes: list[Tensor], arrivals: list[tuple[list[Part], list[Tensor]]], combine: Combine
) -> None:
    if combine == Combine.COPY or not arrivals:
        for parts, pieces in arrivals:
            for part, whole, piece in zip(parts, wholes, pieces, strict=True):
                part.write(whole, piece)
        return
    # The heads that the pieces touch are widened once, so that they are rounded once.
    by_tensor = list(zip(*(parts for parts, _ in arrivals), strict=True))
    firsts = [min(part.heads.start for part in parts) for parts in by_tensor]
    touched = [
        whole[:, :, first : max(part.heads.stop for part in parts)]
        for whole, first, parts in zip(wholes, firsts, by_tensor, strict=True)
    ]
    sums = [tensor.to(wide_type(tensor.dtype)) for tensor in touched]
    for parts, pieces in arrivals:
        within = [
            Part(part.rows, slice(part.heads.start - first, part.heads.stop - first))
            for part, first in zip(parts, firsts, strict=True)
        ]
        if combine == Combine.MERGE:
            within[0].merge(sums, pieces)
        else:
            for part, total, piece in zip(within, sums, pieces, strict=True):
                part.add(total, piece)
    for tensor, total in zip(touched, sums, strict=True):
        tensor.copy_(total)
