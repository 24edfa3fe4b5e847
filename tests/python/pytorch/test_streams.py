"""The CUDA path's ordering, on doubles of streams and NCCL that keep vector clocks.

A use of memory that no event, stream wait or work.wait() orders after a conflicting one is a race,
whatever gloo happened to do.
"""

import collections
import contextlib
import itertools
import threading
import types
from unittest import mock

import pytest
import torch
from attention_cases import ALGORITHMS, Case
from attn2d.torch import peers, streams, transport
from attn2d.torch.block import Block
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes
from torch.utils._pytree import tree_leaves

SPECS = [
    *ALGORITHMS,
    "attn2d-plus:ulysses=1:grid=2x2:head-chunk=1",
    "attn2d-plus:ulysses=1:grid=1x4:place=1x2:head-chunk=1",
    "usp:ulysses=1:inner=2:trailing-hop=yes",
]


class Stream:
    def __init__(self, gpu):
        self._gpu = gpu
        self.clock = collections.Counter()

    def record_event(self):
        return self.clock.copy()

    def wait_event(self, event, kind="wait_event"):
        if kind != self._gpu.ignored:
            self.clock |= event

    def wait_stream(self, other):
        self.wait_event(other.clock, "wait_stream")


class Gpu(TorchDispatchMode):
    """`ignored` is a kind of ordering that does nothing, to show that the check can fail."""

    def __init__(self, ignored):
        super().__init__()
        self.ignored = ignored
        self.faults = set()
        self.current = Stream(self)
        self._storages = {}

    @contextlib.contextmanager
    def stream(self, stream):
        before, self.current = self.current, stream
        yield
        self.current = before

    def record_stream(self, tensor, stream):
        if self.ignored != "record_stream":
            self._history(tensor, None).recorded.add(stream)

    def use(self, tensor, stream, writes, allocates=False):
        if tensor.numel() == 0:
            return
        history = self._history(tensor, stream if allocates else None)
        earlier = history.writes | (history.reads if writes else collections.Counter())
        if earlier - stream.clock:
            self.faults.add("race")
        if history.home is not None and self.current not in {history.home, *history.recorded}:
            self.faults.add("may be freed in use")
        stream.clock[stream] += 1
        (history.writes if writes else history.reads)[stream] = stream.clock[stream]

    def _history(self, tensor, home):
        """Tensors from before the run, such as row tables, have no home and outlive it."""
        storage = tensor.untyped_storage()
        counters = {"reads": collections.Counter(), "writes": collections.Counter()}
        new = types.SimpleNamespace(storage=storage, home=home, recorded=set(), **counters)
        return self._storages.setdefault(storage._cdata, new)

    def __torch_dispatch__(self, function, _, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if function.is_view or function._schema.name.startswith("aten::new_"):
            args = ()  # only their shapes are read
        for value, declared in zip(args, function._schema.arguments, strict=False):
            for tensor in filter(torch.is_tensor, tree_leaves(value)):
                self.use(tensor, self.current, declared.is_write)
        if not function.is_view and not function._schema.is_mutable:
            for tensor in filter(torch.is_tensor, tree_leaves(result)):
                self.use(tensor, self.current, True, allocates=True)
        return result


class Nccl:
    """As ProcessGroupNCCL: work runs on a stream of its own, after what the caller's has so far."""

    supports_coalescing = True

    def __init__(self, gpu, gloo):
        self._gpu, self._gloo = gpu, gloo
        self._stream = Stream(gpu)
        self._group = None

    def _start_coalescing(self):
        self._group = []

    def send(self, tensors, peer, tag):
        self._group.append((lambda: self._gloo.send(tensors, peer, 0), tensors, []))

    def recv(self, tensors, peer, tag):
        self._group.append((lambda: self._gloo.recv(tensors, peer, 0), [], tensors))

    def _end_coalescing(self):
        group, self._group = self._group, None
        return self._launch(*group)

    def _allgather_base(self, out, given):
        return self._launch((lambda: self._gloo._allgather_base(out, given), [given], [out]))

    def _reduce_scatter_base(self, out, given):
        return self._launch((lambda: self._gloo._reduce_scatter_base(out, given), [given], [out]))

    def _launch(self, *transfers):
        self._stream.clock |= self._gpu.current.clock
        for _, read, written in transfers:
            for tensor, writes in [
                *zip(read, [False], strict=False),
                *zip(written, [True], strict=False),
            ]:
                assert tensor.is_contiguous()
                self._gpu.use(tensor, self._stream, writes)
        done = self._stream.record_event()

        def wait():  # only now do the numbers move
            with _disable_current_modes():
                for work in [start() for start, _, _ in transfers]:
                    work.wait()
            self._gpu.current.wait_event(done, "wait")

        return types.SimpleNamespace(wait=wait)


def run_on_doubles(group, case, specs, ignored):
    outcomes = {}
    for spec in specs:
        cp = case.plan(group, spec)
        case.run(cp)
        gloo_bytes = cp.sent_bytes
        gpu = Gpu(ignored)
        with contextlib.ExitStack() as patches:
            for each in peers.Peers.of(group)._communicators.values():
                double = {"backend": Nccl(gpu, each.backend), "has_collectives": True}
                patches.enter_context(mock.patch.multiple(each, **double))
            cuda = {
                "Stream": lambda priority, gpu=gpu: Stream(gpu),
                "current_stream": lambda gpu=gpu: gpu.current,
                "stream": gpu.stream,
            }
            for patch in (
                mock.patch.multiple(torch.cuda, **cuda),
                mock.patch.multiple(
                    streams, run_on_threads=streams.run_on_streams, _transfer_streams={}
                ),
                mock.patch.object(
                    torch.Tensor, "record_stream", lambda x, s, gpu=gpu: gpu.record_stream(x, s)
                ),
                gpu,
            ):
                patches.enter_context(patch)
            results = [x.clone() for x in case.run(cp)]
        assert cp.sent_bytes == 2 * gloo_bytes
        outcomes[spec] = (gpu.faults, (cp.positions, results))
    return outcomes


@pytest.mark.parametrize(
    "case",
    [Case(16, kv_heads=2, sinks=True), Case(19, documents=(5, 14), batch=2)],
    ids=["even", "ragged"],
)
def test_every_use_of_memory_is_ordered(pool, case):
    by_rank = pool.run(4, run_on_doubles, case, SPECS, None)
    for spec in SPECS:
        assert [outcome[spec][0] for outcome in by_rank] == [set()] * 4, spec
        case.expect_exact([outcome[spec][1] for outcome in by_rank], spec)


@pytest.mark.parametrize("ignored", ["wait_event", "wait_stream", "wait", "record_stream"])
def test_the_doubles_notice_missing_order(pool, ignored):
    outcome, _ = pool.run(2, run_on_doubles, Case(8), ["ring"], ignored)
    assert outcome["ring"][0] == {"may be freed in use" if ignored == "record_stream" else "race"}


def run_with_held_transfer(group, case):
    """The first transfer and the first kernel wait for each other to begin."""
    cp = case.plan(group, "ring-zigzag")
    meeting = threading.Barrier(2, timeout=120)

    def meets_once(function):
        calls = itertools.count()

        def wrapped(*args):
            if next(calls) == 0:
                meeting.wait()
            return function(*args)

        return wrapped

    with (
        mock.patch.object(
            transport.Communicator, "exchange", meets_once(transport.Communicator.exchange)
        ),
        mock.patch.object(Block, "forward", meets_once(Block.forward)),
    ):
        return cp.positions, case.run(cp)


def test_transfers_run_beside_kernels_on_the_cpu(pool):
    Case(8).expect_exact(pool.run(2, run_with_held_transfer, Case(8)))
