"""Runs a pass on a schedule's three streams: CUDA's, or on the CPU threads."""

import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch

from attn2d.torch.memory import Memory

COMPUTE = 0  # the caller's own stream or thread


@dataclass
class Step:
    stream: int
    waits: list[int]  # the steps on other streams that must end first
    run: Callable[[Memory], None]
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


_transfer_streams: dict[tuple[torch.device, int], Any] = {}


def run_on_streams(steps: Sequence[Step], memory: Memory) -> None:
    """Launches in program order, which the verifier has proved safe for NCCL. Never blocks."""
    cuda: Any = torch.cuda
    compute = cuda.current_stream()
    streams = {}
    for index in {step.stream for step in steps} - {COMPUTE}:
        key = (memory.device, index)
        if key not in _transfer_streams:  # kept, since the allocator has a pool for each stream
            _transfer_streams[key] = cuda.Stream(priority=-1)
        streams[index] = _transfer_streams[key]
        streams[index].wait_stream(compute)
        if memory.sinks is not None:
            memory.sinks.record_stream(streams[index])

    ended: dict[int, Any] = {}
    for index, step in enumerate(steps):
        stream = streams.get(step.stream, compute)
        for earlier in step.waits:
            stream.wait_event(ended[earlier])
        # Or the allocator could hand a dropped tensor to its own stream while this one uses it.
        for slot in step.slots & memory.slots.keys():
            memory.slots[slot].record_stream(stream)
        with cuda.stream(stream):
            step.run(memory)
        if step.is_awaited:
            ended[index] = stream.record_event()
        memory.release(step.last_of, step.stream)

    for stream in streams.values():
        compute.wait_stream(stream)
    for tensor in memory.slots.values():
        tensor.record_stream(compute)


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
                        step.run(memory)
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
