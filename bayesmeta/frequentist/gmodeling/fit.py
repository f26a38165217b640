"""G-modeling: a smooth estimate of the distribution of true effects."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import special

from bayesmeta.data.studies import Studies
from bayesmeta.frequentist import phrases
from bayesmeta.frequentist.gmodeling import inference, tuning
from bayesmeta.frequentist.gmodeling.likelihood import Likelihood, Optimum, best_of, natural_spline
from bayesmeta.frequentist.gmodeling.result import GModelResult
from bayesmeta.frequentist.inputs import independent, prepare
from bayesmeta.util import validate
from bayesmeta.util.display import rounded
from bayesmeta.util.errors import ConvergenceWarning, InputError, InputWarning, warn
from bayesmeta.util.types import Array

#: A message, and the warning that it deserves if the numbers should not be trusted.
Finding = tuple[str, type[Warning] | None]


def gmodel(
    studies: Any,
    *,
    grid: Any = None,
    df: int = 5,
    c0: float | str = "auto",
    bias_correct: bool = True,
    level: float = 0.95,
) -> GModelResult:
    """Estimate the distribution g of the true effects, without assuming that it is normal.

    On a grid of effects, log g is a natural cubic spline with coefficients α. They maximise the
    marginal log likelihood minus c0‖α‖, a penalty that pulls g towards a flat distribution.

    Parameters
    ----------
    studies : Studies, pandas.DataFrame or path-like
        At least three studies, without a sampling covariance.
    grid : array-like, optional
        Evenly spaced true effects on the analysis scale, such as ``np.linspace(-1, 1.5, 100)``. The
        default has 100 points over the range in which the true effects plausibly lie.
    df : int, default 5
        The degrees of freedom of the spline. A larger value allows more detail, and needs more
        studies.
    c0 : float or "auto", default "auto"
        The strength of the penalty. ``"auto"`` tries 0.00625, 0.0125, ..., 3.2, up to half the
        value that would make g flat. It takes the largest value whose log likelihood in ten-fold
        cross-validation is within 1 of the best.
    bias_correct : bool, default True
        Whether to subtract the bias that the penalty causes, set negative probabilities to zero and
        rescale. Without the correction g is wider, so τ² is too large on average, but prediction
        intervals come closer to their nominal coverage.
    level : float, default 0.95
        The level of every interval.

    Returns
    -------
    GModelResult
        The estimate of g with its mean and variance, on the analysis scale.

    Warns
    -----
    InputWarning
        If g is flat, if the bias correction gives much negative probability, or if studies lie far
        outside the grid.
    ConvergenceWarning
        If the optimiser does not reach a maximum.

    References
    ----------
    Vilsmeier, "Empirical Bayes Meta-Analysis Through G-Modeling".

    Examples
    --------
    >>> result = bm.frequentist.gmodel(bm.datasets.load("konstantopoulos2011"))
    >>> print(f"mu = {result.mu:.2f}, tau2 = {result.tau2:.2f}")
    mu = 0.11, tau2 = 0.08
    """
    df, level = validate.count("df", df, 2), validate.probability("level", level)
    bias_correct, penalty = validate.flag("bias_correct", bias_correct), _penalty(c0)
    sample = prepare(independent(studies, "gmodel"), None, spare=2, user="A g-model")
    order = np.lexsort((sample.v, sample.y))
    y, v = sample.y[order], sample.v[order]
    normal = tuning.pilot(y, v)
    points = tuning.automatic_grid(y, v, normal) if grid is None else _even_grid(grid)
    if len(points) < 2 * df:
        raise InputError(
            f"df={df} needs a grid of at least {2 * df} points; this one has {len(points)}. "
            "Lower df, or give a finer grid."
        )
    likelihood = Likelihood(y, v, points, natural_spline(len(points), df))
    starts = tuning.starting_values(points, likelihood.basis, normal)
    if penalty is None:
        penalty, rough = tuning.cross_validate(likelihood, starts)
        starts = rough[None]
    optimum = best_of(likelihood, starts, np.array([penalty]))
    solution = inference.Solution(likelihood, points, optimum.alpha[0], penalty, bias_correct)
    return _result(sample.studies, solution, optimum, normal, level)


def _penalty(c0: float | str) -> float | None:
    if not isinstance(c0, str):
        return validate.positive("c0", c0)
    if c0 != "auto":
        raise InputError(f"c0 must be 'auto' or a number above zero, such as 0.2; got {c0!r}.")
    return None


def _even_grid(grid: Any) -> Array:
    advice = "such as np.linspace(-1, 1.5, 100)"
    try:
        points = np.array(grid, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"grid must be an array of numbers, {advice}; got {grid!r}.") from None
    if points.ndim != 1 or len(points) < 10 or not np.isfinite(points).all():
        raise InputError(f"grid must list at least 10 finite effects, {advice}.")
    steps = np.diff(points)
    if steps.min() <= 0 or np.ptp(steps) > 1e-6 * steps.min():
        raise InputError(f"grid must rise in even steps, {advice}.")
    return points


def _result(
    studies: Studies,
    solution: inference.Solution,
    optimum: Optimum,
    normal: tuning.Pilot,
    level: float,
) -> GModelResult:
    raw = solution.likelihood.g(solution.alpha)
    bias = solution.bias(optimum.alpha)[0] if solution.alpha.any() else None
    signed = raw - bias if solution.bias_correct and bias is not None else raw
    g = inference.clipped(signed)
    mu, tau2 = map(float, inference.moments(solution.grid, g))
    w = 1 / (studies.v + tau2)
    centre, se = float(w @ studies.y / w.sum()), float(w.sum() ** -0.5)
    margin = float(special.ndtri((1 + level) / 2)) * se
    findings = [*_off_grid(studies, solution.grid), *_findings(solution, optimum, signed, normal)]
    for message, category in findings:
        if category is not None:
            warn(message, category)
    g.flags.writeable = solution.grid.flags.writeable = False
    return GModelResult(
        studies=studies,
        df=len(solution.alpha),
        bias_correct=solution.bias_correct,
        level=level,
        c0=solution.c0,
        grid=solution.grid,
        g=g,
        bias_g=bias,
        mu=mu,
        tau2=tau2,
        se=se,
        ci=(centre - margin, centre + margin),
        penalised_log_likelihood=float(optimum.value[0] + solution.likelihood.offset),
        notes=tuple(message for message, _ in findings),
        _solution=solution,
    )


def _off_grid(studies: Studies, grid: Array) -> Iterator[Finding]:
    y = studies.y
    limit = max(4.0, np.sqrt(2 * np.log(len(y))))
    if (far := np.abs(y - np.clip(y, grid[0], grid[-1])) > limit * np.sqrt(studies.v)).any():
        yield (
            f"The grid, {phrases.span((grid[0], grid[-1]))}, stops over {limit:.0f} standard "
            f"errors short of {studies.name_rows(far)}, so g is cut off. Widen the grid (ratios "
            "are on the log scale), or leave it out to have it chosen.",
            InputWarning,
        )


def _findings(
    solution: inference.Solution, optimum: Optimum, signed: Array, normal: tuning.Pilot
) -> Iterator[Finding]:
    if not optimum.converged[0]:
        yield (
            "The optimiser did not reach a maximum, so g is unreliable. Use a larger c0 or a "
            "smaller df.",
            ConvergenceWarning,
        )
    if not solution.alpha.any():
        yield (
            f"g is flat: the data are too few to outweigh the penalty c0 = {solution.c0:g}. The "
            "mean, τ² and intervals describe the grid rather than the studies, and the bias and "
            "standard errors are undefined. Use a smaller c0, or pool().",
            InputWarning,
        )
        return
    if (negative := -signed[signed < 0].sum()) > 0.05:
        yield (
            f"The bias correction gave negative probabilities that sum to {negative:.2f}; they "
            "were set to zero. Compare with bias_correct=False, or use a smaller c0.",
            InputWarning if negative > 0.1 else None,
        )
    if (k := len(solution.likelihood.p)) < 10:
        yield f"With only {k} studies, the shape of g owes much to the penalty and the grid.", None
    if (deficit := _deficit(solution, normal)) > 5:
        yield (
            f"A normal distribution fits better than this g, by {rounded(deficit)} in log "
            "likelihood, so the spline cannot follow the data. Try a narrower grid, a larger df "
            "or a smaller c0.",
            None,
        )


def _deficit(solution: inference.Solution, normal: tuning.Pilot) -> float:
    """How far g's log likelihood falls short of that of the best normal, on the same grid."""
    grid, likelihood = solution.grid, solution.likelihood
    squares = ((grid - normal.mean) / max(normal.tau, grid[1] - grid[0])) ** 2
    rival = special.softmax(np.maximum(squares.min() - squares, -1000) / 2)
    own = likelihood.g(solution.alpha)
    return float((np.log(likelihood.p @ rival) - np.log(likelihood.p @ own)).sum())
