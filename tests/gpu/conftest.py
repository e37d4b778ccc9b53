import contextlib
from unittest import mock

import jax
import pytest


@pytest.fixture
def as_on():
    """A context in which osejax makes the choices that suit a platform, on whatever device."""

    @contextlib.contextmanager
    def choose(platform):
        with mock.patch.object(jax, "default_backend", lambda: platform):
            yield

    return choose
