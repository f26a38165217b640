"""The many things that a figure accepts, as one list of named results."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol, runtime_checkable

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from bayesmeta.data.design import Design
from bayesmeta.data.measures import find_measure
from bayesmeta.data.places import STUDIES, At, means_studies
from bayesmeta.data.studies import Studies
from bayesmeta.distribution import EffectDistribution, Subject
from bayesmeta.draw import style, text
from bayesmeta.frequentist import GModelResult, KDEResult, MultilevelResult, PoolResult
from bayesmeta.frequentist.count_pooling import CountResult
from bayesmeta.frequentist.filtered import FilteredResult
from bayesmeta.results.fit import Fit
from bayesmeta.results.questions.quantities import effects_vary
from bayesmeta.results.questions.scope import Condition, Units
from bayesmeta.util import validate
from bayesmeta.util.errors import InputError, listing

_KINDS = (Fit, PoolResult, MultilevelResult, KDEResult, GModelResult, EffectDistribution)
#: The name under which an analysis lists its kernel density. It needs no caveat added.
OBSERVED_KDE = f"KDE of {text.OBSERVED}"


@runtime_checkable
class Headlined(Protocol):
    """Named fits that have been compared, of which one is reported. An `Analysis` is one."""

    @property
    def fits(self) -> Mapping[str, Fit]: ...

    @property
    def comparison(self) -> pd.DataFrame: ...

    @property
    def headline(self) -> str: ...


@dataclass(frozen=True)
class Named:
    """A fit, a frequentist result or a distribution, with its name and place in the palette."""

    name: str
    result: Any
    index: int
    #: Whether the name already says which effects the result describes.
    self_explaining: bool = False

    @property
    def colour(self) -> str:
        return style.GREY if self.is_fixed else style.colour(self.index)

    @property
    def dash(self) -> Any:
        if self.is_observed:
            return 0, (4, 1.5)
        return style.dash(self.index * (len(style.COLOURS) if self.is_fixed else 1))

    @property
    def is_fit(self) -> bool:
        return isinstance(self.result, Fit)

    @property
    def is_filtered(self) -> bool:
        return self.is_fit and self.result.model.bias is not None

    @property
    def converged(self) -> bool:
        return not self.is_fit or bool(self.result.converged)

    @property
    def is_fixed(self) -> bool:
        """Whether the model has one true effect for all studies."""
        if self.is_fit:
            return not effects_vary(self.result)
        return isinstance(self.result, PoolResult) and self.result.is_fixed

    @property
    def is_observed(self) -> bool:
        """Whether its distribution has sampling error in it."""
        if isinstance(self.result, EffectDistribution):
            return of_observed_effects(self.result)
        return isinstance(self.result, KDEResult)

    @property
    def predicts(self) -> bool:
        """Whether the result has a distribution of effects, beyond that of its mean."""
        return not self.is_fixed and getattr(self.result, "prediction_interval", True) is not None

    @property
    def studies(self) -> Studies | None:
        return getattr(self.result, "studies", None)

    @property
    def label(self) -> str:
        observed = self.is_observed and not self.self_explaining
        return (
            self.name
            + (f" ({text.OBSERVED})" if observed else "")
            + ("" if self.converged else f" ({text.UNCONVERGED})")
        )

    @property
    def designs(self) -> list[Design]:
        if self.is_fit:
            return list(self.result.model.designs())
        normal = isinstance(self.result, PoolResult | MultilevelResult)
        return [self.result.sample.design] if normal else []

    @property
    def moderators(self) -> list[str]:
        return list(dict.fromkeys(name for design in self.designs for name in design.columns))

    def density(self, at: At = None, variance: float = 0.0) -> EffectDistribution:
        """The predictive distribution, by default over the studies' own moderators.

        Options that the result cannot honour are refused.
        """
        overall = at is None or means_studies(at)
        plain = isinstance(self.result, EffectDistribution | KDEResult)
        refused = {"at": not overall and at and not self.designs, "variance": variance and plain}
        for name in (name for name, wrong in refused.items() if wrong):
            raise InputError(
                f"{name}= does not apply to {self.name!r}. Leave one of them out, or give "
                f"each model's predictive({name}=...) in its place."
            )
        if isinstance(self.result, EffectDistribution):
            return self.result
        options = {} if plain else {"at": STUDIES if overall else at, "variance": variance}
        density: EffectDistribution = self.result.predictive(**options)
        return density


def condition(items: Sequence[Named], at: At, varied: str | None = None) -> str:
    """The moderators at which the results are shown, or nothing if they have no others."""
    names = [x for x in dict.fromkeys(n for i in items for n in i.moderators) if x != varied]
    if not names:
        return ""
    if at is None or isinstance(at, str):
        return f"averaged over the studies' own values of {listing(names, 5)}"
    averaged = tuple(name for name in names if name not in at)
    return Condition(at, averaged).clause(Units(0))


def note_on_filters(items: Sequence[Named], *, estimates: bool = False) -> list[str]:
    """That a model with a publication filter need not follow the studies drawn beside it."""
    if not (filtered := [item for item in items if item.is_filtered]):
        return []
    who = f"{'The' if len(items) == 1 else 'A'} model with a publication filter"
    if len(items) > 1 and not all("filter" in item.name for item in filtered):
        who += f" ({listing([text.fitted(item.name, 170, 8) for item in filtered], 3)})"
    what = "the estimates of all studies" if estimates else "all studies"
    return [f"{who} describes {what}, published or not, so it need not follow those shown."]


def of_observed_effects(density: EffectDistribution) -> bool:
    return density.subject is Subject.OBSERVED


def named(results: Any) -> list[Named]:
    if isinstance(results, Headlined):
        results = results.fits
    members = list(results.values()) if isinstance(results, Mapping) else results
    members = members if isinstance(members, list | tuple) else [members]
    wrong = [type(x).__name__ for x in members if not isinstance(x, _KINDS)]
    if wrong or not members:
        raise InputError(
            "Give a fit, a frequentist result or an EffectDistribution, a dict or list of them, "
            f"or an Analysis; got {wrong[0] if wrong else 'none'}."
        )
    given = isinstance(results, Mapping)
    names = list(map(str, results if given else map(_name, members)))
    items = [
        Named(
            name if names.count(name) == 1 else f"{name} #{i + 1}",
            result,
            index=0,
            self_explaining=name == OBSERVED_KDE
            if given
            else isinstance(result, EffectDistribution),
        )
        for i, (name, result) in enumerate(zip(names, members, strict=True))
    ]
    # Fixed-effect models are grey, so they have a count of their own.
    return [
        replace(item, index=sum(other.is_fixed == item.is_fixed for other in items[:i]))
        for i, item in enumerate(items)
    ]


def one_fit(fit: Any) -> Any:
    """A fit, or the headline fit of an analysis."""
    if isinstance(fit, Headlined):
        return fit.fits[fit.headline]
    if not isinstance(fit, Fit):
        raise InputError(f"Give one fit, as a model's fit() returns it; got {type(fit).__name__}.")
    return fit


def marked(ax: Axes, fit: Any) -> Axes:
    """The axes, with a notice on them if the fit has not converged."""
    if not getattr(fit, "converged", True):
        style.mark_unconverged(ax)
    return ax


def _name(result: Any) -> str:
    if isinstance(result, Fit):
        return result.model.about.name
    if isinstance(result, EffectDistribution):
        return result.subject
    if isinstance(result, KDEResult | GModelResult):
        return "KDE" if isinstance(result, KDEResult) else "g-model"
    if isinstance(result, CountResult) and result.model is not None:
        return f"{result.method}, exact"
    if isinstance(result, FilteredResult):
        return f"{result.method}, before the filter"
    return str(result.method) + (", multilevel" if isinstance(result, MultilevelResult) else "")


def common_measure(items: Sequence[Named]) -> str | None:
    codes = [x.result.measure if x.studies is None else x.studies.measure for x in items]
    if len(known := sorted({code for code in codes if code})) > 1:
        raise InputError(f"One axis cannot show the measures {' and '.join(known)}. Draw two.")
    return known[0] if known else None


def common_studies(items: Sequence[Named]) -> Studies | None:
    """The studies of the results that have any, if all have the same ones in some order."""
    found = [item.studies for item in items if item.studies is not None]
    rows = {frozenset(zip(s.labels, s.y, s.v, strict=True)) for s in found}
    return found[0] if len(rows) == 1 else None


def analysed_limits(limits: Any, measure: str | None) -> tuple[float, float]:
    """Convert back-transformed axis limits to the analysis scale."""
    scale = find_measure(measure)
    if np.shape(limits) == (2,):
        with np.errstate(all="ignore"):
            lower, upper = (float(scale.forward(validate.number("limits", x))) for x in limits)
        if -np.inf < lower < upper < np.inf:
            return lower, upper
    raise InputError(
        f"limits must be the smallest and the largest {scale.reported} to show, both within what "
        f"the axis can reach; got {limits!r}."
    )
