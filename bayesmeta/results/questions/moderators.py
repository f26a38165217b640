"""How the distribution of effects changes with a moderator."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayesmeta.data.places import at_values, check_at
from bayesmeta.results.questions import precision, scope
from bayesmeta.results.questions.dispersion import doubt_of_phi
from bayesmeta.results.questions.numbers import QUANTILES, Profile
from bayesmeta.results.questions.quantities import effects_vary
from bayesmeta.util.errors import InputError
from bayesmeta.util.types import Array
from bayesmeta.util.validate import positive, tails

if TYPE_CHECKING:
    from bayesmeta.results.fit import Fit

_STEPS = 15


def along(
    fit: "Fit",
    moderator: str,
    values: Sequence[Any] | None,
    at: Mapping[str, Any] | None,
    level: float,
    variance: float | Sequence[float],
) -> Profile:
    observed = observed_values(fit, moderator)
    others = check_at(at, *fit.model.designs())
    if moderator in others:
        raise InputError(f"{moderator!r} is what varies; give its values as values=, not in at=.")
    points = default_values(observed) if values is None else np.ravel(values).tolist()
    if not points:
        raise InputError("values is empty. Leave it out to cover the moderator's range.")
    lower, upper = tails(level)
    settings = [{**others, moderator: value} for value in points]
    variances, index = _variances(variance, len(points)), pd.Index(points, name=moderator)
    if np.ptp(variances) == 0:
        densities = fit.predictives(settings, variances[0])
    else:
        densities = [fit.predictives([x], v)[0] for x, v in zip(settings, variances, strict=True)]
    quantiles = np.array([x.quantile([lower, 0.25, 0.5, 0.75, upper]) for x in densities])
    where = at_values(fit.model.designs(), settings)
    return Profile(
        measure=fit.studies.measure,
        units=scope.units(fit),
        condition=scope.condition(fit, others, {moderator: points}),
        rows=pd.DataFrame(quantiles, index, QUANTILES).assign(
            skewness=[density.skewness for density in densities],
            n_modes=[len(density.modes) for density in densities],
        ),
        mcci=pd.DataFrame(
            precision.of_quantiles(fit, where, densities, quantiles, variances), index, QUANTILES
        ),
        level=level,
        by_category=is_categorical(observed),
        varies=effects_vary(fit),
        densities=densities,
        studies=pd.DataFrame({"x": observed.to_numpy(), "y": fit.studies.y, "v": fit.studies.v}),
        doubt=doubt_of_phi(fit),
        variances=variances,
    )


def _variances(variance: Any, count: int) -> Array:
    cells = np.asarray(variance, object)
    given = cells.ravel().tolist()
    if cells.ndim and len(given) != count:
        raise InputError(
            f"variance has {len(given)} numbers for {count} values of the moderator. Give one "
            "number, or one for each of values=."
        )
    return np.resize([positive("variance", x, or_zero=True) for x in given], count)


def observed_values(fit: "Fit", moderator: str) -> pd.Series:
    for design in fit.model.designs():
        if design.data is not None and moderator in design.columns:
            column: pd.Series = design.data[moderator]
            return column
    known = [name for design in fit.model.designs() for name in design.columns]
    has = f"Its moderators are {', '.join(dict.fromkeys(known))}. " if known else ""
    raise InputError(
        f"The model has no moderator {moderator!r}. {has}Fit one with moderators={moderator!r}."
    )


def is_categorical(observed: pd.Series) -> bool:
    return observed.dtype.kind not in "iuf" or observed.nunique() == 2


def default_values(observed: pd.Series) -> list[Any]:
    # Few distinct numbers may be the codes of categories, between which nothing lies.
    if is_categorical(observed) or observed.nunique() <= _STEPS // 2:
        return list(observed.drop_duplicates().sort_values().tolist())
    return list(np.linspace(observed.min(), observed.max(), _STEPS).tolist())
