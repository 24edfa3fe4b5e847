"""The CUDA path's ordering and memory, on the model of CUDA's streams and a double of NCCL."""

import contextlib
import itertools
import threading
import types
from unittest import mock

import pytest
import torch
from attention_cases import ALGORITHMS, Case
from attn2d.torch import peers, transport
from attn2d.torch.kernels.family import Family
from gpu_proof.stream_model import ModelGpu, ModelStream
from torch.utils._python_dispatch import _disable_current_modes

SPECS = [
    *ALGORITHMS,
    "attn2d-plus:ulysses=1:grid=2x2:head-chunk=1",
    "attn2d-plus:ulysses=1:grid=1x4:place=1x2:head-chunk=1",
    "usp:ulysses=1:inner=2:trailing-hop=yes",
]


class Nccl:
    """As ProcessGroupNCCL: work runs on a stream of its own, after what the caller's has so far."""

    supports_coalescing = True

    def __init__(self, gpu, gloo, log):
        self._gpu, self._gloo, self._log = gpu, gloo, log
        self._stream = ModelStream()
        self._group = None
        self.size, self.rank = gloo.size, gloo.rank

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

    def alltoall_base(self, out, given, *splits):
        return self._launch((lambda: self._gloo.alltoall_base(out, given, *splits), [given], [out]))

    def _launch(self, *transfers):
        self._stream.wait_stream(self._gpu.current_stream())
        self._log.append("launch")
        for _, read, written in transfers:
            for tensor, writes in [
                *zip(read, [False], strict=False),
                *zip(written, [True], strict=False),
            ]:
                assert tensor.is_contiguous()
                self._gpu.use(tensor, self._stream, writes)
        done = self._stream.record_event()

        with _disable_current_modes():
            for work in [start() for start, _, _ in transfers]:
                work.wait()
        return types.SimpleNamespace(wait=lambda: self.wait(done))

    def wait(self, done):
        self._log.append("wait")
        self._gpu.current_stream().clock |= done


# What to turn into nothing, to show that the check can fail, and the fault that follows.
OMISSIONS = {
    "wait_event": ((ModelStream, "wait_event"), "race"),
    "work.wait": ((Nccl, "wait"), "race"),
}


@contextlib.contextmanager
def on_doubles(group, gpu, log):
    with contextlib.ExitStack() as patches:
        for each in peers.Peers.of(group)._communicators.values():
            patches.enter_context(mock.patch.object(each, "backend", Nccl(gpu, each.backend, log)))
        with gpu.installed(), gpu.watching():
            yield


def run_on_doubles(group, case, specs, omitted=None):
    outcomes = {}
    for spec in specs:
        cp = case.plan(group, spec)
        with mock.patch.object(peers.Peers, "has_collectives", lambda *_: True):
            case.run(cp)
        gloo_bytes = cp.sent_bytes
        gpu = ModelGpu()
        omission = omitted and mock.patch.object(*OMISSIONS[omitted][0], lambda *_: None)
        with omission or contextlib.nullcontext(), on_doubles(group, gpu, []):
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
    by_rank = pool.run(4, run_on_doubles, case, SPECS)
    for spec in SPECS:
        assert [outcome[spec][0] for outcome in by_rank] == [set()] * 4, spec
        case.expect_exact([outcome[spec][1] for outcome in by_rank], spec)


@pytest.mark.parametrize("omitted", OMISSIONS)
def test_the_doubles_notice_missing_order(pool, omitted):
    outcome, _ = pool.run(2, run_on_doubles, Case(8), ["ring", "allgather"], omitted)
    assert OMISSIONS[omitted][1] in outcome["ring"][0] | outcome["allgather"][0]


def test_the_model_notices_memory_that_is_dropped_too_soon():
    gpu = ModelGpu()
    with gpu.watching():
        inbox = torch.zeros(4)
    gpu.use(inbox, ModelStream(), writes=False)
    del inbox
    assert "freed in use" in gpu.faults


def order_of_queueing(group):
    case, log = Case(16), []
    cp = case.plan(group, "ring-zigzag")
    q, k, v = (cp.shard(x) for x in case.inputs()[:3])
    cp.attention(q, k, v)
    forward = Family.forward
    logged = mock.patch.object(Family, "forward", lambda *x: log.append("kernel") or forward(*x))
    with logged, on_doubles(group, ModelGpu(), log):
        cp.attention(q, k, v)
    return log


def test_a_kernel_is_queued_before_the_wait_for_the_transfer_beside_it(pool):
    assert pool.run(4, order_of_queueing) == [["launch", "kernel", "wait"] * 3 + ["kernel"]] * 4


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
        mock.patch.object(Family, "forward", meets_once(Family.forward)),
    ):
        return cp.positions, case.run(cp)


def test_transfers_run_beside_kernels_on_the_cpu(pool):
    Case(8).expect_exact(pool.run(2, run_with_held_transfer, Case(8)))
