"""Markov chains for the normal models of counts: their start, their warm-up and their draws."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import special

from bayesmeta.samplers.counts import whitened
from bayesmeta.samplers.counts.families import Binomial, Family, Hypergeometric, Poisson
from bayesmeta.samplers.counts.moves import REACH, Beliefs, State, run
from bayesmeta.samplers.counts.whitened import Data, Frame
from bayesmeta.samplers.linear import CoefficientPrior, named
from bayesmeta.samplers.mixture.random import chain_seeds, new_stream
from bayesmeta.samplers.priors import ScalePrior, Selection, support
from bayesmeta.samplers.protocol import GIBBS, SamplerKind
from bayesmeta.samplers.threads import announcing, run_in_slices
from bayesmeta.util.progress import Progress
from bayesmeta.util.types import Array, Draws

#: Sweeps in the stages of warm-up: to find the scales, to fit the sites, and to settle down.
_SEARCH, _FIT, _BURN = (15, 15), (40, 120), 30
_ODDS = np.arange(-REACH, REACH + 1.0)
#: No site is quite flat, so that every cluster has a weighted mean.
_LEAST_PRECISION = 1e-12
#: The reciprocal of about the variance over which a likelihood without a peak levels off.
_SOFTNESS = 0.3
#: If any coefficient's mean squared jump is below _STICKY times its variance, every coefficient
#: gets _MORE_ROUNDS moves per sweep.
_STICKY, _MORE_ROUNDS = 1.1, 4


@dataclass(frozen=True)
class CountProblem:
    """Counts whose true effects are normal around xβ."""

    family: Family
    #: The standardised moderators.
    x: Array
    prior: CoefficientPrior
    #: One of: none; tau; tau_between and tau_within; tau and rho.
    scales: dict[str, ScalePrior]
    #: Each study's cluster, counted from 0. With tau alone, a cluster's studies share their effect.
    codes: Array
    #: A typical spread of the effects.
    unit: float


class CountSampler:
    """Markov chains for one `CountProblem`. The draws depend on the seed, not on the threads."""

    kind: ClassVar[SamplerKind] = GIBBS

    def __init__(
        self,
        problem: CountProblem,
        *,
        chains: int,
        seed: np.random.SeedSequence,
        progress: Progress,
    ) -> None:
        self._problem, self._progress, self._is_warm = problem, progress, False
        order = np.argsort(problem.codes, kind="stable")
        self._family, self._restore = problem.family.take(order), np.argsort(order)
        self._data = _data(self._family, problem.x[order], problem.codes)
        self._beliefs = _beliefs(problem)
        seeds = chain_seeds(seed, chains)
        self._states = [_start(problem, self._beliefs, child) for child in seeds]
        self._frames = [_empty_frame(self._data) for _ in seeds]

    def draw(self, draws: int, thin: int = 1) -> Draws:
        """Continue the chains, after warming them up if this is the first call."""
        draws, thin, chains = int(draws), int(thin), len(self._states)
        self._progress.expect(chains * draws * thin)
        if not self._is_warm:
            self._progress.expect(chains * (sum(_SEARCH) + sum(_FIT) + _BURN))
            self._warm_up()
        theta, beta, included, coordinates = self._run(draws, thin)
        found = (
            named(beta.copy()) | {"theta": theta[..., self._restore]} | self._scales(coordinates)
        )
        if self._beliefs.selected:
            found["included"] = included[..., 1:].astype(int)
        return found

    def _scales(self, coordinates: Array) -> Draws:
        found = {}
        for j, name in enumerate(self._problem.scales):
            u, (lower, upper) = coordinates[..., j], self._beliefs.scales[j, 4:]
            found[name] = lower + (upper - lower) * special.expit(u) if name == "rho" else np.exp(u)
        return found

    def _run(self, draws: int, thin: int = 1) -> list[Array]:
        """θ, β, the indicators and the scales' coordinates, each of shape (chain, draw, ...)."""
        (k, m), chains = self._data.x.shape, len(self._states)
        trace = np.empty((chains, draws, k + 2 * m + len(self._problem.scales)))

        def advance(chain: int, start: int, stop: int) -> None:
            own = self._states[chain], self._frames[chain], trace[chain]
            run(self._data, self._beliefs, *own, start, stop, thin)

        run_in_slices(advance, chains, draws * thin, self._progress)
        return np.split(trace, [k, k + m, k + 2 * m], axis=-1)

    def _warm_up(self) -> None:
        """Adapt the sites and the scales' proposals, which then stay as they are."""
        message = (
            "Compiling the sampler for counts, which takes about ten seconds. "
            "The result is cached if possible."
        )
        with announcing(message, self._progress):  # in this thread, where Ctrl-C can reach it
            self._touch(self._family.counts.estimates()[0])
            self._centre()
        for sweeps in _SEARCH:
            self._expand_at_mode()
            self._run(1, sweeps)
        self._expand_at_mode()
        for sweeps in _FIT:
            theta, beta, _, coordinates = (x[:, sweeps // 8 :] for x in self._run(sweeps))
            self._match(np.concatenate(theta), np.concatenate(coordinates))
            self._follow(np.concatenate(coordinates))
        # Coefficients stick where their posterior is skewed, as for a group without events.
        jumps = (np.diff(beta, axis=1) ** 2).mean(axis=(0, 1))
        if (jumps < _STICKY * beta.var(axis=(0, 1))).any():
            self._beliefs = self._beliefs._replace(rounds=_MORE_ROUNDS)
        self._run(1, _BURN)
        self._is_warm = True

    def _touch(self, theta: Array) -> None:
        """Give each site the slope and bend that its log likelihood has at ``theta``."""
        mean, variance = self._family.moments(theta)
        site = np.maximum(variance, _LEAST_PRECISION), self._family.events - mean, theta, 0 * theta
        self._data.sites[:] = np.column_stack(site)

    def _centre(self) -> Array:
        """The mean of θ under the sites, at the first chain's scales and indicators."""
        state, frame = self._states[0], self._frames[0]
        state = state._replace(white=np.zeros_like(state.white))
        run(self._data, self._beliefs, state, frame, np.empty((0, 0)), 0, 0, 1)
        return np.array(frame.studies[:, whitened.THETA])

    def _expand_at_mode(self) -> None:
        """Newton's method for θ, with halved steps, after which every chain starts from there."""
        origin, (precision, slope, anchor, _) = (
            self._data.x @ self._beliefs.means,
            self._data.sites.T,
        )

        def aim() -> Array:
            """θ, and minus the gradient of its log prior, which is linear in θ."""
            theta = self._centre()
            return np.array([theta, slope - precision * (theta - anchor)])

        def height(point: Array) -> float:
            return float(self._family.logp(point[0]).sum() - point[1] @ (point[0] - origin) / 2)

        point = aim()
        reached = height(point)
        for _ in range(100):
            self._touch(point[0])
            step = aim() - point
            if precision @ step[0] ** 2 < 0.01:
                break
            for _ in range(40):
                if (found := height(point + step)) > reached:
                    break
                step /= 2
            else:
                break
            point, reached = point + step, found
        for state in self._states:
            state.white[:] = 0

    def _match(self, theta: Array, coordinates: Array) -> None:
        """Regress each log likelihood's slope on draws of θ.

        By Stein's identity, such a site gives θ the mean and variance that the likelihood gives it.
        """
        own, step = self._family, -(-len(theta) // 200)
        theta, scales = theta[::step], self._scales(coordinates[::step])
        variance = sum((x**2 for name, x in scales.items() if name != "rho"), np.zeros(len(theta)))
        softness = _SOFTNESS * (own.events == np.array(own.support)).any(axis=0)
        anchor, stretch = own.counts.estimates()[0], np.sqrt(1 + softness * variance[:, None])
        x, slope = (theta - anchor) / stretch, (own.events - own.moments(theta)[0]) * stretch
        gap, level = x - x.mean(axis=0), slope.mean(axis=0)
        spread, bend = (gap**2).mean(axis=0), -(gap * (slope - level)).mean(axis=0)
        precision = np.divide(bend, spread, self._data.sites[:, 0].copy(), where=spread > 1e-20)
        precision = np.maximum(precision, _LEAST_PRECISION)
        site = precision, level + precision * x.mean(axis=0), anchor, softness
        self._data.sites[:] = np.column_stack(site)

    def _follow(self, coordinates: Array) -> None:
        """Make the proposals of each scale a little wider than its draws."""
        for quantiles, draws in zip(self._beliefs.quantiles, coordinates.T, strict=True):
            found = np.quantile(draws, special.expit(_ODDS))
            widths = 1.1 * np.maximum(np.diff(found), np.ptp(found) / 40 + 1e-6)
            # A short run seldom reaches the ends of the tails.
            widths[0], widths[-1] = widths[:REACH].max(), widths[REACH:].max()
            quantiles[:] = found[REACH] + np.r_[0, widths.cumsum()] - widths[:REACH].sum()


def _data(family: Family, x: Array, codes: Array) -> Data:
    k, pieces = len(x), np.empty((0, 0, 0))
    if isinstance(family, Hypergeometric):
        kind, spline = whitened.TABULATED, family.spline
        counts = [spline.centre, spline.scale, spline.step]
        pieces = np.ascontiguousarray(np.moveaxis(spline.pieces, 0, -1))
    elif isinstance(family, Binomial):
        kind, counts = whitened.BINOMIAL, [family.events, family.trials, family.offset]
    else:
        assert isinstance(family, Poisson)
        kind, counts = whitened.POISSON, [family.events, np.zeros(k), family.offset]
    table, design = (
        np.ascontiguousarray(np.column_stack(columns), float)
        for columns in (counts, [np.ones(k), x])
    )
    starts = np.r_[0, np.bincount(codes).cumsum()].astype(np.int64)
    return Data(kind, table, pieces, np.empty((k, 4)), design, starts)


def _beliefs(problem: CountProblem) -> Beliefs:
    rows = [[*prior, *support(*prior[:3])] for prior in problem.scales.values()]
    scales, means = np.array(rows, float).reshape(-1, 6), np.array(problem.prior.mean, float)
    spike, slab, inclusion = problem.prior.selection or Selection(1.0, 1.0, 0.5)
    return Beliefs(
        scales=scales,
        correlated="rho" in problem.scales,
        means=means,
        selected=problem.prior.selection is not None,
        spike=1 / spike,
        slab=1 / slab,
        log_odds=float(special.logit(inclusion)),
        quantiles=np.array(
            [_ODDS + (name != "rho") * np.log(problem.unit / 2) for name in problem.scales]
        ).reshape(-1, len(_ODDS)),
        rounds=1,
    )


def _start(problem: CountProblem, beliefs: Beliefs, seed: np.random.SeedSequence) -> State:
    """Chains start apart in their scales and indicators."""
    rng, m = np.random.default_rng(seed), len(beliefs.means)
    scales = beliefs.quantiles[:, REACH] + rng.uniform(-1, 1, len(beliefs.scales))
    for j, (name, (*_, power, lower, upper)) in enumerate(
        zip(problem.scales, beliefs.scales, strict=True)
    ):
        if name != "rho" and not lower < np.exp(power * scales[j]) < upper:
            scales[j] = np.log(lower + (upper - lower) * rng.uniform(0.2, 0.8)) / power
    included = (rng.random(m) < rng.random()).astype(np.int64)
    precisions = np.array(problem.prior.sds(included[1:]), float) ** -2
    return State(scales, precisions, included, np.zeros(len(problem.x) + m), new_stream(seed))


def _empty_frame(data: Data) -> Frame:
    (k, m), clusters = data.x.shape, len(data.starts) - 1
    return Frame(
        studies=np.zeros((k, whitened.TRIAL + 1)),
        clusters=np.zeros((clusters, whitened.SHARED + 1)),
        centres=np.zeros((clusters + 1, m)),
        products=np.zeros((m, m + 1)),
        factor=np.zeros((m + 1, m)),
        beta=np.zeros(m),
    )
