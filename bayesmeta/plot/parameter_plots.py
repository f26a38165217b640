"""A fit's parameters: their priors and posteriors, their chains, and which terms are kept."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes

from bayesmeta.draw import bars, densities, style, text
from bayesmeta.models.prior import Prior
from bayesmeta.plot import inputs
from bayesmeta.results import marginals
from bayesmeta.results.fit import Fit
from bayesmeta.results.monte_carlo import half_width
from bayesmeta.results.protocols import log_normal
from bayesmeta.results.questions import precision, quantities
from bayesmeta.samplers import priors as plain
from bayesmeta.util import validate
from bayesmeta.util.errors import InputError
from bayesmeta.util.types import Array

_MOST_PRIORS, _COLUMNS = 12, 3
#: The keys of the priors that hold for every term of a design.
_SLOPES = ("slope", "selection", "weight_slope")
_MOST_TRACES, _STEPS, _MOST_POINTS = 8, 60, 1000


@dataclass(frozen=True)
class Parameter:
    draws: Array
    prior: Prior
    #: Whether the prior is on the parameter's square.
    squared: bool = False
    #: What the draws were divided by, for the axis.
    suffix: str = ""


def prior_posterior(
    fit: Any, *, parameters: Sequence[str] | None = None, ax: Axes | None = None
) -> Array:
    """Draw the prior and posterior densities of each parameter that has a prior.

    The densities are on the analysis scale. Slopes are those of the standardised moderators, to
    which the priors apply. A prior that is nearly flat across the posterior had little influence on
    it.

    Parameters
    ----------
    fit : Fit or Analysis
        The fit to draw. For an analysis, the headline model is drawn.
    parameters : list of str, optional
        The parameters to draw, such as ``"intercept"``, ``"tau"`` or ``"slope[dose]"``. The default
        is the first 12.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on, if there is only one parameter. By default a new figure is created.

    Returns
    -------
    numpy.ndarray of matplotlib.axes.Axes
        One panel per parameter.

    Examples
    --------
    >>> fit = bm.TwoLevel(bm.datasets.load("bcg")).fit(seed=1)
    >>> panels = bm.plot.prior_posterior(fit, parameters=["intercept", "tau"])
    """
    fit = inputs.one_fit(fit)
    known = with_priors(fit)
    names = _chosen(parameters, list(known), list(known)[:_MOST_PRIORS])
    if ax is not None and len(names) > 1:
        raise InputError(f"ax= holds one parameter. Choose it, as in parameters=[{names[0]!r}].")
    panels = _panels(len(names)) if ax is None else np.array([style.axes(ax)])
    panels[0].set_ylabel("Density")
    for panel, name in zip(panels, names, strict=True):
        entries = _draw_curves(panel, curves(known[name]))
        words = text.fitted(name.replace("[", " [", 1) + known[name].suffix, 150, 10, 2)
        panel.set_xlabel(text.literal(words.replace(" [", "[", 1)))
        text.add_fonts(panel)
    cut = parameters is None and len(known) > _MOST_PRIORS
    style.legend(panels[0], entries, f"{_MOST_PRIORS} of {len(known)} parameters" if cut else None)
    inputs.marked(panels[-1], fit)
    return panels


def with_priors(fit: Fit) -> dict[str, Parameter]:
    """The parameters by name, slopes last. A prior that has no draws of its name is passed over."""
    found: dict[str, Parameter] = {}
    priors = fit.model.priors
    for key in (key for key in priors if key not in _SLOPES):
        found |= _parameters(fit, key, priors[key])
    found |= _weights(fit)
    for key in (key for key in priors if key in _SLOPES):
        found |= _slopes(fit, key, priors[key])
    return found


def _weights(fit: Fit) -> dict[str, Parameter]:
    """A publication filter's. Each is a sum of the last shares of a flat Dirichlet."""
    names = [] if fit.model.bias is None else fit.model.bias.names
    return {
        name: Parameter(fit.scalars[name], Prior("Beta", alpha=len(names) - i, beta=i + 1))
        for i, name in enumerate(names)
    }


def _parameters(fit: Fit, key: str, prior: Prior) -> dict[str, Parameter]:
    draws, stem = fit.variables | fit.draws, key.removesuffix("2")
    squared = stem in draws and stem not in fit.model.priors
    name = stem if squared else key
    if name not in draws:
        return {key: Parameter(fit.scalars[key], prior)} if key in fit.scalars else {}
    values = draws[name]
    return {
        f"{name}{list(place) or ''}": Parameter(values[:, :, *place], prior, squared)
        for place in np.ndindex(values.shape[2:])
    }


def _slopes(fit: Fit, key: str, prior: Prior) -> dict[str, Parameter]:
    designs, draws = fit.model.designs(), fit.draws
    name, design = (key, designs[-1]) if key == "weight_slope" else ("slope", designs[0])
    # The paper's mixture multiplies the variances of the spike and the slab by phi.
    scaled = key == "selection" and quantities.has_parameter(fit, "phi")
    values = draws[name] / np.sqrt(draws["phi"])[..., None] if scaled else draws[name]
    return {
        f"{name}[{term}]": Parameter(values[..., i], prior, suffix=" / √phi" * scaled)
        for i, term in enumerate(design.terms)
    }


def curves(parameter: Parameter) -> pd.DataFrame:
    """The ``prior`` and ``posterior`` densities, on a grid that spans the posterior."""
    bounds = _support(parameter)
    tails = np.quantile(parameter.draws, [0.005, 0.25, 0.75, 0.995])
    reach = 8 * (tails[2] - tails[1])
    ends = style.padded(tails.clip(tails[1] - reach, tails[2] + reach), share=0.25)
    edges = np.linspace(max(ends[0], bounds[0]), min(ends[1], bounds[1]), 301)
    x = (edges[1:] + edges[:-1]) / 2
    if parameter.squared:
        prior = 2 * x * _density(parameter.prior, x**2)
    else:
        prior = _density(parameter.prior, x)
    posterior = densities.of_draws(parameter.draws, x, bounds=bounds)
    return pd.DataFrame({"prior": prior, "posterior": posterior}, x)


def _support(parameter: Parameter) -> tuple[float, float]:
    if (scale := parameter.prior.as_scale(1.0)) is not None:
        lower, upper = plain.support(*scale[:3])
        return (lower**0.5, upper**0.5) if parameter.squared else (lower, upper)
    positive = parameter.squared or parameter.prior.lies_within(0, np.inf)
    return 0.0 if positive else -np.inf, np.inf


def _density(prior: Prior, x: Array) -> Array:
    """Only a prior that the package does not know itself is handed to PyMC."""
    if prior.name == "SpikeSlab":
        spike, slab = (np.exp(log_normal(x, prior.parameters[name])) for name in ("spike", "slab"))
        return np.asarray(spike + prior.parameters["inclusion"] * (slab - spike))
    if (normal := prior.as_normal()) is not None:
        return np.exp(log_normal(x - normal[0], np.array(normal[1] ** 2)))
    if (scale := prior.as_scale(1.0)) is not None:
        return np.asarray(np.exp(plain.log_density(*scale[:3], x)))
    return np.full(len(x), np.nan) if prior.name.endswith("Flat") else np.exp(prior.log_density(x))


def _panels(count: int) -> Array:
    columns = 2 if count == 4 else min(count, _COLUMNS)
    rows = -(-count // columns)
    size = (4.2, 6.4, 7.6)[columns - 1], 0.5 + 2.0 * rows
    panels = style.panels(rows, columns, size).ravel()
    for spare in panels[count:]:
        spare.remove()
    for panel in panels[columns:count:columns]:
        panel.set_ylabel("Density")
    return panels[:count]


def _draw_curves(ax: Axes, table: pd.DataFrame) -> dict[str, Any]:
    x, top = table.index.to_numpy(), table["posterior"].max()
    ax.fill_between(x, table["posterior"], color=style.BLUE, alpha=0.15, linewidth=0)
    entries = {
        "Prior": ax.plot(x, table["prior"], color=style.RED, ls="--", lw=1.4, zorder=3)[0],
        "Posterior": ax.plot(x, table["posterior"], color=style.BLUE, linewidth=1.6)[0],
    }
    if table["prior"].isna().all():
        ax.text(0.98, 0.98, "flat prior", transform=ax.transAxes, ha="right", va="top", fontsize=9)
    highest = np.clip(table["prior"].fillna(0).max(), top, 2 * top)
    ax.set(xlim=style.padded(x, share=0.002), ylim=(0, densities.HEADROOM * highest))
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(ticker.MaxNLocator(4, steps=[1, 2, 5, 10]))
    return entries


def trace(fit: Any, *, parameters: Sequence[str] | None = None) -> Array:
    """Draw each parameter's chains, beside its running mean and 95% Monte Carlo interval.

    If the chains have converged, they overlap and the interval narrows around a horizontal line.

    Parameters
    ----------
    fit : Fit or Analysis
        The fit to draw. For an analysis, the headline model is drawn.
    parameters : list of str, optional
        The parameters to draw, named as in the rows of `Fit.summary`. The default is up to eight
        parameters, with slopes last.

    Returns
    -------
    numpy.ndarray of matplotlib.axes.Axes
        The panels, in two columns with one row per parameter.

    Examples
    --------
    >>> fit = bm.TwoLevel(bm.datasets.load("bcg")).fit(seed=1)
    >>> panels = bm.plot.trace(fit, parameters=["mu", "tau"])
    """
    fit = inputs.one_fit(fit)
    known = list(fit.scalars)
    minor = {"beta[Intercept]", *(f"included[{term}]" for term in fit.model.design.terms)}
    main = sorted((x for x in known if x not in minor), key=lambda x: x not in fit.variables)
    names = _chosen(parameters, known, main[:_MOST_TRACES])
    panels = style.panels(len(names), 2, (7.6, 0.8 + 1.15 * len(names)), sharex=True)
    for (left, right), name in zip(panels, names, strict=True):
        _chains(left, fit.scalars[name])
        _running(right, running(fit.scalars[name]))
        left.set_ylabel(text.literal(text.fitted(name.replace("[", " [", 1), 80, 9, 3)), fontsize=9)
        text.add_fonts(left)
    titles = f"{fit.shape[0]} chain{'s' * (fit.shape[0] > 1)}", "Running mean, with its 95% MCCI"
    for column, title in zip(panels.T, titles, strict=True):
        column[0].set_title(title, loc="left", fontsize=9, color=style.INK)
        column[-1].set(xlabel="Draws in each chain", xlim=(0, fit.shape[1]))
    panels[0, 0].figure.align_ylabels()
    inputs.marked(panels[-1, 0], fit)
    return panels


def running(values: Array) -> pd.DataFrame:
    """The ``mean`` and ``mcci`` of the first so many draws of every chain."""
    length = values.shape[1]
    counts = np.unique(np.linspace(max(length // 25, 5), length, _STEPS).astype(int))
    rows = [(values[:, :n].mean(), half_width(values[:, :n])) for n in counts]
    return pd.DataFrame(rows, counts, ["mean", "mcci"])


def _chains(ax: Axes, values: Array) -> None:
    shown = np.arange(0, values.shape[1], -(-values.shape[1] // _MOST_POINTS))
    for i, chain in enumerate(values):
        ax.plot(shown + 1, chain[shown], color=style.colour(i), linewidth=0.4, alpha=0.6)


def _running(ax: Axes, table: pd.DataFrame) -> None:
    x, mean, margin = table.index, table["mean"], table["mcci"]
    ax.fill_between(x, mean - margin, mean + margin, color=style.BLUE, alpha=0.2, linewidth=0)
    ax.plot(x, mean, color=style.BLUE, linewidth=1.3)
    ax.axhline(mean.iloc[-1], color=style.GREY, linewidth=0.8, linestyle=":")


def inclusion(fit: Any, *, ax: Axes | None = None) -> Axes:
    """Draw each moderator term's posterior inclusion probability against the prior probability.

    Parameters
    ----------
    fit : Fit or Analysis
        A fit of a model with ``select=True``. For an analysis, the headline model is drawn.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is created.

    Returns
    -------
    matplotlib.axes.Axes
        The axes with the plot.

    References
    ----------
    George and McCulloch (1997). Approaches for Bayesian variable selection. Statistica Sinica 7,
    339–373.

    Examples
    --------
    >>> model = bm.TwoLevel(bm.datasets.load("bcg"), moderators=["ablat", "year"], select=True)
    >>> ax = bm.plot.inclusion(model.fit(seed=1))
    """
    fit = inputs.one_fit(fit)
    if not fit.model.select:
        raise InputError("Inclusion probabilities need a model with moderators and select=True.")
    shares = quantities.inclusion(fit).sort_values(ascending=False, kind="stable")
    prior = fit.model.priors["selection"].parameters["inclusion"]
    flags = (marginals.scalar(fit, f"included[{term}]") for term in shares.index)
    values = [str(precision.chance_of(fit, flag.mean, flag.mcci)) for flag in flags]
    label = "Posterior inclusion probability"
    ax = bars.probabilities(shares, values=values, prior=prior, label=label, ax=ax)
    return inputs.marked(ax, fit)


def _chosen(given: Sequence[str] | None, known: Sequence[str], default: Sequence[str]) -> list[str]:
    if given is None:
        return list(default)
    names = [given] if isinstance(given, str) else list(given)
    if not names:
        raise InputError("parameters is empty. Leave it out to draw the main ones.")
    return [validate.choice("parameters", name, known) for name in names]
