"""A publication filter: its weights, and what it does to true effects and to estimates."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy import ndimage

from bayesmeta.covariance import chunks
from bayesmeta.draw import densities, outline, style, text
from bayesmeta.models.effects.filtered import FilteredEffects
from bayesmeta.plot import inputs
from bayesmeta.results import marginals
from bayesmeta.results.fit import Fit
from bayesmeta.results.questions import scope
from bayesmeta.util.errors import InputError
from bayesmeta.util.types import Array, Draws
from bayesmeta.util.validate import tails

#: How many studies are simulated, from at least so many draws.
_SIMULATED, _FEWEST_DRAWS = 200_000, 100
_POINTS = 400


class Simulated(NamedTuple):
    """Studies like the fitted ones. Each array has a row before the filter and one after it."""

    true: Array
    estimates: Array


def publication_bias(fit: Any, *, level: float = 0.95) -> Array:
    """Draw a selection model's weights, and the densities of effects before and after selection.

    The first panel shows the probability of publication in each interval of p-values, relative to
    the most significant interval. The second shows true effects. The third shows estimates, which
    include sampling error. Only its curve for published studies should follow the histogram of the
    observed effects.

    Parameters
    ----------
    fit : Fit or Analysis
        A fit of a model with ``bias=``. For an analysis, the headline model is drawn if it is a
        selection model, and otherwise the model that was used to check for publication bias.
    level : float, default 0.95
        The probability of the outer credible band of the weights. The inner band has 50%.

    Returns
    -------
    numpy.ndarray of matplotlib.axes.Axes
        The three panels. The x coordinates of the first count the intervals from 0, and those of
        the others are on the analysis scale.

    References
    ----------
    Vevea and Hedges (1995). A general linear model for estimating effect size in the presence of
    publication bias. Psychometrika 60, 419–435.

    Examples
    --------
    >>> bias = bm.PublicationBias(direction="less")
    >>> fit = bm.TwoLevel(bm.datasets.load("bcg"), bias=bias).fit(seed=1)
    >>> weights, true_effects, estimates = bm.plot.publication_bias(fit)
    """
    fit = getattr(fit, "filtered_fit", None) or fit
    if not isinstance(fit, Fit) or fit.model.bias is None:
        raise InputError(
            "This figure needs a Bayesian fit of a model with a publication filter, such as "
            "bm.TwoLevel(studies, bias=bm.PublicationBias()).fit()."
        )
    table, found, studies = weights(fit, level), simulated(fit), fit.studies
    ends = np.quantile(np.r_[found.true, found.estimates], [0.01, 0.99], axis=1)
    limits = style.possible(style.padded(ends, studies.y, share=0.06), studies.measure)
    panels = style.panels(3, 1, (style.WIDTH, 7.8)).ravel()
    _draw_weights(panels[0], fit, table, level)
    panels[2].sharex(panels[1])
    panels[1].set_xlim(limits)
    _draw_pair(panels[1], fit, found.true, limits, {})
    _draw_pair(panels[2], fit, found.estimates, limits, _histogram(panels[2], studies.y, limits))
    clause = inputs.condition(inputs.named(fit), None)
    style.footnote(panels[2], text.capitalised(f"The curves are {clause}.") if clause else "")
    inputs.marked(panels[2], fit)
    return panels


def weights(fit: Fit, level: float) -> pd.DataFrame:
    """For each interval: its ``count`` of estimates, and its weight's mean and quantiles."""
    bias = fit.model.bias
    assert bias is not None
    lower, upper = tails(level)
    posteriors = marginals.weights(fit).values()
    rows = [[1.0] * 5, *([x.mean, *x.quantile([lower, 0.25, 0.75, upper])] for x in posteriors)]
    table = pd.DataFrame(rows, bias.labels, ["estimate", "lower", "first", "third", "upper"])
    return table.assign(count=bias.counts(fit.studies))


def simulated(fit: Fit) -> Simulated:
    """With the studies' own moderators and standard errors, from draws spread over the chains."""
    count, rng = max(_SIMULATED // len(fit.studies), _FEWEST_DRAWS), fit.rng(2)
    picked = np.linspace(0, fit.shape[0] * fit.shape[1] - 1, count).astype(int)
    chains, draws = np.divmod(picked, fit.shape[1])
    effects = fit.effects
    assert isinstance(effects, FilteredEffects)
    batches = (
        {name: x[chains[part], draws[part]] for name, x in fit.draws.items()}
        for part in chunks(count, 4 * effects.width)
    )
    return Simulated(*np.concatenate([_studies(effects, d, rng) for d in batches], axis=-1))


def _studies(effects: FilteredEffects, d: Draws, rng: np.random.Generator) -> Array:
    """Shape (true or estimated, before or after, n). Both have the same random numbers."""
    seed, forms = rng.integers(2**32), (d | {"publication": np.ones_like(d["publication"])}, d)
    found = [effects.draw_published(form, np.random.default_rng(seed)) for form in forms]
    return np.reshape(found, (2, 2, -1)).swapaxes(0, 1)


def _density(values: Array, limits: tuple[float, float]) -> tuple[Array, Array]:
    """A binned kernel density."""
    width = densities.bandwidth(values)
    edges = np.linspace(limits[0] - 4 * width, limits[1] + 4 * width, _POINTS + 1)
    step = edges[1] - edges[0]
    heights = np.histogram(values, edges)[0] / (len(values) * step)
    return edges[1:] - step / 2, ndimage.gaussian_filter1d(heights, max(width / step, 0.5))


def _draw_weights(ax: Axes, fit: Fit, table: pd.DataFrame, level: float) -> None:
    bias, edges, units = fit.model.bias, np.arange(len(table) + 1), scope.units(fit)
    assert bias is not None
    bands = {
        "50% credible": ("first", "third", 0.35),
        f"{level * 100:g}%": ("lower", "upper", 0.15),
    }
    mean = ax.stairs(table["estimate"], edges, baseline=None, color=style.RED, lw=1.8, zorder=3)
    entries: dict[str, Any] = {"Posterior mean": style.key(style.RED, linewidth=1.8)}
    mean.set_gid("weights")
    for name, (lower, upper, alpha) in bands.items():
        look: dict[str, Any] = {"fill": True, "color": style.RED, "alpha": alpha, "linewidth": 0}
        entries[name] = ax.stairs(table[upper], edges, baseline=table[lower].to_numpy(), **look)
    for place, count in enumerate(table["count"]):
        words = units.count(count) if len(table) <= 6 else f"{count:,}"
        ax.text(place + 0.5, 1.05, words, ha="center", va="bottom", fontsize=9, color=style.INK)
    ax.set(xlim=(0, len(table)), ylim=(0, 1.2), ylabel="Relative chance of\nbeing published")
    ax.set_xticks(edges, [f"{x:g}" for x in (0, *bias.cuts, 1)])
    ax.set_yticks([0, 0.25, 0.5, 0.75, 1])
    ax.spines["left"].set_bounds(0, 1)
    ax.set_xlabel(f"{bias.sidedness.capitalize()} p-value (intervals not to scale)")
    style.legend(ax, entries, f"The filter, which favours {bias.favoured(fit.studies.measure)}")


def _histogram(ax: Axes, y: Array, limits: tuple[float, float]) -> dict[str, Any]:
    bins = int(np.clip(np.ptp(limits) / (2.2 * densities.bandwidth(y) or np.inf), 8, 40))
    counts, edges = np.histogram(y, bins, limits)
    heights = counts / (len(y) * np.diff(edges))
    return {"Observed": ax.stairs(heights, edges, fill=True, color=style.FAINT, gid="observed")}


def _draw_pair(
    ax: Axes, fit: Fit, values: Array, limits: tuple[float, float], observed: dict[str, Any]
) -> None:
    """The densities before and after the filter: of estimates if there are observed ones."""
    measure, entries = fit.studies.measure, {}
    tops = [float(x.get_data().values.max()) for x in observed.values()]
    looks = {"All studies, before the filter": style.BLUE, "Published studies": style.RED}
    for (name, colour), row, dash in zip(looks.items(), values, ("-", "--"), strict=True):
        x, density = _density(row, limits)
        kept = outline.shown(x, measure, limits)
        (entries[name],) = ax.plot(x[kept], density[kept], color=colour, lw=1.8, ls=dash)
        tops.append(float(density[kept].max(initial=0)))
    densities.axis(ax, max(tops) or 1.0, 0)
    style.effect_axis(ax, measure)
    name = ax.get_xlabel()
    ax.set_xlabel(f"{'Estimated' if observed else 'True'} {name[0].lower()}{name[1:]}")
    ax.set_ylabel(f"Density of\n{'estimates' if observed else 'true effects'}")
    title = "Estimates, with sampling error" if observed else "True effects, which are not observed"
    style.legend(ax, entries | observed, title)
