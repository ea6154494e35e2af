"""The errors that users see, and words that their messages share."""

import difflib
from collections.abc import Iterable, Sequence
from itertools import groupby


class ScenarioError(ValueError):
    """Bad input, or a solver that is not usable. The message names place, cause and remedy."""


class PlanningError(RuntimeError):
    """No valid plan was found. The message names what could not be met."""


class MachineError(RuntimeError):
    """A disk, a worker or a cluster failed us. What had finished is kept."""


def in_brief(error: BaseException) -> str:
    """An error on one line, for quoting in another's message."""
    kind = "" if isinstance(error, ScenarioError) else type(error).__name__
    return ": ".join(filter(None, (kind, " ".join(str(error).split())[:300])))


def counted(count: int, noun: str) -> str:
    """A count in words: "1 replan", "2 replans"."""
    return f"1 {noun}" if count == 1 else f"{count} {noun}s"


def joined(words: Sequence[str]) -> str:
    """A list in words: "a, b and c"."""
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def unknown(kind: str, name: object, known: Iterable[str]) -> str:
    """Words for a name that is not among `known`: the near one if any, and the choices."""
    choices = list(known)
    lowered = {choice.lower(): choice for choice in choices}
    near = difflib.get_close_matches(str(name).lower(), lowered, n=1)
    hint = f"did you mean {lowered[near[0]]!r}? Known" if near else "known"
    listed = ", ".join(choices[:40]) + (", ..." if len(choices) > 40 else "")
    return f"unknown {kind} {str(name)[:60]!r}; {hint}: {listed or 'none'}"


def ranges(steps: Iterable[int | None]) -> str:
    """Steps in words: " on steps 1-4, 9"."""
    ordered = sorted({step for step in steps if step is not None})
    runs = [[t for _, t in run] for _, run in groupby(enumerate(ordered), lambda p: p[1] - p[0])]
    text = ", ".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else f"{run[0]}" for run in runs)
    noun = "steps" if len(ordered) > 1 else "step"
    return f" on {noun} {text}" if ordered else ""
