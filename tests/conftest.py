import os
from pathlib import Path

import jax
import pytest

import osejax

# Each of pytest's workers has one core. Tests of several devices start processes of their own.
osejax.configure(cores=1, cache=False)


@pytest.fixture
def compilations():
    """A list that gains an entry whenever XLA compiles something."""
    seen = []

    def listen(event, seconds, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    jax.jit(lambda: 0)()
    assert seen.pop()
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture
def float64():
    with jax.enable_x64():
        yield


@pytest.fixture
def simulink():
    """The folder of published Simulink results, which are not ours to distribute."""
    if "OSEJAX_SIMULINK" not in os.environ:
        pytest.skip("set OSEJAX_SIMULINK to the folder of Simulink results")
    return Path(os.environ["OSEJAX_SIMULINK"])
