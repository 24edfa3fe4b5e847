"""Top-k attention with an indexer, as in DeepSeek-V3.2 and GLM-5.

Such a layer scores every pair of tokens, and makes a mask of all pairs. On a shard its own code
still runs, but calls ours for those steps: the indexer gives a Selection, and the mask carries it
to attention. These models call no mask function, so the shard reaches their layers as a keyword.
"""

import inspect
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from types import FunctionType
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils.hooks import RemovableHandle
from transformers import PreTrainedModel

from attn2d import InputError
from attn2d.torch.selection import Selection
from attn2d.transformers.interface import CALL_KEY
from attn2d.transformers.layers.replacing import Replacement
from attn2d.transformers.masks import LayerMask
from attn2d.transformers.shard import Shard
from attn2d.transformers.split import Split, current_split

LAYER_TYPES = ("indexed_attention",)


class _ModelCall:
    """Checkpointing keeps it with a layer's other arguments."""

    def __init__(self, split: Split) -> None:
        self.split = split
        self._selections: dict[nn.Module, list[Selection]] = defaultdict(list)
        self._may_recompute = torch.is_grad_enabled()

    def kept(self, indexer: nn.Module, selection: Selection) -> Selection:
        """A recomputed layer takes its first run's, since choosing costs more than attending."""
        earlier = self._selections[indexer]
        if current_split() is None and len(earlier) == 1:
            return earlier[0]
        if self._may_recompute:
            earlier.append(selection)
        return selection


@torch.compiler.disable  # type: ignore[untyped-decorator]
def _bind(
    _: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]
) -> tuple[tuple[Any, ...], dict[str, Any]] | None:
    split = current_split()
    return None if split is None else (args, kwargs | {CALL_KEY: _ModelCall(split)})


def _calls(module: nn.Module, *functions: str) -> bool:
    code = getattr(inspect.unwrap(type(module).forward), "__code__", None)
    return code is not None and set(functions) <= set(code.co_names)


def _forward_calling(module: nn.Module, **functions: Callable[..., Any]) -> Callable[..., Any]:
    """Its `forward`, with these in place of its file's functions of the same names."""
    own = inspect.unwrap(type(module).forward)
    scope = own.__globals__ | functions
    forward = FunctionType(own.__code__, scope, own.__name__, own.__defaults__, own.__closure__)
    forward.__kwdefaults__ = own.__kwdefaults__
    return partial(forward, module)


class _Products(TorchFunctionMode):
    """Records the left sides of an indexer's products by token: its queries, then its weights."""

    def __init__(self) -> None:
        self.lefts: list[Tensor] = []

    def __torch_function__(
        self,
        function: Callable[..., Any],
        _: object,
        args: tuple[Any, ...] = (),
        kwargs: dict[str, Any] | None = None,
    ) -> Any:  # noqa: ANN401
        if function is torch.matmul and args[1].dim() == 4:
            self.lefts.append(args[0])
        return function(*args, **(kwargs or {}))


def _is_in_proportion(found: Tensor, expected: Tensor) -> bool:
    difference = found * expected.norm() - expected * found.norm()
    return bool(difference.norm() <= 1e-3 * found.norm() * expected.norm())


class _Indexer(Replacement):
    def __call__(self, *args: object, **kwargs: Any) -> Any:  # noqa: ANN401
        if CALL_KEY not in kwargs:
            return self.original(*args, **kwargs)
        call: _ModelCall = kwargs[CALL_KEY]
        split, all_keys = call.split, []

        def few_keys(keys: Tensor, *_: object, **__: object) -> Tensor:
            all_keys.append(keys)
            return keys[:, :1] if isinstance(split, Shard) else keys

        forward = _forward_calling(
            self.module,
            prepare_indexer_keys=few_keys,
            select_indexer_tokens=lambda scores, _, top_k, **__: (scores, top_k),
        )
        with torch.no_grad(), _Products() as products:
            scores, top_k = forward(*args, **kwargs)
        if len(products.lefts) != 2:
            raise self._refusal()
        indexer = (products.lefts[0], all_keys[0], products.lefts[1].squeeze(2))
        if isinstance(split, Shard):
            selection = Selection(top_k, *(x[:, : split.tokens] for x in indexer))
            return call.kept(self.module, selection)
        queries, keys, weights = (x.float() for x in indexer)
        dots = torch.einsum("bthd,bsd->bths", queries, keys).relu()
        if not _is_in_proportion(scores.float(), torch.einsum("bth,bths->bts", weights, dots)):
            raise self._refusal()
        split.goes_on_with_other_mask()  # in one process, cu_seq_lens_q marks its documents
        return torch.cat([queries.flatten(2), keys, weights], 2)  # for the audit to compare

    def _refusal(self) -> InputError:
        name = type(self.module).__name__
        return InputError(f"{name} does not score keys by a weighted sum of ReLUs of products")


class _Attention(Replacement):
    def __call__(self, *args: object, **kwargs: Any) -> Any:  # noqa: ANN401
        return (self._sharded if CALL_KEY in kwargs else self.original)(*args, **kwargs)

    @torch.compiler.disable  # type: ignore[untyped-decorator]
    def _sharded(self, *args: object, **kwargs: Any) -> Any:  # noqa: ANN401
        def mask(_: object, topk_indices: Selection, **__: object) -> LayerMask:
            return LayerMask(kwargs[CALL_KEY].split, selection=topk_indices)

        return _forward_calling(self.module, build_attention_mask_from_topk=mask)(*args, **kwargs)


def hook(model: nn.Module) -> list[Replacement | RemovableHandle]:
    steps = ("prepare_indexer_keys", "select_indexer_tokens")
    indexers = [x for x in model.modules() if _calls(x, *steps)]
    if not indexers:
        return []
    models = (x for x in model.modules() if isinstance(x, PreTrainedModel))
    *_, innermost = (x for x in models if indexers[0] in x.modules())
    layers = [x for x in innermost.modules() if _calls(x, "build_attention_mask_from_topk")]
    return [
        innermost.register_forward_pre_hook(_bind, with_kwargs=True),
        *(_Indexer(x, "forward") for x in indexers),
        *(_Attention(x, "forward") for x in layers),
    ]
