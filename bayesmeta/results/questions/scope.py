"""What an answer speaks of: studies or effects in clusters, and at which moderators."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from bayesmeta.answers.phrases import joined, settings
from bayesmeta.data.design import Design
from bayesmeta.data.measures import find_measure
from bayesmeta.util.errors import listing

if TYPE_CHECKING:
    from bayesmeta.results.fit import Fit


@dataclass(frozen=True)
class Units:
    """What the rows of the data are."""

    k: int
    #: Whether each row is a study of its own, unrelated to the others.
    separate: bool = True
    #: The column that groups the rows, and the number of its groups.
    cluster: str | None = None
    clusters: int = 0

    @property
    def one(self) -> str:
        return "study" if self.separate else "effect"

    @property
    def many(self) -> str:
        return "studies" if self.separate else "effects"

    @property
    def new(self) -> str:
        """Where a predicted effect arises."""
        return "a new study" if self.cluster is None else "a new cluster"

    def count(self, n: int) -> str:
        return f"{n:,} {self.one if n == 1 else self.many}"

    def __str__(self) -> str:
        groups = f" in {self.clusters:,} cluster{'s' * (self.clusters > 1)}"
        return self.count(self.k) + ("" if self.cluster is None else groups)


def units(fit: "Fit", cluster: str | None = None) -> Units:
    """The cluster defaults to the model's, and then to that of the sampling errors."""
    studies = fit.studies
    if cluster is None:
        cluster = fit.model.cluster or studies.error_cluster
    if cluster is None:
        return Units(len(studies), fit.model.is_independent())
    return Units(len(studies), False, cluster, studies.column(cluster).nunique())


@dataclass(frozen=True)
class Condition:
    """The moderators at which a statement holds. A model that has none needs no condition."""

    at: Mapping[str, Any] = field(default_factory=dict)
    #: The moderators that are held at their average.
    averaged: tuple[str, ...] = ()
    #: Whether it is instead an average over the moderators of the rows.
    overall: bool = False
    #: Those of the averaged moderators that are categories, and act on a mixture's weights.
    fractional: tuple[str, ...] = ()
    #: The observed range of each moderator that was given a value outside it.
    exceeded: Mapping[str, tuple[float, float]] = field(default_factory=dict)

    def clause(self, rows: Units) -> str:
        if self.overall:
            return f"averaged over the {rows.many}' own moderators"
        if not self.at:
            return f"with {self.held}" if self.averaged else ""
        return f"at {settings(self.at)}" + (f", with {self.held}" if self.averaged else "")

    @property
    def held(self) -> str:
        own = "its" if len(self.averaged) == 1 else "their"
        return f"{listing(self.averaged, 5)} held at {own} average"

    def opening(self, rows: Units, sentence: str) -> str:
        """A sentence, given in lower case, under this condition."""
        text = ", ".join(filter(None, [self.clause(rows), sentence]))
        return text[0].upper() + text[1:]

    def doubts(self) -> str:
        outside = [
            f"This extrapolates: the data have {name} from {lower:.6g} to {upper:.6g} only."
            for name, (lower, upper) in self.exceeded.items()
        ]
        unreal = (
            f"No study has the average of {listing(self.fractional, 5)}, and the mixture there "
            "need not resemble any category; choose one through at=."
        )
        return joined(*outside, unreal if self.fractional else "")


def overall(fit: "Fit") -> Condition:
    return Condition(overall=any(design.terms for design in fit.model.designs()))


def condition(
    fit: "Fit", at: Mapping[str, Any], varied: Mapping[str, list[Any]] | None = None
) -> Condition:
    """Some moderators are set by ``at``, some take several values, and the rest are averaged."""
    given = {name: [value] for name, value in at.items()} | dict(varied or {})
    designs = fit.model.designs()
    columns = {
        n: x for design in designs if design.data is not None for n, x in design.data.items()
    }
    averaged = tuple(str(name) for name in columns if name not in given)
    exceeded = {}
    for name, values in given.items():
        if columns[name].dtype.kind in "iuf":
            lower, upper = float(columns[name].min()), float(columns[name].max())
            if not all(lower <= float(value) <= upper for value in values):
                exceeded[name] = lower, upper
    fractional = [n for n in averaged if any(_has_categories(d, n) for d in designs[1:])]
    return Condition(dict(at), averaged, False, tuple(fractional), exceeded)


def _has_categories(design: Design, name: str) -> bool:
    if design.data is None or name not in design.columns:
        return False
    column = design.data[name]
    coded = any(f"C({name})" in term for term in design.terms)
    return coded or column.dtype.kind not in "iuf" or column.nunique() == 2


def scale_name(measure: str | None) -> str:
    """The scale on which the model works, to follow "on"."""
    return (
        "the scale of the data"
        if measure is None
        else f"the {find_measure(measure).analysed} scale"
    )


def shown_scale(measure: str | None) -> str:
    """A sentence on the scale of a table's effects."""
    scale = find_measure(measure)
    if not scale.is_transformed:
        return f"Values are on {scale_name(measure)}."
    return f"Values are on the {scale.reported} scale, not {scale_name(measure)}."
