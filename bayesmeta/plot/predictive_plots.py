"""Densities of effects: predictive ones, replicated data, a g-model's and the mixture's."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes

from bayesmeta.covariance import chunks
from bayesmeta.data.measures import find_measure
from bayesmeta.data.places import At
from bayesmeta.distribution import EffectDistribution, NormalMixture
from bayesmeta.draw import densities, marks, outline, style, text
from bayesmeta.frequentist import GModelResult
from bayesmeta.plot import inputs
from bayesmeta.results.fit import Fit
from bayesmeta.samplers.mixture import probit
from bayesmeta.util import validate
from bayesmeta.util.display import rounded
from bayesmeta.util.errors import InputError
from bayesmeta.util.types import Array
from bayesmeta.util.validate import tails

_MOST_MODELS = 6
_BAND, _RUG = 0.05, 0.08  # heights, as shares of the highest density
_CENTRE, _WIDEST = 0.7, 100


@dataclass(frozen=True)
class Curve:
    source: inputs.Named
    shape: outline.Outline
    #: The central interval's lower end, the three quartiles, and its upper end.
    band: Array


def predictive(
    results: Any,
    *,
    at: At = None,
    variance: float = 0.0,
    level: float = 0.95,
    limits: tuple[float, float] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the predictive distribution of the effect in a new study, under one or more methods.

    Dots mark the modes. A curve with other peaks that do not count as modes is smoothed, and the
    legend says so. A peak so high that it would flatten the other curves is cut off, and the legend
    gives its height.

    Under the curves, each method has a bar for its central 50%, a line for its central interval and
    a notch at its median. A rug shows the studies, if all the results have the same ones.

    Parameters
    ----------
    results : Fit, frequentist result, EffectDistribution, dict, list or Analysis
        One result, a dict or list of results, or an analysis. For an analysis, at most six models
        are drawn: the headline model, the one of each kind that predicts best, and then the next
        best.
    at : dict or "studies", optional
        The moderator values of the new study, with any other moderators held at their means. They
        must apply to every result. The default, like ``"studies"``, averages the curves over the
        moderator values of the studies.
    variance : float, default 0
        A sampling variance to add, which gives the distributions of an observed effect. It cannot
        be added to a kernel density estimate or an `EffectDistribution`.
    level : float, default 0.95
        The probability of the central intervals.
    limits : tuple of float, optional
        The back-transformed range of the axis, such as ``(0.1, 10)`` for a ratio.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is created.

    Returns
    -------
    matplotlib.axes.Axes
        The axes, whose x coordinates are on the analysis scale.

    Examples
    --------
    >>> studies = bm.datasets.load("bcg")
    >>> ax = bm.plot.predictive([bm.TwoLevel(studies).fit(seed=1), bm.frequentist.kde(studies)])
    """
    everything = inputs.named(results)
    items = _best(results, everything) if isinstance(results, inputs.Headlined) else everything
    title = f"{len(items)} of {len(everything)} models" if len(items) < len(everything) else None
    return overlay(items, at, variance, level, limits, title, ax)


def overlay(
    items: Sequence[inputs.Named],
    at: At = None,
    variance: float = 0.0,
    level: float = 0.95,
    limits: tuple[float, float] | None = None,
    title: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    measure, studies = inputs.common_measure(items), inputs.common_studies(items)
    variance = validate.positive("variance", variance, or_zero=True)
    found = [item.density(at=at, variance=variance) for item in items]
    if limits is None:
        ends = densities.span(found, *([] if studies is None else [studies.y]))
        ends = style.possible(ends, measure)
    else:
        ends = inputs.analysed_limits(limits, measure)
    lines = [curve(item, x, ends, level) for item, x in zip(items, found, strict=True)]
    top = densities.ceiling([line.shape for line in lines], [item.is_fixed for item in items])
    ax = style.axes(ax, (style.WIDTH, 3.6 + 0.2 * len(items)))
    ax.set_xlim(ends)
    entries = {
        _label(line, top): _draw_curve(ax, line, len(lines) <= 3 and not line.source.is_fixed)
        for line in lines
    }
    floor = 0.0 if studies is None else -(_RUG + 0.01) * top
    if studies is not None:
        entries |= style.rug(ax, studies.y, studies.v, floor, _RUG * top)
    for place, line in enumerate(lines, 1):
        _band(ax, line, floor - place * _BAND * top)
    _frame(ax, top, floor - (len(lines) + 0.8) * _BAND * top, floor, level)
    observed = [inputs.of_observed_effects(density) for density in found]
    subject = "" if 0 < sum(observed) < len(found) else f" of {found[0].subject}"
    if variance and any(item.is_filtered for item in items):
        subject = " of estimates"  # not only of those that are observed
    ax.set_ylabel(f"Density{subject}")
    style.effect_axis(ax, measure)
    heading, room = (
        "; ".join(filter(None, [title, inputs.condition(items, at)])),
        style.extent(ax)[0],
    )
    heading = text.literal(text.paragraph([text.capitalised(heading)], room, 9))
    style.legend(ax, entries, heading or None)
    notes = outline.notes([line.shape for line in lines], measure)
    notes += inputs.note_on_filters(items, estimates=variance > 0)
    style.footnote(ax, text.paragraph(notes, room, 8))
    return ax


def curve(
    item: inputs.Named, density: EffectDistribution, limits: tuple[float, float], level: float
) -> Curve:
    lower, upper = density.interval(level)
    band = np.r_[lower, density.quantile([0.25, 0.5, 0.75]), upper]
    bounds = find_measure(density.measure).bounds
    return Curve(item, outline.outline(density, limits), band.clip(*bounds))


def _best(results: inputs.Headlined, items: list[inputs.Named]) -> list[inputs.Named]:
    ranked = results.comparison["elpd"].sort_values(ascending=False, na_position="first").index
    # The best of each kind come first, so that near copies of one curve do not crowd out a shape.
    kinds = pd.Series([results.fits[name].model.about.name for name in ranked], ranked)
    varied = [x.name for x in items if not x.is_fixed]
    firsts = [name for name in kinds.drop_duplicates().index if name in varied]
    kept = list(dict.fromkeys([results.headline, *firsts, *ranked]))[:_MOST_MODELS]
    # Named anew, so that no two of them share a colour.
    return inputs.named({item.name: item.result for item in items if item.name in kept})


def _label(line: Curve, top: float) -> str:
    peak = line.shape.peak
    remarks = [outline.SMOOTHED] * line.shape.smoothed
    remarks += [f"rises to {rounded(peak, 2)}"] * (peak > densities.HEADROOM * top)
    return text.fitted(line.source.label, 300, 9, 3) + f" ({', '.join(remarks)})" * bool(remarks)


def _draw_curve(ax: Axes, line: Curve, shaded: bool) -> Any:
    source, colour = line.source, line.source.colour
    width = 1.1 if source.is_fixed else 1.8
    x, density, modes, *_ = line.shape
    (drawn,) = ax.plot(x, density, color=colour, linestyle=source.dash, linewidth=width)
    drawn.set_label(text.literal(source.label))
    if shaded:
        inside = (x >= line.band[0]) & (x <= line.band[-1])
        ax.fill_between(x[inside], density[inside], color=colour, alpha=0.1, linewidth=0)
    if len(x):
        heights = np.interp(modes, x, density)
        ax.scatter(modes, heights, 26, colour, edgecolor="white", lw=0.7, zorder=3, gid="modes")
    return drawn


def _band(ax: Axes, line: Curve, y: float) -> None:
    lower, first, median, third, upper = line.band
    marks.whiskers(ax, y, lower, upper, color=line.source.colour, linewidth=1.2)
    ax.hlines(y, first, third, color=line.source.colour, linewidth=4.5)
    notch = "white" if third - first > 0.02 * np.ptp(ax.get_xlim()) else line.source.colour
    ax.plot(median, y, "|", color=notch, markersize=4.5, markeredgewidth=1.2)


def _frame(ax: Axes, top: float, bottom: float, floor: float, level: float) -> None:
    densities.axis(ax, top, bottom)
    note = ax.text(-0.012, (bottom + floor) / 2, f"50%,\n{level * 100:g}%", ha="right", va="center")
    note.set(transform=ax.get_yaxis_transform(), fontsize=8, color=style.GREY)


def predictive_check(
    fit: Any, *, replicates: int = 200, level: float = 0.95, ax: Axes | None = None
) -> Axes:
    """Draw a posterior predictive check of the distribution of the observed effects.

    Each replicated data set has the moderators and sampling variances of the studies, and new true
    effects. The data and the replicates are smoothed with the same kernel. If the model suits the
    data, the black line of the observed effects stays mostly within the band of the replicates.

    Parameters
    ----------
    fit : Fit or Analysis
        The fit to draw. For an analysis, the headline model is drawn.
    replicates : int, default 200
        The number of data sets to generate, which must be at least 20.
    level : float, default 0.95
        The proportion of the replicates that the band covers at each point.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is created.

    Returns
    -------
    matplotlib.axes.Axes
        The axes, whose x coordinates are on the analysis scale.

    Examples
    --------
    >>> fit = bm.TwoLevel(bm.datasets.load("bcg")).fit(seed=1)
    >>> ax = bm.plot.predictive_check(fit)
    """
    fit = inputs.one_fit(fit)
    copies = replicated(fit, validate.count("replicates", replicates, 20))
    table, studies = smoothed(fit.studies.y, fit.studies.v, copies, level), fit.studies
    table = table[outline.shown(table.index.to_numpy(), studies.measure, (-np.inf, np.inf))]
    ax, x = style.axes(ax), table.index.to_numpy()
    band = ax.fill_between(x, table["lower"], table["upper"], color=style.BLUE, alpha=0.2, lw=0)
    (observed,) = ax.plot(x, table["observed"], color=style.INK, lw=2, zorder=3)
    entries = {
        inputs.OBSERVED_KDE: observed,
        "Median replicate": ax.plot(x, table["median"], color=style.BLUE, linewidth=1.4)[0],
        f"{level * 100:g}% of replicates": band,
    }
    top = float(table.to_numpy().max())
    entries |= style.rug(ax, studies.y, studies.v, -0.08 * top, 0.07 * top)
    ax.set(xlim=style.padded(x, studies.y, share=0.005), ylabel="Density of observed effects")
    densities.axis(ax, top, -0.08 * top)
    style.effect_axis(ax, studies.measure)
    style.legend(ax, entries)
    return inputs.marked(ax, fit)


def replicated(fit: Fit, count: int) -> Array:
    """Data sets (count, studies), from draws spread evenly over the chains."""
    total, rng = fit.shape[0] * fit.shape[1], fit.rng(2)
    chains, draws = np.divmod(np.linspace(0, total - 1, count).astype(int), fit.shape[1])
    parts = chunks(count, fit.effects.width)
    batches = (
        {name: x[chains[part], draws[part]] for name, x in fit.draws.items()} for part in parts
    )
    return np.concatenate([fit.effects.draw_replicate(d, rng) for d in batches])


def smoothed(y: Array, v: Array, copies: Array, level: float) -> pd.DataFrame:
    """On a grid: the kernel density of the data, and quantiles of those of the replicates."""
    width = 0.75 * densities.bandwidth(y) if np.ptp(y) else float(np.sqrt(np.median(v)))
    limits = style.padded(y - 2 * width, y + 2 * width, np.quantile(copies, [0.02, 0.98]))
    x = np.linspace(*limits, 200)
    curves = [densities.of_draws(copy, x, width=width) for copy in copies]
    lower, upper, median = np.quantile(curves, [*tails(level), 0.5], axis=0)
    observed = densities.of_draws(y, x, width=width)
    return pd.DataFrame({"observed": observed, "lower": lower, "median": median, "upper": upper}, x)


def gmodel(result: GModelResult, *, ax: Axes | None = None) -> Axes:
    """Draw a g-model's density of the true effects, with error bars of one standard error.

    Parameters
    ----------
    result : GModelResult
        The result of `bayesmeta.frequentist.gmodel`.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is created.

    Returns
    -------
    matplotlib.axes.Axes
        The axes, whose x coordinates are on the analysis scale.

    References
    ----------
    Vilsmeier, "Empirical Bayes Meta-Analysis Through G-Modeling".

    Examples
    --------
    >>> result = bm.frequentist.gmodel(bm.datasets.load("konstantopoulos2011"))
    >>> ax = bm.plot.gmodel(result)
    """
    if not isinstance(result, GModelResult):
        raise InputError(f"Give what frequentist.gmodel() returns; got {type(result).__name__}.")
    return result.plot(ax)


def mixture_weights(*, sigma_omega: Sequence[float] = (0.05, 0.5, 1.0, 2.0)) -> Array:
    """Illustrate how the mixture gains modes as ``sigma_omega`` grows.

    The figure needs no data. The upper row shows the weights of the components for a probit centred
    on 0.7, and the lower row shows the resulting density of effects. All columns share one
    arbitrary set of component means and variances.

    Parameters
    ----------
    sigma_omega : sequence of float, default (0.05, 0.5, 1.0, 2.0)
        The values to illustrate, one per column of the figure. Each must be positive and at most
        100.

    Returns
    -------
    numpy.ndarray of matplotlib.axes.Axes
        The panels, in two rows with one column per value of ``sigma_omega``.

    References
    ----------
    Karabatsos, Walker and Talbott, "A Bayesian Nonparametric Meta-Analysis Model", Figure 1.

    Examples
    --------
    >>> panels = bm.plot.mixture_weights(sigma_omega=[0.1, 1, 2])
    >>> panels.shape
    (2, 3)
    """
    sigmas = [validate.positive("sigma_omega", x) for x in np.ravel(sigma_omega).tolist()]
    if not sigmas or max(sigmas) > _WIDEST:
        raise InputError(f"sigma_omega must hold values up to {_WIDEST}; got {sigma_omega!r}.")
    parts, weights = components(sigmas)
    visible = weights.max(axis=0) > 0.002 * weights.max(axis=1).min()
    means, sds = parts["mean"][visible], parts["sd"][visible]
    x = np.linspace((means - 3 * sds).min(), (means + 3 * sds).max(), 500)
    size = 0.9 + 1.7 * len(sigmas), 3.9
    panels = style.panels(2, len(sigmas), size, sharex="row", sharey="row")
    for (upper, lower), sigma, row in zip(panels.T, sigmas, weights, strict=True):
        upper.bar(parts.index[visible], row[visible], color=style.BLUE)
        upper.set_title(rf"$\sigma_\omega$ = {sigma:g}", fontsize=10, color=style.INK)
        upper.set_xlabel("Component")
        upper.xaxis.set_major_locator(ticker.MaxNLocator(5, integer=True, steps=[1, 2, 5, 10]))
        _draw_mixture(lower, x, NormalMixture(row, parts["mean"], parts["sd"]).pdf(x))
    panels[0, 0].set_ylabel("Weight")
    panels[1, 0].set(ylabel="Density", ylim=(0, None))
    return panels


def components(sigmas: Sequence[float]) -> tuple[pd.DataFrame, Array]:
    """Each component's ``mean`` and ``sd``, and the weights, shape (sigmas, components)."""
    reach = int(6 * max(sigmas)) + 2
    cells = np.arange(1 - reach, 2 + reach)
    # Irrational steps scatter the means as random draws would, but keep neighbours apart.
    parts = {"mean": 8 * ((0.618 * cells - 0.1) % 1) - 4, "sd": 0.2 + 0.15 * (0.414 * cells % 1)}
    weights = probit.weights(cells, _CENTRE, np.array(sigmas)[:, None], probit.UNBOUNDED)
    return pd.DataFrame(parts, cells), weights


def _draw_mixture(ax: Axes, x: Array, density: Array) -> None:
    ax.fill_between(x, density, color=style.BLUE, alpha=0.15, linewidth=0)
    ax.plot(x, density, color=style.BLUE, linewidth=1.4)
    ax.set_xlabel("Effect")
