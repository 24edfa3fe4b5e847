"""Runs a pass on a plan's three streams: CUDA's, or on the CPU threads."""

import collections
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch

from attn2d._core import Step

COMPUTE = 0  # the caller's own stream or thread


@dataclass
class Pass:
    steps: Sequence[Step]  # of the whole plan
    indices: range
    # A transfer on another stream than the caller's is only started, and returns what waits for it.
    run: Callable[[int], Callable[[], None] | None]


def run_pass(work: Pass, device: torch.device) -> None:
    """Afterwards, whatever the caller does next on its stream sees all the results."""
    with torch.no_grad(), torch.autocast(device.type, enabled=False):
        if device.type == "cpu":
            run_on_threads(work)
        else:
            with torch.cuda.device(device):
                run_on_streams(work)


# By the caller's stream and a plan's.
_transfer_streams: dict[tuple[Any, int], Any] = {}


class _Launch:
    """Queues one pass on CUDA's streams.

    The wait for a transfer, and the kernels behind it, are queued as late as they can be. With
    CUDA_DEVICE_MAX_CONNECTIONS=1 all streams share one hardware queue, where they would hold up
    the kernel that should run beside the transfer.
    """

    def __init__(self, work: Pass) -> None:
        self._cuda: Any = torch.cuda
        self._work = work
        self._streams = {COMPUTE: self._cuda.current_stream()}
        # By stream: the steps that are held back, the first with the wait for its transfer.
        self._held: dict[int, collections.deque[tuple[int, Callable[[], None] | None]]] = (
            collections.defaultdict(collections.deque)
        )
        self._events: dict[int, Any] = {}

    def add(self, index: int) -> None:
        step = self._work.steps[index]
        held = self._held[step.stream]
        if held and step.route is None:
            held.append((index, None))
            return
        self._release(step.stream, index)
        self._queue(index, None)

    def _release(self, stream: int, last: int) -> None:
        held = self._held[stream]
        while held and held[0][0] <= last:
            self._queue(*held.popleft())

    def _queue(self, index: int, wait: Callable[[], None] | None) -> None:
        step = self._work.steps[index]
        stream, compute = self._stream(step.stream), self._streams[COMPUTE]
        for earlier in step.waits if wait is None else ():
            self._release(self._work.steps[earlier].stream, earlier)
            stream.wait_event(self._events[earlier])
        if stream is not compute:
            self._cuda.set_stream(stream)
        try:
            wait = self._work.run(index) if wait is None else wait()
        finally:
            if stream is not compute:
                self._cuda.set_stream(compute)
        if wait is not None:
            self._held[step.stream].append((index, wait))
        elif step.awaited:
            self._events[index] = stream.record_event()

    def _stream(self, number: int) -> Any:  # noqa: ANN401
        if number not in self._streams:
            key = (self._streams[COMPUTE], number)
            if key not in _transfer_streams:
                _transfer_streams[key] = self._cuda.Stream(priority=-1)
            self._streams[number] = _transfer_streams[key]
        return self._streams[number]

    def abandon(self) -> None:
        """Lets the caller's stream wait for all that was started, so that its memory can go."""
        for number, stream in self._streams.items():
            for _, wait in self._held[number]:
                if wait is not None:
                    wait()
            self._streams[COMPUTE].wait_stream(stream)


def run_on_streams(work: Pass) -> None:
    """Starts transfers in the plan's order, which is safe for NCCL. Never blocks."""
    launch = _Launch(work)
    try:
        for index in work.indices:
            launch.add(index)
    except BaseException:  # a caller may go on after running out of memory
        launch.abandon()
        raise


def run_on_threads(work: Pass) -> None:
    progress = threading.Condition()
    ended: set[int] = set()
    failures: list[BaseException] = []
    inference = torch.is_inference_mode_enabled()

    def serve(stream: int) -> None:
        try:
            with torch.inference_mode(inference), torch.no_grad():  # each thread has its own modes
                for index in work.indices:
                    if work.steps[index].stream == stream:
                        run(index, work.steps[index].waits)
        except BaseException as failure:
            with progress:
                failures.append(failure)
                progress.notify_all()

    def run(index: int, waits: list[int]) -> None:
        with progress:
            progress.wait_for(lambda: failures or ended.issuperset(waits))
        if failures:
            raise failures[0]
        if wait := work.run(index):
            wait()
        with progress:
            ended.add(index)
            progress.notify_all()

    # After a failure they may be left waiting for a peer, which must not keep the process alive.
    others = {work.steps[index].stream for index in work.indices} - {COMPUTE}
    threads = [threading.Thread(target=serve, args=(other,), daemon=True) for other in others]
    for thread in threads:
        thread.start()
    serve(COMPUTE)
    if failures:
        raise failures[0]
    for thread in threads:
        thread.join()
