"""Units of length and angle, as people spell them."""

import math
import re
from collections.abc import Callable
from typing import NoReturn

_METRE = "met(?:er|re)[sn]?"
# By name: how it is spelt, and its metres. "yard", "foot" and "um" are ordinary words in a title.
_LENGTHS = {
    "metres": (f"m|{_METRE}", 1.0),
    "millimetres": (f"mm|milli{_METRE}", 0.001),
    "centimetres": (f"cm|[cz]enti{_METRE}", 0.01),
    "decimetres": (f"dm|de[cz]i{_METRE}", 0.1),
    "kilometres": (f"km|kilo{_METRE}", 1000.0),
    "micrometres": (f"[µμ]m|microns?|micro{_METRE}", 1e-6),
    "inches": ('in|inch(?:es)?|zoll|["″”]', 0.0254),
    "feet": ("ft|feet|′", 0.3048),
    "US survey feet": ("us[ _-]?(?:survey[ _])?(?:ft|feet|foot)|ftus", 1200 / 3937),
    "yards": ("yds?|yards", 0.9144),
}
METRES = {name: metres for name, (_, metres) in _LENGTHS.items()}
LENGTH = f"(?:{'|'.join(spelt for spelt, _ in _LENGTHS.values())})"  # any of them, in lower case
ANGLE = re.compile(
    r"(?P<fraction>[0-9] ?(?:/|\*\*) ?)?(?<![\w.])"
    r"(?P<number>pi\b|(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:e[-+]?[0-9]+)?) *"
    r"(?:(?P<degrees>[°º˚]|deg(?:rees?|s)?\b)|rad(?:ians?|s)?\b)(?:/s(?:ec)?$)?",
    re.I,
)
_PADDING = re.compile(r"^(?:in|units?:?) +(?=\S)|\.$")


def length(text: str) -> str:
    """The unit in text such as `mm`, `[in]` or `(in feet)`: its name in `METRES`, if it has one."""
    bare = _PADDING.sub("", text.lower().strip("()[]{}<>_/,.-:# "))
    return next((name for name, (spelt, _) in _LENGTHS.items() if re.fullmatch(spelt, bare)), bare)


def in_radians(formula: str, fail: Callable[[str], NoReturn]) -> str:
    """`formula` with each angle such as `90 deg`, `90°` or `7 rad` as a plain number."""

    def plain(angle: re.Match[str]) -> str:
        if not angle["degrees"]:
            return (angle["fraction"] or "") + angle["number"]
        if angle["fraction"] or angle["number"].isalpha():
            fail(f"degrees must follow one plain number, unlike in {angle[0]!r}; work it out first")
        return f"({angle['number']}*{math.pi!r}/180)"

    return ANGLE.sub(plain, formula)
