"""The bubble plot of a meta-regression."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from bayesmeta.data import places
from bayesmeta.data.categories import find_categories
from bayesmeta.data.measures import find_measure
from bayesmeta.data.places import At, check_at, means_studies
from bayesmeta.draw import moderator as draw
from bayesmeta.draw import style, text
from bayesmeta.frequentist import MultilevelResult, PoolResult, wald
from bayesmeta.plot import inputs
from bayesmeta.results import joint, marginals, prediction
from bayesmeta.results.fit import Fit
from bayesmeta.results.questions import moderators
from bayesmeta.util import validate
from bayesmeta.util.errors import InputError
from bayesmeta.util.types import INTERVAL


def bubble(
    fit: Any,
    moderator: str,
    *,
    at: At = None,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Draw a bubble plot of the studies and the meta-regression along one moderator.

    The plot shows the mean effect with its interval, and the prediction interval for a new study.
    The bubbles are the observed effects, not adjusted for other moderators, and their areas grow
    with the precision of the studies. `Fit.along` shows how the whole distribution changes.

    Parameters
    ----------
    fit : Fit, Analysis, PoolResult or MultilevelResult
        The meta-regression to draw. For an analysis, the headline model is drawn.
    moderator : str
        One of the model's moderators, which may be numeric or categorical.
    at : dict or "studies", optional
        Values for the other moderators, which are otherwise held at their means. ``"studies"``
        instead averages over their values in the studies, as `Fit.subgroups` does.
    level : float, default 0.95
        The level of both intervals.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is created.

    Returns
    -------
    matplotlib.axes.Axes
        The axes, whose y coordinates are on the analysis scale.

    Examples
    --------
    >>> result = bm.frequentist.pool(bm.datasets.load("bcg"), moderators="ablat")
    >>> ax = bm.plot.bubble(result, "ablat")
    """
    fit = fit if isinstance(fit, PoolResult | MultilevelResult) else inputs.one_fit(fit)
    (item,), overall = inputs.named(fit), means_studies(at)
    designs, measure = item.designs, fit.studies.measure
    others = {} if overall else check_at(at, *designs)
    observed = next(
        (d.data[moderator] for d in designs if d.data is not None and moderator in d.data), None
    )
    if observed is None:
        raise InputError(f"The model has no moderator {moderator!r}. Fit one that has it.")
    if moderator in others:
        raise InputError(f"{moderator!r} is what varies, so leave it out of at=.")
    groups = find_categories(designs, moderator)  # Numbers inside C() are categories too.
    coded = groups is not None and len(groups.labels) == observed.nunique()
    by_category = coded or moderators.is_categorical(observed)
    values = (
        observed.drop_duplicates().sort_values().tolist()
        if by_category
        else moderators.default_values(observed)
    )
    table = regression(fit, [{**others, moderator: value} for value in values], level, overall)
    table = table.clip(*find_measure(measure).bounds)
    studies = pd.DataFrame({"x": observed.to_numpy(), "y": fit.studies.y, "v": fit.studies.v})
    ax, share = style.axes(ax, (style.WIDTH, 4.3)), f"{level * 100:g}%"
    x = draw.places(ax, values, moderator, by_category)
    entries = {
        "Mean": draw.line(ax, x, table["estimate"], by_category),
        f"Its {share} interval": draw.band(
            ax, x, table["lower"], table["upper"], True, by_category
        ),
    }
    if "new_lower" in table:
        new = draw.band(ax, x, table["new_lower"], table["new_upper"], False, by_category)
        entries[f"{share} of new studies"] = new
    entries |= draw.bubbles(ax, studies, values if by_category else None)
    ax.set_ylim(style.padded(table, studies["y"], share=0.06))
    style.effect_axis(ax, measure, "y")
    clause = text.capitalised(inputs.condition([item], at if overall else others, moderator))
    style.legend(
        ax, entries, text.literal(text.paragraph([clause], style.extent(ax)[0], 9)) or None
    )
    style.footnote(ax, text.paragraph(inputs.note_on_filters([item]), style.extent(ax)[0], 8))
    return inputs.marked(ax, fit)


def regression(
    fit: Any, points: Sequence[Mapping[str, Any]], level: float, overall: bool = False
) -> pd.DataFrame:
    """At each point, the mean with its interval and, where there is one, a new study's interval.

    ``overall`` averages over the studies' other moderators, which are otherwise at their average.
    """
    table = means(fit, points, level, overall)[INTERVAL]
    if not inputs.named(fit)[0].predicts:
        return table
    if not overall:
        new = [fit.predictive(at=point) for point in points]
    elif isinstance(fit, Fit):
        new = [prediction.over_studies(fit, point, 0.0) for point in points]
    else:
        new = [fit.over_studies(point) for point in points]
    lower, upper = np.transpose([density.interval(level) for density in new])
    return table.assign(new_lower=lower, new_upper=upper)


def means(
    fit: Any, points: Sequence[Mapping[str, Any]], level: float, overall: bool
) -> pd.DataFrame:
    """At each point, the mean with its interval and its ``mcci``."""
    level = validate.probability("level", level)
    if not isinstance(fit, Fit):
        rows = np.array([np.r_[1.0, fit.sample.design.at(point)] for point in points])
        errors = np.sqrt(((rows @ fit.beta_covariance) * rows).sum(axis=1))
        margins = np.outer(wald.critical(level, fit.df_of(rows)) * errors, [0, -1, 1])
        return pd.DataFrame((rows @ fit.beta)[:, None] + margins, columns=INTERVAL).assign(mcci=0.0)
    unit = np.eye(len(points))
    if overall or not marginals.has_moderated_weights(fit):
        together = joint.of_means(fit, points)
    else:
        where = places.at_values(fit.model.designs(), points)
        together = joint.DrawnJoint(marginals.combination_draws(fit, where, unit))
    found = [(*each.interval(level), each.mcci) for each in map(together.marginal, unit)]
    return pd.DataFrame(found, columns=[*INTERVAL, "mcci"])
