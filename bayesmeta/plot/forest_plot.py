"""The forest plot's options, and the numbers behind it."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy import special

from bayesmeta.data.measures import find_measure
from bayesmeta.data.studies import Studies
from bayesmeta.distribution import EffectDistribution
from bayesmeta.draw import outline, style, text
from bayesmeta.draw.forest import Forest, draw
from bayesmeta.frequentist import GModelResult, MultilevelResult, PoolResult, pool
from bayesmeta.frequentist.count_pooling import CountResult, InfiniteResult
from bayesmeta.frequentist.filtered import FilteredResult
from bayesmeta.plot import bubble_plot, inputs, raw_summaries
from bayesmeta.plot.inputs import Named
from bayesmeta.plot.study_weights import weights_of
from bayesmeta.results import marginals
from bayesmeta.results.about import Standing
from bayesmeta.results.fit import Fit
from bayesmeta.results.loo import known_scores
from bayesmeta.results.questions import precision, quantities, scope
from bayesmeta.util import validate
from bayesmeta.util.errors import ConvergenceWarning, InputError, listing, warn
from bayesmeta.util.types import INTERVAL, Array
from bayesmeta.util.validate import tails

_MOST_ROWS, _MOST_CURVES, _MOST_COMPACT_GROUPS = 150, 3, 20
_LEAST_ROW = 6.0  # points
#: An estimate, its limits, and its Monte Carlo half-width.
_Mean = tuple[float, float, float, float]
_NONE: _Mean = (np.nan, np.nan, np.nan, 0.0)
_DIFFERS = (
    "† The raw numbers give another effect: this one may be reversed or adjusted, "
    "or count non-events."
)


def forest(
    results: Any,
    *,
    model: str | None = None,
    shrunken: bool = True,
    weights: bool = True,
    counts: bool = True,
    by: str | None = None,
    columns: Sequence[str] = (),
    sort: str | None = None,
    level: float = 0.95,
    limits: tuple[float, float] | None = None,
    kind: str = "auto",
    ax: Axes | None = None,
) -> Axes:
    """Draw a forest plot of the studies, each model's pooled effect and the predictive density.

    The area of a square grows with the study's weight, or with its precision if no weights are
    shown. A diamond spans the interval of the pooled effect, and the line through it spans the
    prediction interval for the true effect in a new study. Both are averaged over the moderator
    values of the studies.

    Parameters
    ----------
    results : Fit, frequentist result, dict, list, Analysis or Studies
        One result, a dict or list of results for the same studies, or an analysis. A dict or list
        may also hold an `EffectDistribution`. Pass `Studies` to draw the data without a model.
    model : str, optional
        The name of the result that supplies the weights, the shrunken effects and the subgroup
        means. The default is the headline model of an analysis, or else the first result with
        random effects.
    shrunken : bool, default True
        Whether to show that model's estimate of each study's true effect, if it has one.
    weights : bool, default True
        Whether to show each study's weight in that model. Weights are shown only if the pooled
        effect is a weighted sum of the observed effects.
    counts : bool, default True
        Whether to show each group's events and total, or its mean, SD and sample size, if the data
        have them.
    by : str, optional
        A column that defines subgroups. If it is a moderator of the model, each subgroup's diamond
        is the model's mean at that value. Otherwise a Bayesian fit, or a result of ``pool`` without
        moderators, is refitted to each subgroup that has at least two studies and, in a model with
        clusters, two clusters.
    columns : list of str, optional
        Columns of the data to print beside the study labels.
    sort : str, optional
        A column that orders the studies, such as ``"year"``, ``"yi"`` or ``"se"``. By default a
        forest plot keeps the order of the data, and a caterpillar plot is sorted by effect.
    level : float, default 0.95
        The level of every interval.
    limits : tuple of float, optional
        The back-transformed range of the axis, such as ``(0.1, 10)`` for a ratio. Arrowheads mark
        the intervals that extend beyond it.
    kind : {"auto", "forest", "caterpillar"}, default "auto"
        A caterpillar plot has no text per study. ``"auto"`` draws one if there are more than 150
        studies or, when ``ax`` is given, more than it has room for.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. The text lies outside them, so create their figure with
        ``layout="constrained"``. By default a new figure is created.

    Returns
    -------
    matplotlib.axes.Axes
        The axes, whose x coordinates are on the analysis scale.

    Examples
    --------
    >>> fit = bm.TwoLevel(bm.datasets.load("bcg")).fit(seed=1)
    >>> ax = bm.plot.forest(fit, by="alloc", columns=["ablat"], sort="year")
    """
    items = [] if isinstance(results, Studies) else inputs.named(results)
    studies = results if isinstance(results, Studies) else inputs.common_studies(items)
    if studies is None:
        raise InputError("A forest plot needs Studies, or results that all have the same studies.")
    focus = _focus(
        items, model or (results.headline if isinstance(results, inputs.Headlined) else None)
    )
    studies = studies if focus is None or focus.studies is None else focus.studies
    weights, counts = validate.flag("weights", weights), validate.flag("counts", counts)
    columns = [columns] if isinstance(columns, str) else list(columns)
    compact = _is_compact(kind, len(studies), ax)
    if compact and columns:
        raise InputError("A caterpillar plot has no room for columns. Add kind='forest'.")
    if compact and by is not None and studies.column(by).nunique() > _MOST_COMPACT_GROUPS:
        raise InputError(
            f"{by!r} makes too many subgroups for a caterpillar plot. Use sort={by!r}."
        )
    table = study_table(studies, focus if validate.flag("shrunken", shrunken) else None, level)
    sampled = "estimate" in table and not compact and focus is not None and focus.is_fit
    table["mcci"] = precision.of_true_effects(focus.result) if focus and sampled else 0.0
    table["group"], groups = _subgroups(studies, by, focus, level)
    order = _order(studies, table["group"], sort or ("yi" if compact else None))
    pooled, measure = pooled_table(items, level), inputs.common_measure(items) or studies.measure
    ends = (
        style.possible(_limits(table, pooled, measure), measure)
        if limits is None
        else inputs.analysed_limits(limits, measure)
    )
    shown = _densities(items, focus)
    curves = {name: outline.outline(density, ends) for name, density in shown.items()}
    raw = (raw_summaries.summaries_of if counts and not compact else raw_summaries.nothing)(studies)
    table.index = [name + " †" * bool(x) for name, x in zip(table.index, raw.differs, strict=True)]
    notes = [_DIFFERS] * bool(raw.differs.any())
    if weights and not compact and focus is not None:
        notes += _add_weights(table, focus, len(items) > 1)
    notes += _notes(items, curves, [table, groups, pooled], measure)
    observed = any(map(inputs.of_observed_effects, shown.values()))
    numbers = Forest(
        studies=_possible(table, measure).iloc[order],
        columns=_text_columns(studies, columns).iloc[order],
        summaries=raw.cells.iloc[order],
        groups=_possible(groups, measure),
        pooled=_possible(pooled, measure),
        curves=curves,
        density_title=f"{'Effect' if observed else 'True effect'} in\na new study",
        focus=None if focus is None else focus.label,
        level=level,
        limits=ends,
        measure=measure,
        units=("effect", "effects") if any(map(_is_clustered, items)) else ("study", "studies"),
        notes=notes,
    )
    return draw(numbers, compact, ax)


def study_table(studies: Studies, focus: Named | None, level: float) -> pd.DataFrame:
    """Each study's confidence interval, and its shrunken effect if the model has one."""
    margin = special.ndtri(tails(level)[1]) * np.sqrt(studies.v)
    ends = {"observed_lower": studies.y - margin, "observed_upper": studies.y + margin}
    table = pd.DataFrame({"observed": studies.y, **ends, "v": studies.v}, studies.labels)
    if focus is None or focus.is_fixed or not hasattr(focus.result, "study_effects"):
        return table
    if isinstance(focus.result, InfiniteResult):
        return table
    if focus.is_fit:
        return table.join(quantities.shrunken(focus.result, level)[INTERVAL])
    return table.join(replace(focus.result, level=level).study_effects()[INTERVAL])


def _add_weights(table: pd.DataFrame, focus: Named, among_others: bool) -> list[str]:
    """Add the columns ``weight`` and ``percent`` if there are weights, and return their notes."""
    if (found := weights_of(focus.result)) is None:
        return []
    percents = 100 * found.shares
    # Rounding a weight to tens would hide it altogether.
    error = min(100 * found.mcci, 1.0)
    table["weight"] = found.shares
    table["percent"] = [
        text.supported(x, error, f"{x:z.1f}".replace("-", "−")) + "%" for x in percents
    ]
    whose = f"The weights are those of '{text.fitted(focus.name, 170, 8)}'."
    negative = "A negative weight arises where a study serves to adjust others."
    return [whose] * among_others + [negative] * bool(percents.min() < -0.05)


def _notes(
    items: list[Named],
    curves: dict[str, outline.Outline],
    tables: list[pd.DataFrame],
    measure: str | None,
) -> list[str]:
    notes, scale = [], find_measure(measure)
    if clause := inputs.condition(items, None):
        notes.append(f"A model with moderators is {clause}.")
    notes += inputs.note_on_filters(items)
    for item in items:
        if isinstance(item.result, InfiniteResult):
            notes.append(f"The estimate of '{text.fitted(item.name, 170, 8)}' is infinite.")
    if smoothed := [text.fitted(name, 170, 8) for name, x in curves.items() if x.smoothed]:
        names = listing(map(repr, smoothed))
        notes.append(f"The density of {names} is smoothed to show only its modes.")
    beyond = any(not table.equals(_possible(table, measure)) for table in tables)
    if beyond or any(x.cut for x in curves.values()):
        notes.append(
            f"Intervals and densities are cut at the limits of a possible {scale.reported}."
        )
    return notes


def _possible(table: pd.DataFrame, measure: str | None) -> pd.DataFrame:
    effects = table.filter(
        [*INTERVAL, "observed_lower", "observed_upper", "new_lower", "new_upper"]
    )
    return table.assign(**effects.clip(*find_measure(measure).bounds))


def _is_clustered(item: Named) -> bool:
    if item.is_fit:
        return not scope.units(item.result).separate
    return isinstance(item.result, MultilevelResult)


def _focus(items: list[Named], name: str | None) -> Named | None:
    if name is not None:
        if not items:
            raise InputError("model= chooses among results, but only studies were given.")
        known = {item.name: item for item in items}
        return known[validate.choice("model", name, known)]
    able = [item for item in items if item.designs or isinstance(item.result, GModelResult)]
    return min(
        able, key=lambda x: (x.is_fixed, not hasattr(x.result, "study_effects")), default=None
    )


def _is_compact(kind: str, k: int, ax: Axes | None) -> bool:
    if validate.choice("kind", kind, ("auto", "forest", "caterpillar")) != "auto":
        return kind == "caterpillar"
    return k > (_MOST_ROWS if ax is None else style.extent(style.axes(ax))[1] / _LEAST_ROW - 5)


def _order(studies: Studies, groups: pd.Series, sort: str | None) -> Any:
    keys = pd.DataFrame({"group": groups.to_numpy()})
    if sort is not None:
        keys["key"] = studies.column(sort).array
    return keys.sort_values(list(keys), kind="stable").index.to_numpy()


def _text_columns(studies: Studies, names: list[str]) -> pd.DataFrame:
    cells = {name: [_as_cell(x) for x in studies.column(name)] for name in names}
    return pd.DataFrame(cells, studies.labels)


def _densities(items: list[Named], focus: Named | None) -> dict[str, EffectDistribution]:
    """The densities that fit under a forest: the main model's, then the smooth mixtures'.

    Among those, one with clusters comes first, and the better one if they have been scored.
    """

    def rank(item: Named) -> tuple[bool, bool]:
        any_shape = item.is_fit and item.result.model.about.standing is Standing.ANY_SHAPE
        return item is not focus, not any_shape

    def is_unlike(item: Named) -> bool:
        """Whether it differs from the main model in its likelihood, filter or source of priors."""
        if focus is None or not (item.is_fit and focus.is_fit):
            return False
        models = item.result.model, focus.result.model
        return len({(x.about.outcome, x.published, x.bias) for x in models}) > 1

    def shortfall(item: Named) -> float:
        fit = item.result
        if rank(item)[1] or fit.model.cluster is None or not fit.converged:
            return np.inf
        scores = known_scores(fit, fit.model.cluster)
        return float(np.finfo(float).max) if scores is None else -scores.elpd

    able = [item for item in items if item.predicts]
    able.sort(key=lambda x: (*rank(x), is_unlike(x), shortfall(x)))
    few = len(able) <= _MOST_CURVES and all(rank(item)[1] for item in able)
    shown = able if few else able[:2]
    return {item.label: item.density() for item in reversed(shown)}


def _limits(table: pd.DataFrame, pooled: pd.DataFrame, measure: str | None) -> tuple[float, float]:
    """Room for every estimate, and for the intervals unless they would squeeze the rest."""
    ends = table[["observed_lower", "observed_upper"]].to_numpy()
    core = np.r_[table["observed"], pooled["estimate"].dropna(), np.median(ends, axis=0)]
    wide = np.r_[
        ends.ravel(), pooled[["lower", "upper", "new_lower", "new_upper"]].to_numpy(float).ravel()
    ]
    reach = 0.75 * np.ptp(core)
    lower, upper = core.min() - reach, core.max() + reach
    null = find_measure(measure).null
    shown = [null] if null is not None and lower - 4 * reach < null < upper + 4 * reach else []
    return style.padded(core, wide.clip(lower, upper), shown)


def pooled_table(items: Sequence[Named], level: float) -> pd.DataFrame:
    """For each result, the intervals of the mean and of a new study's effect."""
    rows = {}
    for item in items:
        new = (np.nan, np.nan, 0.0, 0.0)
        if item.predicts:
            density = item.density()
            new = (*density.interval(level), density.mcci.lower, density.mcci.upper)
        rows[item.label] = (
            *_mean(item.result, level),
            *new,
            item.colour,
            item.dash,
            item.converged,
        )
    limits = ["new_lower", "new_upper", "new_lower_mcci", "new_upper_mcci"]
    columns = [*INTERVAL, "mcci", *limits, "colour", "dash", "converged"]
    return pd.DataFrame.from_dict(rows, "index", columns=columns)


def _mean(result: Any, level: float) -> _Mean:
    if isinstance(result, Fit):
        mean = marginals.overall_mean(result)
        estimate, lower, upper = mean.interval(level)
        return estimate, lower, upper, mean.mcci
    if isinstance(result, GModelResult):
        lower, upper = np.mean(result.ci) + result.se * special.ndtri(tails(level))
        return result.mu, lower, upper, 0.0
    if not hasattr(result, "mu") or isinstance(result, InfiniteResult):
        return _NONE
    lower, upper = replace(result, level=level).ci
    return result.mu, lower, upper, 0.0


def _as_cell(value: Any) -> str:
    if pd.isna(value):
        return ""
    if isinstance(value, float):
        return (f"{value:.0f}" if abs(value) >= 1000 else f"{value:.4g}").replace("-", "−")
    return str(value)


def _subgroups(
    studies: Studies, by: str | None, focus: Named | None, level: float
) -> tuple[Array, pd.DataFrame]:
    """Each study's subgroup, and each subgroup's title and mean."""
    columns = ["title", *INTERVAL, "mcci", "converged"]
    if by is None:
        return np.zeros(len(studies), int), pd.DataFrame(columns=columns)
    column = studies.column(by)
    codes, values = pd.factorize(column, sort=True, use_na_sentinel=False)
    titles = [f"{by}: {_as_cell(value) or 'not given'}" for value in values]
    if focus is not None and by in focus.moderators:
        means = bubble_plot.means(focus.result, [{by: x} for x in values], level, overall=True)
        return codes, means.assign(title=titles, converged=True)
    rows = []
    for code, title in enumerate(titles):
        mean, converged = _subgroup_mean(focus, np.flatnonzero(codes == code), by, level)
        if not converged:
            warn(f"The fit for {title} has not converged. Raise draws.", ConvergenceWarning)
        rows.append((title, *mean, converged))
    return codes, pd.DataFrame(rows, columns=columns)


def _subgroup_mean(focus: Named | None, rows: Array, by: str, level: float) -> tuple[_Mean, bool]:
    result: Any = None if focus is None else focus.result
    if isinstance(result, Fit):
        cluster = result.model.cluster
        if len(rows if cluster is None else set(result.studies.cluster_codes(cluster)[rows])) > 1:
            refit = _refitted(result, rows, by)
            return _mean(refit, level), refit.converged
    elif isinstance(result, FilteredResult):
        raise InputError(
            f"by={by!r} would fit each subgroup alone, but with bias= they share one filter. Pool "
            f"with {by!r} among the moderators, or use sort={by!r}."
        )
    elif isinstance(result, CountResult):
        if result.moderator_test is None and len(rows) > 1:
            with suppress(InputError):  # These counts give no finite estimate.
                return _mean(result.alone(rows), level), True
    elif isinstance(result, PoolResult) and result.moderator_test is None and len(rows) > 1:
        test = "z" if result.test_df is None else "knha"
        return _mean(pool(result.studies.take(rows), method=result.method, test=test), level), True
    return _NONE, True


def _refitted(fit: Fit, rows: Array, by: str) -> Fit:
    try:
        return fit.refit(fit.model.subset(rows), int(rows[0]))
    except InputError as error:
        raise InputError(
            f"by={by!r} needs a new fit of each subgroup, because the model has no such moderator. "
            f"{error}"
        ) from error
