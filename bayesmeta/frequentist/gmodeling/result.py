"""The result of a g-model fit."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayesmeta.answers.captioned import captioned
from bayesmeta.answers.phrases import impossible
from bayesmeta.data import places
from bayesmeta.data.measures import find_measure
from bayesmeta.data.places import At
from bayesmeta.data.studies import Studies
from bayesmeta.distribution import EffectDistribution, Gridded, NormalMixture, Subject
from bayesmeta.frequentist import phrases
from bayesmeta.frequentist.gmodeling import inference
from bayesmeta.util import validate
from bayesmeta.util.display import Part, Printable, rounded
from bayesmeta.util.errors import ConvergenceWarning, warn
from bayesmeta.util.progress import Progress
from bayesmeta.util.types import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CAVEAT = (
    "The prediction interval treats the estimated g as known, so it tends to be too short, "
    "most of all with few studies."
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GModelResult(Printable):
    """The estimated distribution g of the true effects that `gmodel` returns.

    Attributes are on the analysis scale, so ratios are logged.

    Attributes
    ----------
    grid : numpy.ndarray
        The possible true effects.
    g : numpy.ndarray
        The probability of each point of ``grid``. If ``bias_correct`` is set, these probabilities
        and everything derived from them are corrected for bias.
    bias_g : numpy.ndarray or None
        The estimated bias of the uncorrected g. It is undefined, and None, if g is flat.
    mu, tau2 : float
        The mean and variance of g.
    se : float
        The Wald standard error 1/√Σw, with weights w = 1/(v + τ²) and τ² the variance of g.
    ci : tuple of float
        Vilsmeier's Wald interval for the mean. It is centred on the mean of the effects weighted by
        w, which differs somewhat from ``mu``.
    c0 : float
        The strength of the penalty, whether it was given or chosen by cross-validation.
    penalised_log_likelihood : float
        The maximised value of the penalised log likelihood.
    notes : tuple of str
        Remarks that are printed with the result, such as that g is flat.
    studies : Studies
        The studies that were used.
    df : int
        The degrees of freedom of the spline.
    bias_correct : bool
        Whether the bias correction was requested.
    level : float
        The level of every interval.
    """

    studies: Studies
    df: int
    bias_correct: bool
    level: float
    c0: float
    grid: Array
    g: Array
    bias_g: Array | None
    mu: float
    tau2: float
    se: float
    ci: tuple[float, float]
    penalised_log_likelihood: float
    notes: tuple[str, ...]
    _solution: inference.Solution

    @cached_property
    def _errors(self) -> tuple[Array, float, float] | None:
        return None if self.bias_g is None else self._solution.standard_errors()

    @property
    def g_se(self) -> Array | None:
        """The delta-method standard errors of ``g``, or None if g is flat.

        They treat the grid and ``c0`` as fixed.
        """
        return None if self._errors is None else self._errors[0].copy()

    @property
    def mu_se(self) -> float | None:
        """The delta-method standard error of ``mu``, or None if g is flat."""
        return None if self._errors is None else self._errors[1]

    @property
    def tau2_se(self) -> float | None:
        """The delta-method standard error of ``tau2``, or None if g is flat."""
        return None if self._errors is None else self._errors[2]

    @property
    def prediction_interval(self) -> tuple[float, float]:
        """The central interval of g, which predicts the true effect in a new study.

        It ignores the error in the estimate of g, so it tends to be too narrow.
        """
        return self.predictive().interval(self.level)

    def predictive(self, *, at: At = None, variance: float = 0.0) -> EffectDistribution:
        """Return the predictive distribution of the true effect in a new study.

        Its density interpolates g linearly between the points of the grid.

        Parameters
        ----------
        at : "studies", optional
            This has no effect, because a g-model has no moderators. It is accepted so that all
            results can be called in the same way.
        variance : float, default 0
            A sampling variance to add, which gives the distribution of an observed effect.

        Returns
        -------
        EffectDistribution
            The distribution, on the analysis scale.

        Examples
        --------
        >>> result = bm.frequentist.gmodel(bm.datasets.load("konstantopoulos2011"))
        >>> print(f"{result.predictive().cdf(0):.1f}")
        0.4
        """
        if not places.means_studies(at):
            places.check_at(at)
        if not validate.positive("variance", variance, or_zero=True):
            return Gridded(self.grid, self.g, self.studies.measure)
        # Kernels narrower than the grid's step would ripple, so the grid is refined to suit.
        step = self.grid[1] - self.grid[0]
        parts = int(min(np.ceil(step / np.sqrt(variance)), 50))
        points = np.linspace(
            self.grid[0] - step, self.grid[-1] + step, parts * (len(self.g) + 1) + 1
        )
        weights, sd = self.predictive().pdf(points), max(np.sqrt(variance), step / parts)
        result = NormalMixture(weights, points, sd, measure=self.studies.measure)
        result.subject = Subject.OBSERVED
        return result

    def study_effects(self) -> pd.DataFrame:
        """Estimate the true effect of each study, with g as its prior.

        The estimate of g is treated as known.

        Returns
        -------
        pandas.DataFrame
            One row per study, with the posterior mean ``estimate``, the posterior ``sd``, and the
            limits ``lower`` and ``upper`` of the central credible interval. All are on the analysis
            scale.

        Examples
        --------
        >>> result = bm.frequentist.gmodel(bm.datasets.load("konstantopoulos2011"))
        >>> print(f"{result.study_effects()['estimate'].max():.1f}")
        1.1
        """
        values = inference.posteriors(self.studies.y, self.studies.v, self.grid, self.g, self.level)
        labels = pd.Index(self.studies.labels, name="study")
        table = pd.DataFrame(values, index=labels, columns=["estimate", "sd", "lower", "upper"])
        caption = (
            f"Each study's true effect, with its {phrases.as_level(self.level)} credible interval "
            "under g, which is treated as known."
        )
        return captioned(table, self.studies.measure, caption)

    def bootstrap(
        self, *, draws: int = 1000, seed: int | None = None, progressbar: bool = True
    ) -> pd.DataFrame:
        """Compute percentile intervals for ``mu`` and ``tau2`` by resampling the studies.

        The grid and ``c0`` are held fixed. The interval for ``mu`` is too narrow with about ten
        studies, and that for ``tau2`` with thirty or fewer.

        Parameters
        ----------
        draws : int, default 1000
            The number of resamples, which must be at least 100.
        seed : int, optional
            A seed that makes the result reproducible.
        progressbar : bool, default True
            Whether to show a progress bar if the work is slow.

        Returns
        -------
        pandas.DataFrame
            The rows ``mu`` and ``tau2``, with the original ``estimate``, the bootstrap ``se``, and
            the limits ``lower`` and ``upper``. All are on the analysis scale.

        Examples
        --------
        >>> result = bm.frequentist.gmodel(bm.datasets.load("konstantopoulos2011"))
        >>> table = result.bootstrap(draws=200, seed=1)
        >>> list(table.index), list(table.columns)
        (['mu', 'tau2'], ['estimate', 'se', 'lower', 'upper'])
        """
        draws = validate.count("draws", draws, 100)
        rng = np.random.default_rng(validate.seed(seed))
        size, batches = max(1, min(250, 500_000 // len(self.studies))), []
        with Progress("Bootstrap", draws, show=validate.flag("progressbar", progressbar)) as bar:
            for start in range(0, draws, size):
                batches.append(self._solution.resample(min(size, draws - start), rng))
                bar.advance(len(batches[-1][0]))
        g, flat, converged = map(np.concatenate, zip(*batches, strict=True))
        _check_resamples(flat, converged, self.level)
        values = np.array(inference.moments(self.grid, g))
        lower, upper = np.quantile(values, [(1 - self.level) / 2, (1 + self.level) / 2], axis=1)
        spread = {"se": values.std(axis=1, ddof=1), "lower": lower, "upper": upper}
        return pd.DataFrame({"estimate": [self.mu, self.tau2], **spread}, index=["mu", "tau2"])

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw g as a density, with error bars of one standard error.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default a new figure is created.

        Returns
        -------
        matplotlib.axes.Axes
            The axes, whose x coordinates are on the analysis scale.

        Examples
        --------
        >>> ax = bm.frequentist.gmodel(bm.datasets.load("konstantopoulos2011")).plot()
        """
        from bayesmeta.draw.gmodel import draw

        step = self.grid[1] - self.grid[0]
        table = pd.DataFrame({"effect": self.grid, "density": self.g / step})
        if self.g_se is not None:
            table["se"] = self.g_se / step
        return draw(table, self.studies.y, self.studies.measure, ax)

    def _parts(self) -> list[Part]:
        measure, ends = self.studies.measure, (self.grid[0], self.grid[-1])
        lower, upper = find_measure(measure).bounds
        inside = lower <= ends[0] and ends[1] <= upper
        reach = f"from {phrases.span(ends)}" if inside else "that reach past the possible range"
        title = (
            f"G-model, {'' if self.bias_correct and self.bias_g is not None else 'not '}"
            f"corrected for bias: c0 = {self.c0:g}, {self.df} df, "
            f"{len(self.grid)} points {reach}"
        )
        error = "" if self.tau2_se is None else f" (SE {rounded(self.tau2_se)})"
        lines = [
            phrases.mean_line("Mean", self.mu, self.ci, self.level, measure),
            phrases.range_line(
                "prediction interval", self.prediction_interval, self.level, measure
            ),
            f"τ² = {rounded(self.tau2)}{error}; τ = {rounded(self.tau2**0.5)}",
        ]
        modes = [] if self.bias_g is None else list(self.predictive().modes)
        if modes:
            lines.append(f"Modes of g: {phrases.listed(modes, measure)}")
        caveat = f"The CI is centred on the weighted mean, {rounded(sum(self.ci) / 2)}. {_CAVEAT}"
        doubt = impossible(measure, [self.mu, *self.ci, *self.prediction_interval, *modes])
        return [f"{title}\n{self.studies.heading()}", "\n".join(lines), caveat, doubt, *self.notes]


def _check_resamples(flat: Array, converged: Array, level: float) -> None:
    """Warn when enough resamples went wrong to fill half of one tail."""
    limit = (1 - level) / 4
    if flat.mean() > limit:
        warn(
            f"g is flat in {flat.mean():.1%} of the resamples, so the intervals reflect the grid "
            "in part. Fit again with a smaller c0."
        )
    if 1 - converged.mean() > limit:
        warn(
            f"The optimiser failed in {1 - converged.mean():.1%} of the resamples, so the "
            "intervals are unreliable. Fit again with a larger c0 or a smaller df.",
            ConvergenceWarning,
        )
