"""A sweep for counts: the usual one on normal estimates that stand for them, and then new ones.

`curves.py` says what those estimates are. Between two sweeps the true effects are drawn, and make a
few moves that are judged by the exact likelihood alone. Those serve where the estimates hold a
chain back, as they do when most studies have no events.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from bayesmeta.samplers.compile import entry_point, kernel
from bayesmeta.samplers.counts.spline import PIECES
from bayesmeta.samplers.mixture.assignments import Components, draw_means
from bayesmeta.samplers.mixture.curves import Curves
from bayesmeta.samplers.mixture.marginal_density import Points
from bayesmeta.samplers.mixture.problem import (
    DISPERSION,
    TAU,
    ScaledProblem,
    log_prior,
    slope_precision,
)
from bayesmeta.samplers.mixture.random import Stream, accept, index, normal, random_scale, uniform
from bayesmeta.samplers.mixture.state import (
    ChainState,
    copy,
    set_precisions,
    set_residuals,
    set_shifts,
)
from bayesmeta.samplers.mixture.sweep import Schedule, Workspace, run
from bayesmeta.samplers.mixture.trace import Trace
from bayesmeta.util.types import Array

BINOMIAL, POISSON, SPLINE = range(3)
_NUMBERS = ("events", "trials", "offset", "constant", "centre", "scale", "step", "error")
STUDY = np.dtype([("kind", np.int64), *((name, float) for name in _NUMBERS)])
_REMAINDER = -1
_STEPS_BACK = 30  # for a true effect that a curve has taken where it does not serve


class Tables(NamedTuple):
    """A `Family` as the kernels read it. A true effect is ``location + unit`` times a chain's."""

    studies: Array  # a record each
    pieces: Array  # (k, pieces, 7): those of the spline, if there is one
    location: float
    unit: float


class TrueEffects(NamedTuple):
    """One chain's true effects in its own units, with their log likelihoods, and proposals."""

    theta: Array
    logp: Array
    step: Array
    proposed: Array
    part: Array  # which curve stands for each study, if one does


def empty_true_effects(k: int) -> TrueEffects:
    return TrueEffects._make([*np.zeros((4, k)), np.full(k, _REMAINDER, np.int64)])


@kernel
def log_likelihood(counts: Tables, i: int, scaled: float) -> float:
    """As `Family.logp`, for one study."""
    study, theta = counts.studies[i], counts.location + counts.unit * scaled
    if study.kind == SPLINE:
        place = math.asinh((theta - study.centre) / study.scale) / study.step + (PIECES / 2 + 1)
        piece = int(min(place, PIECES + 1)) if place > 0 else 0
        gap, value = theta - counts.pieces[i, piece, 0], 0.0
        for power in range(6, 0, -1):
            value = value * gap + counts.pieces[i, piece, power]
        return value
    eta = theta + study.offset
    if study.kind == POISSON:
        normaliser = math.exp(min(eta, 600.0))
    else:
        normaliser = study.trials * (max(eta, 0.0) + math.log1p(math.exp(-abs(eta))))
    return study.constant + study.events * eta - normaliser


@kernel
def _draw_true_effects(
    problem: ScaledProblem,
    state: ChainState,
    components: Components,
    counts: Tables,
    curves: Curves,
    own: TrueEffects,
    rng: Stream,
) -> None:
    """Draw each given its estimate, and then make a Metropolis step on its exact likelihood.

    About once in a million draws, or more often under a prior that is at odds with the study, a
    curve gives a value at which it does not serve. The chain then drops that curve for good, which
    can happen only so often, and so leaves no error in the long run.
    """
    scalars = state.scalars[0]
    within = scalars.dispersion**2
    for i in range(own.theta.size):
        y, v = problem.y[i], problem.v[i]
        mean = y - state.residual[i] + scalars.intercept
        mean += components.stats[components.member[i]].value
        pull, steps = within / (within + v), 1
        theta = mean + pull * (y - mean) + math.sqrt(pull * v) * normal(rng)
        if own.part[i] != _REMAINDER and not curves.lower[i] <= theta <= curves.upper[i]:
            curves.log_height[i, own.part[i]], steps = -np.inf, _STEPS_BACK
        logp = log_likelihood(counts, i, theta)
        size = 2 / math.sqrt(1 / within + counts.studies[i].error ** -2)
        for _ in range(steps):
            new = theta + size * normal(rng)
            proposed = log_likelihood(counts, i, new)
            prior = 0.5 * ((theta - mean) ** 2 - (new - mean) ** 2) / within
            if accept(rng, proposed - logp + prior):
                theta, logp = new, proposed
        own.theta[i], own.logp[i] = theta, logp


@kernel
def _carry(counts: Tables, own: TrueEffects, log_ratio: float, rng: Stream) -> bool:
    """Judge a move of the parameters that carries every true effect along by its ``step``."""
    for i in range(own.theta.size):
        own.proposed[i] = log_likelihood(counts, i, own.theta[i] + own.step[i])
        log_ratio += own.proposed[i] - own.logp[i]
    if not accept(rng, log_ratio):
        return False
    for i in range(own.theta.size):
        own.theta[i] += own.step[i]
    copy(own.logp, own.proposed)
    return True


@kernel
def _move_scales(
    problem: ScaledProblem,
    state: ChainState,
    components: Components,
    counts: Tables,
    own: TrueEffects,
    rng: Stream,
) -> None:
    """Stretch tau_within, and then tau_between, together with what each of them scales."""
    scalars, smallest = state.scalars[0], 1 / math.sqrt(own.theta.size)
    for which in (DISPERSION, TAU):
        growth = math.exp(random_scale(rng, smallest, 2.0) * normal(rng))
        for i in range(own.theta.size):
            scaled = components.stats[components.member[i]].value
            if which == DISPERSION:
                expected = problem.y[i] - state.residual[i] + scalars.intercept
                scaled = own.theta[i] - expected - scaled
            own.step[i] = (growth - 1) * scaled
        prior, old = (
            problem.scale_priors[which],
            scalars.tau if which == TAU else scalars.dispersion,
        )
        if _carry(counts, own, log_prior(prior, growth * old) - log_prior(prior, old), rng):
            if which == TAU:
                scalars.tau *= growth
            else:
                scalars.dispersion *= growth


@kernel
def _move_coefficients(
    problem: ScaledProblem, state: ChainState, counts: Tables, own: TrueEffects, rng: Stream
) -> None:
    """Shift the intercept, and then one slope, together with the true effects."""
    scalars, settings, p = state.scalars[0], problem.settings[0], state.slope.size
    information = 0.0
    for i in range(own.theta.size):
        information += counts.studies[i].error ** -2
    for turn in range(1 + (p > 0)):
        a = index(rng, p)
        gap, precision = scalars.intercept - settings.intercept_mean, settings.intercept_sd**-2
        if turn:
            gap = state.slope[a] - settings.slope_mean
            precision = slope_precision(settings, scalars.dispersion, state.included[a])
        # Far out on their flat sides, the studies tell much less than that information.
        shift = random_scale(rng, 1.0, 20.0) * normal(rng) / math.sqrt(information + precision)
        for i in range(own.theta.size):
            own.step[i] = shift * problem.x[a, i] if turn else shift
        if _carry(counts, own, -precision * shift * (gap + 0.5 * shift), rng):
            if turn:
                state.slope[a] += shift
            else:
                scalars.intercept += shift


@kernel
def _draw_estimates(
    problem: ScaledProblem, points: Points, curves: Curves, own: TrueEffects, rng: Stream
) -> None:
    """As `Curves.estimates`. The marginal move has its own copy of them, padded with repeats."""
    k = own.theta.size
    for i in range(k):
        theta, left = own.theta[i], uniform(rng)
        problem.y[i], problem.v[i], own.part[i] = theta, 0.0, _REMAINDER
        if not curves.lower[i] <= theta <= curves.upper[i]:
            continue
        for j in range(curves.centre.shape[1]):
            centre, variance = curves.centre[i, j], curves.variance[i, j]
            log_share = (
                curves.log_height[i, j] - 0.5 * (theta - centre) ** 2 / variance - own.logp[i]
            )
            if log_share > -40:
                left -= math.exp(log_share)
            if left < 0:
                problem.y[i], problem.v[i], own.part[i] = centre, variance, j
                break
    for i in range(points.y.size):
        points.y[i], points.v[i] = problem.y[i % k], problem.v[i % k]


def _run_counts(
    problem: ScaledProblem,
    state: ChainState,
    work: Workspace,
    schedule: Schedule,
    trace: Trace,
    sweeps: tuple[int, int],
    thin: int,
    data: tuple[Tables, Curves, TrueEffects],
    thetas: Array,
) -> None:
    """As `sweep.run`, but it changes the problem's estimates, and records the true effects too."""
    counts, curves, own = data
    components = work.components
    rng: Any = work.stream[0]
    for sweep in range(sweeps[0], sweeps[1]):
        set_residuals(state.residual, problem.y, problem.x, state.slope)
        set_precisions(state.precision, problem.v, True, state.scalars[0].dispersion)
        set_shifts(state.shift, problem.w, state.weight_slope)
        run(problem, state, work, schedule, trace, (sweep, sweep + 1), thin)
        recorded = (sweep + 1) % thin == 0
        if not recorded:  # Recording draws the means too, and leaves them in place.
            draw_means(state, components, rng)
        _draw_true_effects(problem, state, components, counts, curves, own, rng)
        if recorded:
            copy(thetas[sweep // thin], own.theta)
        _move_scales(problem, state, components, counts, own, rng)
        _move_coefficients(problem, state, counts, own, rng)
        _draw_estimates(problem, work.marginal.studies, curves, own, rng)


run_counts = entry_point(_run_counts, reference_counts=False)
