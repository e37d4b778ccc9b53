"""Several devices, and two real processes, agree with one device."""

import json
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import osejax

pytestmark = pytest.mark.slow
PROGRAM = Path(__file__).with_name("program.py")


def launch(folder, *argument_lists):
    commands = [[sys.executable, PROGRAM, folder, *map(str, more)] for more in argument_lists]
    processes = [subprocess.Popen(command) for command in commands]
    try:
        assert [process.wait(timeout=300) for process in processes] == [0] * len(processes)
    finally:
        for process in processes:
            process.kill()
    return [json.loads(path.read_text()) for path in sorted(folder.glob("host*.json"))]


@pytest.fixture(scope="module")
def alone(tmp_path_factory):
    return launch(tmp_path_factory.mktemp("alone"), [1])[0]


def assert_agree(found, expected):
    assert "cannot be made" in found["refusal"]
    for part in ("population", "runs", "rows"):
        np.testing.assert_allclose(found[part], expected[part], rtol=1e-4, atol=1e-4)


def test_three_devices(tmp_path, alone):
    (found,) = launch(tmp_path, [3])
    assert (found["devices"], alone["devices"]) == (3, 1)
    assert_agree(found, alone)


def test_two_hosts_with_two_devices_each(tmp_path, alone):
    with socket.create_server(("127.0.0.1", 0)) as placeholder:
        port = placeholder.getsockname()[1]
    hosts = launch(tmp_path, [2, port, 0], [2, port, 1])
    assert [found["devices"] for found in hosts] == [4, 4]
    for found in hosts:
        assert_agree(found, alone)
    assert len(osejax.load(tmp_path / "runs").runs) == 5


def test_large_factorisations_on_every_core_do_not_hang(monkeypatch):
    monkeypatch.delenv("PJRT_NPROC")
    program = (
        "import osejax; osejax.configure(cache=False); import jax.numpy as jnp\n"
        "from tests.search.toys import Static\n"
        "root = lambda rows: jnp.linalg.cholesky(jnp.eye(150) + rows @ rows.T)\n"
        "model = Static(lambda rows, p: {'y': root(rows)[-1, -1]}, segments=150)\n"
        "osejax.falsify(model, 'y > 0', 'uniform', runs=4, budget=640, keep=())"
    )
    subprocess.run([sys.executable, "-c", program], check=True, timeout=300)


def test_cmaes_needs_no_spare_thread(monkeypatch):
    monkeypatch.setenv("PJRT_NPROC", "1")
    program = (
        "import osejax; osejax.configure(cache=False); from osejax.models import integrator\n"
        "model = integrator().replace(segments=150)\n"
        "osejax.falsify(model, 'always (y < 99)', 'cmaes', runs=64, budget=60, keep=())"
    )
    subprocess.run([sys.executable, "-c", program], check=True, timeout=300)
