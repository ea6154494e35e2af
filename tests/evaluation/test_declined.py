"""A replan that was declined is told apart from one that was taken up."""

from dataclasses import replace

from support import POINT, scenario

import tlqg_pyomo as tlqg
from tlqg_pyomo.controller.replanning import Replan
from tlqg_pyomo.evaluation.simulation import simulate_run
from tlqg_pyomo.evaluation.statistics.records import records_of
from tlqg_pyomo.report import pictures, tables, words


def test_a_declined_replan_is_counted_written_and_drawn_as_such(tmp_path):
    plan = tlqg.plan(s := scenario(POINT))
    replans = [Replan(1, "drift", ""), Replan(2, "drift", "", "no gain"), Replan(3, "aim", "no")]
    run = replace(simulate_run(s, tlqg.Controller(s, plan), 0), replans=replans)
    figures = records_of(run)[0].figures
    assert [figures[f"{kind}replans"] for kind in ("", "declined_", "failed_")] == [1, 1, 1]
    assert "1 replan, 1 failed, 1 declined" in words.run_lines(run)[1]
    tables.write_run(path := tmp_path / "run.csv", run)
    causes = [line.split(",")[-1] for line in path.read_text().splitlines()[2:5]]
    assert causes == ["drift", "drift (declined)", "aim (failed)"]
    panels = pictures.run_picture(run).axes
    lines = [line for axes in panels for line in axes.lines]
    drawn = {line.get_label(): line.get_xdata()[0] for line in lines}
    assert drawn["replan"] == run.means[1, 0] and drawn["declined replan"] == run.means[2, 0]
