"""The reading, the printed table and the figure of a meta-analytic-predictive prior."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayesmeta.answers.phrases import impossible, joined, reported
from bayesmeta.data.measures import find_measure
from bayesmeta.results.about import Standing
from bayesmeta.results.questions.map_prior import Form, Found, MapPrior
from bayesmeta.results.questions.scope import scale_name
from bayesmeta.util.display import rounded

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_OVERSTATED = {
    Standing.CONSTANT: "This model allows no heterogeneity, so it overstates what is known of a "
    "new study.",
    Standing.DISCRETE: "This mixture's narrow peaks overstate what is known of a new study; use "
    "smooth=True.",
}


def answer(found: Found) -> MapPrior:
    shown = found.table, reading(found), partial(draw, found), partial(printed, found)
    return MapPrior(*shown, ess=found.asked.ess, _distribution=found.asked.distribution)


def reading(found: Found) -> str:
    scale, unit = find_measure(found.measure), found.unit
    median, lower, upper = _effects(found, found.plain)
    prior = (
        f"the prior for the true {scale.reported} in {found.units.new} has median {median}, and "
        f"95% of it lies between {lower} and {upper}."
    )
    of_one = "changes with the effect" if np.isnan(unit.sd) else f"is {unit.sd:.3g}"
    return joined(
        found.condition.opening(found.units, prior),
        f"It is worth {_size(found.plain)} {unit.name} (the ELIR effective sample size), where the "
        f"unit-information SD {of_one}.",
        "That is its value at the median. It changes with the effect, but allowing for that would "
        "let the prior's farthest tails decide the size."
        if found.held
        else "",
        _robust(found),
        impossible(found.measure, found.asked.distribution.interval()),
        _OVERSTATED.get(found.standing, ""),
        found.note_on_priors,
        f"The table's mean and sd are on {scale_name(found.measure)}." * scale.is_transformed,
    )


def _robust(found: Found) -> str:
    if found.robust is None:
        return ""
    _, lower, upper = _effects(found, found.robust)
    return (
        f"With a weight of {found.weight:g} on a vague Normal({found.vague.mean:.3g}, "
        f"{found.vague.sd:.3g}) on {scale_name(found.measure)}, 95% lies between {lower} and "
        f"{upper}, and it is worth {_size(found.robust)} {found.unit.name}."
    )


def _effects(found: Found, form: Form) -> list[str]:
    errors, values = form.distribution.mcci, form.distribution.quantile([0.5, 0.025, 0.975])
    pairs = zip(values, (errors.median, errors.lower, errors.upper), strict=True)
    return [reported(found.measure, value, error) for value, error in pairs]


def _size(form: Form) -> str:
    """From draws it is good to two digits at most."""
    if not any(form.distribution.mcci):
        return rounded(form.ess)
    return f"about {rounded(float(f'{form.ess:.2g}'), 2)}"


def printed(found: Found) -> pd.DataFrame:
    table = found.table
    if not any(errors := found.plain.distribution.mcci):
        return table
    rows = [
        [
            *_effects(found, form),
            rounded(form.distribution.mean, 4, errors.mean),
            rounded(form.distribution.sd, 4, errors.sd),
            _size(form),
        ]
        for form in found.forms.values()
    ]
    return pd.DataFrame(rows, table.index, table.columns)


def draw(found: Found, ax: "Axes | None") -> "Axes":
    from bayesmeta.draw import densities, outline, style

    ax, entries = style.axes(ax, (style.WIDTH, 3.4)), {}
    limits = densities.span([form.distribution for form in found.forms.values()])
    lines = [outline.outline(form.distribution, limits) for form in found.forms.values()]
    for i, ((name, form), line) in enumerate(zip(found.forms.items(), lines, strict=True)):
        label = f"{name[0].upper()}{name[1:]}: {_size(form)} {found.unit.name}"
        (entries[label],) = ax.plot(
            line.x, line.density, color=style.colour(i), ls=style.dash(i), lw=1.6
        )
        heights = np.interp(line.modes, line.x, line.density)
        ax.plot(line.modes, heights, "o", color=style.colour(i), markersize=3.5)
    ax.set(xlim=style.possible(limits, found.measure), ylabel="Density")
    densities.axis(ax, max(line.peak for line in lines), 0)
    style.effect_axis(ax, found.measure)
    style.legend(ax, entries)
    if notes := outline.notes(lines, found.measure):
        style.footnote(ax, " ".join(notes))
    return ax
