#!/usr/bin/env python3
"""Speed and memory, beside the same problems written by hand in CasADi, as Markdown tables."""

import argparse
from collections.abc import Callable, Sequence
from pathlib import Path

from benchmarks import designs, lidar, logs, maps, scaling, youbot
from problems.trips import DEFAULT_MAP

import tlqg_pyomo as tlqg


def main(words: Sequence[str] | None = None) -> None:
    sections: dict[str, Callable[[], None]] = {
        "plan": youbot.plan,
        "replan": youbot.replan,
        "step": youbot.step,
        "background": youbot.background,
        "maps": lambda: maps.maps(options.map or [DEFAULT_MAP], options.trips),
        "lidar": lidar.lidar,
        "logs": lambda: logs.logs(options.logs),
        "intervals": logs.intervals,
        "sweep": designs.sweep,
        "design": designs.design,
        "crowd": scaling.crowd,
        "stops": scaling.stops,
        "horizon": scaling.horizon,
        "landmarks": scaling.landmarks,
        "batch": scaling.batch,
        "jobs": scaling.jobs,
        "help": scaling.help_,
        "memory": scaling.memory,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("sections", nargs="*", metavar="SECTION", help=f"{', '.join(sections)}; default: all")
    add("--map", type=Path, action="append", help="a ROS map for `maps`; may be repeated")
    add("--trips", type=int, default=8, help="how many across each map (default: 8)")
    add("--logs", type=Path, metavar="DIR", help="a folder with the real logs, for `logs`")
    options = parser.parse_intermixed_args(words)
    chosen = options.sections or list(sections)
    if unknown := [name for name in chosen if name not in sections]:
        parser.error(f"there is no section {unknown[0]!r}; choose from {', '.join(sections)}")
    for section, flag, given in (("maps", "--map", options.map), ("logs", "--logs", options.logs)):
        if given and section not in chosen:
            parser.error(f"only the section `{section}` reads {flag}; name it too")
    for name in chosen:
        print(f"\n## {name}")
        try:
            sections[name]()
        except tlqg.ScenarioError as error:
            parser.error(str(error))


if __name__ == "__main__":
    main()
