"""The truncated mixture's step for a declaration with counts. Importing this loads PyMC.

The chains mix only with ``theta`` integrated out, which counts do not allow. So an iteration picks
normal estimates to stand for them (see `curves.py`), makes the usual moves on those, and draws
``theta`` again.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

from bayesmeta.samplers.counts.families import Family
from bayesmeta.samplers.graphs import Compiled
from bayesmeta.samplers.mixture.packing import curves_under, place_and_error
from bayesmeta.samplers.mixture.probit import Truncated, choose
from bayesmeta.samplers.mixture.truncated import (
    EXCHANGES,
    ROUNDS,
    WIDTHS,
    MixtureStep,
    TruncatedSampler,
)
from bayesmeta.samplers.steps import State, value_name
from bayesmeta.util.errors import InputError
from bayesmeta.util.types import Array, Draws

_FEW_SLOPES = 4


class CountStep(MixtureStep):
    """Moves the true effects, with all that `MixtureStep` moves."""

    name = "count_mixture"

    @classmethod
    def for_counts(cls, data: Truncated, family: Family, model: Any = None) -> "CountStep":
        model = model or pm.Model.get_context(error_if_none=False)
        if model is None or "component_z" not in model or "theta" not in model:
            raise InputError("Call step() inside `with mixture.to_pymc():`, or pass that model.")
        keys = ("component_z", "tau_between", "intercept", "theta")
        names = [value_name(model, key) for key in keys]
        moved = [v for v in model.value_vars if v.name in names]
        return cls(moved, data=data, family=family, model=model)

    def __init__(
        self, vars: list[Any], *, data: Truncated, family: Family, model: Any, **_: Any
    ) -> None:
        super().__init__(vars, data=data, model=model)
        self._family, self._curves = family, curves_under(family)
        self._error = place_and_error(family)[1]
        self._estimates = [pytensor.shared(x.copy(), shape=x.shape) for x in (data.y, data.v)]
        self._full = self._logp
        self._collapsed = Compiled(model, [_collapsed(model, data, *self._estimates)]).number

    def spare_nuts(self, model: Any) -> None:
        """Answer for the scalars and for a few slopes too.

        NUTS sees the true effects, which hold those as tightly as tau_within is small, so that no
        one step size suits it. Among many slopes it still does better than a random walk.
        """
        keys = [*WIDTHS, *["slope"] * (self._data.x.shape[1] <= _FEW_SLOPES)]
        names = [self._values[key] for key in keys if key in self._values]
        self.vars = [*self.vars, *(x for x in model.continuous_value_vars if x.name in names)]

    def _moves(self, state: State) -> State:
        point = self._renewed(self._given_estimates(state.point))
        self._logp = self._full
        state = State(point, self._logp(point))
        for key in ("intercept", "tau_within", "slope"):
            if key in self._values:
                state = self._carry(state, key)
        return state

    def _given_estimates(self, start: Draws) -> Draws:
        """The usual moves, refused as a whole if a curve gives a true effect that it cannot.

        Such a refusal is exact only for a reversible chain, so the moves come in random order.
        """
        y, v = self._curves.estimates(start["theta"], self._family.logp(start["theta"]), self.rng)
        self._data, self._logp = self._data._replace(y=y, v=v), self._collapsed
        for shared, values in zip(self._estimates, (y, v), strict=True):
            shared.set_value(values)
        state, moves = State(start, self._logp(start)), self._usual_moves()
        for number in self.rng.permutation(len(moves)):
            state = moves[number](state)
        d = self._parameters(state.point)
        mean, pull = self._locations(d, self._data), 1 / (1 + v / d["tau_within"] ** 2)
        theta = np.where(v > 0, self.rng.normal(mean + pull * (y - mean), np.sqrt(pull * v)), y)
        served, end = self._curves.cover(theta) | (v == 0), state.point | {"theta": theta}
        # The declaration also rules out a few states, such as those with a weight rounded past 1.
        return end if served.all() and np.isfinite(self._full(end)) else start

    def _usual_moves(self) -> list[Callable[[State], State]]:
        moves: list[Callable[[State], State]] = [self._roll, self._mirror]
        for refreshed, sliced in ROUNDS:
            moves += [partial(self._refresh, keys=[x]) for x in refreshed if x in self._values]
            moves.append(partial(self._exchange, times=EXCHANGES))
            names = {self._values[x]: WIDTHS[x] for x in sliced if x in self._values}
            moves += [partial(self._slice, name=x, width=width) for x, width in names.items()]
        # NUTS sees the true effects, which hold the slopes tightly, so those move more often here.
        slopes, weight_slopes = self._data.x.shape[1], self._data.w.shape[1]
        moves += [partial(self._refresh, keys=["slope"])] * min(2 * slopes, 8)
        moves += [self._jump] * max(2 * slopes, 16)
        if weight_slopes:
            moves += [partial(self._wander, name=self._values["weight_slope"])] * 3
        return moves

    def _locations(self, d: Draws, data: Truncated) -> Array:
        """Draw each study's cell given these estimates, and give the mean of its true effect."""
        means = d["tau_between"] * d["component_z"][choose(data.membership(d), self.rng)]
        return np.asarray(data.y - data.residuals(d)[0] + means)

    def _renewed(self, point: Draws) -> Draws:
        """A Metropolis step for each true effect, on its exact likelihood."""
        d, theta = self._parameters(point), point["theta"]
        mean, within = self._locations(d, _exactly(self._data, theta)), d["tau_within"] ** 2
        new = self.rng.normal(theta, 2 / np.sqrt(1 / within + self._error**-2))
        old_logp, new_logp = (
            self._family.logp(x) - (x - mean) ** 2 / within / 2 for x in (theta, new)
        )
        accepted = -self.rng.standard_exponential(len(theta)) < new_logp - old_logp
        return point | {"theta": np.where(accepted, new, theta)}

    def _carry(self, state: State, key: str) -> State:
        """Move a parameter together with the true effects, which helps where events are rare."""
        name, theta, before = self._values[key], state.point["theta"], self._parameters(state.point)
        step = 10 ** self.rng.uniform(-1, 0.3) * self.rng.standard_normal(state.point[name].shape)
        point = state.point | {name: np.asarray(state.point[name] + step)}
        after, data = self._parameters(point), _exactly(self._data, theta)
        if key != "tau_within":
            shift = data.residuals(before)[0] - data.residuals(after)[0]
            return self._judge(state, point | {"theta": theta + shift})
        # Each effect stretches away from the mean of a cell, which the reverse move must draw too.
        cells, rows = choose(old := data.membership(before), self.rng), np.arange(len(theta))
        gap = data.residuals(before)[0] - before["tau_between"] * before["component_z"][cells]
        growth = after[key] / before[key]
        point["theta"] = theta + (growth - 1) * gap
        new = _exactly(data, point["theta"]).membership(after)
        log_ratio = np.log(growth * new[rows, cells] / old[rows, cells]).sum()
        return self._judge(state, point, log_ratio)


def _exactly(data: Truncated, theta: Array) -> Truncated:
    return data._replace(y=theta, v=np.zeros(len(theta)))


def _collapsed(model: Any, data: Truncated, y: Any, v: Any) -> Any:
    """The model's log density, with normal estimates in the place of theta and the counts."""
    terms = [x for x in (*model.basic_RVs, *model.potentials) if x.name not in ("theta", "y")]
    mean, edges = model["intercept"], (data.cells[:-1] - model["offset"]) / model["sigma_omega"]
    if data.x.size:
        mean = mean + (data.x * model["slope"]).sum(axis=1)
    if data.w.size:
        edges = edges - (data.w * model["weight_slope"]).sum(axis=1)[:, None]
    below = pm.math.invprobit(edges)
    parts = [below[..., :1], below[..., 1:] - below[..., :-1], 1 - below[..., -1:]]
    log_weights = pt.log(pt.concatenate(parts, axis=-1) + 1e-13)  # as they are declared
    variance = v + model["tau_within"] ** 2
    gaps = (y - mean)[:, None] - model["tau_between"] * model["component_z"]
    each = pt.logsumexp(log_weights - 0.5 * gaps**2 / variance[:, None], axis=1)
    (estimates,) = model.replace_rvs_by_values([(each - 0.5 * pt.log(variance)).sum()])
    return model.logp(terms) + estimates


class TruncatedCountSampler(TruncatedSampler):
    def __init__(
        self, model: Any, data: Truncated, names: list[str], *, family: Family, **common: Any
    ) -> None:
        self._family = family
        super().__init__(model, data, ["theta", *names], **common)

    def _own_steps(self) -> list[Any]:
        step = CountStep.for_counts(self._data, self._family, self._model)
        step.spare_nuts(self._model)
        return [step]

    def _membership(self, draw: Draws) -> Array:
        return _exactly(self._data, draw["theta"]).membership(draw)
