"""The former base class, until the studies have left it."""

from abc import ABC

from tlqg_pyomo.controller.controller import Controller
from tlqg_pyomo.controller.foreground import Foreground
from tlqg_pyomo.controller.mission import Mission
from tlqg_pyomo.execution.plan import Plan
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.scenario.types import Scenario


class Loop(ABC):  # noqa: B024
    def __init__(self, scenario: Scenario, plan: Plan, quiet: bool = False) -> None:
        self.mission, self._scenario = Mission(scenario, plan, quiet), scenario
        self._foreground = Foreground(scenario, plan)

    def act(self) -> Array:
        self._taken = self.mission.accepted, False
        self._u = self._steer()
        return self._u

    def observe(self, readings: Array) -> None:
        self.mission.observe(self._u, readings)
        self._applied = self._u


for _name, _value in vars(Controller).items():
    if isinstance(_value, property):
        setattr(Loop, _name, _value)
Loop.register(Controller)
