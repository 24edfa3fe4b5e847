"""Joins the batches of several replicas into one pack, so that all their ranks share its work."""

from dataclasses import replace
from itertools import accumulate
from typing import Any

import torch
from torch.nn.functional import pad

from attn2d import InputError
from attn2d.torch import ContextParallel
from attn2d.torch.peers import Json, Peers
from attn2d.transformers.batch import IGNORED, WholeBatch
from attn2d.transformers.collectives import all_sum, all_to_all
from attn2d.transformers.findings import Findings
from attn2d.transformers.shard import Shard


class Pool:
    """One step's batches. A replica is `ranks` neighbours, which all give the same one.

    Rows become documents of the pack, without the padding at their ends if nothing scores it.
    """

    def __init__(self, own: WholeBatch, peers: Peers, ranks: int) -> None:
        self.own, self.ranks = own, ranks
        self.replica, member = divmod(peers.rank, ranks)
        rows, seq = own.tensors["position_ids"].shape
        lengths = torch.tensor((own.documents or [seq]) * rows)
        padding = [(row * seq + a, row * seq + b) for row in range(rows) for a, b in own.padding]
        self.places = torch.arange(rows * seq)  # of the pack's tokens, in the replica's own batch
        if own.real is not None and not padding:
            self.places = own.real.flatten().nonzero().flatten()
            ends = torch.searchsorted(self.places, lengths.cumsum(0))
            lengths = ends.diff(prepend=ends.new_zeros(1))
        tensors = {name: x.flatten(0, 1) for name, x in own.tensors.items()}
        mask = tensors.pop("attention_mask", torch.ones_like(tensors["position_ids"]))
        kinds = {name: f"{x.dtype} of {list(x.shape[1:])}" for name, x in sorted(tensors.items())}
        note = [own.checksum, lengths[lengths > 0].tolist(), padding]
        batches = peers.agree({"the batch's tensors": kinds}, "", note, self._one_each)["batches"]

        self.starts = [0, *accumulate(sum(documents) for documents, _ in batches)]
        if self.starts[-1] == 0:
            raise InputError("the pooled batches hold nothing but padding")
        padding = [
            (start + begin, start + end)
            for start, (_, ranges) in zip(self.starts, batches, strict=False)
            for begin, end in ranges
        ]
        if padding:
            tensors["attention_mask"] = mask.long()
        joined = {name: self._joined(tensors[name], peers, member == 0) for name in sorted(tensors)}
        count = own.label_count
        if not own.has_count and "shift_labels" in joined:
            count = (joined["shift_labels"] != IGNORED).sum().clamp(min=1)
        self.whole = replace(
            own,
            shape=(1, self.starts[-1]),
            tensors=joined,
            documents=[length for documents, _ in batches for length in documents],
            padding=padding,
            real=None,
            label_count=count,
        )

    def _one_each(self, notes: list[Any]) -> Json:
        for rank, note in enumerate(notes):
            if note != notes[first := rank - rank % self.ranks]:
                raise InputError(f"ranks {first} and {rank} must give the same batch, but do not")
        return {"batches": [note[1:] for note in notes[:: self.ranks]]}

    def _joined(self, x: torch.Tensor, peers: Peers, contributes: bool) -> torch.Tensor:
        """[1, all tokens, ...]. A sum takes uneven parts in one call; an all-gather does not."""
        whole = x.new_zeros((self.starts[-1], *x.shape[1:]))
        if contributes:
            begin, end = self.starts[self.replica : self.replica + 2]
            whole[begin:end] = x.detach()[self.places.to(x.device, non_blocking=True)]
        return all_sum(whole, peers)[None]


class PooledShard(Shard):
    """Its results go back to the replica whose batch they are of."""

    def __init__(
        self, plan: ContextParallel, pool: Pool, findings: Findings, filler_id: int
    ) -> None:
        super().__init__(plan, pool.whole, findings, filler_id)
        self.pool = pool
        edges = torch.searchsorted(plan.positions, torch.tensor(pool.starts))
        self._tokens_by_replica: list[int] = edges.diff().tolist()

    def unshard(self, x: torch.Tensor) -> torch.Tensor:
        """Dropped padding gets zeros."""
        pool, tokens = self.pool, self.tokens + self.fillers
        problem = f"{list(x.shape)} must begin with [1, {tokens}], this rank's tokens"
        rest = {"other dims": list(x.shape[2:]), "dtype": str(x.dtype)}
        problem = "" if x.shape[:2] == (1, tokens) else problem
        self.peers.agree(rest, problem, None, lambda _: {}, pure=True)
        pieces = torch.split(x[0, : self.tokens], self._tokens_by_replica)
        leaving = [piece for piece in pieces for _ in range(pool.ranks)]
        begin, end = pool.starts[pool.replica : pool.replica + 2]
        arriving = [y[(begin <= y) & (y < end)] - begin for y in self.plan.all_positions]
        own = all_to_all(
            torch.cat(leaving), self.peers, [*map(len, leaving)], [*map(len, arriving)]
        )
        places = pool.places[torch.cat(arriving)].to(x.device, non_blocking=True)
        rows, seq = pool.own.shape
        whole = own.new_zeros((rows * seq, *x.shape[2:])).index_copy(0, places, own)
        return whole.view(rows, seq, *x.shape[2:])

    def counted_tokens(self, device: torch.device) -> torch.Tensor:
        """Under a trainer, each replica's batch has a loss of its own."""
        real = super().counted_tokens(device)
        return real * self.replicas(device) if self.is_hidden else real

    def loss_of(self, terms: torch.Tensor) -> torch.Tensor:
        if self.is_hidden:
            return all_sum(terms, self.peers)[self.pool.replica]
        return super().loss_of(terms)

    def replicas(self, device: torch.device) -> torch.Tensor:
        """[tokens, replicas]: 1 where the token is of that replica's batch."""
        counts = torch.tensor(self._tokens_by_replica)
        owners = torch.repeat_interleave(counts).to(device, non_blocking=True)
        is_owner = owners[:, None] == torch.arange(len(counts), device=device)
        return pad(is_owner.float(), (0, 0, 0, self.fillers))
