"""What a kind of sensor declares, so that a scenario can name it with `model:`."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from tlqg_pyomo.scenario.sections.system import SensorContext
from tlqg_pyomo.scenario.syntax.entry import Fields
from tlqg_pyomo.system.sensor import Sensor


class Kind(NamedTuple):
    """A kind of sensor that is written in Python. `spec.KINDS` lists them."""

    description: str  # one sentence, for `tlqg examples`
    read: Callable[[Fields, SensorContext], Sensor]
    required: Sequence[str] = ()  # its keys, beside `model`
    optional: Sequence[str] = ()
    figures: Sequence[str] = ()  # those of its keys that `truth.parameters` may change
