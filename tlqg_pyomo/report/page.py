"""The layout that all HTML reports share. Each is one file that needs no other."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import jinja2

from tlqg_pyomo.files import write_text

_TEMPLATES = jinja2.Environment(loader=jinja2.PackageLoader(__package__, ""), autoescape=True)


class Section(NamedTuple):
    """A table or a picture. One that has neither rows nor an image shows only its note."""

    heading: str
    note: str
    header: Sequence[str] = ()
    rows: Sequence[Sequence[str]] = ()
    image: str = ""  # from `canvas.data_uri`


def render(template: str, **values: object) -> str:
    """Fill in one of the templates beside this file. Users' text is escaped."""
    return _TEMPLATES.get_template(template).render(values)


def write_page(
    path: Path,
    title: str,
    verdict: Sequence[str],
    warnings: Sequence[str],
    sections: Sequence[Section],
    closing: Sequence[str] = (),
) -> None:
    """`verdict` stands at the top, and `closing` at the end."""
    text = {"title": title, "verdict": verdict, "warnings": warnings, "closing": closing}
    write_text(path, render("page.html", sections=sections, **text))
