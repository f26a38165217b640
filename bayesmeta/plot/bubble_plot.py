"""The bubble plot of a meta-regression."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from bayesmeta.data.places import check_at
from bayesmeta.draw import moderator as draw
from bayesmeta.draw import style
from bayesmeta.frequentist import MultilevelResult, PoolResult
from bayesmeta.plot import inputs
from bayesmeta.results.fit import Fit
from bayesmeta.results.questions import moderators
from bayesmeta.results.questions.numbers import INTERVAL
from bayesmeta.results.questions.quantities import interval, mean_effect
from bayesmeta.util import validate
from bayesmeta.util.errors import InputError


def bubble(
    fit: Any,
    moderator: str,
    *,
    at: Mapping[str, Any] | None = None,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Draw the studies against a moderator, with the mean effect and the range of new studies.

    A bubble's area grows with the study's precision. The bubbles are the observed effects, not
    adjusted for other moderators. `Fit.along` shows how the whole distribution changes.

    Parameters
    ----------
    fit
        A `Fit`, an `Analysis` (its headline model), or a result of ``pool`` or ``multilevel``.
    moderator : str
        One of the model's moderators, numeric or categorical.
    at : dict, optional
        Values for the other moderators, which are otherwise at their average.
    level : float, default 0.95
        Of both intervals.
    ax : Axes, optional

    Returns
    -------
    Axes
        Its y coordinates are on the analysis scale.
    """
    fit = fit if isinstance(fit, PoolResult | MultilevelResult) else inputs.one_fit(fit)
    designs = fit.model.designs() if isinstance(fit, Fit) else [fit.sample.design]
    check_at(at, *designs)
    observed = next(
        (d.data[moderator] for d in designs if d.data is not None and moderator in d.data), None
    )
    if observed is None:
        raise InputError(f"The model has no moderator {moderator!r}. Fit one that has it.")
    if moderator in (at or {}):
        raise InputError(f"{moderator!r} is what varies, so leave it out of at=.")
    values, by_category = moderators.default_values(observed), moderators.is_categorical(observed)
    table = regression(fit, [{**(at or {}), moderator: value} for value in values], level)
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
    style.effect_axis(ax, fit.studies.measure, "y")
    style.legend(ax, entries)
    return inputs.marked(ax, fit)


def regression(fit: Any, points: Sequence[Mapping[str, Any]], level: float) -> pd.DataFrame:
    """At each point, the mean with its interval and, where there is one, a new study's interval."""
    if isinstance(fit, Fit):
        means = [interval(mean_effect(fit, point), level) for point in points]
    else:
        rows = np.array([np.r_[1.0, fit.sample.design.at(point)] for point in points])
        errors = np.sqrt(((rows @ fit.beta_covariance) * rows).sum(axis=1))
        margins = replace(fit, level=validate.probability("level", level)).critical() * errors
        means = list((rows @ fit.beta)[:, None] + np.outer(margins, [0, -1, 1]))
    table = pd.DataFrame(means, columns=INTERVAL)
    if inputs.named(fit)[0].predicts:
        table[["new_lower", "new_upper"]] = [fit.predictive(at=x).interval(level) for x in points]
    return table
