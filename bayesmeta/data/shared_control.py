"""The sampling covariance of effects that share a control arm.

A difference or a log ratio is f(one arm) − f(the other), so two of them have the variance of
f(shared arm) in common. SMDs have one more term, as in Gleser and Olkin (2009).
"""

from typing import Any

import numpy as np

from bayesmeta.data import cell_values, matrices
from bayesmeta.data.arithmetic import FORMULAS
from bayesmeta.data.arms import SUMMARIES
from bayesmeta.data.measures import find_measure
from bayesmeta.data.phrases import option
from bayesmeta.data.shared_arms import Comparisons, check_groups, comparisons, shared_first
from bayesmeta.data.studies import Studies
from bayesmeta.util.errors import InputError, enumerated, warn
from bayesmeta.util.types import Array

#: The variance of f(arm), from the arm's summaries.
_VARIANCES: dict[str, Any] = {
    "MD": lambda mean, sd, n: sd**2 / n,
    "SMD": lambda mean, sd, n: 1 / n,
    "ROM": lambda mean, sd, n: (sd / mean) ** 2 / n,
    "RD": lambda events, n: events * (n - events) / n**3,
    "OR": lambda events, n: 1 / events + 1 / (n - events),
    "RR": lambda events, n: 1 / events - 1 / n,
    "IRR": lambda events, time: 1 / events,
}
#: A variance that is further than this share from the formula's is not just rounded.
_NEAR = 0.1


def covariance(studies: Studies, by: list[str], codes: Array) -> Any:
    """The sparse matrix, or None if no two rows share a group. ``by`` has the groups' columns."""
    from scipy import sparse

    _require_formula(studies.measure)
    groups = [rows for same in matrices.rows_by_size(codes) for rows in same if len(rows) > 1]
    if not groups:
        return None
    linked = np.bincount(codes)[codes] > 1
    remedy = "Name the column that says which effects share one control arm."
    matrices.require_small_clusters(studies.column(by[0]), by[0], remedy, codes)
    found = comparisons(studies, np.flatnonzero(linked))
    first = shared_first(found, groups, by)
    check_groups(found, groups, first)
    with np.errstate(all="ignore"):
        _require_same_effects(found, linked)
        loadings = _loadings(found, codes, first, linked)
    pairs = matrices.shared_cluster(codes)
    parts = [sparse.diags_array(np.where(linked, x, 0)) for x in loadings]
    matrix: Any = sum(part @ pairs @ part for part in parts)
    matrix = sparse.csr_array((matrix + matrix.T) / 2 + sparse.eye_array(len(studies)))
    matrix.setdiag(studies.v)
    matrices.require_positive_definite("The shared controls' covariance", matrix, studies.labels)
    return matrix


def _require_formula(measure: str | None) -> None:
    if measure in SUMMARIES:
        return
    takes = f"with_shared_control is for the measures {enumerated(list(SUMMARIES))}"
    if measure in (None, "RATIO"):
        raise InputError(
            f"{takes}, but these studies do not say which they have. Read the table with "
            f"{option('measure')}."
        )
    near = {"PETO": "OR", "SMDH": "SMD"}.get(str(measure))
    other = f"Read the table with {option('measure', near)}, give" if near else "Give"
    raise InputError(
        f"{takes}, but these studies have {measure}. {other} read_studies a matrix as covariance=, "
        "or assume a correlation with with_correlation."
    )


def _corrected(found: Comparisons, added: Array | float) -> Array:
    if not found.are_counts:
        return found.values
    cells = np.array([[1], [0 if found.studies.measure == "IRR" else 2]])
    return np.asarray(found.values + cells * added)


def _require_same_effects(found: Comparisons, linked: Array) -> None:
    """The sign of a covariance rests on which way each effect faces."""
    studies, measure = found.studies, str(found.studies.measure)
    y, se = np.where(found.turned, -studies.y, studies.y), np.sqrt(studies.v)
    usual, plain = (
        FORMULAS[measure][0](*np.concatenate(_corrected(found, added)))[0]
        for added in (found.added, 0)
    )
    gap = np.fmin(np.abs(y - usual), np.abs(y - plain))
    slack = np.minimum(cell_values.rounding(y), 0.05)
    # Programs differ in how they correct an empty cell.
    allowed = slack + np.where(found.added > 0, 1, 0.25) * se
    opposed = (gap > slack + 1e-9 * se) & (np.abs(y + usual) <= slack + 0.1 * np.abs(usual))
    for rows, problem in (
        (opposed & (y * usual < 0), "the opposite of the table's effect"),
        (gap > allowed, "another effect than the table's"),
    ):
        if (rows := rows & linked).any():
            raise InputError(
                f"with_shared_control uses the arms' summaries, but {found.named_columns(0, 1)} "
                f"give {problem} in {studies.name_rows(rows)}. If the summaries are right, compute "
                f"the effects from them with effect_sizes(table, {measure!r}), and "
                f"{option('reverse')} where needed. If the estimates are adjusted, give "
                "read_studies their matrix as covariance=."
            )


def _loadings(found: Comparisons, codes: Array, first: Array, linked: Array) -> list[Array]:
    """Vectors u such that two rows of a group have the covariance Σ uᵢuⱼ.

    Each row has its own correction for an empty cell, and so its own variance of the shared arm.
    The geometric mean of two of those keeps the matrix positive definite.
    """
    studies, measure, sizes = found.studies, str(found.studies.measure), found.values[:, -1]
    parts = np.array([_VARIANCES[measure](*arm) for arm in _corrected(found, found.added)])
    rough = ~np.isfinite(parts).all(axis=0)
    parts = np.where(rough, 1 / sizes, parts)
    shared, own = np.where(first, parts, parts[::-1])
    loadings = [np.where(first == found.turned, 1, -1) * np.sqrt(shared)]
    expected = shared + own
    if measure == "SMD":  # The SDs that standardise the effects are related too.
        control, treated = np.where(first, sizes, sizes[::-1])
        everyone = control + np.bincount(codes, np.where(linked, treated, 0))[codes]
        loadings.append(studies.y / np.sqrt(2 * everyone))
        expected = expected + studies.y**2 / (2 * sizes.sum(axis=0))
    differs = ~rough & (np.abs(studies.v / expected - 1) > _NEAR)
    _warn_of_scaling(found, rough & linked, differs & linked)
    cramped = studies.v - np.sum(np.square(loadings), axis=0) < own / 2
    scale = np.where(rough | differs | cramped, np.sqrt(studies.v / expected), 1)
    return [scale * loading for loading in loadings]


def _warn_of_scaling(found: Comparisons, rough: Array, differs: Array) -> None:
    studies = found.studies
    if rough.any():
        alike = "risks or rates" if found.are_counts else "SDs"
        alike = "coefficients of variation" if studies.measure == "ROM" else alike
        needed = [name for arm in SUMMARIES[str(studies.measure)] for name in arm[:-1]]
        warn(
            f"Only the arms' sizes are known in {studies.name_rows(rough)}, so the covariances "
            f"there are approximate: they take the arms to have equal {alike}. For exact ones, "
            f"add the summaries {enumerated(needed)}."
        )
    if differs.any():
        warn(
            f"The variance of the {find_measure(studies.measure).analysed} is not what "
            f"{found.named_columns(0, 1)} give in {studies.name_rows(differs)}. It was kept, and "
            "the covariances were scaled to match. Check it, unless it was adjusted."
        )
