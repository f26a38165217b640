"""The posterior of mu and tau under the exact likelihood, on a grid of mu for each node of tau.

Given tau the posterior of mu is log-concave, so its grid can be placed safely. The nodes of tau
start from the normal approximation, and are laid again until they suit what they find. Both reach
far enough for most posteriors that leave one study out.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayesmeta.distribution import has_moment
from bayesmeta.samplers.counts.curves import Curves
from bayesmeta.samplers.counts.families import Family
from bayesmeta.samplers.counts.integral import EDGE, Integrand, Likelihoods, integrate
from bayesmeta.samplers.counts.rule import Rule, beyond, normalised, roughness, summit
from bayesmeta.samplers.normal.problem import constrain
from bayesmeta.samplers.normal.quadrature import QuadratureError
from bayesmeta.samplers.priors import ScalePrior, tail_index
from bayesmeta.util.progress import Progress
from bayesmeta.util.types import Array

#: The grids reach to where the log posterior has fallen this far: with all studies, and less one.
_DROP, _DROP_WITHOUT = 21.0, 13.0
#: The first steps, on the sinh scales of mu and of tau's coordinate.
_MU_STEP, _TAU_STEP = 0.19, 0.14
_SMOOTH, _PASSES, _MOST_NODES = 5e-3, 10, 1000
#: The coordinate of tau stays within ± this, as it does for normal estimates.
_FURTHEST = math.sinh(5)
_TRIAL = np.sinh(np.linspace(-5, 5, 201))
#: Past this tau, a likelihood with a peak falls as 1 / tau, and any other is level.
VAST = 1e8
_SIDES = np.array([[-1.0], [1.0]])


@dataclass(frozen=True)
class GridProblem:
    """theta ~ Normal(mu, tau²) and mu ~ Normal(mean, sd²). Without a prior of its own, tau is 0."""

    family: Family
    mean: float
    sd: float  # 0 fixes mu, for the evidence alone
    tau: ScalePrior | None
    unit: float  # a typical spread of the effects

    @cached_property
    def likelihoods(self) -> Likelihoods:
        return Likelihoods(self.family)

    @cached_property
    def tail_index(self) -> float:
        """The order from which the posterior moments of tau are infinite."""
        own = math.inf if self.tau is None else tail_index(self.tau)
        return own + int(self.likelihoods.peaked.sum())

    def constrained(self, u: Array) -> tuple[Array, Array]:
        """Tau at its unbounded coordinate, and the log of the prior there."""
        assert self.tau is not None
        with np.errstate(all="ignore"):
            tau, log_prior = constrain(self.tau, u, self.unit, False)
        return tau, np.where(log_prior > -1e30, log_prior, -1e30)

    def integrand(self, mu: Array, tau: Array) -> Integrand:
        k = len(self.family.events)
        base = np.repeat(mu[..., None], k, axis=-1)
        variance = np.minimum(tau, VAST)[..., None] ** 2
        return Integrand.of(self.likelihoods, np.ones(k, int), base, variance)

    def studies(self, mu: Array, tau: Array) -> Array:
        """Each study's log likelihood, and the mean and variance of its theta − mu.

        The shape is (3, *mu.shape, studies), and ``tau`` broadcasts to ``mu``.
        """
        if self.tau is None:
            (logs,) = self.likelihoods.at(mu[..., None], np.arange(len(self.family.events)))
            return np.stack([logs, 0 * logs, 0 * logs])
        found = integrate(self.integrand(mu, tau)).reshape(3, *mu.shape, -1)
        found[0] -= np.log(np.maximum(tau / VAST, 1))[..., None] * self.likelihoods.peaked
        return found

    def slopes(self, mu: Array, tau: Array) -> tuple[Array, Array, Array]:
        """Each study's log likelihood, its slope in mu, and minus its second derivative."""
        logs, move, variance = self.studies(mu, tau)
        _, slope, bend = self.likelihoods.at(mu[..., None] + move, np.arange(move.shape[-1]), True)
        spread = np.clip(tau, 1e-15, VAST)[..., None] ** 2
        # The moments give both exactly, but lose their digits as tau nears zero.
        near = spread * (bend + 1) < 1e-3
        slope = np.where(near, slope, move / spread)
        return logs, slope, np.where(near, bend, np.maximum(1 - variance / spread, 0) / spread)

    def approximation(self, tau: Array) -> tuple[Array, Array, Array]:
        """With normal estimates: log p(data | tau), and mu's mean and SD; `_with_and_without`."""
        own, spread = self.likelihoods, tau[:, None] ** 2
        weights, gaps = own.precision / (1 + own.precision * spread), own.y - self.mean
        terms = np.stack([weights, weights * gaps, weights * gaps**2, own.peaked * np.log(weights)])
        precision, score, squares, log_det = _with_and_without(terms)
        ratio = 1 + np.maximum(precision, 0) * self.sd**2
        variance = self.sd**2 / ratio
        logs = 0.5 * (log_det - np.log(ratio) - squares + score**2 * variance)
        return logs, self.mean + score * variance, np.sqrt(variance)


def _with_and_without(terms: Array) -> Array:
    """Along the last axis: the sum over all studies, and then that without each in turn."""
    total = terms.sum(axis=-1, keepdims=True)
    return np.concatenate([total, total - terms], axis=-1)


class Grid:
    """Raises QuadratureError if the posterior is beyond it."""

    #: The coordinates of the nodes of tau, if it has any.
    rule: Rule
    tau: Array
    #: The log posterior density of that coordinate, and the log of each node's mass, unnormalised.
    log_density: Array
    log_masses: Array
    #: The posterior of mu at each node.
    mu: Curves
    #: As `GridProblem.studies`, shape (3, nodes of mu, nodes of tau, studies).
    studies: Array

    def __init__(self, problem: GridProblem, progress: Progress | None = None) -> None:
        self.problem, self._mu_step = problem, _MU_STEP
        self._progress = progress or Progress("", show=False)
        if problem.tau is None:
            self._evaluate(np.zeros(1), np.zeros(1), np.ones(1))
        else:
            self._over_tau()
        log_evidence, self.weights = normalised(self.log_masses)
        self.log_evidence = float(log_evidence)

    def _over_tau(self) -> None:
        # With more studies the density has steeper sides, which the first pass had better resolve.
        problem = self.problem
        step = _TAU_STEP * (0.8 if problem.likelihoods.peaked.sum() > 6 else 1)
        tau, log_prior = problem.constrained(_TRIAL)
        rough = problem.approximation(tau)[0] + (log_prior + np.log(np.gradient(_TRIAL)))[:, None]
        self.rule = self._placed(_TRIAL, rough, np.zeros(2, bool))
        for _ in range(_PASSES):
            steps = max(math.ceil((self.rule.last - self.rule.first)[0] / step), 16)
            if steps > _MOST_NODES:
                break
            u, widths = (x[:, 0] for x in self.rule.nodes(steps))
            self._evaluate(*problem.constrained(u), widths)
            shares = normalised(self.log_masses)[1]
            at_limit = np.abs(u[[0, -1]]) > 0.999 * _FURTHEST
            if np.any(at_limit & (shares[[0, -1]] > 1e-5 * step)):
                raise QuadratureError("the posterior reaches beyond 30 orders of magnitude")
            tilted = self._tilted(u, self.log_masses)
            short = ~at_limit & (tilted[[0, -1]] > 5 - _DROP)
            if not short.any() and roughness(shares) < _SMOOTH:
                return
            without = normalised(self.log_joint()[..., None] - self.studies[0])[0]
            rule = self._placed(u, np.column_stack([self.log_masses, without]), short)
            moved = abs(rule.centre - self.rule.centre) > 0.5 * rule.scale
            if not (short.any() or moved) and rule.scale > 0.7 * self.rule.scale:
                step *= 0.6
            self.rule = rule
        raise QuadratureError("the posterior is too irregular for quadrature")

    def _tilted(self, u: Array, logs: Array) -> Array:
        """How much each node adds, at most, to the mass or a moment of tau that exists."""
        order = sum(has_moment(self.problem.tail_index, n) for n in range(1, 5))
        moment = logs + order * np.log(self.problem.constrained(u)[0])
        return np.asarray(np.maximum(logs - logs.max(), moment - moment.max()))

    def _placed(self, u: Array, logs: Array, short: Array) -> Rule:
        """A rule for the log masses of `_with_and_without` at u. It passes the ``short`` ends."""
        alive = self._tilted(u, logs[:, 0]) > -_DROP
        alive |= (logs - logs.max(axis=0) > -_DROP_WITHOUT).any(axis=1)
        first, last = np.flatnonzero(alive)[[0, -1]]
        ends = u[[max(first - 1, 0), min(last + 1, len(u) - 1)]]
        shares = normalised(logs[:, 0])[1]
        lower, centre, upper = u[np.searchsorted(np.cumsum(shares), [0.16, 0.6, 0.84])]
        spacing = np.interp(centre, u, np.gradient(u))
        ends += _SIDES[:, 0] * short * np.maximum(np.abs(ends - centre), np.ptp(ends) / 2)
        ends = np.clip(ends, -_FURTHEST, _FURTHEST)[:, None]
        unseen = short.any() and upper - lower < spacing  # All the mass is at an end.
        scale = np.inf if unseen else 2 * (upper - lower + spacing)
        return Rule.between(ends[0], ends[1], np.array([centre]), min(scale, 1.5))

    def log_joint(self) -> Array:
        """The log of each point's mass, unnormalised, shape (nodes of mu, nodes of tau)."""
        return np.asarray(self._log_widths + self.mu.logs - self.mu.log_integral + self.log_masses)

    def _evaluate(self, tau: Array, log_prior: Array, widths: Array) -> None:
        problem, self.tau = self.problem, tau
        rule = self._rule_of_mu(tau)
        while True:
            steps = max(math.ceil((rule.last - rule.first).max() / self._mu_step), 20)
            if steps > _MOST_NODES:
                raise QuadratureError("the posterior is too irregular for quadrature")
            mu, mu_widths = rule.nodes(steps if problem.sd else 1)
            self._progress.expect(1)
            if problem.sd:
                z = (mu - problem.mean) / problem.sd
                logs = -0.5 * (z**2 + math.log(2 * math.pi * problem.sd**2))
            else:  # Both nodes stand for the one value.
                mu, logs = np.full(mu.shape, problem.mean), -np.log(2 * mu_widths)
            self.studies, self._log_widths = problem.studies(mu, tau), np.log(mu_widths)
            self._progress.advance()
            self.mu = Curves(rule, logs + self.studies[0].sum(axis=-1))
            self.log_density = log_prior + self.mu.log_integral
            self.log_masses = self.log_density + np.log(widths)
            errors = roughness(self.mu.shares) ** 2.5
            if not problem.sd or normalised(self.log_masses)[1] @ errors < _SMOOTH**2.5:
                return
            self._mu_step *= 0.6

    def _rule_of_mu(self, tau: Array) -> Rule:
        problem, own = self.problem, self.problem.likelihoods
        variance, ones = problem.sd**2, np.ones(len(tau))
        if not variance:
            return Rule(ones, ones, -ones, ones)

        def posterior(mu: Array, nodes: Array) -> tuple[Array, Array, Array]:
            value, slope, bend = (x.sum(axis=-1) for x in problem.slopes(mu, tau[nodes]))
            pull = (mu - problem.mean) / variance
            return value - 0.5 * pull**2 * variance, slope - pull, bend + 1 / variance

        _, means, sds = problem.approximation(tau)
        edge, below, above = means[:, 0], own.bounded[0].any(), own.bounded[1].any()
        start = np.where(np.where(edge > problem.mean, below, above), edge, problem.mean)
        peak, _, sd = summit(posterior, start, variance * ones)
        # Tangents at a guess of each end show how much further every posterior may reach.
        drops = np.r_[_DROP, np.full(len(own.y), _DROP_WITHOUT)]
        guess = np.sqrt(2 * _DROP) * sd
        others = np.sqrt(2 * _DROP_WITHOUT) * sds.max(axis=1) * 0.7
        reach = np.maximum(guess, np.minimum(others, 4 * guess))
        points = peak + reach * np.array([[0.0], [-1], [1]])
        value, slope = (_with_and_without(x) for x in problem.slopes(points, tau)[:2])
        pull = (points[..., None] - problem.mean) / variance
        value, slope = value - 0.5 * pull**2 * variance, (slope - pull)[1:] * _SIDES[..., None]
        reaches = reach[:, None] + beyond(value[1:] - value[0] + drops, slope, variance)
        reach = np.maximum(reaches[..., 0], np.minimum(reaches.max(axis=-1), 20 * guess))
        lower, upper = peak + _SIDES * reach
        if below == above:
            return Rule.between(lower, upper, peak, 3 * sd)
        # Half of the prior may be left, with an edge that is not at its peak.
        return Rule.between(lower, upper, edge, np.minimum(EDGE * np.hypot(1, tau), 3 * problem.sd))
