"""Whether a log without true states is better explained by readings whose errors last."""

from typing import Any

import numpy as np
from scipy.special import chdtri

from tlqg_pyomo.identification.likelihood import Likelihood
from tlqg_pyomo.identification.likelihood.lasting import lasting_parameters
from tlqg_pyomo.identification.parameters import MOTION
from tlqg_pyomo.identification.search.scoring import (
    NOISE_PRIOR,
    Score,
    maximise,
    origin_of,
    scanned,
)
from tlqg_pyomo.identification.search.uncertainty import uncertainty_of

# The level of the likelihood ratio test. It is lax, since to miss errors that last makes a filter
# overconfident, and to imagine them only makes it a little cautious.
_TAKEN_AS_LASTING = 0.2


def if_errors_last(likelihood: Likelihood, score: Score, **options: Any) -> Score:
    """The maximum with `lasting_parameters` too, if that is above `score`; otherwise `score`.

    Those are then eliminated, so that the others' intervals allow for their uncertainty. The
    `options` are those of `maximise`.
    """
    unknowns, n = likelihood.unknowns, len(score.values)
    extra = lasting_parameters(unknowns.system)
    wider = likelihood._replace(unknowns=unknowns._replace(parameters=unknowns.parameters + extra))
    # Such errors have been taken for motion so far, and may have left a sensor with no noise.
    of_motion = np.array([MOTION in one.spreads for one in unknowns.parameters])
    white_fit = uncertainty_of(score)
    vanished = white_fit.unsure & ~of_motion
    factors = np.select([score.is_noise & of_motion, vanished], [0.7, 10], 1)
    start = scanned(wider, np.r_[white_fit.safe * factors, origin_of(extra)], 1)
    found = maximise(wider, start, tolerance=0.3)
    (white,) = wider(np.r_[score.values, np.full(len(extra), 1e-9)][None]).loss
    needed = 0 if vanished.any() else chdtri(len(extra), _TAKEN_AS_LASTING) / 2
    if not white - found.loss > needed:
        return score
    found = maximise(wider, found.values, **options)
    known = found.information[n:, n:] + np.eye(len(extra)) / NOISE_PRIOR**2
    E = np.r_[np.eye(n), -np.linalg.solve(known, found.information[n:, :n])]
    own = found.values[:n], found.slopes[:n], found.is_noise[:n], found.loss, found.gradients @ E
    return Score(*own, found.information[:n] @ E, *found[6:])
