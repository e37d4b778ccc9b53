"""Worker processes and executors: failures stay apart, and no process is left behind.

The simulators are nested functions, so that workers need not import this file and JAX with it.
"""

import contextlib
import ctypes
import gc
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import psutil
import pytest

from osejax.errors import InputError
from osejax.signals.trace import Status
from osejax.systems.blackbox import BlackBox

PATIENCE = 120  # seconds; reached only when a test fails
ROOT = Path(__file__).parents[2]


def box(function, **settings):
    settings = {"horizon": 1, "segments": 1, "output_step": 1, "workers": 1} | settings
    return BlackBox(function, inputs={"u": (0, 9)}, outputs=["y"], **settings)


def run(model, *levels):
    trace, reasons = model.run_batch(np.reshape(levels, (-1, 1, 1)), {})
    return trace["y"][:, 0], trace.status.tolist(), reasons


def process_ids(**settings):
    return box(lambda scenario: {"y": [os.getpid()] * 2}, **settings)


def eventually(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.02)
    return condition()


def is_gone(pid):
    try:
        return psutil.Process(int(pid)).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def check_every_failure(log, **settings):
    def simulate(scenario):
        level = int(scenario.inputs["u"](0))
        with open(log, "a") as file:
            print(level, file=file)
        if level == 1:
            raise RuntimeError("no licence")
        if level == 2:
            os.kill(os.getpid(), signal.SIGKILL)
        if level == 3:
            os._exit(7)
        if level == 4:
            sys.exit("giving up")
        if level == 6:
            time.sleep(10 * PATIENCE)
        return {"y": [level, np.nan if level == 5 else 0]}

    model = box(simulate, **settings)
    values, status, reasons = run(model, 0, 1, 2, 3, 4, 5, 7)
    assert [Status(each).name for each in status] == [
        *("OK", "RAISED", "CRASHED", "CRASHED", "RAISED", "DIVERGED", "OK")
    ]
    assert "RuntimeError: no licence (test_workers.py, line" in reasons[1]
    assert "SIGKILL" in reasons[2] and "code 7" in reasons[3] and "giving up" in reasons[4]
    np.testing.assert_array_equal(values, [0, *[np.nan] * 4, 5, 7])
    # Only the call that hangs gets the short limit, which a busy machine could otherwise reach.
    _, status, reasons = run(model.replace(timeout=1), 6)
    assert status == [Status.TIMED_OUT] and "within 1 s" in reasons[0]
    assert run(model, 8)[0] == [8]
    assert sorted(map(int, log.read_text().split())) == list(range(9))


@pytest.mark.slow
def test_failures_are_told_apart_and_never_repeated(tmp_path):
    check_every_failure(tmp_path / "calls", workers=2)


@pytest.mark.slow
def test_failures_on_a_dask_cluster(tmp_path):
    distributed = pytest.importorskip("distributed")
    with (
        distributed.LocalCluster(
            n_workers=1,
            threads_per_worker=2,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            local_directory=str(tmp_path),
        ) as cluster,
        distributed.Client(cluster, timeout=PATIENCE) as client,
    ):
        (dask_worker,) = client.run(os.getpid).values()
        check_every_failure(tmp_path / "calls", executor=client.get_executor())
        assert list(client.run(os.getpid).values()) == [dask_worker]
        direct = process_ids(executor=client.get_executor(), workers=0)
        assert run(direct, 0, 0)[0].tolist() == [dask_worker] * 2
        supervised = run(process_ids(executor=client.get_executor()), 0)[0][0]
        assert psutil.Process(int(supervised)).ppid() == dask_worker
    assert eventually(lambda: is_gone(supervised))


def test_workers_of_a_thread_pool_end_with_it():
    with ThreadPoolExecutor(1) as executor:
        pids = run(process_ids(executor=executor), 0, 0)[0]
    assert pids[0] == pids[1] != os.getpid()
    assert eventually(lambda: is_gone(pids[0]))


def test_workers_run_at_the_same_time(tmp_path):
    def meet(scenario):
        (tmp_path / str(os.getpid())).touch()
        while len(os.listdir(tmp_path)) < 2:
            time.sleep(0.01)
        return {"y": scenario.inputs["u"](scenario.time)}

    assert run(box(meet, workers=2, batched=True), 3, 4, 5)[0].tolist() == [3, 4, 5]


def test_a_worker_is_reused_replaced_and_ended():
    model = process_ids()
    first = run(model, 0)[0][0]
    assert run(model, 0)[0][0] == first
    os.kill(int(first), signal.SIGKILL)
    assert eventually(lambda: is_gone(first))
    (second,), status, _ = run(model, 0)
    assert status == [Status.OK]
    model.close()
    assert is_gone(second)
    third = run(model, 0)[0][0]
    del model
    gc.collect()
    assert is_gone(third)


def test_workers_start_without_jax_and_print_to_standard_error(capfd):
    def simulate(scenario):
        print("from Python")
        os.write(1, b"from C\n")
        return {"y": ["jax" in sys.modules] * 2}

    assert run(box(simulate), 0)[0] == [0]
    assert capfd.readouterr() == ("", "from Python\nfrom C\n")


def test_a_notebook_cell_can_be_edited_and_run_again():
    notebook = {"__name__": "__main__"}
    exec("gain = 2\ndef simulate(s): return {'y': gain * s.inputs['u'](s.time)}", notebook)
    model = box(notebook["simulate"])
    assert run(model, 3)[0] == [6]
    notebook["gain"] = 5
    assert run(model, 3)[0] == [15]


@pytest.mark.parametrize("handle", [threading.Lock(), ctypes.pythonapi])
def test_a_function_that_cannot_travel_is_refused(handle):
    with pytest.raises(InputError, match=r"cannot be sent to a worker.*workers=0"):
        run(box(lambda scenario: handle), 0)


SCRIPT = """
import ctypes, os, pathlib, subprocess, sys
import numpy as np
from osejax.systems.blackbox import BlackBox

print("script runs", flush=True)

def simulate(scenario):
    child = subprocess.Popen(["sleep", "1000"])
    pathlib.Path("pids.part").write_text(f"{os.getpid()} {child.pid}")
    os.rename("pids.part", "pids")
    ctypes.PyDLL(None).sleep(1000)  # native code that holds the interpreter lock

model = BlackBox(simulate, inputs={"u": (0, 1)}, outputs=["y"], horizon=1, timeout=1000)
model.run_batch(np.zeros((1, 10, 1)), {})
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux to end a worker in native code")
@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGKILL], ids=["Ctrl-C", "kill -9"])
@pytest.mark.slow
def test_an_unguarded_script_runs_once_and_leaves_no_process(tmp_path, ending):
    # A shell ignores Ctrl-C in the jobs that it starts in the background.
    handler = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)"
    (tmp_path / "script.py").write_text(handler + SCRIPT)
    pids = []
    with subprocess.Popen(
        [sys.executable, "script.py"],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(ROOT)},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    ) as script:
        try:
            eventually(lambda: (tmp_path / "pids").exists() or script.poll() is not None)
            pids = (tmp_path / "pids").read_text().split()
            script.send_signal(ending)
            assert eventually(lambda: all(map(is_gone, pids)))
            assert script.communicate(timeout=PATIENCE)[0].count("script runs") == 1
        finally:
            script.kill()
            for pid in pids:
                with contextlib.suppress(ProcessLookupError):
                    if not is_gone(pid):
                        os.kill(int(pid), signal.SIGKILL)
