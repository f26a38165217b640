"""Several fits of the same studies, side by side."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from bayesmeta.answers.phrases import joined
from bayesmeta.data.measures import find_measure
from bayesmeta.data.places import STUDIES
from bayesmeta.results import marginals
from bayesmeta.results.fit import Fit
from bayesmeta.results.loo import cross_validate, error_of_sum
from bayesmeta.results.sentences import ranking_sentences
from bayesmeta.util.display import as_html, as_text
from bayesmeta.util.errors import InputError, listing, warn

Fits = Mapping[str, Fit] | Sequence[Fit] | Fit

#: A model predicts clearly worse when its elpd is lower by this much, with this probability.
CLEAR_DIFFERENCE, _CLEAR_PROBABILITY = 4, 0.975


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

    def __repr__(self) -> str:
        return as_text([pd.DataFrame(self), self.attrs.get("reading", "")])

    def _repr_html_(self) -> str:
        return as_html([pd.DataFrame(self), self.attrs.get("reading", "")])


def compare(
    fits: Fits, *, cluster: str | None = None, max_refits: int | None = None
) -> pd.DataFrame:
    """Compare fits of the same studies, smallest D(m) first.

    The table prints with a short reading (also in ``attrs["reading"]``), which says when D(m) and
    cross-validation disagree and when models cannot be told apart.

    Parameters
    ----------
    fits
        A dict of fits by name, or a list.
    cluster, max_refits
        As for `Fit.loo`.

    Returns
    -------
    DataFrame
        ``dm``, ``dm_mcci`` and ``dm_marginal``; ``elpd`` and ``elpd_se``; ``elpd_diff``, the
        distance from the highest elpd, with ``elpd_diff_se`` and ``p_worse``, the probability that
        it is real; ``mu``, ``mu_lower`` and ``mu_upper``; ``tau`` (its median); ``pred_lower`` and
        ``pred_upper`` for a new study; ``n_modes``; ``converged``; and for a measure such as RR,
        the pooled ``risk_ratio`` with its limits. Intervals are 95%.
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
            **{"dm": fit.dm().value, "dm_mcci": fit.dm().mcci},
            "dm_marginal": fit.dm("marginal").value,
            **{"elpd": scores[name].elpd, "elpd_se": scores[name].se},
            **{"elpd_diff": gaps.sum(), "elpd_diff_se": error_of_sum(gaps)},
            "p_worse": probability_worse(gaps),
            **estimates(fit),
            **{"n_modes": len(fit.predictive(at=STUDIES).modes), "converged": fit.converged},
        }
    table = pd.DataFrame.from_dict(rows, "index").rename_axis("model")
    if (measure := find_measure(next(iter(named.values())).studies.measure)).is_transformed:
        prefix = measure.reported.lower().replace(" ", "_")
        for suffix in ("", "_lower", "_upper"):
            table[prefix + suffix] = measure.back(table["mu" + suffix])
    result = _Comparison(table.sort_values("dm", kind="stable"))
    result.attrs["reading"] = joined(*ranking_sentences(ranking(result))) if len(named) > 1 else ""
    return result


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

    (first, reference), *others = fits.items()
    for name, fit in others:
        if len(outcomes := dict.fromkeys(x.model.about.outcome for x in (reference, fit))) > 1:
            raise InputError(
                f"{first!r} and {name!r} give the probability of different things "
                f"({' and '.join(outcomes)}), so their scores cannot be compared. Give both the "
                "same likelihood."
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
