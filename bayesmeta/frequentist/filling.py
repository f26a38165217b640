"""Trim-and-fill: the mean if the funnel's thin side were filled with mirror images."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayesmeta.answers.phrases import impossible, joined
from bayesmeta.answers.subgroup_wording import p_value
from bayesmeta.data.measures import find_measure
from bayesmeta.data.studies import Studies
from bayesmeta.distribution import EffectDistribution
from bayesmeta.frequentist import phrases, pooling, trimming
from bayesmeta.frequentist import tau2 as _tau2
from bayesmeta.frequentist.inputs import independent, prepare
from bayesmeta.util import validate
from bayesmeta.util.display import Part, Printable, rounded
from bayesmeta.util.errors import InputError, enumerated
from bayesmeta.util.interface import public

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LEVEL, _FEWEST, _ENOUGH = 0.95, 3, 10
_VALUES = {"left": "smaller", "right": "larger"}


@public(
    "k0",
    "k0_se",
    "k0_p",
    "side",
    "filled",
    "notes",
    "studies",
    "mu",
    "se",
    "ci",
    "tau2",
    "predictive",
    "plot",
)
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TrimFillResult(Printable):
    """The trim-and-fill analysis that `trim_and_fill` returns.

    Attributes are on the analysis scale, so ratios are logged.

    Attributes
    ----------
    k0 : int
        The estimated number of missing studies. A value of 0 does not show that none is missing.
    k0_se : float
        The standard error of ``k0``.
    k0_p : float or None
        The p-value of the test that no study is missing on this side. It is None unless
        ``estimator="R0"``.
    side : {"left", "right"}
        The side on which studies were imputed. ``"left"`` is the side of the smaller effects.
    filled : pandas.DataFrame
        The effect ``yi`` and variance ``vi`` of each imputed study, indexed by the label of the
        study that it mirrors.
    notes : tuple of str
        Remarks that are printed with the result.
    """

    k0: int
    k0_se: float
    k0_p: float | None
    side: str
    filled: pd.DataFrame
    notes: tuple[str, ...]
    estimator: str
    side_was_given: bool
    #: The fits without and with the filled studies. The ``studies`` of both are the real ones.
    before: pooling.PoolResult
    after: pooling.PoolResult

    @property
    def studies(self) -> Studies:
        """The observed studies, without the imputed ones."""
        return self.before.studies

    @property
    def mu(self) -> float:
        """The mean true effect, estimated from the observed and the imputed studies."""
        return self.after.mu

    @property
    def se(self) -> float:
        """The standard error of ``mu``, which treats the imputed studies as real."""
        return self.after.se

    @property
    def ci(self) -> tuple[float, float]:
        """The 95% confidence interval for ``mu``, which treats the imputed studies as real."""
        return self.after.ci

    @property
    def tau2(self) -> float:
        """The variance of the true effects, estimated from the observed and the imputed studies."""
        return self.after.tau2

    def predictive(self, *, variance: float = 0.0) -> EffectDistribution:
        """Return the predictive distribution of the true effect in a new study.

        It is the distribution that `pool` gives for the observed and imputed studies together.

        Parameters
        ----------
        variance : float, default 0
            A sampling variance to add, which gives the distribution of an observed effect.

        Returns
        -------
        EffectDistribution
            The distribution, on the analysis scale.

        Examples
        --------
        >>> result = bm.frequentist.trim_and_fill(bm.datasets.load("bcg"))
        >>> lower, upper = result.predictive().interval()
        >>> print(f"{lower:.2f} to {upper:.2f}")
        -1.97 to 0.66
        """
        return self.after.predictive(variance=variance)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the funnel plot, with hollow markers for the imputed studies.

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
        >>> ax = bm.frequentist.trim_and_fill(bm.datasets.load("bcg")).plot()
        """
        from bayesmeta.draw.funnel import Filled, funnel

        filled = Filled(
            self.filled["yi"].to_numpy(), np.sqrt(self.filled["vi"].to_numpy()), self.mu
        )
        y, se, lines = (
            self.studies.y,
            np.sqrt(self.studies.v),
            pd.DataFrame(columns=["estimate", "slope"]),
        )
        return funnel(y, se, self.before.mu, lines, self.studies.measure, filled=filled, ax=ax)

    def _parts(self) -> list[Part]:
        measure, fit = self.studies.measure, self.after
        title = f"Trim-and-fill, with the estimator {self.estimator} and method={fit.method!r}"
        count = f"Studies filled in on the {self.side}: {self.k0:,} (SE {rounded(self.k0_se)})"
        if self.k0_p is not None:
            count += f"; test that none is missing there: {p_value(self.k0_p)}"
        fits = {"Mean as observed": self.before} | ({"Mean after filling": fit} if self.k0 else {})
        lines = [
            count,
            *(phrases.mean_line(n, x.mu, x.ci, _LEVEL, measure) for n, x in fits.items()),
        ]
        stated = [*self.before.ci, *fit.ci]
        if not fit.is_fixed:
            interval = self.predictive().interval(_LEVEL)
            name = "prediction interval" + " after filling" * bool(self.k0)
            observed = f" after filling, and {rounded(self.before.tau2)} as observed" * bool(
                self.k0
            )
            lines.append(phrases.range_line(name, interval, _LEVEL, measure))
            lines.append(f"τ² = {rounded(fit.tau2)}{observed}")
            stated += interval
        heading, doubt = f"{title}\n{self.studies.heading()}", impossible(measure, stated)
        return [heading, "\n".join(lines), self._reading(), doubt, *self.notes]

    def _reading(self) -> str:
        other = "right" if self.side == "left" else "left"
        source = (
            "as side= asked"
            if self.side_was_given
            else f"because less precise studies lean to the {other}, however weakly, in a "
            f"regression on the standard error. Give side={other!r} to look there instead"
        )
        return joined(
            f"Missing studies were sought on the {self.side}, among the {_VALUES[self.side]} "
            f"effects, {source}.",
            "This is a sensitivity analysis, not a corrected estimate: a funnel can be lopsided "
            "for other reasons, and the intervals treat the filled studies as real."
            if self.k0
            else "None was filled in, which does not rule out publication bias: the method has "
            "little power, and can miss a filter on p-values.",
        )


def trim_and_fill(
    studies: Any, *, method: str = "REML", estimator: str = "L0", side: str | None = None
) -> TrimFillResult:
    """Impute the studies missing from one side of a funnel plot, and pool them with the rest.

    The method assumes that the most extreme effects on one side were suppressed, whatever their
    p-values, and that the funnel would otherwise be symmetric. Use it as a sensitivity analysis.

    Parameters
    ----------
    studies : Studies, pandas.DataFrame or path-like
        At least three studies, without a sampling covariance.
    method : {"REML", "ML", "CA", "DL", "PM", "CA2", "DL2", "FE"}, default "REML"
        The estimator of τ², both for the trimming and for the final fit. `pool` describes the
        choices.
    estimator : {"L0", "R0", "Q0"}, default "L0"
        The estimator of the number of missing studies. L0 and Q0 use the sum of the ranks on the
        fuller side. R0 uses the run of most extreme studies on that side, and also gives a test.
    side : {"left", "right"}, optional
        The side on which studies are missing, where ``"left"`` means among the smaller effects. The
        default is opposite the side towards which the less precise studies lean, in a regression on
        the standard error.

    Returns
    -------
    TrimFillResult
        The imputed studies and the estimates that include them, on the analysis scale.

    References
    ----------
    Duval and Tweedie (2000). Biometrics 56, 455.

    Examples
    --------
    >>> result = bm.frequentist.trim_and_fill(bm.datasets.load("bcg"))
    >>> print(f"{result.k0} on the {result.side}, mu = {result.mu:.3f}")
    1 on the right, mu = -0.657
    """
    validate.choice("method", method, _tau2.METHODS)
    validate.choice("estimator", estimator, trimming.ESTIMATORS)
    if side is not None:
        validate.choice("side", side, trimming.SIDES)
    studies = independent(studies, "trim_and_fill")
    if len(studies) < _FEWEST:
        raise InputError(f"trim_and_fill() needs at least {_FEWEST} studies; got {len(studies)}.")
    sample = prepare(studies, None, spare=0, user="trim_and_fill()")
    y, v = sample.y, sample.v
    chosen = side or trimming.thin_side(y, v, method)
    found = trimming.trim(y, v, method, estimator, chosen)
    all_y, all_v = np.r_[y, found.mirrored], np.r_[v, v[found.rows]]
    whole = replace(sample, y=all_y, v=all_v, x=np.ones((len(all_y), 1)))
    labels = pd.Index(studies.labels, name="mirrors")[found.rows]
    after = pooling.fit(whole, method, _LEVEL)
    return TrimFillResult(
        k0=found.missing.k0,
        k0_se=found.missing.se,
        k0_p=found.missing.p,
        side=chosen,
        filled=pd.DataFrame({"yi": found.mirrored, "vi": v[found.rows]}, labels),
        notes=_notes(studies, found, after),
        estimator=estimator,
        side_was_given=side is not None,
        before=pooling.fit(sample, method, _LEVEL),
        after=after,
    )


def _notes(studies: Studies, found: trimming.Trimmed, after: pooling.PoolResult) -> tuple[str, ...]:
    notes, scale = [], find_measure(studies.measure)
    if len(studies) < _ENOUGH:
        notes.append(f"With only {len(studies)} studies this means little: it needs {_ENOUGH}.")
    if found.cycle:
        counts = enumerated([str(k0) for k0 in found.cycle])
        notes.append(
            f"The count does not settle, but circles among {counts}. The largest is used. Compare "
            "with another estimator."
        )
    if (found.mirrored != found.mirrored.clip(*scale.bounds)).any():
        remedy = f" Analyse these studies as {scale.unbounded} instead." if scale.unbounded else ""
        notes.append(f"A filled study has an impossible {scale.reported}.{remedy}")
    if not after.is_fixed and not after.tau2:
        notes.append(pooling.boundary_note(empty=True))
    return tuple(notes)
