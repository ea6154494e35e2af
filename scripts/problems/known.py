"""The collection: small problems from many fields, each with the best cost that is known."""

import csv
from pathlib import Path

from tlqg_pyomo.scenario import bundled

FOLDER = Path(__file__).parent / "collection"
REACHED = 1.01  # times the best known cost: a plan that costs no more has found that optimum


def problems() -> dict[str, tuple[Path, float]]:
    """By name, each problem's scenario file and its best known cost. Some are bundled examples."""
    with (FOLDER / "costs.csv").open(encoding="utf-8") as table:
        costs = {row["problem"]: float(row["cost"]) for row in csv.DictReader(table)}
    files = bundled.files("scenarios") | {path.stem: path for path in FOLDER.glob("*.yaml")}
    return {name: (files[name], cost) for name, cost in costs.items()}
