"""The one place where a user's file becomes text, and text becomes a number."""

import math
import re
import unicodedata
from pathlib import Path

import charset_normalizer

from tlqg_pyomo.errors import ScenarioError

MOST_BYTES = 5_000_000
_ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252"]
_PLAIN = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "×": "*", "·": "*", "\u200b": "", "²": "**2", "³": "**3"}
)
NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
_DECIMAL_COMMA = re.compile(r"[-+]?[0-9]+,[0-9]+([eE][-+]?[0-9]+)?")
GROUPED = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")  # 1,250 is 1250 or 1.25


def read_text(path: Path, most_bytes: int = MOST_BYTES) -> str:
    """The text of a file in UTF-8, Windows-1252, or UTF-16 with its mark, with plain line ends."""
    try:
        if path.exists() and not (path.is_file() or path.is_fifo()):
            raise ScenarioError(f"{path}: this is not a file; give the path of a file")
        with path.open("rb") as file:
            raw = file.read(most_bytes + 1)
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise ScenarioError(f"{path}: cannot be read ({cause}); check the path") from None
    if len(raw) > most_bytes:
        raise ScenarioError(f"{path}: larger than the limit of {most_bytes // 10**6} MB; shrink it")
    # Tables and formulas are not prose, and how much they look like it says nothing of their
    # encoding. With a sample of one character, all that counts is whether the whole file decodes.
    found = charset_normalizer.from_bytes(
        raw, steps=1, chunk_size=1, threshold=math.inf, cp_isolation=_ENCODINGS
    ).best()
    text = str(found).lstrip("\ufeff").rstrip("\x1a\0")
    if found is None or "\0" in text:
        raise ScenarioError(f"{path}: this is not text in a known encoding; save it as UTF-8")
    return re.sub(r"\r+\n?", "\n", text) if "\r" in text else text


def tidy(text: str) -> str:
    """Text as typed, with the signs and spaces of word processors made plain."""
    return re.sub(r"\s", " ", unicodedata.normalize("NFC", text).translate(_PLAIN)).strip()


def parse_number(text: str) -> float | None:
    """The number that `text` spells. A decimal comma counts unless it could group thousands."""
    text = tidy(text)
    if _DECIMAL_COMMA.fullmatch(text) and not GROUPED.fullmatch(text):
        text = text.replace(",", ".")
    return float(text) if NUMBER.fullmatch(text) else None
