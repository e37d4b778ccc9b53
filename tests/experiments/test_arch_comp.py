import numpy as np

from experiments.arch_comp import result_file, rules, summary
from experiments.harness.results import read_csv, write_csv
from experiments.harness.searches import Outcome
from experiments.harness.units import Unit


def test_each_requirement_is_searched_alone_under_the_rules():
    searches = list(rules.searches("auto", quick=False))
    assert " ".join(name for search in searches for name in search.requirements) == (
        "AT1 AT2 AT51 AT52 AT53 AT54 AT6a AT6b AT6c AT6abc CC1 CC2 CC3 CC4 CC5 CCx"
    )
    for search in searches:
        assert (len(search.requirements), len(search.seeds), search.budget) == (1, 10, 1500)
        assert set(np.diff(search.model.space.times)) == {5}


def test_written_rows_replay_and_are_summarised(tmp_path):
    def run(seed, simulations, first, throttle):
        verdict = {"name": "AT2", "falsified": first is not None, "first_simulation": first}
        verdict |= {"robustness": 0.0, "input": [[throttle, 0.0]] * 7}
        return {"seed": seed, "simulations": simulations, "requirements": [verdict]}

    # Full throttle passes 4750 RPM only between the samples of a 0.1 s grid.
    runs = [run(0, 16, 3, 100.0), run(1, 1500, None, 100 / 3), run(2, 48, 40, 101.0)]
    search = list(rules.searches("auto", quick=False))[1]
    outcome = Outcome(search, {"auto": runs}, [Unit(None, 3.0, 0, "")])
    write_csv(tmp_path / "auto.csv", list(result_file.rows([outcome])))
    rows = read_csv(tmp_path / "auto.csv")
    assert rows[0]["input"].startswith("[0 100 0; 5 100 0; ")
    assert float(rows[1]["input"].split()[1]) == 100 / 3
    assert [result_file.replays_to_violation(row) for row in rows] == [True, False, False]
    (row,) = summary.summarise("auto", rows)
    assert (row["falsified"], row["mean"], row["mean first violation"]) == (2, "32.0", "21.5")
