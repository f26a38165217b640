"""The multilevel model's terms in PyMC. Importing this loads PyMC."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayesmeta.grouped.covariance import GroupedCovariance
from bayesmeta.models.prior import Prior
from bayesmeta.models.pymc_terms import Terms, variable
from bayesmeta.models.transforms import Shrunken
from bayesmeta.util.types import Array


def scales(terms: Terms, priors: Sequence[Prior]) -> tuple[Any, Any]:
    """Declare ``tau_group``, ``tau_within`` and ``tau``, and return the first two.

    Each grouping's SD has its own prior, so the free variables are ``tau_group_0`` and so on.
    """
    each = [variable(f"tau_group_{i}", prior) for i, prior in enumerate(priors)]
    groups = pm.Deterministic("tau_group", pt.stack(each), dims="grouping")
    within = terms.parameter("tau_within")
    pm.Deterministic("tau", pt.sqrt((groups**2).sum() + within**2))
    return groups, within


def shared_effects(y: Array, covariance: GroupedCovariance, sds: Any, unit: float) -> Any:
    """Declare the levels' effects, and return the sum of those that each study has."""
    weights = 1 / (covariance.v + unit**2 / 8)
    information = covariance.member.T @ weights
    # NUTS is guided by each level's mean residual, shared out between the groupings.
    scores = covariance.member.T @ (weights * (y - y.mean())) / len(covariance.sizes)
    own = [slice(a, a + size) for a, size in zip(covariance.starts, covariance.sizes, strict=True)]
    for i, root in covariance.roots.items():
        information[own[i]] = information[own[i]] @ root**2
    guide = Shrunken(covariance.correlated(scores[None])[0] / information, 1 / information)
    grouping = np.repeat(np.arange(len(own)), covariance.sizes)
    deviation = pm.Normal("group_deviation", 0, sds[grouping], dims="level", transform=guide)
    parts = [
        pt.dot(covariance.roots[i], deviation[part]) if i in covariance.roots else deviation[part]
        for i, part in enumerate(own)
    ]
    effect = pm.Deterministic("group_effect", pt.concatenate(parts), dims="level")
    return sum(
        effect[part.start + g.codes] for g, part in zip(covariance.groupings, own, strict=True)
    )


def observe(y: Array, mean: Any, covariance: GroupedCovariance, sds: Any, within: Any) -> None:
    """Declare y ~ Normal(mean, Σ) in the model in context."""
    pm.CustomDist(
        "y",
        mean,
        sds,
        within,
        logp=lambda value, mean, sds, within: _log_density(covariance, value - mean, sds, within),
        random=partial(_simulate, covariance),
        signature="(k),(g),()->(k)",
        observed=y,
        dims="study",
    )


def _log_density(covariance: GroupedCovariance, residual: Any, sds: Any, within: Any) -> Any:
    """Woodbury's identity, in the eigenvectors of V. Σ is diagonal there, plus UUᵀ."""
    if covariance.sampling is not None:
        cells = covariance.rotation.vectors.tocoo()
        residual = pt.inc_subtensor(
            pt.zeros_like(residual)[cells.col], cells.data * residual[cells.row]
        )
    grouping = np.repeat(np.arange(len(covariance.sizes)), covariance.sizes)
    loadings = covariance.correlated(covariance.rotated.toarray()) * sds[grouping]
    variance = covariance.rotation.values + within**2
    if len(grouping) >= len(covariance.v):
        whole = pt.diag(variance) + loadings @ loadings.T
        return pm.logp(pm.MvNormal.dist(np.zeros(len(covariance.v)), cov=whole), residual)
    root = pt.linalg.cholesky(np.eye(len(grouping)) + (loadings.T / variance) @ loadings)
    white = pt.linalg.solve_triangular(root, loadings.T @ (residual / variance), lower=True)
    misfit = (residual**2 / variance).sum() - (white**2).sum()
    return -0.5 * (pt.log(2 * np.pi * variance).sum() + misfit) - pt.log(pt.diag(root)).sum()


def _simulate(
    covariance: GroupedCovariance,
    mean: Array,
    sds: Array,
    within: Array,
    rng: Any = None,
    size: Any = None,
) -> Array:
    shape = np.broadcast_shapes(mean.shape[:-1], np.shape(within), () if size is None else size)
    sds = np.broadcast_to(sds, (*shape, sds.shape[-1])).reshape(-1, sds.shape[-1])
    variances = np.column_stack([sds, np.broadcast_to(within, shape).ravel()]) ** 2
    noise = covariance.draw_effects(variances, rng) + covariance.draw_errors(len(sds), rng)
    return np.asarray(mean + noise.reshape(*shape, -1))
