"""Subgroup means and their contrasts, on the analysis scale and back-transformed."""

import math
from dataclasses import dataclass
from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayesmeta.data.measures import Measure, find_measure
from bayesmeta.util.display import rounded
from bayesmeta.util.types import INTERVAL, Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

PREDICTION = ["pred_lower", "pred_upper"]
#: The Monte Carlo half-widths of ``estimate`` and of ``p_positive``.
ERRORS = ["mcci", "p_mcci"]


@dataclass(frozen=True)
class Omnibus:
    """A test that some contrasts are all zero. Without a statistic, ``p`` is a posterior tail."""

    p: float
    df: int
    #: Wald's chi-square, or F if there is ``df_residual``.
    statistic: float | None = None
    df_residual: float | None = None
    #: The Monte Carlo half-width of ``p``.
    mcci: float = 0.0

    def is_clear(self, level: float) -> bool:
        return bool(self.p + self.mcci < 1 - level)

    def is_open(self, level: float) -> bool:
        """Whether other draws might give the other verdict."""
        return bool(abs(self.p - (1 - level)) < self.mcci)

    def as_dict(self) -> dict[str, Any]:
        if self.statistic is None:
            return {"df": self.df, "p": self.p}
        residual = {} if self.df_residual is None else {"df_residual": self.df_residual}
        return {"statistic": self.statistic, "df": self.df, **residual, "p": self.p}


@dataclass(frozen=True, eq=False, kw_only=True)
class Subgroups:
    measure: str | None
    level: float
    #: By category: ``k``, the mean's interval, ``tau``, and any ``clusters``, ``se``, ``mcci`` and
    #: prediction. Its index is named after the moderator.
    means: pd.DataFrame
    test: Omnibus
    #: The moderators that were averaged over.
    others: list[str]
    #: Whether the model has no heterogeneity, and whether each category has its own.
    constant: bool = False
    separate: bool = False
    #: Whether the model itself lets the heterogeneity differ, as a mixture's weights can.
    flexible: bool = False
    #: Whether the studies cannot tell this moderator from the others.
    collinear: bool = False
    #: The categories that were too small to be fitted alone, and kept the shared τ.
    borrowed: tuple[Any, ...] = ()
    #: Sentences on how far the method's intervals can be trusted.
    caveats: tuple[str, ...] = ()
    #: By pair: the interval, and ``p_positive``, ``mcci`` and ``p_mcci``, or ``se`` and ``p``.
    pairs: pd.DataFrame | None = None

    @property
    def moderator(self) -> str:
        return str(self.means.index.name)

    @property
    def is_bayesian(self) -> bool:
        return self.test.statistic is None

    def means_table(self) -> pd.DataFrame:
        order = ["k", *INTERVAL, *PREDICTION, "tau", "clusters", "se", "df"]
        return self._tested(shown(self.means.filter(order), find_measure(self.measure)))

    def pairs_table(self) -> pd.DataFrame:
        assert self.pairs is not None
        table = self.pairs.drop(columns=ERRORS, errors="ignore")
        return self._tested(shown(table, contrast_measure(self.measure)))

    def printed_means(self) -> pd.DataFrame:
        return written(self.means_table(), self.means, find_measure(self.measure))

    def printed_pairs(self) -> pd.DataFrame:
        assert self.pairs is not None
        return written(self.pairs_table(), self.pairs, contrast_measure(self.measure))

    def _tested(self, table: pd.DataFrame) -> pd.DataFrame:
        table.attrs["test"] = self.test.as_dict()
        return table


def shown(rows: pd.DataFrame, scale: Measure) -> pd.DataFrame:
    """A table with its effects on the reported scale."""
    with np.errstate(over="ignore"):
        effects = rows.filter([*INTERVAL, *PREDICTION])
        return rows.assign(**{name: scale.shown(x.to_numpy(float)) for name, x in effects.items()})


def written(table: pd.DataFrame, rows: pd.DataFrame, scale: Measure) -> pd.DataFrame:
    """The ``table`` that was shown of ``rows``, to the digits that Monte Carlo error supports."""
    if "mcci" not in rows or not rows["mcci"].any():
        return table
    centre, mcci = rows["estimate"].to_numpy(), rows["mcci"].to_numpy()
    with np.errstate(over="ignore", invalid="ignore"):
        spread = (scale.back(centre + mcci) - scale.back(centre - mcci)) / 2

    columns = {
        name: [cell(x, error, scale.is_ratio) for x, error in zip(values, spread, strict=True)]
        for name, values in table.filter([*INTERVAL, *PREDICTION]).items()
    }
    if "tau" in table:
        columns["tau"] = [cell(x, error, True) for x, error in zip(table["tau"], mcci, strict=True)]
    if "p_positive" in table:
        columns["p_positive"] = list(map(probability, rows["p_positive"], rows["p_mcci"]))
    return table.assign(**columns)


def cell(value: float, error: float, positive: bool) -> str:
    """A number to the digits that ``error`` supports. A ``positive`` one never rounds to zero."""
    text = "" if np.isnan(value) else rounded(value, 4, error)
    return rounded(value, 1) if positive and text and not text.strip("0.") else text


def probability(p: float, mcci: float) -> str:
    """Two digits, or a range where Monte Carlo error leaves less than one. Never 0 or 1."""
    if p + mcci < 0.001:
        return "under 0.001"
    if p - mcci > 0.99:
        return "over 0.99"
    text = rounded(p, 2, mcci)
    if mcci <= p / 10 and float(text) < 1:
        return text
    places = max(-math.floor(math.log10(mcci)), 2) if mcci else 2
    lower = math.floor((p - mcci) * 10**places) / 10**places
    upper = math.ceil((p + mcci) * 10**places) / 10**places
    if lower <= 0:
        return f"under {upper:g}"
    return f"over {lower:g}" if upper >= 1 else f"{lower:.{places}f} to {upper:.{places}f}"


def contrast_measure(measure: str | None) -> Measure:
    """The measure in which the difference between two effects is reported."""
    scale = find_measure(measure)
    if scale.is_ratio:
        name = f"ratio of {scale.plural}"
        return Measure(name, f"log {name}", np.exp, np.log)
    if scale.analysed == "log odds":
        return find_measure("OR")
    name, width = f"difference in {scale.analysed}", scale.bounds[1] - scale.bounds[0]
    return Measure(name, name, bounds=(-width, width), unbounded=scale.unbounded)


def pairs_of(labels: pd.Index, *, only_first: bool = False) -> tuple[pd.Index, list[Array]]:
    """The pairs' names, and their weights on the categories: the later less the earlier."""
    pairs = [(a, b) for a, b in combinations(range(len(labels)), 2) if a == 0 or not only_first]
    names = pd.Index([f"{labels[b]} - {labels[a]}" for a, b in pairs], name=labels.name)
    unit = np.eye(len(labels))
    return names, [unit[b] - unit[a] for a, b in pairs]


def draw_means(found: Subgroups, ax: "Axes | None") -> "Axes":
    from bayesmeta.draw.intervals import intervals

    rows = found.means[INTERVAL].clip(*find_measure(found.measure).bounds)
    rows.index = [f"{label} (k = {k:,})" for label, k in found.means["k"].items()]
    return intervals(rows, found.measure, ax=ax)


def draw_pairs(found: Subgroups, ax: "Axes | None") -> "Axes":
    from bayesmeta.draw.intervals import intervals

    assert found.pairs is not None
    scale = contrast_measure(found.measure)
    rows = found.pairs[INTERVAL].clip(*scale.bounds)
    ax = intervals(rows, "RATIO" if scale.is_ratio else None, threshold=0.0, ax=ax)
    name = scale.reported[0].upper() + scale.reported[1:]
    ax.set_xlabel(f"{name} (log scale)" if scale.is_ratio else name)
    return ax
