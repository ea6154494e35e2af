"""What steers a robot while it has no plan to track."""

from tlqg_pyomo.controller.mission import Mission
from tlqg_pyomo.execution.stopping.braking import Braking, plan_braking
from tlqg_pyomo.expressions.tape import Array


class Brake:
    """Brings a mission's robot to rest from where it is first asked to, and holds it there."""

    def __init__(self, mission: Mission) -> None:
        self._mission, self._has_warned = mission, False

    def applied(self) -> Braking:
        """The braking that is under way, or else one that begins now."""
        mission = self._mission
        if mission.braking is None:
            ended = mission.steps_left <= 0 and not (mission.new_task or mission.lost)
            mission.braking = plan_braking(mission.scenario, mission.now, mission.reached or ended)
        return mission.braking

    def rests_by(self, step: int) -> bool:
        """Whether the robot has left its plan, and has finished braking by this step of the run."""
        return not self._mission.tracking and self.applied().rest_step <= step

    def control(self) -> Array:
        """(nu,): for the belief now."""
        mission = self._mission
        now = mission.scenario, mission.steps, mission.estimator.mean, mission.control
        control, can_rest = self.applied().control(*now)
        if not (can_rest or self._has_warned):
            self._has_warned = True
            mission.warn(
                "there is no plan to track, and the robot has no equilibrium within its limits, "
                "so it cannot be held still; it gets the control that moves it least"
            )
        return control
