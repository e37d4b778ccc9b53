"""Random hybrid systems against SciPy's event location, and `simulate` against `replay`."""

import numpy as np
import pytest

from osejax import Status, replay, simulate
from tests.systems.random_systems import Case


@pytest.mark.parametrize(
    "case",
    [
        Case(0, members=4),
        *(
            pytest.param(Case(seed, 12, every_guard=True), marks=pytest.mark.slow)
            for seed in (1, 2)
        ),
    ],
    ids=lambda case: str(case.seed),
)
def test_search_and_replay_agree_with_scipy(case):
    model = case.model()
    population = simulate(model, case.rows, case.values)
    assert (population.status == Status.OK).all()
    for index in range(case.members):
        found, replayed = population.select(index), replay(model, *case.member(index))
        for name, expected in case.reference(index).items():
            # A fixed step meets a limit with an error of the second order.
            coarse, fine = (2e-3, 1e-4) if name == "tank" else (1e-3, 1e-6)
            where = f"{name} of member {index}"
            np.testing.assert_allclose(replayed[name], expected, atol=fine, err_msg=where)
            np.testing.assert_allclose(found[name], replayed[name], atol=coarse, err_msg=where)
