"""One call of a function disturbs no other: not by being interrupted, nor from another thread, nor across a fork."""

import _thread
import signal
import subprocess
import sys
import tempfile
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import beamjoin
from beamjoin.errors import Cancelled
from beamjoin.exchange.status import Status

VECTORS = np.random.default_rng(0).normal(size=(2000, 32)).repeat(2, axis=0).astype(np.float32)


@pytest.mark.parametrize("phase", ["reading rows", "planning", "joining"])
def test_an_interrupted_call_stops_and_leaves_nothing_and_later_calls_work(phase, tmp_path, monkeypatch):
    advance, stopped = Status.advance, threading.Event()

    def interrupting(status, name, *amounts):
        if name == phase and not stopped.is_set():
            _thread.interrupt_main()
            with pytest.raises(Cancelled):
                while not stopped.wait(0.01):
                    status.check()
            stopped.set()
        advance(status, name, *amounts)

    monkeypatch.setattr(Status, "advance", interrupting)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            beamjoin.join(VECTORS, threshold=0.99, stats=tmp_path / "stats.json", threads=1)
    finally:
        signal.signal(signal.SIGINT, handler)
    assert stopped.is_set() and not (tmp_path / "stats.json").exists()
    assert len(beamjoin.join(VECTORS, threshold=0.99)) == len(beamjoin.dedup(VECTORS, threshold=0.99)) == 2000


def test_calls_on_several_threads_run_at_once(monkeypatch):
    advance, meeting = Status.advance, threading.Barrier(3, timeout=60)

    def waiting(status, name, *amounts):
        if name == "planning":
            meeting.wait()
        advance(status, name, *amounts)

    monkeypatch.setattr(Status, "advance", waiting)
    with ThreadPoolExecutor(3) as pool:
        counts = pool.map(lambda rows: len(beamjoin.join(VECTORS[:rows], threshold=0.99)), [100, 200, 300])
    assert list(counts) == [50, 100, 150]


FORKING = """
import os, signal, threading, time
import numpy as np
import beamjoin

vectors, stop = np.random.default_rng(0).normal(size=(500, 32)).repeat(2, axis=0), threading.Event()

def call():
    return len(beamjoin.join(vectors, threshold=0.99)) == 500

def keep_calling():
    while not stop.is_set():
        assert call()

assert call()
(thread := threading.Thread(target=keep_calling)).start()
statuses = []
for attempt in range(4):
    time.sleep(0.07 * attempt)
    if not (child := os.fork()):
        signal.alarm(30)
        os._exit(not call())
    statuses.append(os.waitpid(child, 0)[1])
stop.set()
thread.join()
print(statuses)
"""


def test_a_process_that_is_forked_during_another_threads_call_can_call_too():
    done = subprocess.run([sys.executable, "-c", FORKING], capture_output=True, text=True)
    assert done.stdout == f"{[0] * 4}\n", done.stderr
