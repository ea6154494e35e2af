"""The covariance recursion as a grey-box block, computed in NumPy, for `condensed`.

Writing the Riccati step out takes O(n^3) Pyomo nodes for each step. Here the model has variables
only for the entries of P that something reads, and this block gives their values and derivatives.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress

import numpy as np
import pyomo.environ as pyo
from pyomo.contrib.pynumero.interfaces.external_grey_box import (
    ExternalGreyBoxBlock,
    ExternalGreyBoxModel,
)
from scipy.sparse import coo_matrix

from tlqg_pyomo.errors import ScenarioError
from tlqg_pyomo.expressions.symbols import parameters_in
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.model.algebra.expressions import Member
from tlqg_pyomo.model.families import Family, load_free, restorer
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.system.adjoint import Pass, Riccati
from tlqg_pyomo.system.feedback import Feedback

SPREAD = "true_spread"


def contexts_of(model: pyo.ConcreteModel) -> Array:
    """(K, 2 + coefficients): the arguments of `System.when` for each step."""
    return np.reshape([p.value for p in model.step_context.values()], (len(model.steps), -1))


class Recursion(ExternalGreyBoxModel):
    """The Kalman recursion as a function of `model.x` and `model.u`.

    Its outputs are `model.uncertainty`, and then those entries of `model.P` and, once there is
    `feedback`, of `model.true_spread` that exist. An entry exists once something has indexed it, so
    `connect` must be called before a solve.

    The parameters that its formulas read are further inputs.

    Pyomo's grey-box NLP takes no fixed inputs. So the methods that it calls leave out the start
    x[0] and the fixed parameters, and read those from the model.
    """

    def __init__(self, scenario: Scenario) -> None:
        self.scenario, self.first = scenario, 0  # the recursion starts from step `first`
        self.matrices = {"P": np.repeat(scenario.covariance[None], scenario.horizon + 1, axis=0)}
        self.spreads: Mapping[str, float] = {}  # the typical ones, to scale the entries by
        self.feedback: Feedback | None = None  # for all K steps
        self._numbers = {name: i for i, name in enumerate(scenario.loop_names)}
        self._system = scenario.system  # as the model states it, whatever its numbers become
        self.inputs: list[Member] = []
        self._open: list[bool] = []  # which of those Pyomo is given
        self.outputs: list[Member] = []
        self._entries: dict[str, Array] = {}  # step, row and column of the outputs after the costs
        self.forward: Pass | None = None

    def __getstate__(self) -> dict[str, object]:
        return {k: v for k, v in vars(self).items() if k != "_riccati"} | {"forward": None}

    @cached_property
    def _riccati(self) -> Riccati:
        return Riccati(self._system)

    def place(self, t: int, row: str, column: str) -> tuple[int, int, int]:
        """The index into one of `matrices` of the entry that the model calls [t, row, column]."""
        return t, self._numbers[row], self._numbers[column]

    def entry(self, name: str, model: object, t: int, row: str, column: str) -> float:
        """The value at which a new entry of the matrix `name` starts: its `initialize` rule."""
        return float(self.matrices[name][self.place(t, row, column)])

    def connect(self, block: pyo.Block) -> None:
        """Make every entry that exists by now an output of `block`, and read the steps' times."""
        model, known = block.model(), (len(self.outputs), self._open)
        names, nx = parameters_in(self._system.robot, *self._system.sensors), len(model.states)
        parameters = [model.parameter[name] for name in names]
        self.inputs = self.inputs or [*model.x.values(), *model.u.values(), *parameters]
        self._open = [i >= nx for i in range(len(self.inputs) - len(names))]
        self._open += [not parameter.fixed for parameter in parameters]
        self.outputs = list(model.uncertainty.values())
        self._contexts = contexts_of(model)
        for name in self.matrices:
            places = []
            for (t, *key), member in model.component(name).items():
                if t == 0:
                    member.fix()
                    continue
                self.outputs.append(member)
                places.append(self.place(t, *key))
                size = math.prod(self.spreads.get(state, 1.0) for state in key)
                model.scaling_factor.setdefault(member, 1 / size)
            self._entries[name] = np.array(places, int).reshape(-1, 3)
        self.steps = np.concatenate([list(model.steps), *(e[:, 0] for e in self._entries.values())])
        """(outputs,): the step of each output. Those up to step `first` are constants."""
        if (len(self.outputs), self._open) != known:
            for component in list(block.component_objects()):
                block.del_component(component)
            block.set_external_model(self, [*compress(self.inputs, self._open)], self.outputs)

    def input_names(self) -> list[str]:
        return [f"input {i}" for i in np.flatnonzero(self._open)]

    def output_names(self) -> list[str]:
        return [f"output {i}" for i in range(len(self.outputs))]

    def set_input_values(self, values: Array) -> None:
        """Run the recursion for Pyomo's grey-box NLP, whose `values` are the open inputs.

        Raises ScenarioError where the result would be wrong: if the model has gained entries since
        `connect`, or its start is free.
        """
        start, model = self.inputs[: len(self.scenario.mean)], self.inputs[0].model()
        read = sum(index[0] > 0 for name in self.matrices for index in model.component(name))
        if read != len(self.outputs) - self.scenario.horizon:
            raise ScenarioError(
                "riccati: the model reads entries of P that this block does not give yet; call "
                "tlqg.solve(model) once before handing the model to Pyomo's grey-box NLP"
            )
        if free := [member.name for member in start if not member.fixed]:
            raise ScenarioError(
                f"{free[0]}: the block riccati gives Pyomo no derivatives in the start; fix it, "
                "or use tlqg.solve"
            )
        whole = np.array([member.value for member in self.inputs], float)
        whole[self._open] = values
        self.run_forward(whole)

    def _split(self, flat: Array) -> list[Array]:
        """Views of the parts of an array (..., inputs): for x, for u, and for the parameters."""
        K, nx, nu = self.scenario.horizon, len(self.scenario.mean), len(self.scenario.control)
        return np.split(flat, [(K + 1) * nx, (K + 1) * nx + K * nu], axis=-1)

    def run_forward(self, values: Array) -> None:
        """Run the recursion at these values of all `inputs`."""
        K, first = self.scenario.horizon, self.first
        states, controls, parameters = self._split(values)
        states = np.hstack([states.reshape(K + 1, -1), np.tile(parameters, (K + 1, 1))])
        path = states[first:], controls.reshape(K, -1)[first:], self._contexts[first:]
        feedback = self.feedback and replace(self.feedback, gains=self.feedback.gains[first:])
        self.forward = self._riccati.forward(*path, self.matrices["P"][first], feedback)
        self.matrices["P"][first:] = self.forward.covariances
        if self.forward.loop:
            self.matrices[SPREAD][first:] = self.forward.loop.spread

    def evaluate_outputs(self) -> Array:
        costs = np.einsum("tij,tij->t", self.scenario.uncertainty_weights, self.matrices["P"][1:])
        read = (self.matrices[name][*entries.T] for name, entries in self._entries.items())
        return np.concatenate([costs, *read])

    def load_outputs(self) -> None:
        """Give the outputs that are not fixed their values at the last inputs."""
        load_free(zip(self.outputs, self.evaluate_outputs().tolist()))

    def pull_back(self, seeds: Array, forward: Pass | None = None) -> Array:
        """(m, inputs): the gradients of m weighted sums of the outputs, by the adjoint method.

        `seeds` (m, outputs) are the weights. The point is that of `forward`, or else the last one.
        """
        forward = forward or self.forward
        assert forward
        K, first, nx = self.scenario.horizon, self.first, len(self.scenario.mean)
        pulled, size = np.zeros((len(seeds), len(self.inputs))), self._riccati.at_once(K - first)
        counts = np.cumsum([len(entries) for entries in self._entries.values()])
        for start in range(0, len(seeds), size):
            some = seeds[start : start + size]
            adjoints = [some[:, first:K, None, None] * self.scenario.uncertainty_weights[first:]]
            if forward.loop:
                adjoints.append(np.zeros((len(some), *forward.loop.F.shape)))
            shares = np.split(some[:, K:] / 2, counts[:-1], axis=1)
            for adjoint, share, entries in zip(adjoints, shares, self._entries.values()):
                t, i, j = entries[later := entries[:, 0] > first].T
                adjoint[:, t - 1 - first, i, j] += share[:, later]
                adjoint[:, t - 1 - first, j, i] += share[:, later]
            by_x, by_u = self._riccati.backward(forward, *adjoints)
            on_x, on_u, on_parameters = self._split(pulled[start : start + size])
            on_x[:, first * nx :] = by_x[..., :nx].reshape(len(some), -1)
            on_u[:, -by_u[0].size :] = by_u.reshape(len(some), -1)
            on_parameters[:] = by_x[..., nx:].sum(axis=1)
        return pulled

    def evaluate_jacobian_outputs(self) -> coo_matrix:
        """The Jacobian for Pyomo. Zeros that may change are stored, as its sparsity is fixed."""
        slopes = self.pull_back(np.eye(len(self.outputs)))[:, self._open]
        entries = np.nonzero(self.depends(np.arange(len(self.outputs)))[:, self._open])
        return coo_matrix((slopes[entries], entries), shape=slopes.shape)

    def curved_in(self) -> list[Member]:
        """The free inputs in which the outputs may have curvature, for a secant Hessian.

        Those are all that the last covariance depends on, except states that never move.
        """
        robot, K = self.scenario.robot, self.scenario.horizon
        moves = [slot != i for i, slot in enumerate(robot.expect.outputs[: len(robot.states)])]
        matters = self.depends(np.array([K - 1]))[0]
        matters[: len(moves) * (K + 1)] &= np.tile(moves, K + 1)
        return [v for v, wanted in zip(self.inputs, matters) if wanted and not v.fixed]

    def depends(self, outputs: Array) -> Array:
        """(outputs, inputs): which inputs each of these outputs can depend on."""
        (moved, sensed), nx = self._riccati.reads(), len(self.scenario.mean)
        t, steps = np.arange(self.scenario.horizon + 1)[:, None], self.steps[outputs, None, None]
        on_x = (moved[:nx] & (t < steps)) | (sensed[:nx] & (t <= steps))
        on_u = moved[len(sensed) :] & (t[:-1] < steps)
        masks = on_x, on_u, np.ones((len(outputs), 1, len(sensed) - nx), bool)  # and the parameters
        return np.hstack([on.reshape(len(outputs), on.shape[1] * on.shape[2]) for on in masks])


@dataclass(frozen=True, eq=False)
class Outputs(Family):
    """The `Family` of a matrix that a `Recursion` computes.

    The block holds all its values, and only the entries that something reads are variables. For P,
    the step costs `model.uncertainty` are set along with those entries.
    """

    recursion: Recursion

    @property
    def _held(self) -> Array:
        return self.recursion.matrices[self.component.local_name]

    def members(self, t: int) -> list[Member]:
        return [self.component[t, *key] for key in self.layout.keys]

    def pairs(self, arrays: Array, first: int | None = None) -> Iterable[tuple[Member, float]]:
        first = len(self.layout.steps) - len(arrays) if first is None else first
        steps = range(first, first + len(arrays))
        weights = self.recursion.scenario.uncertainty_weights
        for index, member in self.component.items():
            if index[0] in steps:
                yield member, float(arrays[self.recursion.place(index[0] - first, *index[1:])])
        for t, member in self.component.model().uncertainty.items():
            if t in steps and self._held is self.recursion.matrices["P"]:
                yield member, float(np.vdot(weights[t - 1], arrays[t - first]))

    def up_to(self, t: int) -> list[Member]:
        return [member for member, _ in self.pairs(self._held[: t + 1], 0)]

    def load(self, arrays: Array) -> None:
        start, self._held[-len(arrays) :] = self.read(0, 1)[0], arrays
        if self.recursion.first == 0:
            self._held[0] = start
        super().load(self._held[-len(arrays) :])

    def pin(self, array: Array, last: int) -> None:
        self.recursion.first, self._held[: last + 1] = last, array
        super().pin(array, last)

    def restorer(self, last: int) -> Callable[[], None]:
        start, known = self.read(0, 1)[0], self.up_to(last)
        as_they_were, ids = restorer(known), set(map(id, known))

        def restore() -> None:
            for member in self.up_to(last):
                member.fixed = id(member) in ids
            as_they_were()
            self.recursion.first, self._held[0] = 0, start

        return restore

    def read(self, first: int = 0, last: int | None = None) -> Array:
        """The block's matrices at steps `first` to `last` - 1, with the user's edits to step 0."""
        for index, member in self.component.items():
            if index[0] == first == 0 and member.value is not None:
                _, i, j = self.recursion.place(*index)
                self._held[0, [i, j], [j, i]] = member.value
        return self._held[first:last].copy()


def recursion_block(model: pyo.ConcreteModel) -> pyo.Block | None:
    """The model's block with a Recursion, if it has one."""
    for block in model.component_objects(ExternalGreyBoxBlock, descend_into=False):
        has_model = not block.is_indexed() and block.component("outputs") is not None
        if has_model and isinstance(block.get_external_model(), Recursion):
            return block
    return None


def connected(model: pyo.ConcreteModel) -> Recursion | None:
    """The model's Recursion, if it has one, with an output for all that is read of it by now."""
    if (block := recursion_block(model)) is None:
        return None
    (recursion := block.get_external_model()).connect(block)
    return recursion
