"""The layout that all HTML reports share. Each is one file that needs no other."""

from collections.abc import Sequence
from dataclasses import dataclass
from importlib import resources
from pathlib import Path

import jinja2

from tlqg_pyomo.files import write_text

SHADING = "Lighter shading is better sensing."


@dataclass(frozen=True)
class Section:
    """A table or a picture."""

    heading: str
    note: str
    header: Sequence[str] = ()
    rows: Sequence[Sequence[str]] = ()
    image: str = ""


def write_page(
    path: Path,
    title: str,
    verdict: list[str],
    warnings: list[str],
    sections: list[Section],
    closing: Sequence[str] = (),
) -> None:
    """`verdict` stands at the top, and `closing` at the end."""
    source = resources.files("tlqg_pyomo.report").joinpath("page.html").read_text(encoding="utf-8")
    template = jinja2.Template(source, autoescape=True)
    write_text(
        path,
        template.render(
            title=title, verdict=verdict, warnings=warnings, sections=sections, closing=closing
        ),
    )
