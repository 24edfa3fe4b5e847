"""Runs a pass on a schedule's three streams: CUDA's, or on the CPU threads."""

import threading
import weakref
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from attn2d.torch.memory import Memory

COMPUTE = 0  # the caller's own stream or thread
# A transfer is only started, and returns the rest of its work, which begins by waiting for it.
Run = Callable[[Memory], Callable[[], object] | None]


@dataclass
class Step:
    stream: int
    waits: list[int]  # the steps on other streams that must end first
    run: Run
    slots: set[int]
    is_awaited: bool = False
    last_of: list[int] = field(default_factory=list)  # slots that its stream does not use again


def run_steps(steps: Sequence[Step], memory: Memory) -> None:
    """Afterwards, whatever the caller does next on its stream sees all the results."""
    with torch.no_grad(), torch.autocast(memory.device.type, enabled=False):
        if memory.device.type == "cpu":
            run_on_threads(steps, memory)
        else:
            with torch.cuda.device(memory.device):
                run_on_streams(steps, memory)


@dataclass(eq=False)
class _Queue:
    """What the host knows of one CUDA stream during a pass."""

    stream: Any
    # For each stream, the latest of its steps that all further work here comes after.
    follows: dict[int, int] = field(default_factory=dict)
    # Tensors from this stream's pool, each with another stream and its step that used it.
    lent: list[tuple[int, int, Tensor]] = field(default_factory=list)
    # A step whose transfer is under way: its index, the rest of it, and the tensors that it had.
    started: tuple[int, Callable[[], object] | None, list[Tensor]] | None = None


# By the caller's stream and a schedule's. They are kept, since the allocator has a pool for each.
_transfer_streams: dict[tuple[Any, int], Any] = {}


class _Launch:
    """Queues one pass on CUDA's streams.

    The wait for a transfer is queued as late as it can be. With CUDA_DEVICE_MAX_CONNECTIONS=1 all
    streams share one hardware queue, where it would hold up the kernel that should run beside it.

    The allocator gives a dropped tensor's memory straight back to the stream that made it. So a
    tensor that another stream uses is held until its own has waited for that use, as the schedule
    has it do anyway. With record_stream, all memory would be held while the host runs ahead.
    """

    def __init__(self, steps: Sequence[Step], memory: Memory) -> None:
        self._cuda: Any = torch.cuda
        self._steps, self._memory = steps, memory
        compute = self._cuda.current_stream()
        self._queues = {COMPUTE: _Queue(compute)}
        for index in {step.stream for step in steps} - {COMPUTE}:
            if (compute, index) not in _transfer_streams:
                _transfer_streams[compute, index] = self._cuda.Stream(priority=-1)
            self._queues[index] = _Queue(_transfer_streams[compute, index])
            self._queues[index].stream.wait_stream(compute)
        self._ended: dict[int, tuple[Any, dict[int, int]]] = {}  # an event, and what it follows
        self._makers: weakref.WeakKeyDictionary[torch.UntypedStorage, _Queue] = (
            weakref.WeakKeyDictionary()
        )
        for tensor in memory.tensors_in(memory.slots):
            self._makers[tensor.untyped_storage()] = self._queues[COMPUTE]

    def start(self, index: int) -> None:
        step = self._steps[index]
        queue = self._queues[step.stream]
        self._end_started(queue)
        for earlier in step.waits:
            if earlier not in self._ended:
                self._end_started(self._queues[self._steps[earlier].stream])
            event, follows = self._ended[earlier]
            queue.stream.wait_event(event)
            queue.follows |= {x: max(at, queue.follows.get(x, at)) for x, at in follows.items()}
        queue.lent = [loan for loan in queue.lent if queue.follows.get(loan[0], -1) < loan[1]]
        had = self._memory.tensors_in(step.slots)
        with self._cuda.stream(queue.stream):
            rest = step.run(self._memory)
        queue.started = (index, rest, had)
        if rest is None:
            self._end_started(queue)

    def _end_started(self, queue: _Queue) -> None:
        if queue.started is None:
            return
        (index, rest, had), queue.started = queue.started, None
        step = self._steps[index]
        if rest is not None:
            with self._cuda.stream(queue.stream):
                rest()
        for tensor in (*had, *self._memory.tensors_in(step.slots)):
            maker = self._makers.setdefault(tensor.untyped_storage(), queue)
            if maker is not queue:
                maker.lent.append((step.stream, index, tensor))
        queue.follows[step.stream] = index
        if step.is_awaited:
            self._ended[index] = (queue.stream.record_event(), dict(queue.follows))
        self._memory.release(step.last_of, step.stream)

    def join(self) -> None:
        compute, *others = self._queues.values()
        self._end_started(compute)
        for queue in others:
            self._end_started(queue)
            compute.stream.wait_stream(queue.stream)
        for queue in others:
            if queue.lent:
                queue.stream.wait_stream(compute.stream)
        for tensor in self._memory.slots.values():
            if self._makers.get(tensor.untyped_storage()) in others:
                tensor.record_stream(compute.stream)  # it outlives the pass, on the caller's stream


def run_on_streams(steps: Sequence[Step], memory: Memory) -> None:
    """Launches in program order, which the verifier has proved safe for NCCL. Never blocks."""
    launch = _Launch(steps, memory)
    try:
        for index in range(len(steps)):
            launch.start(index)
    finally:  # a caller may go on after running out of memory
        launch.join()


def run_on_threads(steps: Sequence[Step], memory: Memory) -> None:
    progress = threading.Condition()
    ended: set[int] = set()
    failures: list[BaseException] = []
    inference = torch.is_inference_mode_enabled()

    def wait_for(indices: Sequence[int]) -> None:
        with progress:
            progress.wait_for(lambda: failures or ended.issuperset(indices))
        if failures:
            raise failures[0]

    def serve(stream: int) -> None:
        try:
            with torch.inference_mode(inference), torch.no_grad():  # each thread has its own modes
                for index, step in enumerate(steps):
                    if step.stream == stream:
                        wait_for(step.waits)
                        if rest := step.run(memory):
                            rest()
                        del rest  # and with it the tensors that were sent
                        memory.release(step.last_of, stream)
                        with progress:
                            ended.add(index)
                            progress.notify_all()
        except BaseException as failure:
            with progress:
                failures.append(failure)
                progress.notify_all()

    # After a failure they may be left waiting for a peer, which must not keep the process alive.
    others = {step.stream for step in steps} - {COMPUTE}
    threads = [threading.Thread(target=serve, args=(other,), daemon=True) for other in others]
    for thread in threads:
        thread.start()
    serve(COMPUTE)
    wait_for(range(len(steps)))
    for thread in threads:
        thread.join()
