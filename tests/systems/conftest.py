import os
from pathlib import Path

import jax
import pytest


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
