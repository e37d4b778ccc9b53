from experiments.arch_comp import result_file, rules, summary
from experiments.arch_comp.rules import Entry
from experiments.harness.results import read_csv, write_csv
from experiments.harness.searches import Outcome, Search
from experiments.harness.units import Unit


def test_every_task_is_entered_in_each_of_its_instances():
    entries = rules.entries(quick=False)
    assert len(entries) == len(set(entries)) == 46
    assert {entry.system for entry in entries} == {"AT", "CC", "NN", "AFC", "F16", "SC", "PM"}
    published = {(r["requirement"], int(r["instance"])) for r in read_csv(summary._PUBLISHED)}
    assert published <= set(entries)


def test_written_rows_replay_and_are_summarised(tmp_path):
    def run(seed, simulations, first, refs):
        verdict = {"falsified": first is not None, "first_simulation": first, "fragile": seed == 2}
        verdict |= {"robustness": 0.0, "input": [[ref] for ref in refs], "parameters": {}}
        return {"seed": seed, "simulations": simulations, "rejected": 1, "requirements": [verdict]}

    runs = [
        run(0, 16, 3, [2.05, 1.95, 2.05]),
        run(1, 1500, None, [2 - 1 / 30] * 3),
        run(2, 48, 40, [2.05, 1.95, 2.5]),  # a violation, but beyond the bounds
    ]
    search = Search("NN", rules.model("NNx", 2), {}, 1500, range(3))
    outcome = Outcome(search, {"auto": runs}, [Unit(None, 3.0, 0, "")])
    write_csv(tmp_path / "auto.csv", list(result_file.rows(Entry("NNx", 2), outcome)))
    rows = read_csv(tmp_path / "auto.csv")
    assert rows[0]["input"] == "[0 2.05; 1 1.95; 2 2.05]"
    assert float(rows[1]["input"].split()[1][:-1]) == 2 - 1 / 30
    assert [result_file.replays_to_violation(row) for row in rows] == [True, False, False]
    (row,) = summary.summarise("auto", rows)
    assert (row["falsified"], row["mean"], row["mean first violation"]) == (2, "32.0", "21.5")
    assert (row["fragile"], row["rejected"]) == (1, 3)
