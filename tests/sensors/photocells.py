"""A kind of sensor from outside the package: this module, whose last line registers it."""

from dataclasses import dataclass

import numpy as np

from tlqg_pyomo.features.sensors.kind import Kind
from tlqg_pyomo.features.sensors.spec import KINDS
from tlqg_pyomo.system.sensor import Sensor


@dataclass(frozen=True, eq=False)
class Photocells(Sensor):
    """The brightness of two lamps, which falls with distance. The mains make both flicker alike."""

    lamps: np.ndarray  # (2, 2)
    noise: float
    plane: list[int]

    readings, angles = ("first", "second"), (False, False)

    def linearised(self, x):
        apart = x[..., None, None, self.plane] - self.lamps
        z = 1 / (1 + (apart * apart).sum(axis=-1, keepdims=True))
        H = (-2 * z * z * apart) @ np.eye(x.shape[-1])[self.plane]
        M = self.noise * (np.eye(2, 3) + z * [0, 0, 1])
        return z[..., 0], H, M


def read(section, context):
    lamps = [item.vector("xy") for item in section["lamps"].items(2, "one for each cell")]
    noise = context.figure(section["noise"]).positive()
    return Photocells(np.array(lamps), noise, context.robot.plane)


KINDS["photocells"] = Kind("Two photocells.", read, ["lamps", "noise"], figures=["noise"])
