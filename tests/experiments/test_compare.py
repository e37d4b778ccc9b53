import dataclasses

import pytest

from experiments.compare.__main__ import main
from experiments.harness.results import read_scores
from experiments.paper import plan

CONSTANT = """
import jax.numpy as jnp
from osejax.search import Method

class OSE(Method):
    def ask(self, problem, state, library, key):
        return jnp.full((self.batch_size, problem.space.size), {level}), state
"""


@pytest.mark.slow
def test_a_new_method_joins_the_committed_results_and_an_edit_is_noticed(
    tmp_path, monkeypatch, capsys
):
    entrant = plan.entrant

    def briefly(*arguments):
        for job in entrant(*arguments):
            yield dataclasses.replace(job, budget=2)

    monkeypatch.setattr(plan, "entrant", briefly)
    for level, falsified, not_falsified in (("1.0", "SI1", "SI2"), ("0.00", "SI2", "SI1")):
        (tmp_path / "constant.py").write_text(CONSTANT.format(level=level))
        main([str(tmp_path / "constant.py"), "--out", str(tmp_path / "out")])
        scores = read_scores(tmp_path / "out" / "new.csv")
        assert scores.where(requirement=falsified).successes().sum() == 10
        assert scores.where(requirement=not_falsified).successes().sum() == 0
    printed = capsys.readouterr().out
    assert "| RRT | OSE | OSE (new) |" in printed and "| Reachable 71, of 710 |" in printed
    assert (tmp_path / "out" / "convergence.png").exists()
