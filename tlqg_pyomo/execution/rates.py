"""How often simulated runs failed a requirement, and what that says about its probability."""

import math
from dataclasses import dataclass, field

from tlqg_pyomo.files import Json

_Z = 1.959964  # the normal quantile of a 95% interval
_FEWEST_EXPECTED = 10  # failures at the allowed rate, below which the runs cannot vouch for it


def wilson_interval(count: float, runs: int) -> tuple[float, float]:
    """Wilson's 95% interval for the chance of something that happened in `count` of the runs."""
    middle = (count + _Z**2 / 2) / (runs + _Z**2)
    half = _Z * math.sqrt(count * (1 - count / runs) + _Z**2 / 4) / (runs + _Z**2)
    return middle - half if count else 0.0, middle + half if count < runs else 1.0


def digits(chance: float, allowed: float) -> str:
    """A chance with three decimals, or enough to show two figures of the `allowed` failures."""
    decimals = 1 + math.ceil(-math.log10(max(allowed, 1e-11)) - 1e-6)
    return f"{chance:.{max(decimals, 3)}f}"


def _below(allowed: float, runs: int, errors: float) -> float:
    """The count of failures that lies so many standard errors below the rate `allowed`."""
    return runs * allowed - errors * math.sqrt(runs * allowed * (1 - allowed))


def aimed_failures(allowed: float, runs: int) -> int:
    """The count to aim at, so that the rate `allowed` is confirmed with a little to spare."""
    return int(max(_below(allowed, runs, _Z + 0.5), 0.3 * allowed * runs))


@dataclass(frozen=True)
class Rate:
    """One requirement's result in a Monte Carlo validation.

    `asked`, `driven` and `interval` are as the scenario puts it: the chance that a constraint holds
    or that the goal is reached, but for `collision_risk` the chance of a collision.
    """

    name: str
    asked: float
    failures: int
    runs: int
    step: int | None = None  # a constraint's worst
    is_risk: bool = False
    # These two are fields, so that they are columns when pandas makes a table of rates.
    driven: float = field(init=False)
    interval: tuple[float, float] = field(init=False)

    def __post_init__(self) -> None:
        count = self.failures if self.is_risk else self.runs - self.failures
        object.__setattr__(self, "driven", count / self.runs)
        object.__setattr__(self, "interval", wilson_interval(count, self.runs))

    @property
    def allowed(self) -> float:
        """The share of runs that may fail."""
        return self.asked if self.is_risk else 1 - self.asked

    @property
    def confirmed(self) -> bool:
        """Whether the whole interval is on the safe side of what was asked."""
        return self.failures <= _below(self.allowed, self.runs, _Z)

    @property
    def refuted(self) -> bool:
        """Whether the whole interval is on the unsafe side."""
        return wilson_interval(self.failures, self.runs)[0] > self.allowed

    @property
    def too_small(self) -> bool:
        """Whether the allowed failures are too rare for so few runs to rule on."""
        return self.allowed * self.runs < _FEWEST_EXPECTED - 1e-9

    @property
    def holds(self) -> bool:
        """Doubt counts against a plan, unless the rate is too small to sample.

        Such a rate rests on the Gaussian figure, as long as the runs do not refute that.
        """
        return self.confirmed or (self.too_small and not self.refuted)

    def as_json(self) -> dict[str, Json]:
        keys = "name", "asked", "driven", "interval", "runs", "step", "confirmed"
        return {key: getattr(self, key) for key in keys}

    def digits(self, chance: float) -> str:
        """A chance in figures, with enough decimals to set it against the one that was asked."""
        return digits(chance, self.allowed)

    def __repr__(self) -> str:
        return f"<Rate of {self.name}: asked {self.asked:.12g}, simulated {self}>"

    def __str__(self) -> str:
        driven, low, high = map(self.digits, (self.driven, *self.interval))
        where = "" if self.step is None else f" at step {self.step}"
        return f"{driven}{where} ({low} to {high}, over {self.runs:,} runs)"
