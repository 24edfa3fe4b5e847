"""Which keys the queries of a top-k layer attend to."""

import torch
from torch import Tensor


class Selection:
    """Each query's `top_k` best keys, of those that the plan's mask leaves it.

    Query t gives key s the score sum_j weights[t, j] * relu(queries[t, j] . keys[s]). The first
    attention call that takes a selection makes the choice, and later ones reuse it. No gradient
    flows through it.

    >>> selection = Selection(2048, index_queries, index_keys, index_weights)
    >>> out = cp.attention(q, k, v, selection=selection)

    Args:
        queries: [batch, tokens, index heads, index dim], for this rank's tokens.
        keys: [batch, tokens, index dim].
        weights: [batch, tokens, index heads].

    Attributes:
        positions: None until the choice is made. Then int32 [batch, tokens, min(top_k, seq)]: the
            global positions of each query's keys, best first, and -1 where it has too few.
    """

    def __init__(self, top_k: int, queries: Tensor, keys: Tensor, weights: Tensor) -> None:
        self.top_k = top_k
        self.positions: Tensor | None = None
        self._indexer = [x.detach() for x in (queries, keys, weights)]

    def operands(self, dtype: torch.dtype) -> tuple[Tensor | None, ...]:
        """For the operator: the positions, or else what chooses them. Keys travel in `dtype`."""
        if self.positions is not None:
            return self.positions, None, None, None
        queries, keys, weights = self._indexer
        return None, queries, keys.to(dtype), weights

    def settle(self, positions: Tensor) -> None:
        self.positions, self._indexer = positions, []
