"""Three documents for a tiny model, with images and a video if it takes them, and their batches."""

import inspect
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain
from typing import Any

import torch
from attn2d.transformers.media import PIXELS, encoder_of, host_of_encoders
from torch import Tensor
from torch.nn.functional import pad
from torch.utils._pytree import tree_leaves

from model_sweep.tiny import IMAGE_TOKEN, VIDEO_TOKEN, VOCABULARY

Batch = dict[str, Tensor]
PATCH, SIDE = 4, 16  # pixels, as in the tiny models


def _text(tokens: int) -> Batch:
    return {"input_ids": torch.randint(10, VOCABULARY, (1, tokens))}


def _joined(parts: list[Batch], dim: int = 1) -> Batch:
    """Into one row, or with dim=0 into a row each."""
    names = dict.fromkeys(chain(*parts))
    return {
        name: torch.cat([x[name] for x in parts if name in x], dim if name == "input_ids" else 0)
        for name in names
    }


def text_documents() -> list[Batch]:
    torch.manual_seed(1)
    return [_text(9), _text(2), _text(12)]  # one is shorter than a convolution


def _layouts(kind: str, frames: int, height: int, width: int) -> Iterator[Batch]:
    """One image or video of so many patches, as each kind of processor gives it."""
    pixels, patches = PIXELS[kind], frames * height * width
    grid = {f"{kind}_grid_thw": torch.tensor([[frames, height, width]])}
    for shape in ((6 * PATCH**2,), (3 * PATCH**2,), (3, PATCH, PATCH)):
        yield {pixels: torch.randn(patches, *shape)} | grid
    places = torch.cartesian_prod(torch.arange(width), torch.arange(height))
    places = pad(places, (0, 0, 0, 16 - len(places)), value=-1).repeat(frames, 1, 1)
    yield {pixels: torch.rand(frames, 16, 3 * PATCH**2), f"{kind}_position_ids": places} | (
        {"num_frames_per_video": torch.tensor([frames])} if kind == "video" else {}
    )
    sizes = {"image_sizes": PATCH * torch.tensor([[height, width]])}
    for tiles in ((), (frames,), (2,)):
        whole = {pixels: torch.randn(1, *tiles, 3, SIDE, SIDE)}
        yield from (whole, whole | sizes)


def _shown(model: Any, kind: str, *size: int) -> Iterator[Batch]:  # noqa: ANN401
    """Each way that the encoder takes it, with its placeholder tokens."""
    encoder = encoder_of(host_of_encoders(model) or model.base_model, kind)
    for layout in _layouts(kind, *size) if encoder else ():
        if encoder is None or not layout.keys() <= inspect.signature(encoder).parameters.keys():
            continue
        with suppress(Exception), torch.no_grad():
            features = tree_leaves(encoder(**layout, return_dict=True).pooler_output)
            tokens = sum(x.shape[:-1].numel() for x in features)
            break
    else:
        return
    ids = torch.full((1, tokens), IMAGE_TOKEN if kind == "image" else VIDEO_TOKEN)
    yield layout | {"input_ids": ids}
    if kind == "video":  # or with a timestamp after each frame
        yield layout | {"input_ids": pad(ids.view(size[0], -1), (0, 1), value=9).view(1, -1)}


def vision_documents(model: Any) -> list[Batch]:  # noqa: ANN401
    torch.manual_seed(1)
    sizes = ((1, 4, 4), (1, 2, 4), (1, 4, 2))
    images = [next(_shown(model, "image", *size), {}) for size in sizes]
    if not all(images):
        raise ValueError("the sweep cannot make its images")
    first = _joined([_text(3), images[0], _text(2), images[1], _text(2)])
    for video in _shown(model, "video", 3, 2, 4):
        last = _joined([_text(2), video, _text(1), images[2], _text(4)])
        with suppress(Exception), torch.no_grad():
            model(**labelled(model, last))
            return [first, _text(2), last]
    return [first, _text(2), _joined([_text(2), images[2], _text(4)])]


def labelled(model: Any, batch: Batch, scored: Tensor | bool = True) -> Batch:  # noqa: ANN401
    """With the types of its tokens too, as a processor adds them."""
    ids = batch["input_ids"]
    kinds = (ids == IMAGE_TOKEN) + 2 * (ids == VIDEO_TOKEN)
    taken = inspect.signature(model.forward).parameters if "pixel_values" in batch else ()
    types = {name: kinds for name in ("mm_token_type_ids", "token_type_ids") if name in taken}
    return batch | types | {"labels": ids.where((kinds == 0) & scored, -100)}


def _positions(model: Any, document: Batch) -> Tensor:  # noqa: ANN401
    text = torch.arange(document["input_ids"].shape[1])[None]
    number = getattr(host_of_encoders(model), "compute_3d_position_ids", None) if model else None
    if number is None:
        return text
    given = labelled(model, document)
    rows = number(**{name: given.get(name) for name in inspect.signature(number).parameters})
    return torch.cat([text[None], text.expand(3, 1, -1) if rows is None else rows])


def batches(model: Any, documents: list[Batch]) -> dict[str, Batch]:  # noqa: ANN401
    """`model` may be None for text."""
    row = _joined(documents)
    seq = row["input_ids"].shape[1]

    def padded(document: Batch, on_left: bool) -> Batch:
        spare = seq - document["input_ids"].shape[1]
        return document | {
            "input_ids": pad(document["input_ids"], (spare, 0) if on_left else (0, spare))
        }

    rows = _joined([padded(documents[0], False), padded(documents[2], True)], dim=0)
    mask = (rows["input_ids"] > 0).long()
    scored = (mask * mask.roll(1, dims=1)).bool()  # what padding predicts is not defined
    positions = torch.cat([_positions(model, document) for document in documents], dim=-1)
    starts = positions.view(-1, seq)[:1] == 0
    return {
        "plain": labelled(model, _joined([row, _joined(documents[::-1])], dim=0)),
        "padded": labelled(model, rows | {"attention_mask": mask}, scored),
        "packed": labelled(model, row | {"position_ids": positions}, ~starts),
    }
