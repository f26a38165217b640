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
    """What `gmodel` returns. Numbers are on the analysis scale: ratios are logged.

    Attributes
    ----------
    grid, g : ndarray
        The possible true effects, and their probabilities. ``g`` is corrected for bias if
        ``bias_correct`` is set, and then so is everything derived from it.
    bias_g : ndarray or None
        The estimated bias of the uncorrected g; None if g is flat, where it is undefined.
    mu, tau2 : float
        The mean and variance of g.
    se : float
        The Wald standard error 1/√Σw, with w = 1/(v + ``tau2``).
    ci : tuple of float
        Vilsmeier's Wald interval for the mean. Its centre is the mean of the effects weighted by
        w, which differs somewhat from ``mu``.
    c0 : float
        The penalty, whether given or chosen.
    penalised_log_likelihood : float
        The maximum that was reached.
    notes : tuple of str
        What a reader should know about this fit, such as that g is flat.
    studies, df, bias_correct, level
        As given to `gmodel`.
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
        """Delta-method standard errors of ``g``, given the grid and c0; None if g is flat."""
        return None if self._errors is None else self._errors[0].copy()

    @property
    def mu_se(self) -> float | None:
        """The delta-method standard error of ``mu``; None if g is flat."""
        return None if self._errors is None else self._errors[1]

    @property
    def tau2_se(self) -> float | None:
        """The delta-method standard error of ``tau2``; None if g is flat."""
        return None if self._errors is None else self._errors[2]

    @property
    def prediction_interval(self) -> tuple[float, float]:
        """The central range of g. It ignores the error in g, so it tends to be too short."""
        return self.predictive().interval(self.level)

    def predictive(self, *, at: At = None, variance: float = 0.0) -> EffectDistribution:
        """The distribution of a new study's effect: g, joined by straight lines into a density.

        Parameters
        ----------
        at : "studies", optional
            As for the other results. A g-model has no moderators, so this changes nothing.
        variance : float, default 0
            The new study's sampling variance, to predict its observed effect.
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
        """Each study's true effect with g as its prior: ``estimate sd lower upper``.

        These are the posterior mean, SD and central credible interval. g is treated as known.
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
        """Percentile intervals for ``mu`` and ``tau2``, from resampling the studies.

        The grid and c0 stay as they are. The interval for ``mu`` is too short with about ten
        studies, and that for ``tau2`` with thirty or fewer.

        Parameters
        ----------
        draws : int, default 1000
            How many times to resample; at least 100.
        seed : int, optional
            Makes the result repeatable.
        progressbar : bool, default True
            Show progress if the work takes long.

        Returns
        -------
        DataFrame
            Rows ``mu`` and ``tau2``; columns ``estimate se lower upper``.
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
        """Draw g as a density with bars of one standard error, on ``ax`` or a new figure."""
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
