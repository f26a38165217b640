"""Several fits of the same studies, side by side."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from bayesmeta.answers.phrases import joined
from bayesmeta.data.measures import Measure, find_measure
from bayesmeta.data.places import STUDIES
from bayesmeta.results import marginals
from bayesmeta.results.dm import predictive_error
from bayesmeta.results.fit import Fit
from bayesmeta.results.loo import CrossValidation, cross_validate, error_of_sum
from bayesmeta.results.sentences import ranking_sentences
from bayesmeta.util.display import Part, as_html, as_text, in_blocks, rounded
from bayesmeta.util.errors import InputError, listing, warn

Fits = Mapping[str, Fit] | Sequence[Fit] | Fit

#: A model predicts clearly worse when its elpd is lower by this much, with this probability.
CLEAR_DIFFERENCE, _CLEAR_PROBABILITY = 4, 0.975
_EFFECTS = ["mu", "mu_lower", "mu_upper", "pred_lower", "pred_upper"]


@dataclass(frozen=True)
class Ranking:
    """What a comparison of two or more models shows, by their names."""

    #: The best model by each score.
    by_dm: str
    by_elpd: str
    #: The model with the next smallest D(m), if the difference is within Monte Carlo error.
    same_dm: str | None = None
    #: The other models, by whether cross-validation can tell them from the best.
    close: tuple[str, ...] = ()
    worse: tuple[str, ...] = ()
    unconverged: tuple[str, ...] = ()


class _Comparison(pd.DataFrame):
    """A DataFrame that prints its reading below. Anything derived from it is a plain one."""

    def _parts(self) -> list[Part]:
        shown, errors = pd.DataFrame(self).copy(), self.attrs.get("mcci", {})
        for name in shown.select_dtypes(float):
            shown[name] = [
                rounded(x, 2 if name == "dm_mcci" else 4, errors.get(model, {}).get(name, 0.0))
                for model, x in shown[name].items()
            ]
        return [shown, self.attrs.get("reading", "")]

    def __repr__(self) -> str:
        table, reading = self._parts()
        assert isinstance(table, pd.DataFrame)
        return as_text([*in_blocks(table), reading])

    def _repr_html_(self) -> str:
        return as_html(self._parts())


def compare(
    fits: Fits, *, cluster: str | None = None, max_refits: int | None = None
) -> pd.DataFrame:
    """Compare fits of the same studies by D(m) and by leave-one-out cross-validation.

    The table prints with a short interpretation, which is also in ``attrs["reading"]``. It says
    when the two criteria disagree, and when models cannot be told apart.

    Parameters
    ----------
    fits : dict of str to Fit, or list of Fit
        The fits to compare. Fits in a list are named after their models.
    cluster : str, optional
        A column of the data. Cross-validation leaves out its clusters instead of single studies.
    max_refits : int, optional
        The largest number of refits per model in cross-validation. `Fit.loo` gives the default.

    Returns
    -------
    pandas.DataFrame
        One row per model, with the smallest D(m) first. The columns are:

        - ``dm``, ``dm_mcci`` and ``dm_marginal``: the conditional D(m), its Monte Carlo half-width
          (zero for an exact fit), and the marginal D(m). Smaller is better.
        - ``elpd`` and ``elpd_se``: the leave-one-out score and its standard error. Larger is
          better.
        - ``elpd_diff`` and ``elpd_diff_se``: the difference from the best score, and its standard
          error.
        - ``p_worse``: the probability that the model really predicts worse than the best one.
        - ``mu``, ``mu_lower`` and ``mu_upper``: the pooled effect and its 95% credible interval.
        - ``tau``: the posterior median of the SD of the true effects.
        - ``pred_lower``, ``pred_upper`` and ``n_modes``: the 95% prediction interval for a new
          study, and the number of modes of the predictive distribution.
        - ``converged``: whether the fit has converged.

        These columns are on the analysis scale. For a transformed measure, three more give the
        back-transformed pooled effect, such as ``risk_ratio``, ``risk_ratio_lower`` and
        ``risk_ratio_upper``.

    Notes
    -----
    With moderators, the pooled effect and the prediction are averaged over the moderator values of
    the studies. Both are truncated to the range of the measure, such as 0 to 1 for a proportion.
    The table holds unrounded numbers, but a sampled fit prints only the digits that its Monte Carlo
    error supports.

    References
    ----------
    - Gelfand and Ghosh (1998). Model choice: a minimum posterior predictive loss approach.
      Biometrika 85, 1–11.
    - Vehtari et al. (2017). Practical Bayesian model evaluation using leave-one-out
      cross-validation and WAIC. Statistics and Computing 27(5).

    Examples
    --------
    >>> bcg = bm.datasets.load("bcg")
    >>> fits = {"fixed": bm.FixedEffect(bcg).fit(seed=1), "random": bm.TwoLevel(bcg).fit(seed=1)}
    >>> bm.compare(fits)["elpd"].round(1).to_dict()
    {'random': -14.5, 'fixed': -93.7}
    """
    named = by_name(fits)
    _require_same_studies(named)
    scores = {name: cross_validate(fit, cluster, max_refits) for name, fit in named.items()}
    best = max(scores.values(), key=lambda score: score.elpd)
    rows = {}
    for name, fit in named.items():
        scores[name].warn(name)
        if doubt := fit.model.doubt_of_scores():
            warn(f"{name}: {doubt}")
        gaps = scores[name].pointwise - best.pointwise
        rows[name] = {
            **{"dm": predictive_error(fit).value, "dm_mcci": predictive_error(fit).error},
            "dm_marginal": predictive_error(fit, "marginal").value,
            **{"elpd": scores[name].elpd, "elpd_se": scores[name].se},
            **{"elpd_diff": gaps.sum(), "elpd_diff_se": error_of_sum(gaps)},
            "p_worse": probability_worse(gaps),
            **estimates(fit),
            **{"n_modes": len(fit.predictive(at=STUDIES).modes), "converged": fit.converged},
        }
    table = pd.DataFrame.from_dict(rows, "index").rename_axis("model")
    measure = find_measure(next(iter(named.values())).studies.measure)
    table[_EFFECTS] = table[_EFFECTS].clip(*measure.bounds)
    for name, source in _reported_columns(measure).items():
        table[name] = measure.back(table[source])
    result = _Comparison(table.sort_values("dm", kind="stable"))
    result.attrs["mcci"] = {
        name: _errors(fit, rows[name], scores[name], best) for name, fit in named.items()
    }
    result.attrs["reading"] = joined(*ranking_sentences(ranking(result))) if len(named) > 1 else ""
    return result


def _reported_columns(measure: Measure) -> dict[str, str]:
    """The back-transformed columns, each with the column that it comes from."""
    prefix = measure.reported.lower().replace(" ", "_")
    suffixes = ("", "_lower", "_upper") if measure.is_transformed else ()
    return {prefix + suffix: "mu" + suffix for suffix in suffixes}


def _errors(
    fit: Fit, row: dict[str, float], score: CrossValidation, best: CrossValidation
) -> dict[str, float]:
    """The Monte Carlo half-width that sets the last printed place of each column."""
    mean, new = marginals.overall_mean(fit).mcci, fit.predictive(at=STUDIES).mcci
    measure = find_measure(fit.studies.measure)
    shown = float(measure.back(row["mu"] + mean) - measure.back(row["mu"] - mean)) / 2
    gap = 0.0 if score is best else float(np.hypot(score.mcci, best.mcci))
    # The probability of being worse is about Φ(−difference / its standard error).
    z = (row["elpd_diff"] + np.array([-gap, gap])) / (row["elpd_diff_se"] or np.inf)
    return {
        **{"dm": row["dm_mcci"], "dm_marginal": predictive_error(fit, "marginal").error},
        **{"elpd": score.mcci, "elpd_se": score.mcci, "elpd_diff": gap, "elpd_diff_se": gap},
        "p_worse": float(np.ptp(special.ndtr(z))) / 2,
        **dict.fromkeys(["mu", "mu_lower", "mu_upper"], mean),
        **{"tau": marginals.tau(fit).mcci, "pred_lower": new.lower, "pred_upper": new.upper},
        **dict.fromkeys(_reported_columns(measure), shown),
    }


def estimates(fit: Fit) -> dict[str, float]:
    """The main numbers of a fit, with 95% intervals."""
    values = (
        *marginals.overall_mean(fit).interval(),
        marginals.tau(fit).median,
        *fit.predictive(at=STUDIES).interval(),
    )
    names = ("mu", "mu_lower", "mu_upper", "tau", "pred_lower", "pred_upper")
    return dict(zip(names, map(float, values), strict=True))


def by_name(fits: Fits) -> dict[str, Fit]:
    members = list(fits.values()) if isinstance(fits, Mapping) else fits
    members = members if isinstance(members, list | tuple) else [members]  # type: ignore[list-item]
    if not members or not all(isinstance(fit, Fit) for fit in members):
        raise InputError("Give a dict or list of fits, each the result of a model's fit().")
    if isinstance(fits, Mapping):
        return dict(fits)
    titles = [fit.model.title().removesuffix("()") for fit in members]
    names = [t if titles.count(t) == 1 else f"{t} #{i + 1}" for i, t in enumerate(titles)]
    return dict(zip(names, members, strict=True))


def tied(table: pd.DataFrame) -> pd.Series:
    """Which models cross-validation cannot tell from the best one."""
    return (-table["elpd_diff"] < CLEAR_DIFFERENCE) | (table["p_worse"] < _CLEAR_PROBABILITY)


def is_clear(gains: pd.Series) -> bool:
    """Whether a model's gains over another, study by study, show that it predicts better."""
    return bool(gains.sum() >= CLEAR_DIFFERENCE and probability_worse(-gains) >= _CLEAR_PROBABILITY)


def probability_worse(gaps: pd.Series) -> float:
    """The probability that the mean gap is below zero, by the Bayesian bootstrap.

    A few studies often make up most of a difference, and then its standard error misleads.
    """
    if not gaps.any():
        return 0.0
    if len(gaps) > 2000:
        return float(special.ndtr(-gaps.sum() / error_of_sum(gaps)))
    weights = np.random.default_rng(0).standard_exponential((4000, len(gaps)))
    return float(np.mean(weights @ np.sort(gaps) < 0))


def _require_same_studies(fits: dict[str, Fit]) -> None:
    def rows(fit: Fit) -> set[tuple[str, float, float]]:
        return set(zip(fit.studies.labels, fit.studies.y, fit.studies.v, strict=True))

    def counts(fit: Fit) -> set[tuple[object, ...]]:
        if (family := fit.model.count_family()) is None:
            return set()
        measure, events, sizes = family.counts
        return {(measure, *row) for row in zip(fit.studies.labels, *events, *sizes, strict=True)}

    (first, reference), *others = fits.items()
    for name, fit in others:
        if len(outcomes := dict.fromkeys(x.model.about.outcome for x in (reference, fit))) > 1:
            raise InputError(
                f"{first!r} and {name!r} give the probability of different things "
                f"({' and '.join(outcomes)}), so their scores cannot be compared. Give both the "
                "same likelihood."
            )
        if counts(reference) != counts(fit) and (
            reference.studies.measure != fit.studies.measure or rows(reference) == rows(fit)
        ):
            measures = dict.fromkeys(str(x.studies.measure) for x in (reference, fit))
            raise InputError(
                f"{first!r} and {name!r} give the probability of different counts "
                f"({' and '.join(measures)}), so their scores cannot be compared. Fit both to the "
                "same studies, with the same measure."
            )
        if differing := sorted({row[0] for row in rows(reference) ^ rows(fit)}):
            raise InputError(
                f"{first!r} and {name!r} were fitted to different rows ({listing(differing)}), so "
                "their scores cannot be compared. Fit every model to the same studies, such as "
                "fit.studies of the one that left rows out."
            )


def ranking(table: pd.DataFrame) -> Ranking:
    """Judge a table of two or more models that has the smallest D(m) first."""
    names, best, level = table.index, table["elpd"].idxmax(), tied(table)
    same = table["dm"].iloc[1] - table["dm"].iloc[0] < np.hypot(*table["dm_mcci"].iloc[:2])
    return Ranking(
        by_dm=names[0],
        by_elpd=best,
        same_dm=names[1] if same else None,
        close=tuple(name for name in names[level] if name != best),
        worse=tuple(names[~level]),
        unconverged=tuple(names[~table["converged"]]),
    )
