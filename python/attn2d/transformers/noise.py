"""Gives NEFTune's noise the distribution that it has in one process."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def neftune_of_whole_rows(embeddings: Any, share: float) -> Iterator[None]:  # noqa: ANN401
    """NEFTune divides its noise by the root of a row's length, of which it sees only `share`."""
    alpha = vars(embeddings).get("neftune_noise_alpha")
    if alpha is None:
        yield
        return
    embeddings.neftune_noise_alpha = alpha * math.sqrt(share)
    try:
        yield
    finally:
        embeddings.neftune_noise_alpha = alpha
