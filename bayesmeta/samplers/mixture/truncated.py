"""Metropolis moves for the truncated mixture's PyMC declaration. Importing this loads PyMC."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm

from bayesmeta.samplers.graphs import Compiled
from bayesmeta.samplers.mixture.probit import Truncated, choose
from bayesmeta.samplers.mixture.redraw import Fitted, redraw
from bayesmeta.samplers.pymc import PyMCSampler
from bayesmeta.samplers.steps import JumpStep, State, value_name
from bayesmeta.util.errors import InputError
from bayesmeta.util.types import Array, Draws

_PARAMETERS = (
    *("intercept", "slope", "component_z", "tau_between", "phi", "tau_within"),
    *("sigma_omega", "offset", "weight_slope"),
)
_OF_CLUSTERS = ("tau_cluster", "cluster_z", "shared_error")
_Z = "component_z"
#: An iteration's rounds: the parameters that move together with the means, none of which may enter
#: the weights, and then those that are slice sampled. A model skips those that it lacks.
ROUNDS = (
    (("tau_between", "intercept", "phi", "tau_within"), ("sigma_omega", "phi", "offset")),
    (
        ("tau_between", "intercept", "slope", "tau_cluster"),
        ("sigma_omega", "phi", "tau_within", "tau_cluster"),
    ),
    (("tau_between", "intercept", "phi", "tau_within"), ("sigma_omega", "phi", "tau_within")),
)
EXCHANGES = 4  # in a round
#: The width of a slice's first interval, on the unbounded scale.
WIDTHS = {"sigma_omega": 8.0, "offset": 8.0, "phi": 5.0, "tau_within": 5.0, "tau_cluster": 5.0}
_MOST_SHRINKS = 100


def _known(data: Truncated) -> tuple[str, ...]:
    """Without clusters, an extension is free to use their names."""
    return _PARAMETERS if data.layout is None else _PARAMETERS + _OF_CLUSTERS


class MixtureStep(JumpStep):
    """Moves the component means, with their scale, the intercept and the other scalars."""

    name = "mixture"
    sufficient = True

    @classmethod
    def for_model(cls, data: Truncated, model: Any = None) -> "MixtureStep":
        model = model or pm.Model.get_context(error_if_none=False)
        if model is None or _Z not in model:
            raise InputError("Call step() inside `with mixture.to_pymc():`, or pass that model.")
        names = [value_name(model, key) for key in (_Z, "tau_between", "intercept")]
        return cls([v for v in model.value_vars if v.name in names], data=data, model=model)

    def __init__(self, vars: list[Any], *, data: Truncated, model: Any, **_: Any) -> None:
        super().__init__(vars, model=model)
        self._data, self._noise = data, float(np.median(data.v))
        self._spread = float(np.var(data.y)) + self._noise
        self._values = {name: value_name(model, name) for name in _known(data) if name in model}
        natural = model.replace_rvs_by_values([model[name] for name in self._values])
        self._natural = Compiled(model, natural)

    def spare_nuts(self, model: Any) -> None:
        """Answer for the sliced variables too, if NUTS would have no others to move."""
        names = [self._values[key] for key in WIDTHS if key in self._values]
        rest = [variable for variable in model.continuous_value_vars if variable not in self.vars]
        if all(variable.name in names for variable in rest):
            self.vars = [*self.vars, *rest]

    def _moves(self, state: State) -> State:
        for refreshed, sliced in ROUNDS:
            state = self._exchange(self._refresh(state, refreshed), EXCHANGES)
            for key in sliced:
                if key in self._values:
                    state = self._slice(state, self._values[key], WIDTHS[key])
        if "weight_slope" in self._values:
            state = self._wander(state, self._values["weight_slope"])
        return self._mirror(self._roll(super()._moves(state)))

    def _parameters(self, point: Draws) -> Draws:
        return dict(zip(self._values, self._natural(point), strict=True))

    def _wander(self, state: State, name: str) -> State:
        """A random-walk move, at times a long one, which reaches tails that NUTS is slow to."""
        size = 10 ** self.rng.uniform(-0.7, 0.5)
        step = size * self.rng.standard_normal(state.point[name].shape)
        return self._judge(state, state.point | {name: np.asarray(state.point[name] + step)})

    def _slice(self, state: State, name: str, width: float) -> State:
        """Slice sampling of one number, by shrinking an interval that is placed at random."""
        level, start = state.logp - self.rng.standard_exponential(), float(state.point[name])
        low = start - width * self.rng.random()
        high = low + width
        for _ in range(_MOST_SHRINKS):
            value = low + (high - low) * self.rng.random()
            point = state.point | {name: np.asarray(value)}
            if (logp := self._logp(point)) > level:
                return State(point, logp)
            low, high = (value, high) if value < start else (low, value)
        return state

    def _exchange(self, state: State, times: int) -> State:
        """Swap two components' means, or redraw one from its prior. Central ones come up most."""
        cells = len(state.point[_Z])
        spread = cells / 2 * 0.05 ** self.rng.random((times, 1))
        places = np.rint((cells - 1) // 2 + spread * self.rng.standard_normal((times, 2))) % cells
        swaps = self.rng.random(times) < 0.7
        for (i, j), swap in zip(places.astype(int).tolist(), swaps, strict=True):
            z, correction = state.point[_Z].copy(), 0.0
            if swap and i != j:
                z[i], z[j] = z[j], z[i]
            else:
                before, z[i] = z[i], self.rng.standard_normal()
                correction = (z[i] ** 2 - before**2) / 2
            state = self._judge(state, state.point | {_Z: z}, correction)
        return state

    def _roll(self, state: State) -> State:
        """Carry the offset across an end of its range, where it meets the other end."""
        offset, shift = self._values["offset"], 1 if self.rng.random() < 0.5 else -1
        moved = {_Z: np.roll(state.point[_Z], shift), offset: np.asarray(-state.point[offset])}
        return self._judge(state, state.point | moved)

    def _mirror(self, state: State) -> State:
        """Reverse the order of the components, which leaves the likelihood as it is."""
        names = [self._values[name] for name in ("offset", "weight_slope") if name in self._values]
        moved = {name: np.asarray(-state.point[name]) for name in names}
        return self._judge(state, state.point | moved | {_Z: state.point[_Z][::-1].copy()})

    def _refresh(self, state: State, keys: Sequence[str]) -> State:
        """For each of some parameters in turn: perturb it, and redraw all means to suit."""
        d = self._parameters(state.point)
        log_weights, old = self._data.log_weights(d), self._fitted(d)
        for key in keys:
            if key in self._values:
                point, new, log_jacobian = self._perturbed(state.point, key, old.tau)
                point[_Z], log_ratio = redraw(point[_Z], old, new, log_weights, self.rng)
                if (moved := self._judge(state, point, log_ratio + log_jacobian)) is not state:
                    state, old = moved, new
        return state

    def _fitted(self, d: Draws) -> Fitted:
        return Fitted(*self._data.residuals(d), float(d["tau_between"]))

    def _perturbed(self, start: Draws, key: str, tau: float) -> tuple[Draws, Fitted, float]:
        """A point with one parameter moved, how it fits, and the move's log Jacobian."""
        name, decades = self._values[key], 1.7 if key == "slope" else 1.1
        size = 10 ** (0.4 - decades * self.rng.random())
        if key == "intercept":
            # Its uncertainty grows with tau, and an unbounded unit is about the data's SD.
            size *= math.sqrt((tau**2 + self._noise) / self._spread)
        step = size * self.rng.standard_normal(start[name].shape)
        point = start | {name: np.asarray(start[name] + step)}
        after, log_jacobian = self._parameters(point), 0.0
        if key == "tau_between" and self.rng.random() < 0.7:
            # How far the intercept strays from the data is in proportion to tau_between.
            growth, intercept = after[key] / tau, self._values["intercept"]
            point[intercept] = np.asarray(point[intercept] * growth)
            after, log_jacobian = self._parameters(point), float(np.log(growth))
        return point, self._fitted(after), log_jacobian


class TruncatedSampler(PyMCSampler):
    """The mixture's step, with NUTS where it is needed. Each study's cell is drawn afterwards."""

    _tune = 500  # NUTS has only a few variables here, if any
    _target_accept = 0.98

    def __init__(
        self, model: Any, data: Truncated, names: Sequence[str] = (), **common: Any
    ) -> None:
        self._data = data
        super().__init__(model, (*_known(data), "mu", "tau", "end_mass", *names), **common)

    def _own_steps(self) -> list[Any]:
        step = MixtureStep.for_model(self._data, self._model)
        step.spare_nuts(self._model)
        return [step]

    def _from_prior(self) -> list[str]:
        # Chains that start apart reveal a posterior whose modes they cannot cross.
        return [name for name in (_Z, "offset", "weight_slope") if name in self._model]

    def _membership(self, draw: Draws) -> Array:
        return self._data.membership(draw)

    def _completed(self, found: Draws) -> Draws:
        found = super()._completed(found)
        shape = found["intercept"].shape
        found.setdefault("weight_slope", np.empty((*shape, 0)))
        chosen = []
        for index in np.ndindex(shape):
            draw = {name: values[index] for name, values in found.items()}
            chosen.append(choose(self._membership(draw), self._rng).astype(np.int32))
        labels = np.reshape(chosen, (*shape, -1))
        means = found["tau_between"][..., None] * found[_Z]
        return found | self._data.assigned(labels, means)
