"""Nothing hangs or piles up, and nothing outlives its process."""

import json
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

from tests.support.runs import start_worker

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
_WITH_WORKERS = """
import os, time
from jaxpop.frontends.host.workers import Workers

workers = Workers(lambda _: time.sleep(0.2) or os.getpid(), (), 2)
with workers.allowed():
    print(*set(workers.map([1, 2, 3, 4])), flush=True)
    time.sleep(600)
"""


def finishes(job, *arguments, within):
    with start_worker(job, *arguments, module="limits") as worker:
        try:
            return worker.wait(within) == 0
        finally:
            worker.kill()


@pytest.mark.parametrize(
    "names",
    [
        pytest.param(["triangular solve", "callback"], marks=pytest.mark.portable, id="two"),
        pytest.param([], marks=[pytest.mark.slow, pytest.mark.portable], id="all"),
    ],
)
def test_no_operation_waits_for_ever_on_the_pool_that_runs_it(names):
    assert finishes("operations", *names, within=240)


@pytest.mark.slow
@pytest.mark.reference
def test_a_gaussian_process_on_two_cores():
    assert finishes("gaussian_process", within=400)


@pytest.mark.slow
@pytest.mark.reference
def test_the_likelihood_is_only_asked_near_the_prior():
    assert finishes("endless_far_from_the_prior", within=240)


@pytest.mark.slow
def test_all_the_work_of_a_run_goes_to_the_device_asked_for():
    assert finishes("on_the_second_device", within=400)


@on_linux
@pytest.mark.slow
def test_a_hundred_fits_hold_maps_and_memory_level(tmp_path):
    assert finishes("many_fits", 100, tmp_path / "held", within=3600)
    held = np.array(json.loads((tmp_path / "held").read_text()))[:, :2]
    assert (held[70:].max(axis=0) < 1.2 * held[10:40].max(axis=0)).all()


@on_linux
def test_workers_end_with_a_parent_that_is_terminated():
    def is_running(pid):
        try:
            return ") Z " not in Path(f"/proc/{pid}/stat").read_text()
        except OSError:
            return False

    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([sys.executable, "-c", _WITH_WORKERS], **pipes) as parent:
        workers = list(map(int, parent.stdout.readline().split()))
        were_running = workers and all(map(is_running, workers)) and parent.pid not in workers
        parent.send_signal(signal.SIGTERM)
    deadline = time.monotonic() + 30
    while any(map(is_running, workers)) and time.monotonic() < deadline:
        time.sleep(0.05)
    assert were_running and not any(map(is_running, workers))
