"""Numbers in words, back-transformed and rounded to the digits that their precision supports."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from bayesmeta.data.measures import find_measure
from bayesmeta.util.display import rounded


def reported(measure: str | None, value: float, error: float = 0.0) -> str:
    """An effect, back-transformed and rounded. ``error`` is its MCCI on the analysis scale."""
    return reported_together(measure, [value], error)[0]


def reported_together(measure: str | None, values: Iterable[float], error: float) -> list[str]:
    """An estimate and then its limits, to the decimal place that the estimate's MCCI supports.

    A ratio or a rate cannot be zero, so one that is too small for that place keeps its first digit.
    """
    scale, values = find_measure(measure), list(values)
    with np.errstate(over="ignore", invalid="ignore"):
        spread = float(scale.back(values[0] + error) - scale.back(values[0] - error)) / 2
        shown = [float(scale.shown(value)) for value in values]
    texts = [rounded(x, error=spread) for x in shown]
    return [
        rounded(x, 1) if scale.is_ratio and not text.strip("0.") else text
        for x, text in zip(shown, texts, strict=True)
    ]


def impossible(measure: str | None, values: Iterable[float]) -> str:
    """What to say where some of these effects were cut to the range that the measure can take."""
    scale = find_measure(measure)
    lower, upper = scale.bounds
    values = list(values)
    passed = [lower] * any(x < lower for x in values) + [upper] * any(x > upper for x in values)
    if not passed:
        return ""
    ends = " and ".join(f"{end:g}" for end in passed)
    remedy = f" Analyse these studies as {scale.unbounded} instead." if scale.unbounded else ""
    return (
        f"The model allows an impossible {scale.reported}, beyond {ends}, so the limits are cut "
        f"there and are unreliable.{remedy}"
    )


def chance(share: float) -> str:
    """A probability, which no model can show to be exactly 0 or 1."""
    if not 0.001 <= share <= 0.999:
        return "over 99.9%" if share > 0.5 else "under 0.1%"
    return f"{share:.0%}" if 0.05 < share < 0.95 else f"{share:.1%}"


def odds(log: float) -> str:
    """A ratio of at least 1, such as a Bayes factor, from its natural logarithm."""
    return rounded(np.exp(log)) if log < 20 else f"10^{log / np.log(10):.0f}"


def settings(at: Mapping[str, Any]) -> str:
    """Moderator values, such as "dose = 10 and design = RCT"."""
    return " and ".join(
        f"{name} = {value:.6g}" if isinstance(value, float) else f"{name} = {value}"
        for name, value in at.items()
    )


def joined(*sentences: str) -> str:
    """A paragraph of the sentences that are not empty."""
    return " ".join(filter(None, sentences))
