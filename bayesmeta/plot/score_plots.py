"""Predictive scores: models side by side, and each study's share of D(m)."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from bayesmeta.draw import bars, marks, style, text
from bayesmeta.plot import inputs
from bayesmeta.results.compare import compare
from bayesmeta.util import validate
from bayesmeta.util.display import rounded
from bayesmeta.util.errors import InputError

_KINDS = {"dm": "conditional", "dm_marginal": "marginal"}


def comparison(fits: Any, *, score: str = "dm", ax: Axes | None = None) -> Axes:
    """Draw the predictive score of each model, with the best model at the top.

    Parameters
    ----------
    fits : dict of str to Fit, list of Fit or Analysis
        Fits of the same studies.
    score : {"dm", "dm_marginal", "elpd"}, default "dm"
        The column of `compare` to draw. The conditional or marginal D(m) is split into its two
        terms, and has a 95% Monte Carlo interval unless the fit is exact. ``"elpd"`` shows the
        difference from the best leave-one-out score, with two standard errors of that difference on
        each side.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is created.

    Returns
    -------
    matplotlib.axes.Axes
        The axes with the plot.

    Examples
    --------
    >>> bcg = bm.datasets.load("bcg")
    >>> fits = {"fixed": bm.FixedEffect(bcg).fit(seed=1), "random": bm.TwoLevel(bcg).fit(seed=1)}
    >>> ax = bm.plot.comparison(fits, score="elpd")
    """
    validate.choice("score", score, [*_KINDS, "elpd"])
    items, known = inputs.named(fits), isinstance(fits, inputs.Headlined)
    if known:  # Its models of the counts have no scores beside the others'.
        items = [item for item in items if item.name in fits.comparison["dm"].dropna()]
    if not all(item.is_fit for item in items) or inputs.common_studies(items) is None:
        raise InputError("Only Bayesian fits of the same studies can be compared.")
    if len({item.result.model.about.outcome for item in items}) > 1:
        raise InputError("Scores of counts and of estimates do not compare. Draw them apart.")
    if score != "elpd":
        return _draw_dm(dm_terms(items, _KINDS[score]), _KINDS[score], ax)
    table = fits.comparison if known else compare({item.name: item.result for item in items})
    table = table.loc[[item.name for item in items]]
    errors = table.attrs.get("mcci", {})
    table = table.assign(mcci=[errors.get(x, {}).get("elpd_diff", 0.0) for x in table.index])
    table = table.rename(index={item.name: item.label for item in items})
    return _draw_elpd(table.sort_values("elpd", ascending=False), ax)


def dm_terms(items: list[inputs.Named], kind: str) -> pd.DataFrame:
    errors = {item.label: item.result.dm(kind) for item in items}
    rows = {name: (x.value, x.fit, x.penalty, x.error) for name, x in errors.items()}
    table = pd.DataFrame.from_dict(rows, "index", columns=["dm", "fit", "penalty", "mcci"])
    return table.sort_values("dm", kind="stable")


def _draw_dm(table: pd.DataFrame, kind: str, ax: Axes | None) -> Axes:
    values = [rounded(x, 3, error) for x, error in zip(table["dm"], table["mcci"], strict=True)]
    ax, y = bars.rows(list(table.index), values, ax, 0.85)
    entries: dict[str, Any] = {
        "Misfit": ax.barh(y, table["fit"], 0.9, color=style.BLUE),
        "Penalty": ax.barh(y, table["penalty"], 0.9, table["fit"], color="#A6CEE8"),
    }
    if (drawn := table["mcci"].to_numpy() > 0).any():
        x, error = table[["dm", "mcci"]].to_numpy()[drawn].T
        entries["Monte Carlo interval"] = ax.errorbar(
            x, y[drawn], xerr=error, fmt="none", color=style.INK, capsize=2.5, lw=1
        )
    ax.set_xlabel(f"{kind.capitalize()} D(m): smaller is better")
    style.legend(ax, entries)
    return ax


def _draw_elpd(table: pd.DataFrame, ax: Axes | None) -> Axes:
    gap, error = table["elpd_diff"].to_numpy(), table["elpd_diff_se"].to_numpy()
    write = text.formatter(10.0 if np.abs(gap).max() > 1000 else 5.0)
    values = [
        "{} (SE {})".format(*(text.supported(x, mcci, write(x)) for x in (diff, se)))
        if se
        else "best"
        for diff, se, mcci in zip(gap, error, table["mcci"], strict=True)
    ]
    ax, y = bars.rows(list(table.index), values, ax, 0.85)
    ax.set_xlim(style.padded(gap - 2 * error, gap + 2 * error))
    marks.whiskers(ax, y, gap - 2 * error, gap + 2 * error, color=style.BLUE, linewidth=1.4)
    ax.scatter(gap, y, 28, style.BLUE, lw=0, zorder=3)
    ax.axvline(0, color=style.GREY, linewidth=0.8, linestyle=":", zorder=0)
    ax.set_xlabel("Leave-one-out elpd, less that of the best model")
    style.legend(ax, {"Difference ± 2 SE": style.key(style.BLUE, "o", markersize=5)})
    return ax


def outliers(fit: Any, *, kind: str = "conditional", ax: Axes | None = None) -> Axes:
    """Draw each study's predictive error √D, and mark the outliers.

    √D is the square root of the study's contribution to D(m), and is on the analysis scale. With
    more than 40 studies, only the most extreme are labelled.

    Parameters
    ----------
    fit : Fit or Analysis
        The fit to draw. For an analysis, the headline model is drawn.
    kind : {"conditional", "marginal"}, default "conditional"
        Whether each study is replicated given its own true effect, or with a new true effect.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is created.

    Returns
    -------
    matplotlib.axes.Axes
        The axes with the plot.

    Examples
    --------
    >>> fit = bm.TwoLevel(bm.datasets.load("bcg")).fit(seed=1)
    >>> ax = bm.plot.outliers(fit)
    """
    return inputs.one_fit(fit).dm(kind).plot(ax)
