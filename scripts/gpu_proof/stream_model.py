"""CUDA's streams and allocator, modelled on CPU tensors with vector clocks.

A use of memory that no event or stream wait orders after a conflicting one is a race, whatever
happened to run first. So the code that queues work on a GPU is checked without one.
"""

import collections
import contextlib
import threading
import weakref
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any
from unittest import mock

import torch
from attn2d.torch import one_device
from attn2d.torch.replay import Replay, streams
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

Clock = collections.Counter["ModelStream"]  # of each stream, how many uses of memory come before


Watcher = Callable[[], contextlib.AbstractContextManager[object]]


def watched_inside_attention(watcher: Watcher) -> contextlib.AbstractContextManager[object]:
    """A dispatch mode sees attention as one operator, so it must be entered again within."""
    run = Replay.run

    def watched(*arguments: Any) -> None:  # noqa: ANN401
        with watcher():
            run(*arguments)

    return mock.patch.object(Replay, "run", watched)


class ModelStream:
    def __init__(self, priority: int = 0) -> None:
        self.priority = priority
        self.clock: Clock = collections.Counter()

    def record_event(self) -> Clock:
        return self.clock.copy()

    def wait_event(self, event: Clock) -> None:
        self.clock |= event

    def wait_stream(self, other: "ModelStream") -> None:
        self.clock |= other.clock


@dataclass
class _History:
    pool: ModelStream | None  # None for a tensor from before the run, which outlives it
    size_bytes: int
    # The stream's count at the latest use, by stream, range of bytes, and whether it wrote.
    uses: dict[tuple[ModelStream, int, int, bool], int] = field(default_factory=dict)


class ModelGpu:
    """Threads must take turns on it. Its host is always far ahead of its streams."""

    def __init__(self) -> None:
        self.faults: set[str] = set()
        self.held_bytes = self.peak_bytes = 0
        self._histories: weakref.WeakKeyDictionary[torch.UntypedStorage, _History] = (
            weakref.WeakKeyDictionary()
        )
        self._thread = threading.local()

    def current_stream(self, _device: object = None) -> ModelStream:
        stream: ModelStream = vars(self._thread).setdefault("stream", ModelStream())
        return stream

    def set_stream(self, stream: ModelStream) -> None:
        self._thread.stream = stream

    @contextlib.contextmanager
    def installed(self) -> Iterator[None]:
        """Inside, passes on CPU tensors take the GPU's path. Each thread must enter `watching`."""
        cuda = {"current_stream": self.current_stream, "set_stream": self.set_stream}
        with (
            mock.patch.multiple(torch.cuda, Stream=ModelStream, **cuda),  # type: ignore[call-overload]
            mock.patch.object(streams, "run_on_threads", streams.run_on_streams),
            mock.patch.object(one_device, "current_stream", self.current_stream),
            watched_inside_attention(self.watching),
        ):
            yield

    def watching(self) -> TorchDispatchMode:
        return _Operators(self)

    def use(self, tensor: Tensor, stream: ModelStream, writes: bool, is_new: bool = False) -> None:
        if tensor.numel() == 0:
            return
        history = self._history(tensor, stream if is_new else None)
        first = int(tensor.storage_offset())
        last = first + sum((n - 1) * x for n, x in zip(tensor.shape, tensor.stride(), strict=True))
        begin, end = first * tensor.itemsize, (last + 1) * tensor.itemsize
        for (other, its_begin, its_end, wrote), count in history.uses.items():
            conflicts = (writes or wrote) and begin < its_end and its_begin < end
            if conflicts and count > stream.clock[other]:
                self.faults.add("race")
        stream.clock[stream] += 1
        history.uses[stream, begin, end, writes] = stream.clock[stream]

    def _history(self, tensor: Tensor, pool: ModelStream | None) -> _History:
        storage = tensor.untyped_storage()
        if storage not in self._histories:
            history = self._histories[storage] = _History(pool, storage.nbytes())
            if pool is not None:
                self.held_bytes += history.size_bytes
                self.peak_bytes = max(self.peak_bytes, self.held_bytes)
                weakref.finalize(storage, self._free, history, pool)
        return self._histories[storage]

    def _free(self, history: _History, pool: ModelStream) -> None:
        """Its pool's stream may write there next."""
        if any(count > pool.clock[user] for (user, *_), count in history.uses.items()):
            self.faults.add("freed in use")
        self.held_bytes -= history.size_bytes


class _Operators(TorchDispatchMode):
    def __init__(self, gpu: ModelGpu) -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        self._gpu = gpu

    def __torch_dispatch__(
        self,
        function: Any,  # noqa: ANN401
        types: object,
        args: Sequence[object] = (),
        kwargs: dict[str, object] | None = None,
    ) -> object:
        with self:  # inside an operator, those that may copy, such as `contiguous`, come whole
            result = function.decompose(*args, **(kwargs or {}))
        if result is not NotImplemented:
            return result
        result = function(*args, **(kwargs or {}))
        stream, schema = self._gpu.current_stream(), function._schema
        if function.namespace == "attn2d":
            return result
        if function.is_view or schema.name.startswith("aten::new_"):
            args = ()  # only their shapes are read
        for value, declared in zip(args, schema.arguments, strict=False):
            for tensor in filter(torch.is_tensor, tree_leaves(value)):
                self._gpu.use(tensor, stream, declared.is_write)
        if not function.is_view and not schema.is_mutable:
            for tensor in filter(torch.is_tensor, tree_leaves(result)):
                self._gpu.use(tensor, stream, writes=True, is_new=True)
        return result
