"""One sweep of Metropolis moves in the whitened coordinates, judged by the exact likelihood."""

import math
from functools import partial
from typing import NamedTuple

from bayesmeta.samplers import priors
from bayesmeta.samplers.compile import entry_point, kernel
from bayesmeta.samplers.counts.whitened import (
    KEPT,
    LOADING,
    MISFIT,
    OWN,
    SHARED,
    THETA,
    TRIAL,
    Data,
    Frame,
    absorb,
    factorise,
    misfit,
    place,
)
from bayesmeta.samplers.mixture.random import Stream, accept, index, normal, random_scale, uniform
from bayesmeta.util.types import Array

#: Proposals of a scale follow its quantiles at the log odds −REACH, ..., REACH.
REACH = 4
#: Past these, the exponential of a coordinate or its square would leave the range of numbers.
_LOWEST, _HIGHEST = -600.0, 100.0

_log_density = kernel(priors.log_density)


class Beliefs(NamedTuple):
    """The priors. The scales are: none; tau; tau_between and tau_within; or tau and rho."""

    #: One row per scale: the four numbers of its `ScalePrior`, and the two ends of its support.
    scales: Array
    correlated: bool
    #: The means of the coefficients.
    means: Array
    selected: bool
    #: The precisions of the spike and of the slab, and the log odds of the slab.
    spike: float
    slab: float
    log_odds: float
    #: For each scale, the quantiles that its proposals follow.
    quantiles: Array
    #: How often a sweep moves each coefficient.
    rounds: int


class State(NamedTuple):
    #: The log of each SD, and the logit of rho's place in its range.
    scales: Array
    #: The coefficients' prior precisions, and whether each is in the slab.
    precisions: Array
    included: Array
    white: Array
    stream: Array


@kernel
def _scale(beliefs: Beliefs, state: State, j: int) -> tuple[float, float]:
    """A scale, and the prior's log density of its coordinate."""
    u, prior = state.scales[j], beliefs.scales[j]
    family, power, lower, upper = int(prior[0]), prior[3], prior[4], prior[5]
    if beliefs.correlated and j == 1:
        value = x = lower + (upper - lower) / (1 + math.exp(-u))
        log = -abs(u) - 2 * math.log1p(math.exp(-abs(u)))
    else:
        value, log = math.exp(u), max(power * u, _LOWEST)
        x = math.exp(log)
        if power * u < _LOWEST:  # Only a gamma or beta with a tiny shape has mass so far down.
            slow = family == priors.GAMMA or family == priors.BETA
            log += prior[1] * (power * u - _LOWEST) if slow else -math.inf
    if not u < _HIGHEST or not lower < x < upper:
        return value, -math.inf
    return value, log + _log_density(family, prior[1], prior[2], x)


@kernel
def _at_scales(data: Data, beliefs: Beliefs, state: State, frame: Frame) -> float:
    """Bring the frame up to date. Gives the log posterior, as far as it depends on the scales."""
    first = second = log = 0.0
    for j in range(len(state.scales)):
        value, density = _scale(beliefs, state, j)
        first, second, log = (value, second, density) if j == 0 else (first, value, log + density)
    if log == -math.inf:
        return log
    a, b = second * second, first * first
    if beliefs.correlated:
        a, b = b * (1 - second), b * second
    log += absorb(data, frame, a, b) + factorise(frame, beliefs.means, state.precisions)
    return log + place(data, frame, state.white)


@kernel
def _log_proposal(quantiles: Array, u: float) -> float:
    """The density of a logistic variate that has been bent to pass through the quantiles."""
    piece = 0
    while piece < 2 * REACH - 1 and u > quantiles[piece + 1]:
        piece += 1
    width = quantiles[piece + 1] - quantiles[piece]
    odds = abs(piece - REACH + (u - quantiles[piece]) / width)
    return -odds - 2 * math.log1p(math.exp(-odds)) - math.log(width)


@kernel
def _move_scales(data: Data, beliefs: Beliefs, state: State, frame: Frame, rng: Stream) -> None:
    """Each scale in turn takes a random step, and then twice a proposal from its quantiles."""
    u, n = state.scales, len(state.scales)
    current, stale = _at_scales(data, beliefs, state, frame), False
    for move in range(3 * n + n // 2):
        j = move % n
        old, other, quantiles, odds = u[j], u[n - 1 - j], beliefs.quantiles[j], 0.0
        if move < n:
            width = quantiles[REACH + 1] - quantiles[REACH - 1]
            u[j] += width * random_scale(rng, 0.1, 4.0) * normal(rng)
        elif move < 3 * n:
            share = uniform(rng) + 2.0**-54
            position = math.log(share / (1 - share)) + REACH
            piece = int(min(max(position, 0.0), 2 * REACH - 1.0))
            u[j] = quantiles[piece] + (position - piece) * (quantiles[piece + 1] - quantiles[piece])
            odds = _log_proposal(quantiles, old) - _log_proposal(quantiles, u[j])
        elif beliefs.correlated:  # The data may tell the variance within clusters far better.
            before = 1 - _scale(beliefs, state, n - 1)[0]
            u[1] += random_scale(rng, 0.3, 4.0) * normal(rng)
            u[0] += 0.5 * math.log(before / (1 - _scale(beliefs, state, n - 1)[0]))
        else:  # The data may tell the sum of two variances far better than its parts.
            step = random_scale(rng, 0.3, 4.0) * normal(rng)
            first = 1 / (1 + math.exp(2 * (other - old)))
            shift = -0.5 * math.log(1 - first + first * math.exp(2 * step))
            u[0], u[1] = old + step + shift, other + shift
        proposed = _at_scales(data, beliefs, state, frame)
        stale = not accept(rng, proposed - current + odds)
        if stale:
            u[j], u[n - 1 - j] = old, other
        else:
            current = proposed
    if stale:
        _at_scales(data, beliefs, state, frame)


@kernel
def _flip(beliefs: Beliefs, state: State, j: int) -> float:
    """Gives the log of the prior odds of the flip."""
    state.included[j] = 1 - state.included[j]
    state.precisions[j] = beliefs.slab if state.included[j] else beliefs.spike
    return beliefs.log_odds if state.included[j] else -beliefs.log_odds


@kernel
def _move_indicators(data: Data, beliefs: Beliefs, state: State, frame: Frame, rng: Stream) -> None:
    """Flips, and then swaps, which let correlated moderators take each other's place."""
    slopes = len(state.included) - 1
    current = factorise(frame, beliefs.means, state.precisions) + place(data, frame, state.white)
    for move in range(slopes + slopes // 2):
        j = n = 1 + move
        if move >= slopes:
            j, n = 1 + index(rng, slopes), 1 + index(rng, slopes)
            if state.included[j] == state.included[n]:
                continue
        elif uniform(rng) < 0.2:  # or an indicator of which the data say nothing would alternate
            continue
        odds = _flip(beliefs, state, j) + (_flip(beliefs, state, n) if n != j else 0.0)
        proposed = factorise(frame, beliefs.means, state.precisions)
        proposed += place(data, frame, state.white)
        if accept(rng, proposed - current + odds):
            current = proposed
        else:
            _flip(beliefs, state, j)
            if n != j:
                _flip(beliefs, state, n)
    factorise(frame, beliefs.means, state.precisions)


@kernel
def _step(rng: Stream, z: float) -> tuple[float, float]:
    """A step for a standard normal coordinate, and its log odds apart from the misfit.

    Most go to a nearly fresh value, which leans to the other side. The rest are a random walk,
    which comes back from tails that the sites make too thin.
    """
    if uniform(rng) < 0.75:
        return -1.28 * z + 0.96 * normal(rng), 0.0
    step = random_scale(rng, 0.4, 6.0) * normal(rng)
    return step, -step * (z + 0.5 * step)


@kernel
def _move_coefficients(data: Data, rounds: int, white: Array, frame: Frame, rng: Stream) -> None:
    k, m = len(frame.studies), len(frame.beta)
    current, stale = place(data, frame, white), False
    for move in range(max(m * rounds, 2)):
        j = k + move % m
        old = white[j]
        step, odds = _step(rng, old)
        white[j] += step
        proposed = place(data, frame, white)
        stale = not accept(rng, proposed - current + odds)
        if stale:
            white[j] = old
        else:
            current = proposed
    if stale:
        place(data, frame, white)


@kernel
def _move_effects(data: Data, white: Array, frame: Frame, rng: Stream) -> None:
    """Move each cluster as a whole, and then pairs of its studies against each other."""
    studies = frame.studies
    for g in range(len(frame.clusters)):
        start, stop, shared = data.starts[g], data.starts[g + 1], frame.clusters[g, SHARED]
        common = 0.0
        for i in range(start, stop):
            common += studies[i, LOADING] * white[i]
        step, odds = _step(rng, common)
        for i in range(start, stop):
            slope = studies[i, KEPT] * shared + studies[i, OWN] * studies[i, LOADING]
            studies[i, TRIAL] = misfit(data, studies, i, studies[i, THETA] + step * slope)
            odds += studies[i, TRIAL] - studies[i, MISFIT]
        if accept(rng, odds):
            for i in range(start, stop):
                slope = studies[i, KEPT] * shared + studies[i, OWN] * studies[i, LOADING]
                studies[i, THETA] += step * slope
                studies[i, MISFIT] = studies[i, TRIAL]
                white[i] += step * studies[i, LOADING]
        if stop - start == 1 or studies[start, OWN] == 0:
            continue
        for i in range(start + 1, stop):
            n = start + index(rng, stop - start - 1)
            n += 1 if n >= i else 0
            norm = math.sqrt(studies[i, LOADING] ** 2 + studies[n, LOADING] ** 2)
            up, down = studies[n, LOADING] / norm, -studies[i, LOADING] / norm
            step, odds = _step(rng, up * white[i] + down * white[n])
            one = studies[i, THETA] + step * up * studies[i, OWN]
            two = studies[n, THETA] + step * down * studies[n, OWN]
            first, second = misfit(data, studies, i, one), misfit(data, studies, n, two)
            if accept(rng, odds + first + second - studies[i, MISFIT] - studies[n, MISFIT]):
                studies[i, THETA], studies[i, MISFIT] = one, first
                studies[n, THETA], studies[n, MISFIT] = two, second
                white[i] += step * up
                white[n] += step * down


@partial(entry_point, reference_counts=False)
def run(
    data: Data,
    beliefs: Beliefs,
    state: State,
    frame: Frame,
    trace: Array,
    start: int,
    stop: int,
    thin: int,
) -> None:
    """Run the sweeps numbered from start to stop; sweep (n + 1)·thin − 1 gives draw n.

    A row of ``trace`` has θ, β, the indicators and the scales' coordinates.
    """
    rng, k, m = state.stream[0], len(frame.studies), len(frame.beta)
    _at_scales(data, beliefs, state, frame)
    for sweep in range(start, stop):
        if len(state.scales):
            _move_scales(data, beliefs, state, frame, rng)
        if beliefs.selected:
            _move_indicators(data, beliefs, state, frame, rng)
        _move_coefficients(data, beliefs.rounds, state.white, frame, rng)
        if len(state.scales):
            _move_effects(data, state.white, frame, rng)
        if (sweep + 1) % thin == 0:
            row = sweep // thin
            for i in range(k):
                trace[row, i] = frame.studies[i, THETA]
            for j in range(m):
                trace[row, k + j], trace[row, k + m + j] = frame.beta[j], state.included[j]
            for j in range(len(state.scales)):
                trace[row, k + 2 * m + j] = state.scales[j]
