"""The benchmark and the soak script measure what they say."""

import re
from itertools import islice

import ablation
import benchmark
import calibration
import numpy as np
import pytest
import stress
from benchmarks import map_baseline, maps, youbot
from problems import mixes
from problems.crowd import crowded_square
from problems.grid import Grid
from problems.trips import DEFAULT_MAP, TripMaker

import tlqg_pyomo as tlqg
from tlqg_pyomo.system.rollout import rollout


def rows(table):
    """The cells of each row of Markdown tables, by the row's first cell."""
    lines = [line[2:-2].split(" | ") for line in table.splitlines() if line.startswith("|")]
    return [(first, cells) for first, *cells in lines if first != "---"]


@pytest.mark.slow
def test_the_benchmarks_two_filters_agree(monkeypatch, capsys):
    monkeypatch.setattr(youbot, "alternate", lambda _, *sides: zip(*(side() for side in sides)))
    benchmark.main(["step"])
    assert "act and observe" in capsys.readouterr().out


@pytest.mark.slow
def test_the_calibration_has_each_kind_of_probability(capsys, tmp_path):
    picture = tmp_path / "calibration.png"
    calibration.main(["--runs=300", "--examples=1", "--random=3", f"--out={picture}"])
    totals = dict(rows(capsys.readouterr().out))
    for kind in calibration.KINDS:
        rates, _, beyond_the_interval, _ = totals[kind]
        assert int(rates) > 0 and beyond_the_interval == "0"
    assert picture.read_bytes().startswith(b"\x89PNG")


def test_the_grid_of_a_turned_map_has_its_walls_where_the_planner_has_them(tmp_path):
    text = DEFAULT_MAP.read_text().replace("[0, 0, 0]", "[3, -2, 0.7]")
    (path := tmp_path / "turned.yaml").write_text(
        text.replace("office.pgm", str(DEFAULT_MAP.with_suffix(".pgm")))
    )
    grid, world = Grid.read(path), tlqg.load_scenario("office", {"map": str(path)}).world
    cells = np.random.default_rng(0).integers(1, np.subtract(grid.blocked.shape, 1), (500, 2))
    points, blocked = grid.centres(cells), grid.blocked[*cells.T]
    assert (grid.cells(points) == cells).all()
    assert blocked.any() and ((world.clearance(points, 1.0) <= 0) == blocked).all()


def test_the_baseline_on_a_map_solves_the_planners_problem():
    maker = TripMaker(DEFAULT_MAP)
    s = tlqg.load_scenario(maker.scenario(trip := maker.trip(0)))
    controls, cost = map_baseline.solve(maker.grid, trip)
    path = rollout(s.system, s.mean, s.covariance, controls)
    assert cost == pytest.approx(s.cost(path.covariances, controls), 1e-4)
    assert not s.world.overlaps(s.robot, path.states, s.dt * np.arange(trip.steps + 1)).any()
    assert s.goal.distance(path.states[-1]) <= 1.001 * s.goal.radius


@pytest.mark.slow
def test_plans_and_replans_on_a_map_cost_about_as_much_as_the_baselines():
    for name, ours, theirs in islice(maps.measure(TripMaker(DEFAULT_MAP), 0), 3):
        assert ours.cost == pytest.approx(theirs.cost, 0.1), name


def test_a_maps_row_counts_failures_and_averages_the_rest():
    figures = [(1, 10, 1, 10), (8, 33, 2, 30), (50, np.nan, 1, 10)]
    pairs = [(maps.Result(*row[:2]), maps.Result(*row[2:])) for row in figures]
    assert maps.summary(pairs) == ["3", "1 and 0", "1.100", "2.83 s", "1.41 s", "2.00"]


def test_the_crowd_has_as_many_moving_obstacles_as_asked():
    assert len(tlqg.load_scenario(crowded_square(200)).world.moving) == 200


@pytest.mark.slow
def test_the_first_mixes_have_every_robot_and_feature():
    names = [tlqg.load_scenario(mixes.random_mix(seed)).name for seed in range(30)]
    assert set(", ".join(names).split(", ")) == {*mixes.VEHICLES, *mixes.CHANCES}


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_a_slice_of_the_random_mixes(seed):
    outcome = stress.attempt(seed, "mixes")
    assert outcome.ending == "verified", outcome.why


@pytest.mark.slow
def test_a_changed_search_setting_is_judged_against_the_defaults(capsys, tmp_path):
    same = f"rounds={stress.SearchSettings().rounds}"
    words = ["1", "0", "1", "--kind", "trips", "--save", str(tmp_path), "--search", same]
    assert stress.main(words) == 0
    table = rows(capsys.readouterr().out)
    assert [cells[:4] for name, cells in table if name == "defaults"] == [["1", "0", "0", "0"]]
    assert table[-1][0] == f"`{same}`" and table[-1][1][:3] == ["0", "0", "1.0000"]
    assert tlqg.load_scenario(tmp_path / "trips-0.json").world is not None


def test_the_comparison_counts_lost_plans_and_takes_ratios_over_the_rest(capsys):
    failed = stress.Outcome("no plan", 9)
    defaults = [stress.Outcome("verified", 1, cost=cost) for cost in (10, 10, 10)]
    changed = [stress.Outcome("verified", 0.5, cost=cost) for cost in (10, 40)] + [failed]
    stress.print_comparison(["defaults", "changed"], [defaults, changed])
    assert rows(capsys.readouterr().out)[-1][1] == ["1", "0", "2.0000", "1.0000", "4.0000", "0.50"]


@pytest.mark.parametrize("rule", ablation.RULES)
def test_each_rule_of_the_ablation_is_a_setting_that_is_on_by_default(rule):
    scenario = tlqg.load_scenario("light-dark")
    assert ablation.without(rule, scenario).search != scenario.search


@pytest.mark.slow
def test_the_ablation_plans_only_the_problems_whose_guesses_a_rule_changes(capsys):
    ablation.main(["--scenarios", "office", "--rules", "viewpoints", "dodging_rows"])
    table = dict(rows(capsys.readouterr().out))
    assert table["`viewpoints`"][:3] == ["1", "0", "0"] and float(table["`viewpoints`"][3]) > 1
    assert table["`dodging_rows`"][0] == "0"  # nothing moves in the office


@pytest.mark.parametrize(
    ("script", "words", "message"),
    [
        (stress, ["--search", "round=3"], "no setting 'round'"),
        (stress, ["--search", "rounds=many"], "rounds: expected a value like"),
        (stress, ["--kind", "trips", "--map", "absent.yaml"], "absent.yaml"),
        (ablation, ["--rules", "luck"], "invalid choice: 'luck'"),
        (ablation, ["--scenarios", "absent.yaml"], "absent.yaml"),
        (benchmark, ["plans"], "no section 'plans'"),
        (benchmark, ["plan", "--map", "a.yaml"], "only the section `maps` reads --map"),
    ],
)
def test_a_wrong_option_is_refused_by_name(script, words, message, capsys):
    with pytest.raises(SystemExit, match="2"):
        script.main(words)
    assert message in capsys.readouterr().err


@pytest.mark.slow
def test_the_lidars_benchmark_has_both_measures(monkeypatch, capsys):
    monkeypatch.setattr(benchmark.lidar, "_CELLS", 200)
    benchmark.main(["lidar"])
    shown = capsys.readouterr().out
    assert "matching 360 beams" in shown and "200 by 200 cells" in shown


@pytest.mark.slow
def test_the_logs_benchmark_compares_a_long_log_with_a_short_one(monkeypatch, capsys):
    monkeypatch.setattr(benchmark.logs, "_STEPS", 40)
    benchmark.main(["logs"])
    ratios = re.findall(r"ten times as long \|.*\| ([\d.]+) \|", capsys.readouterr().out)
    assert len(ratios) == 3 and all(float(ratio) > 0 for ratio in ratios)
