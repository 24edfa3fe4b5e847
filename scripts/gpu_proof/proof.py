"""What the stages share: the device, the rows of the record, and the one plain call to beat."""

import contextlib
import json
import math
import traceback
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from attn2d.torch.choice import guessed_topology
from attn2d.torch.one_device import RANKS_PER_NODE
from torch import Tensor
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.nn.functional import scaled_dot_product_attention

Row = dict[str, Any]


class Proof:
    def __init__(self, stage: str, device: str, folder: Path) -> None:
        self.on_gpu = device == "cuda"
        self.device = torch.device("cuda", 0) if self.on_gpu else torch.device("cpu")
        self.folder = folder  # which the stages share
        self._stage = stage
        if not self.on_gpu:
            torch.set_num_threads(1)  # the ranks are threads already

    def add(self, case: str, **fields: object) -> None:
        """At once, so that a stage that hangs keeps its earlier rows."""
        row: Row = {"case": case}
        for name, value in fields.items():
            if isinstance(value, float):
                value = float(f"{value:.4g}") if math.isfinite(value) else None
            row[name] = value
        with (self.folder / f"{self._stage}.jsonl").open("a") as rows:
            rows.write(json.dumps(row) + "\n")

    def rows_of(self, stage: str) -> list[Row]:
        return [json.loads(x) for file in self.folder.glob(f"{stage}.jsonl") for x in file.open()]

    @contextlib.contextmanager
    def trying(self, case: str) -> Iterator[None]:
        """An error fails this case, and the stage goes on."""
        try:
            yield
        except Exception as error:
            traceback.print_exc()
            self.add(case, passed=False, error=f"{type(error).__name__}: {error}"[:500])

    def timed_target(self, is_met: bool) -> bool | None:
        """Times at a rehearsal's sizes say nothing of a GPU."""
        return is_met if self.on_gpu else None

    def topology(self) -> Path:
        """What "auto" would guess."""
        gpu = torch.cuda.get_device_name() if self.on_gpu else None
        path = self.folder / "guess.toml"
        path.write_text(guessed_topology(gpu, RANKS_PER_NODE)[1])
        return path


def one_plain_call(
    q: Tensor, k: Tensor, v: Tensor, causal: bool = True, hidden: Tensor | None = None
) -> Tensor:
    """On [batch, token, head, dim]. On a GPU it is cuDNN's, unless cuDNN refuses it."""
    q, k, v = (x.transpose(1, 2) for x in (q, k, v))
    order = [SDPBackend.CUDNN_ATTENTION, SDPBackend.FLASH_ATTENTION, SDPBackend.MATH]
    mask: dict[str, Any] = {"is_causal": causal}
    if hidden is not None:  # cuDNN has known faults under a bias
        order, mask = [SDPBackend.EFFICIENT_ATTENTION, *order[1:]], {"attn_mask": ~hidden}
    if hidden is not None or q.shape[3] != v.shape[3] or q.dtype == torch.float32:
        k, v = (x.repeat_interleave(q.shape[1] // k.shape[1], 1) for x in (k, v))
    with sdpa_kernel(order, set_priority=True):
        return scaled_dot_product_attention(q, k, v, **mask, enable_gqa=True).transpose(1, 2)
