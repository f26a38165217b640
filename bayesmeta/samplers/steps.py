"""Metropolis steps for the PyMC declarations. Importing this loads PyMC.

Every move is judged by the model's own log density, so it stays valid in an extended model.
"""

from typing import Any, ClassVar, NamedTuple

import numpy as np
from pymc.step_methods.compound import BlockedStep, StepMethodState

from bayesmeta.samplers.graphs import Compiled
from bayesmeta.util.types import Array, Draws

#: A slope's proposals come from normals with these SDs, on the scale where the spike has SD 1.
_JUMP_SDS = np.array([1.0, 6.0, 30.0])
_JUMP_SHARES = np.array([0.4, 0.5, 0.1])


class State(NamedTuple):
    point: Draws  # on the sampler's unbounded scales
    logp: float


class JumpStep(BlockedStep):
    """Carries slopes between spike and slab, which NUTS does only slowly."""

    name = "jump"
    default_blocked = True
    #: Whether ``vars`` need no other step. The jumps only help NUTS along.
    sufficient = False
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {}
    _state_class = StepMethodState  # puts the generator in the state that each chain keeps

    def __init__(self, vars: list[Any], *, model: Any, **_: Any) -> None:
        self.vars, self.rng = vars, np.random.default_rng()
        self._slope = value_name(model, "slope") if "p_included" in model else None
        self._logp = Compiled(model, [model.logp()]).number

    def step(self, point: Draws) -> tuple[Draws, list[Any]]:
        with np.errstate(all="ignore"):
            point = {name: np.asarray(value) for name, value in point.items()}
            return self._moves(State(point, self._logp(point))).point, [{}]

    def _moves(self, state: State) -> State:
        if self._slope is None:
            return state
        slopes = len(state.point[self._slope])
        turns = max(2 * slopes, 16)
        proposals = self.rng.normal(0, self.rng.choice(_JUMP_SDS, turns, p=_JUMP_SHARES))
        densities = _log_proposal(state.point[self._slope])
        for turn, density in enumerate(_log_proposal(proposals)):
            values, j = state.point[self._slope].copy(), turn % slopes
            values[j] = proposals[turn]
            moved = self._judge(state, state.point | {self._slope: values}, densities[j] - density)
            if moved is not state:
                state, densities[j] = moved, density
        return state

    def _jump(self, state: State) -> State:
        """One such jump, of a slope chosen at random. Unlike a round of them, it is reversible."""
        if self._slope is None:
            return state
        values = state.point[self._slope].copy()
        j, new = self.rng.integers(len(values)), self.rng.normal()
        new *= self.rng.choice(_JUMP_SDS, p=_JUMP_SHARES)
        backward, forward = _log_proposal(np.array([values[j], new]))
        values[j] = new
        return self._judge(state, state.point | {self._slope: values}, backward - forward)

    def _judge(self, old: State, point: Draws, correction: float = 0.0) -> State:
        logp = self._logp(point)
        accept = -self.rng.standard_exponential() < logp - old.logp + correction
        return State(point, logp) if accept else old


def _log_proposal(x: Array) -> Array:
    terms = np.log(_JUMP_SHARES / _JUMP_SDS) - 0.5 * (x[:, None] / _JUMP_SDS) ** 2
    return np.asarray(np.logaddexp.reduce(terms, axis=1))


def value_name(model: Any, key: str) -> str:
    """The name of the unbounded variable behind a parameter."""
    names = (key, f"{key}2", f"log_{key}", f"log_{key}2")
    return str(next(model.rvs_to_values[rv].name for rv in model.free_RVs if rv.name in names))
