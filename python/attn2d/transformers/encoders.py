"""Spreads a batch's images over the ranks, and sends their features to the ranks of their tokens.

Every rank calls the encoder once and takes part in its backward pass, as DDP and FSDP need. One
that is left without an image encodes the smallest, and sends nothing.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves, tree_map_only

from attn2d import InputError
from attn2d.transformers.collectives import all_to_all
from attn2d.transformers.media import PIXELS, Media, encoder_of, on_host
from attn2d.transformers.shard import Shard

Encode = Callable[[dict[str, Any]], Any]
BY_PRODUCTS = ("last_hidden_state", "hidden_states", "attentions", "router_logits")  # of an encoder


@dataclass(frozen=True)
class _Items:
    """The images, tiles or frames that an encoder's arguments can be cut into."""

    fixed: dict[str, Any]
    by_item: dict[str, Any]
    by_row: dict[str, Tensor]  # the pixels, and what else has a row for each of theirs
    edges: Tensor  # the first such row of each item, and the end of the last

    def arguments(self, first: int, end: int) -> dict[str, Any]:
        rows = slice(*self.edges[[first, end]].tolist())
        by_item = {name: x[first:end] for name, x in self.by_item.items()}
        return self.fixed | by_item | {name: x[rows] for name, x in self.by_row.items()}

    def run_of(self, rank: int, ranks: int) -> tuple[int, int]:
        """Those whose middle lies in this rank's even share of the rows."""
        middles = (self.edges[:-1] + self.edges[1:]) * ranks // (2 * self.edges[-1])
        return int((middles < rank).sum()), int((middles <= rank).sum())


def _items(media: Media, by_frames: bool) -> _Items:
    """Arguments that are laid out in no way known here are one item."""
    given = media.arguments
    pixels = given[PIXELS[media.kind]]
    rows = len(pixels)
    lists: dict[str, Any] = {
        name: x for name, x in given.items() if isinstance(x, Tensor | list | tuple)
    }
    lists.pop("vision_feature_layer", None)
    fixed = {name: x for name, x in given.items() if name not in lists}
    whole = _Items(given, {}, {}, torch.tensor([0, rows]))
    by_item, sizes = {}, torch.ones(rows, dtype=torch.int64)
    if (grid := on_host(lists.pop(name := f"{media.kind}_grid_thw", None))) is not None:
        if by_frames:
            grid = grid.repeat_interleave(grid[:, 0], dim=0).index_fill(1, torch.tensor(0), 1)
        by_item, sizes = {name: grid}, grid.prod(1)
    elif (frames := on_host(lists.pop(name := "num_frames_per_video", None))) is not None:
        sizes = sizes if by_frames else frames
        by_item = {name: sizes}
    # A flat list of numbers may count the rows of something else.
    if sizes.sum() != rows or any(len(x) != rows or _is_flat(x) for x in lists.values()):
        return whole
    ends = sizes.cumsum(0)
    if pixels.dim() == 5 and not by_item:
        # [batch, images, ...], with zeros where a row has none. An encoder fails on zeros alone.
        ends = torch.cat([ends[on_host(pixels).flatten(1).any(1)][:-1], ends[-1:]])
    return _Items(fixed, by_item, lists, nn.functional.pad(ends, (1, 0)))


def _is_flat(x: Any) -> bool:  # noqa: ANN401
    return x.dim() == 1 if isinstance(x, Tensor) else isinstance(x[0], int)


def _table(output: Any) -> tuple[Tensor, list[int]]:  # noqa: ANN401
    """The encoder's features side by side, with a row for each token; and the width of each.

    Deepstack's features go into the first few layers.
    """
    features = [output.get("pooler_output"), *output.get("deepstack_features", ())]
    others = sorted(output.keys() - {"pooler_output", "deepstack_features", *BY_PRODUCTS})
    if others or not all(isinstance(x, Tensor) for x in tree_leaves(features)):
        raise InputError(
            f"cannot shard what this model's encoder gives ({', '.join(others or output)}); attn2d "
            "takes a row for each token, in pooler_output and deepstack_features"
        )
    columns = [torch.cat([x.flatten(0, -2) for x in tree_leaves(each)]) for each in features]
    return torch.cat(columns, dim=1), [x.shape[1] for x in columns]


def _output_like(output: Any, columns: tuple[Tensor, ...]) -> Any:  # noqa: ANN401
    """With the given rows, as if they were of one image."""

    def like(feature: Any, rows: Tensor) -> Any:  # noqa: ANN401
        if isinstance(feature, Tensor):
            return rows[(None,) * (feature.dim() - 2)]
        return [like(feature[0], rows)]

    fields = {"pooler_output": like(output.pooler_output, columns[0])}
    if "deepstack_features" in output:
        fields["deepstack_features"] = [*map(like, output.deepstack_features, columns[1:])]
    return type(output)(**fields)


@torch.no_grad()
def _encodes_frames_apart(encode: Encode, media: Media) -> bool:
    """Whether a frame gives the same features alone, and before and after another in a video."""
    frame = _items(media, by_frames=True)
    if not frame.by_item:
        return False
    alone = frame.arguments(0, 1)
    (name, count), pixels = *frame.by_item.items(), alone[PIXELS[media.kind]]
    twice = alone | {key: torch.cat([alone[key]] * 2) for key in frame.by_row}
    twice[name] = count[:1].clone()
    twice[name].view(-1)[0] = 2
    noise = torch.randn(pixels.shape, generator=torch.Generator().manual_seed(0)).to(pixels)
    single = _table(encode(alone))[0]
    first, second = (
        _table(encode(twice | {PIXELS[media.kind]: torch.cat(pair)}))[0]
        for pair in ((pixels, noise), (noise, pixels))
    )
    torch.clear_autocast_cache()  # or the real call would get casts that have no gradient
    if len(first) != 2 * len(single):
        return False

    def error(x: Tensor, y: Tensor) -> float:
        return float((x.float() - y.float()).norm() / y.float().norm())

    # Kernels round alike on tensors of one shape. On another, rounding adds up over the layers.
    rounding = max(torch.finfo(single.dtype).eps, 1e-5)
    first, second = first[: len(single)], second[len(single) :]
    return error(first, second) <= rounding and error(first, single) <= 8 * rounding


class Encoders:
    """A vision-language model's. `host` has them, and takes their features."""

    def __init__(self, host: nn.Module) -> None:
        self.host = host
        self._by_frames: bool | None = None  # from the first video

    def features(self, shard: Shard, device: torch.device) -> dict[str, Any]:
        """Of this rank's placeholder tokens, as the model takes them."""
        return {media.kind: self._features(media, shard, device) for media in shard.media}

    def _features(self, media: Media, shard: Shard, device: torch.device) -> Any:  # noqa: ANN401
        def encode(arguments: dict[str, Any]) -> Any:  # noqa: ANN401
            moved = tree_map_only(Tensor, lambda x: x.to(device, non_blocking=True), arguments)
            return encoder_of(self.host, media.kind)(**moved, return_dict=True)

        plan = shard.plan
        if media.kind == "video" and self._by_frames is None:
            self._by_frames = plan.ranks > 1 and _encodes_frames_apart(encode, media)
        items = _items(media, by_frames=media.kind == "video" and bool(self._by_frames))
        first, end = items.run_of(plan.rank, plan.ranks)
        smallest = int(items.edges.diff().argmin())
        output = encode(
            items.arguments(*((first, end) if first < end else (smallest, smallest + 1)))
        )
        table, widths = _table(output)
        own = _to_ranks_of_tokens(table if first < end else table[:0], media, shard)
        return _output_like(output, torch.split(own, widths, dim=1))


def _to_ranks_of_tokens(table: Tensor, media: Media, shard: Shard) -> Tensor:
    """The ranks' tables, one after the other, have a row for each placeholder token."""
    plan, peers = shard.plan, shard.peers
    counts = peers.agree({}, "", len(table), lambda all_: {"rows": all_})["rows"]
    rank_of = torch.empty(plan.seq, dtype=torch.int64)
    for rank, positions in enumerate(plan.all_positions):
        rank_of[positions] = rank
    placeholders = media.placeholders.reshape(-1, plan.seq)
    targets = rank_of.expand_as(placeholders)[placeholders]
    if len(targets) != sum(counts):
        raise InputError(
            f"input_ids has {len(targets)} {media.kind} tokens, but {PIXELS[media.kind]} gives "
            f"features for {sum(counts)}"
        )
    if plan.ranks == 1:
        return table
    by_sender = torch.split(targets, counts)
    sent = by_sender[plan.rank].bincount(minlength=plan.ranks).tolist()
    received = [int((x == plan.rank).sum()) for x in by_sender]
    order = by_sender[plan.rank].argsort(stable=True).to(table.device, non_blocking=True)
    return all_to_all(table[order], peers, sent, received)
