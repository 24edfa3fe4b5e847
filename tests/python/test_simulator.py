import json
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import attn2d
import numpy as np
import pytest
from attn2d import programs, simulator

pytestmark = pytest.mark.filterwarnings("error")
JOB = {"topology": "dgx-h100", "ranks": 2, "algorithm": "ring", "engine": "analytic"}


def test_a_list_is_not_taken_for_a_number_with_grouped_digits():
    documents = [5000, 262, 144, 3000]
    report = attn2d.simulate(**JOB, documents=documents).to_dict()
    assert report["workload"]["documents"] == documents
    assert not any("262" in warning for warning in report["warnings"])


@pytest.mark.filterwarnings("ignore::attn2d.ReportWarning")
def test_packs_and_lengths_may_be_lists():
    packs = [[4000, 96], [96, 1000, 3000]]
    report = attn2d.simulate(**JOB, packs=[np.array(pack) for pack in packs])
    assert report.to_dict()["packs"]["documents"] == packs
    report = attn2d.simulate(**JOB, lengths=np.array([512, 512, 512]), seq=2048, samples=1)
    assert report.to_dict()["packs"]["documents"] == [[512] * 4]


def children():
    return [
        x for path in Path("/proc/self/task").glob("*/children") for x in path.read_text().split()
    ]


def process_state():
    status = Path("/proc/self/status").read_text().splitlines()
    signals = [line for line in status if line.startswith(("SigBlk", "SigIgn", "SigCgt"))]
    return signals, len(list(Path("/proc/self/fd").iterdir())), children()


@pytest.mark.filterwarnings("ignore::attn2d.ReportWarning")
@pytest.mark.parametrize("command", ["", "plan", "sweep"])
def test_a_report_equals_the_commands(command):
    line = f"{command} --topology dgx-a100 --model 2.7B --ranks 4 --kv-heads 8 --format json"
    printed = subprocess.check_output([programs.path_of("attn2dsim"), *line.split()])
    function = getattr(attn2d, command or "simulate")
    report = function(topology="dgx-a100", model="2.7B", ranks=4, kv_heads=8)
    assert report.to_dict() == json.loads(printed)


def test_switches_warnings_and_errors(capfd):
    assert attn2d.simulate(**JOB, links=True).results[0].links
    assert "links" not in attn2d.simulate(**JOB, links=False).to_dict()["results"][0]
    with pytest.warns(attn2d.ReportWarning, match="look like cu_seqlens"):
        attn2d.simulate(**JOB, documents=[0, 512, 1024])
    with pytest.raises(attn2d.InputError, match=r"unknown flag '--sequ'.*--seq"):
        attn2d.simulate(**JOB, sequ=4)
    with pytest.raises(attn2d.InputError, match="caf"):
        attn2d.simulate(topology=os.fsdecode(b"caf\xe9.toml"))
    assert capfd.readouterr() == ("", "")


def test_only_simgrid_needs_a_process(monkeypatch):
    monkeypatch.setattr(simulator, "path_of", lambda _: "/nowhere/attn2dsim")
    assert attn2d.plan(**JOB).results[0].feasible
    with pytest.raises(attn2d.RunError, match="cannot start /nowhere/attn2dsim"):
        attn2d.simulate(**JOB | {"engine": "exact"})


def test_threads_get_their_own_answers_and_the_process_stays_as_it_was():
    def answer(index):
        engine = ("analytic", "simgrid")[index % 2]
        return attn2d.plan(**JOB | {"engine": engine, "algorithm": "usp", "ranks": 2 + index})

    threading.Thread().start()  # the C library takes two signals for itself with its first thread
    before = process_state()
    alone = [answer(index) for index in range(6)]
    with ThreadPoolExecutor(6) as threads:
        assert list(threads.map(answer, range(6))) == alone
    assert process_state() == before


MINUTES_OF_WORK = {
    "analytic": {"ranks": list(range(256, 8192, 16)), "algorithm": "attn2d-plus"},
    "exact": {"ranks": 1024, "seq": [2**20 + n for n in range(20)], "algorithm": "ring"},
}


@pytest.mark.parametrize("engine", MINUTES_OF_WORK)
def test_other_threads_run_meanwhile_and_a_signal_ends_the_call(engine):
    def interrupt():
        while time.process_time() < start_s + 0.3:
            time.sleep(0.01)
        os.kill(os.getpid(), signal.SIGUSR1)

    before, start_s = children(), time.process_time()
    usual = signal.signal(signal.SIGUSR1, signal.default_int_handler)
    threading.Thread(target=interrupt).start()
    with pytest.raises(KeyboardInterrupt):
        attn2d.sweep(topology="ethernet64", engine=engine, **MINUTES_OF_WORK[engine])
    signal.signal(signal.SIGUSR1, usual)
    assert children() == before
    assert attn2d.simulate(**JOB).results[0].feasible


def test_python_may_exit_while_a_daemon_thread_plans():
    script = f"""if True:
        import attn2d, threading, time
        def work():
            while True:
                attn2d.simulate(**{JOB})
        for _ in range(3):
            threading.Thread(target=work, daemon=True).start()
        time.sleep(0.1)
    """
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, timeout=60)
    assert (run.returncode, run.stderr) == (0, b"")


def test_dealing_uses_every_document_once_and_evens_out_the_work():
    lengths = np.array([4000, 3000, 3000, *[100] * 60, 2600])
    table = {"replicas": 2, "micro_batches": 2, "max_tokens": 4700, "hidden": 64}
    step = attn2d.deal(lengths, **table)
    hands = [hand for micro_batch in step for hand in micro_batch]
    assert sorted(index for hand in hands for index in hand) == list(range(len(lengths)))
    assert max(lengths[hand].sum() for hand in hands) <= 4700
    # 4000 goes with 2600, against the two of 3000, and the heavier of each pair runs first.
    assert [lengths[hand].max() for hand in hands] == [4000, 3000, 2600, 3000]
    for bad in ({"max_tokens": 4600}, {"replicas": 0}, {"micro_batches": 2**30}, {"hidden": 1.5}):
        with pytest.raises(attn2d.InputError):
            attn2d.deal(lengths, **table | bad)
