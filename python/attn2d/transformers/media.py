"""The images and videos of a vision-language model's batch, and its rows of positions (M-RoPE).

Such a model has `get_image_features`, and takes that method's result as `mm_encoder_outputs` in
place of pixels. It then writes one row of features over each placeholder token, in order.
"""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from attn2d import InputError
from attn2d.torch.tensors import checksum
from attn2d.transformers.batch import PER_TOKEN, POSITION_ROWS
from attn2d.transformers.host import host_copy

FEATURES = "mm_encoder_outputs"
PIXELS = {"image": "pixel_values", "video": "pixel_values_videos"}
CHECKED_VALUES = 1 << 16  # of a tensor of pixels, evenly spaced


@dataclass(frozen=True)
class Media:
    """A batch's images, or its videos."""

    kind: str
    arguments: dict[str, Any]  # of the encoder
    placeholders: Tensor  # on the host: [batch, seq], True at the tokens that get their features

    def checksums(self) -> list[int]:
        copies = (host_copy(x) for x in self.arguments.values() if isinstance(x, Tensor))
        values = (x.flatten() for x in copies if x is not None)
        return [checksum(x[:: len(x) // CHECKED_VALUES + 1]) for x in values]


def on_host(x: Any) -> Any:  # noqa: ANN401
    copy = host_copy(x) if isinstance(x, Tensor) else x
    return x.cpu() if copy is None and x is not None else copy


def _parameters(function: Callable[..., Any]) -> dict[str, Any]:
    """Each with its default, or None."""
    parameters = inspect.signature(function).parameters.values()
    named = [x for x in parameters if x.kind is x.POSITIONAL_OR_KEYWORD]
    return {x.name: None if x.default is x.empty else x.default for x in named}


def host_of_encoders(model: nn.Module) -> nn.Module | None:
    """The innermost module that has an encoder and takes its features."""
    hosts = (x for x in model.modules() if any(encoder_of(x, kind) for kind in PIXELS))
    return next((x for x in reversed([*hosts]) if FEATURES in _parameters(type(x).forward)), None)


def encoder_of(host: nn.Module, kind: str) -> Any:  # noqa: ANN401
    return getattr(host, f"get_{kind}_features", None)


def refuse_pixels(arguments: Mapping[str, object], reason: str) -> None:
    for name in PIXELS.values():
        if arguments.get(name) is not None:
            raise InputError(f"cannot shard '{name}': {reason}")


def without_media(host: Any, batch: Mapping[str, Any]) -> tuple[dict[str, Any], list[Media]]:  # noqa: ANN401
    """The rest of the batch, with the positions that the model would work out from the images."""
    rest, found = dict(batch), []
    ids = batch.get("input_ids")
    for kind, pixels in PIXELS.items():
        encoder = encoder_of(host, kind)
        token = getattr(host.config, f"{kind}_token_id", None) if encoder else None
        names = _parameters(encoder) if encoder else {}
        if batch.get(pixels) is None or pixels not in names or token is None:
            continue
        if not isinstance(ids, Tensor) or not isinstance(batch[pixels], Tensor):
            raise InputError(f"{pixels} must be a tensor, in a batch that has input_ids")
        arguments = {name: batch[name] for name in names if batch.get(name) is not None}
        found.append(Media(kind, arguments, on_host(ids) == token))
        rest = {name: x for name, x in rest.items() if name not in names or name in PER_TOKEN}
    refuse_pixels(rest, f"attn2d needs a model that takes their features as {FEATURES}")
    if found and (number := getattr(host, "compute_3d_position_ids", None)):
        given = {name: on_host(batch.get(name, x)) for name, x in _parameters(number).items()}
        # What is not for each token, such as a video's frame rate, serves only this.
        rest = {name: x for name, x in rest.items() if name not in given or _is_per_token(x, ids)}
        if batch.get("position_ids") is None:
            rest["position_ids"] = number(**given)
    elif found and hasattr(host, "get_rope_index") and batch.get("position_ids") is None:
        raise InputError("this model numbers image tokens in a way of its own: give position_ids")
    return rest, found


def _is_per_token(x: object, ids: Any) -> bool:  # noqa: ANN401
    return isinstance(x, Tensor) and x.shape[:2] == ids.shape


def rotary_axes(model: nn.Module) -> int:
    """How many rows of positions, such as time, height and width, the model takes. 0 if none."""
    sections = (vars(x).get("mrope_section") for x in model.modules())
    return next((len(x) if isinstance(x, list | tuple) else 3 for x in sections if x), 0)


def with_rows_by_token(batch: dict[str, Any], axes: int) -> dict[str, Any]:
    """One more row than `axes` comes first, and numbers the tokens as text, to mark documents."""
    rows = batch.get("position_ids")
    if not (axes and isinstance(rows, Tensor) and rows.dim() == 3):
        return batch
    text = on_host(rows)[0] if len(rows) == axes + 1 else None
    return batch | {"position_ids": text, POSITION_ROWS: torch.movedim(rows, 0, 2)}
