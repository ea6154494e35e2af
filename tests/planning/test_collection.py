"""The collection of small problems, whose best costs are known."""

import profiles
import pytest
from problems.known import FOLDER, REACHED, problems

import tlqg_pyomo as tlqg


def test_every_problem_has_a_cost_and_a_file():
    assert {path for path, _ in problems().values()} >= set(FOLDER.glob("*.yaml"))
    assert all(path.is_file() and cost > 0 for path, cost in problems().values())


@pytest.mark.slow
@pytest.mark.parametrize("name", problems())
def test_the_default_search_reaches_the_best_known_cost(name):
    path, best = problems()[name]
    # A cost far below the best known would mean that the problem has been changed or misread.
    assert best / REACHED < tlqg.plan(tlqg.load_scenario(path)).cost <= REACHED * best


@pytest.mark.slow
def test_a_profile_counts_only_plans_that_reach_the_best_known_cost(monkeypatch, capsys, tmp_path):
    path, best = problems()["star-tracker"]
    known = {"reached": (path, best), "beyond": (path, best / 2)}
    monkeypatch.setattr(profiles, "problems", lambda: known)
    picture = tmp_path / "profiles.png"
    profiles.main(["--formulations=simultaneous,condensed", "--seconds=60", f"--picture={picture}"])
    rows = [line.split(" | ") for line in capsys.readouterr().out.splitlines()[2:]]
    assert [(row[2], row[-1]) for row in rows] == [("1", "`beyond` 2.00 |")] * 2
    assert picture.stat().st_size
