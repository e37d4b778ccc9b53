import json
from pathlib import Path

import numpy as np
import pytest

import osejax
from experiments.unseen import halves

KNOWN = json.loads(Path(halves.__file__).with_name("counterexamples.json").read_text())


def test_the_halves_are_equal_and_share_nothing():
    tuning, held_out = (
        {f"{name}/{own}" for name in halves.MODELS for own in halves.requirements(name, half)}
        for half in halves.HALVES
    )
    assert len(tuning) == len(held_out) == 20
    assert tuning | held_out == set(KNOWN)


@pytest.mark.slow
@pytest.mark.parametrize("name", halves.MODELS)
def test_each_requirement_is_violated_by_its_known_input(name):
    model = halves.model(name)
    for half in halves.HALVES:
        for own, formula in halves.requirements(name, half).items():
            known = KNOWN[f"{name}/{own}"]
            rows = np.reshape(known["input"], model.space.shape)
            point = model.space.encode(rows, known["parameters"])
            assert ((point >= 0) & (point <= 1)).all()
            assert osejax.robustness(formula, osejax.replay(model, rows, known["parameters"])) < 0
