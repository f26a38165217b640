"""The sentences that printed results share."""

from collections.abc import Iterable, Sequence

from bayesmeta.data.measures import find_measure
from bayesmeta.util.display import rounded


def as_level(level: float) -> str:
    """An interval's level, such as "95%" or "99.9%", never rounded."""
    return f"{100 * level:g}%"


def span(interval: Sequence[float]) -> str:
    return f"{rounded(interval[0])} to {rounded(interval[1])}"


def possible(values: Iterable[float], measure: str | None) -> list[float]:
    """Effects on the analysis scale, cut to the range that the measure can take."""
    lower, upper = find_measure(measure).bounds
    return [min(max(value, lower), upper) for value in values]


def listed(values: Iterable[float], measure: str | None) -> str:
    return ", ".join(map(rounded, possible(values, measure)))


def value(effect: float, measure: str | None) -> str:
    """An effect, also on the reported scale where that differs."""
    scale = find_measure(measure)
    back = f" ({scale.reported} {rounded(scale.back(effect))})" if scale.is_transformed else ""
    return listed([effect], measure) + back


def profile_line(tau2: float, interval: tuple[float, float], level: float) -> str:
    limits = f"{as_level(level)} profile likelihood CI {span(interval).replace('inf', 'infinity')}"
    return f"τ² = {rounded(tau2)}, {limits}; τ = {rounded(tau2**0.5)}"


def mean_line(
    name: str, mean: float, ci: tuple[float, float], level: float, measure: str | None
) -> str:
    """A mean with its confidence interval, also on the reported scale where that differs."""
    scale = find_measure(measure)
    line = f"{name} {listed([mean], measure)}, {as_level(level)} CI {span(possible(ci, measure))}"
    if scale.is_transformed:
        back = span((scale.back(ci[0]), scale.back(ci[1])))
        line += f" ({scale.reported} {rounded(scale.back(mean))}, {back})"
    return line


def range_line(name: str, interval: tuple[float, float], level: float, measure: str | None) -> str:
    """An interval, also on the reported scale where that differs."""
    scale = find_measure(measure)
    line = f"{as_level(level)} {name} {span(possible(interval, measure))}"
    if scale.is_transformed:
        line += f" ({scale.reported} {span((scale.back(interval[0]), scale.back(interval[1])))})"
    return line
