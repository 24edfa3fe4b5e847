"""Gloo ranks for the tests. They are forked once, after `import torch`, which costs seconds."""

import datetime
import gc
import io
import multiprocessing
import os
import socket
import time
import traceback
from multiprocessing.connection import wait

import pytest
import torch
import torch._dynamo  # every rank would import it for itself
import torch.distributed as dist

TIMEOUT_S = 600


class RankPool:
    """A job of `size` ranks. Fewer are its last ranks, so that group and job ranks differ."""

    def __init__(self, size=6):
        self._size = size
        self._processes = []
        self._pipes = []

    def run(self, ranks, function, *args):
        """The results of function(group, *args), by rank. It must be a module's own function.

        A failure on any rank fails the test, and the next test gets a new job.
        """
        if not self._processes:
            self._start()
        pipes = self._pipes[self._size - ranks :]
        for pipe in pipes:
            pipe.send((ranks, function, args))
        results = {}
        deadline = time.monotonic() + TIMEOUT_S
        while waiting := [pipe for pipe in pipes if pipe not in results]:
            ready = wait(waiting, deadline - time.monotonic())
            if not ready:
                self._fail(f"ranks {[pipes.index(pipe) for pipe in waiting]} hang")
            for pipe in ready:
                try:
                    answer = io.BytesIO(pipe.recv_bytes())
                    failure, results[pipe] = torch.load(answer, weights_only=False)
                except EOFError:
                    failure = "died"
                if failure:
                    self._fail(f"rank {pipes.index(pipe)} of {ranks}: {failure}")
        return [results[pipe] for pipe in pipes]

    def close(self):
        for process in self._processes:
            process.kill()
            process.join()
        self._processes, self._pipes = [], []

    def _fail(self, message):
        self.close()
        pytest.fail(message, pytrace=False)

    def _start(self):
        listener = socket.create_server(("127.0.0.1", 0))
        context = multiprocessing.get_context("fork")
        for rank in range(self._size):
            ours, theirs = context.Pipe()
            arguments = (rank, self._size, listener, theirs)
            process = context.Process(target=_serve, args=arguments, daemon=True)
            process.start()
            theirs.close()
            self._processes.append(process)
            self._pipes.append(ours)
        listener.close()


def _serve(rank, size, listener, pipe):
    gc.freeze()  # trainers collect often, which would walk and copy all that was imported
    os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    torch.set_num_threads(1)
    timeout = datetime.timedelta(seconds=TIMEOUT_S)
    host, port = listener.getsockname()
    serving = {"is_master": True, "master_listen_fd": listener.detach()} if rank == 0 else {}
    store = dist.TCPStore(host, port, size, timeout=timeout, use_libuv=False, **serving)
    dist.init_process_group("gloo", store=store, rank=rank, world_size=size, timeout=timeout)
    groups = {n: dist.new_group(range(size - n, size), timeout) for n in range(1, size)}
    groups[size] = dist.group.WORLD
    while True:
        ranks, function, args = pipe.recv()
        answer = io.BytesIO()
        try:
            torch.save((None, function(groups[ranks], *args)), answer)
        except BaseException:  # pytest's own failures are no Exceptions
            answer = io.BytesIO()
            torch.save((traceback.format_exc(), None), answer)
        pipe.send_bytes(answer.getvalue())
