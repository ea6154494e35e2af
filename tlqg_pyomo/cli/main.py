"""The commands' arguments. Their work is imported when one runs, so that `--help` is quick."""

import io
import logging
import sys
from importlib import resources
from pathlib import Path
from typing import Annotated

from typer import Argument, Option, Typer

from tlqg_pyomo.cli.output import say
from tlqg_pyomo.cli.solver_options import Solver, Tee
from tlqg_pyomo.errors import MachineError, PlanningError, ScenarioError

_EXIT_CODES = {MachineError: 1, ScenarioError: 2, PlanningError: 3}  # the first that fits

app = Typer(
    help="Plan and drive the path on which a noisy robot will know where it is (T-LQG).",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)

Source = Annotated[
    str, Argument(metavar="SCENARIO", help="A file, or the name of a bundled example.")
]
Sets = Annotated[
    list[str] | None,
    Option("--set", metavar="KEY=VALUE", help="Change a key, as in goal.radius=0.2. Repeatable."),
]
Formulation = Annotated[
    str | None,
    Option(metavar="NAME", help="simultaneous, condensed, textbook, single-shooting or a plug-in."),
]
Out = Annotated[
    Path | None, Option(metavar="DIR", help="Where to write. Default: tlqg-out/SCENARIO.")
]
NoPlots = Annotated[bool, Option("--no-plots", help="Draw no pictures.")]
Seed = Annotated[int, Option(min=0, metavar="N", help="Seed of the simulated noise.")]


@app.command()
def plan(
    source: Source,
    sets: Sets = None,
    solver: Solver = None,
    tee: Tee = False,
    formulation: Formulation = None,
    out: Out = None,
    no_plots: NoPlots = False,
    sensitivities: Annotated[
        bool, Option("--sensitivities", help="Also give the cost's slope in each parameter.")
    ] = False,
) -> None:
    """Solve the planning problem."""
    from tlqg_pyomo.cli import driving

    driving.plan(source, (sets, solver, formulation), out, not no_plots, sensitivities)


@app.command()
def run(
    source: Annotated[
        str | None,
        Argument(metavar="SCENARIO", help="A file or an example. Default: the one in --plan."),
    ] = None,
    seed: Seed = 0,
    saved: Annotated[
        Path | None, Option("--plan", metavar="FILE", help="Drive this plan.json.")
    ] = None,
    animate: Annotated[bool, Option("--animate", help="Also write run.gif.")] = False,
    record: Annotated[
        bool, Option("--record", help="Also write log.csv, for `replay` and `fit`.")
    ] = False,
    sets: Sets = None,
    solver: Solver = None,
    tee: Tee = False,
    formulation: Formulation = None,
    out: Out = None,
    no_plots: NoPlots = False,
) -> None:
    """Plan, then drive one simulated robot to the goal."""
    from tlqg_pyomo.cli import driving

    driving.run(
        source, (sets, solver, formulation), out, not no_plots, seed, saved, animate, record
    )


_PLANNERS = (
    "Of tlqg, blind, lqg-mp, ilqg, selqr, mlo, particle-rhc, observation-covariance, and any "
    "that you have installed. All are paired with the first."
)


@app.command()
def simulate(
    source: Source,
    runs: Annotated[
        int, Option(metavar="N", help="How many robots to drive, for each planner.")
    ] = 100,
    seed: Seed = 0,
    jobs: Annotated[int, Option(metavar="N", help="How many local processes to use.")] = 1,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="Use this Dask cluster.")
    ] = None,
    planners: Annotated[str, Option(metavar="A,B", help=_PLANNERS)] = "tlqg",
    sets: Sets = None,
    solver: Solver = None,
    tee: Tee = False,
    formulation: Formulation = None,
    out: Out = None,
    no_plots: NoPlots = False,
) -> None:
    """Monte Carlo of the closed loop, against its prediction."""
    from tlqg_pyomo.cli import studies

    changes = sets, solver, formulation
    studies.simulate(source, changes, out, not no_plots, runs, seed, jobs, scheduler, planners)


@app.command()
def compare(
    sources: Annotated[
        list[str], Argument(metavar="SCENARIO...", help="One or more files or examples.")
    ],
    formulations: Annotated[
        str | None, Option(metavar="A,B", help="Default: the four built in.")
    ] = None,
    solvers: Annotated[str | None, Option(metavar="A,B", help="Default: the scenario's.")] = None,
    horizons: Annotated[str | None, Option(metavar="K,K", help="Default: the scenario's.")] = None,
    repeats: Annotated[int, Option(metavar="N", help="Report the median time of N runs.")] = 1,
    sets: Sets = None,
    solver: Solver = None,
    tee: Tee = False,
    formulation: Formulation = None,
    out: Out = None,
    no_plots: NoPlots = False,
) -> None:
    """Solve it with each formulation and solver."""
    from tlqg_pyomo.cli import comparing

    changes = sets, solver, formulation
    comparing.compare(sources, changes, out, not no_plots, formulations, solvers, horizons, repeats)


@app.command()
def sweep(
    source: Source,
    over: Annotated[
        list[str],
        Option(metavar="KEY=A,B,C", help="A dotted key, as for --set, and its values in order."),
    ],
    fresh: Annotated[
        bool, Option("--fresh", help="Plan each value alone, not from its neighbour. Slower.")
    ] = False,
    sets: Sets = None,
    solver: Solver = None,
    tee: Tee = False,
    formulation: Formulation = None,
    out: Out = None,
    no_plots: NoPlots = False,
) -> None:
    """Plan for each value of one key, and show the trade-off."""
    from tlqg_pyomo.cli.sweep import sweep

    sweep(source, (sets, solver, formulation), out, not no_plots, over, fresh)


_LOG = "A CSV file or a ROS 2 bag."
Topics = Annotated[
    list[str] | None,
    Option(
        "--topic",
        metavar="NAME=TOPIC",
        help="Where a bag has controls, scan, truth or one column, as in truth=/mocap or "
        "steer=/cmd:angular.z. Repeatable.",
    ),
]
Ignore = Annotated[
    list[str] | None,
    Option(metavar="A,B", help="Columns to leave out, such as battery or 'true_*'. Repeatable."),
]


@app.command()
def replay(
    source: Source,
    log: Annotated[Path, Argument(metavar="LOG", help=_LOG)],
    topics: Topics = None,
    ignore: Ignore = None,
    sets: Sets = None,
    solver: Solver = None,
    formulation: Formulation = None,
    out: Out = None,
    no_plots: NoPlots = False,
) -> None:
    """Run the filter over a recorded drive, and say which figure looks wrong."""
    from tlqg_pyomo.cli import logs

    logs.replay(source, (sets, solver, formulation), out, not no_plots, log, topics, ignore)


@app.command()
def fit(
    source: Source,
    given: Annotated[list[Path], Argument(metavar="LOG...", help=f"{_LOG} One or more.")],
    parameters: Annotated[
        list[str], Option(metavar="A,B", help="Their names, of formulas or of bundled models.")
    ],
    starts: Annotated[
        list[str] | None,
        Option("--start", metavar="X,Y,...", help="The state at which a log begins. One for each."),
    ] = None,
    topics: Topics = None,
    ignore: Ignore = None,
    sets: Sets = None,
    solver: Solver = None,
    formulation: Formulation = None,
    out: Out = None,
    no_plots: NoPlots = False,
) -> None:
    """Fit parameters, such as noises, to recorded drives."""
    from tlqg_pyomo.cli import logs

    changes = sets, solver, formulation
    logs.fit(source, changes, out, not no_plots, given, parameters, starts, topics, ignore)


@app.command()
def inspect(
    source: Source,
    as_json: Annotated[bool, Option("--json", help="Print the lists as JSON.")] = False,
    show: Annotated[
        str | None, Option(metavar="NAME", help="Print this constraint's algebra.")
    ] = None,
    step: Annotated[
        int | None, Option(metavar="T", help="The step for --show. Default: its first.")
    ] = None,
    latex: Annotated[
        Path | None, Option(metavar="FILE", help="Write the problem as LaTeX.")
    ] = None,
    sparsity: Annotated[
        Path | None, Option(metavar="FILE", help="Draw the Jacobian, as PNG, SVG or PDF.")
    ] = None,
    nl: Annotated[
        Path | None, Option(metavar="FILE", help="Write an NL file, with .row and .col names.")
    ] = None,
    sets: Sets = None,
    solver: Solver = None,
    formulation: Formulation = None,
) -> None:
    """List the model's variables and constraints."""
    from tlqg_pyomo.cli import workbench

    changes = sets, solver, formulation
    workbench.inspect(source, changes, as_json, show, step, latex, sparsity, nl)


@app.command()
def export(
    saved: Annotated[Path, Argument(metavar="PLAN", help="A plan.json.")],
    bag: Annotated[Path, Option(metavar="DIR", help="The ROS 2 bag to create.")],
    frame: Annotated[str, Option(metavar="NAME", help="The frame of the poses.")] = "map",
    start: Annotated[float, Option(metavar="SECONDS", help="The stamp of step 0.")] = 0.0,
) -> None:
    """Write a plan as a ROS 2 bag."""
    from tlqg_pyomo.cli import driving

    driving.export(saved, bag, frame, start)


@app.command()
def solvers() -> None:
    """Try each solver on a tiny problem."""
    from tlqg_pyomo.cli import workbench

    workbench.solvers()


@app.command()
def examples() -> None:
    """List the bundled examples, robots and sensors."""
    from tlqg_pyomo.cli import workbench

    workbench.examples()


@app.command()
def new(
    file: Annotated[Path, Argument(metavar="FILE", help="The scenario file to create.")],
) -> None:
    """Write a commented scenario to edit."""
    from tlqg_pyomo.files import create  # imports NumPy

    template = resources.files("tlqg_pyomo.data").joinpath("template.yaml")
    create(file, template.read_text(encoding="utf-8"))
    say(f"Wrote {file}. Edit it, then: tlqg run {file}")


def main(arguments: list[str] | None = None) -> None:
    """Exits with one of `_EXIT_CODES`, or with 130 after Ctrl-C."""
    logging.basicConfig(format="%(message)s")
    logging.getLogger("tlqg_pyomo").setLevel(logging.INFO)  # for the progress of long work
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app(arguments, prog_name="tlqg")
    except tuple(_EXIT_CODES) as error:
        say(error, aside=True)
        sys.exit(next(code for kind, code in _EXIT_CODES.items() if isinstance(error, kind)))
    except OSError as error:  # such as no space for a solver's temporary files
        say(f"the machine failed: {error}; check for a full disk, also under TMPDIR", aside=True)
        sys.exit(_EXIT_CODES[MachineError])
    finally:
        say(aside=True)  # or a warning that nobody read would fail Python's last flush
