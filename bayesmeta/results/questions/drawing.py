"""The figure of each question, from its numbers. Matplotlib is loaded only when one is drawn."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayesmeta.data.measures import find_measure
from bayesmeta.results.questions import checks, numbers
from bayesmeta.results.questions.scope import Condition, Units

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: The density of a mean is drawn from so many of its quantiles.
_QUANTILES = 500


def along(found: numbers.Profile, ax: "Axes | None") -> "Axes":
    from bayesmeta.draw.moderator import profile
    from bayesmeta.draw.style import possible
    from bayesmeta.draw.text import add_fonts

    shown = found.rows, found.densities, found.studies
    ax = profile(*shown, found.measure, by_category=found.by_category, ax=ax)
    ax.set_ylim(possible(ax.get_ylim(), found.measure))
    if clause := found.condition.clause(found.units):
        ax.set_xlabel(f"{ax.get_xlabel()}\n{_fitted(ax, f'({clause})')}")
        add_fonts(ax)
    return ax


def probability(found: numbers.Probability, ax: "Axes | None") -> "Axes":
    from bayesmeta.draw.densities import threshold
    from bayesmeta.draw.style import possible

    shown = found.leading
    means = shown.mean.quantile(list((np.arange(_QUANTILES) + 0.5) / _QUANTILES))
    chances = {
        "Mean effect" if shown.condition.at else "Pooled effect": shown.of_mean,
        found.units.new.removeprefix("a ").capitalize(): shown.of_new_study,
    }
    labels = [f"{name}\n{x}" for name, x in chances.items()]
    ax = threshold(shown.predictive, means, found.bounds, labels, found.measure, ax=ax)
    ax.set_xlim(possible(ax.get_xlim(), found.measure))
    return _titled(ax, shown.condition, found.units)


def heterogeneity(found: numbers.Heterogeneity, ax: "Axes | None") -> "Axes":
    label = f"Share of the {'residual ' * found.residual}variance (%)"
    rows = found.table.assign(mcci=np.minimum(found.mcci, 1))
    return _intervals(rows, None, label=label, limits=(0, 100), ax=ax)


def study_effects(found: numbers.StudyEffects, ax: "Axes | None") -> "Axes":
    ax = _intervals(
        found.rows.assign(mcci=found.mcci), found.measure, reference=found.pooled, ax=ax
    )
    ax.set_ylabel(ax.get_ylabel().replace("studies", found.units.many))
    return ax


def multimodality(found: numbers.Multimodality, ax: "Axes | None") -> "Axes":
    from bayesmeta.draw.bars import probabilities

    values = [str(chance) for chance in found.chances.values()]
    ax = probabilities(found.table["probability"], values=values, ax=ax)
    return _titled(ax, found.condition, found.units)


def clustering(found: numbers.Clustering, ax: "Axes | None") -> "Axes":
    from bayesmeta.draw.matrix import shared_component

    return shared_component(found.table, ax=ax)


def bayes_factors(found: numbers.BayesFactors, ax: "Axes | None") -> "Axes":
    from bayesmeta.draw.bars import evidence

    return evidence(found.logs, ax=ax)


def small_studies(found: checks.SmallStudies, ax: "Axes | None") -> "Axes":
    from bayesmeta.draw.funnel import Filled, funnel

    lines = found.rows.loc[[checks.PET, checks.PEESE], ["estimate", "slope"]]
    filled = None if found.filling is None else Filled(found.filling.y, found.filling.se)
    return funnel(found.y, found.se, found.pooled, lines, found.measure, filled=filled, ax=ax)


def sensitivity(found: checks.Sensitivity, ax: "Axes | None") -> "Axes":
    lines = {"reference": found.fitted.estimate, "threshold": found.cut}
    return _intervals(found.rows, found.measure, **lines, flagged=found.overturns, ax=ax)


def cumulative(found: checks.Cumulative, ax: "Axes | None") -> "Axes":
    return _intervals(found.rows, found.measure, reference=found.rows["estimate"].iloc[-1], ax=ax)


def _intervals(rows: pd.DataFrame, measure: str | None, **options: Any) -> "Axes":
    from bayesmeta.draw.intervals import intervals

    possible = rows[numbers.INTERVAL].clip(*find_measure(measure).bounds)
    return intervals(rows.assign(**possible), measure, **options)


def _titled(ax: "Axes", condition: Condition, units: Units) -> "Axes":
    from bayesmeta.draw import style, text

    if clause := condition.clause(units):
        words = text.capitalised(", ".join(filter(None, [ax.get_title("left"), clause])))
        ax.set_title(_fitted(ax, words), loc="left", fontsize=9, color=style.INK)
        text.add_fonts(ax)
    return ax


def _fitted(ax: "Axes", words: str) -> str:
    from bayesmeta.draw import style, text

    return text.literal(text.fitted(words, style.extent(ax)[0], 10, 2))
