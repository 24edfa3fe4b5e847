"""Keeps attention's results for a layer that checkpointing runs again."""

from typing import Any

import torch
from torch.utils._python_dispatch import TorchDispatchMode


class Keeper(TorchDispatchMode):
    """Enter it round one call of attention, and again round that call's repetition.

    The repetition then runs no kernel and no transfer. It gets the first call's output, its
    log-sum-exp, and whatever else of the forward pass the plan's backward pass reads.
    """

    def __init__(self) -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        self._results: list[torch.Tensor] | None = None

    def __torch_dispatch__(
        self,
        operator: Any,  # noqa: ANN401
        types: object,
        args: tuple[Any, ...] = (),
        kwargs: dict[str, Any] | None = None,
    ) -> object:
        if operator is not torch.ops.attn2d.attention.default:
            return operator(*args, **kwargs or {})
        if self._results is not None:
            results, self._results = self._results, None
            return results
        *operands, _, saves = args
        # Reentrant checkpointing makes the first call without gradients, but the second has them.
        results = operator(*operands, True, saves)
        self._results = [x.detach() for x in results]
        return results
