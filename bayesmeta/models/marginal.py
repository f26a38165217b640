"""The density of normal estimates in PyMC, with the true effects integrated out."""

from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.gradient import grad_not_implemented
from pytensor.graph import Apply, Op

from bayesmeta.covariance import Blocks, Clustered, Correlated, Structure
from bayesmeta.covariance.dense import Dense
from bayesmeta.covariance.spectral import OneScale
from bayesmeta.models.family import Family
from bayesmeta.util.types import Array


def observe_normal(
    y: Array, mean: Any, structure: Structure, a: Any, b: Any, dims: str | None = "study"
) -> None:
    """Declare y ~ Normal(mean, V + a·I + b·G) in the model in context."""
    if not isinstance(structure, Clustered | Correlated | Blocks):
        pm.Normal("y", mean, pt.sqrt(structure.v + a), observed=y, dims=dims)
        return
    log_density: Any = _clustered if isinstance(structure, Clustered) else _correlated
    if isinstance(structure, Blocks):
        has_a, has_b = (not isinstance(x, float) or x != 0 for x in (a, b))
        log_density = partial(_in_blocks, has_a, has_b)
    pm.CustomDist(
        "y",
        mean,
        pt.as_tensor(a).astype("float64"),
        pt.as_tensor(b).astype("float64"),
        logp=lambda value, mean, a, b: log_density(structure, value - mean, a, b),
        random=partial(_simulate, structure),
        signature="(k),(),()->(k)",
        observed=y,
        dims=dims,
    )


def _clustered(structure: Any, residual: Any, a: Any, b: Any) -> Any:
    """Each cluster's covariance is diagonal plus rank one (Sherman and Morrison)."""
    empty = pt.zeros(structure.block.max() + 1)[structure.block]
    weight = 1 / (structure.v + a)
    inflation = 1 + b * pt.inc_subtensor(empty, weight)
    score = pt.inc_subtensor(empty, weight * residual)
    misfit = (weight * residual**2).sum() - b * (score**2 / inflation).sum()
    return -0.5 * (pt.log(2 * np.pi / weight).sum() + pt.log(inflation).sum() + misfit)


def sums_by(codes: Array, values: Any, size: int | None = None) -> Any:
    return pt.inc_subtensor(pt.zeros(size or codes.max() + 1)[codes], values)


def _updated(c: Any, q: int, inner: Any, score: Any) -> Any:
    """What adding c·UUᵀ to a covariance A adds to the log density.

    U has q columns in each block. ``inner`` holds each block's UᵀA⁻¹U, and ``score`` its UᵀA⁻¹r.
    """
    if q == 1:
        inflation = 1 + c * inner.ravel()
        return 0.5 * (c * score.ravel() ** 2 / inflation - pt.log(inflation)).sum()
    inner, score = inner.reshape((-1, q, q)), score.reshape((-1, q))
    root = pt.linalg.cholesky(np.eye(q) + c * inner)
    white = pt.linalg.solve_triangular(root, score, lower=True, b_ndim=1)
    return 0.5 * c * (white**2).sum() - pt.log(pt.diagonal(root, axis1=1, axis2=2)).sum()


def _independent(residual: Any, variance: Any) -> Any:
    return -0.5 * (pt.log(2 * np.pi * variance) + residual**2 / variance).sum()


def _correlated(structure: Any, residual: Any, a: Any, b: Any) -> Any:
    """The two updates of `Correlated`."""
    x, (one, two), w = structure.crossing, structure.loadings, 1 / (structure.own + a)
    first, second = (b, structure.rho) if structure.clusters_first else (structure.rho, b)
    squares, early = sums_by(x.first, w * one**2), sums_by(x.first, w * one * residual)
    total = _independent(residual, structure.own + a) + _updated(first, 1, squares, early)
    overlap = sums_by(x.cell, w * one * two)
    pulled = (first / (1 + first * squares))[x.cell_first] * overlap
    inner = sums_by(x.diagonal[x.second], w * two**2, x.entries)
    inner -= sums_by(x.entry, pulled[x.left] * overlap[x.right], x.entries)
    late = sums_by(x.second, w * two * residual) - sums_by(
        x.cell_second, pulled * early[x.cell_first]
    )
    for q, levels, entries in x.groups:
        total += _updated(second, q, inner[entries], late[levels])
    return total


def _in_blocks(has_a: bool, has_b: bool, structure: Any, residual: Any, a: Any, b: Any) -> Any:
    total = 0.0
    for rows, method in structure.methods(has_a, has_b):
        if isinstance(method, Dense):
            covariance = method.sampling + a * np.eye(rows.shape[1]) + b * method.linked
            block = pm.MvNormal.dist(np.zeros(rows.shape), cov=covariance)
            total += pm.logp(block, residual[rows]).sum()
            continue
        turned = (method.vectors * residual[rows][:, :, None]).sum(axis=1)
        if isinstance(method, OneScale):
            total += _independent(turned, method.base + (a + b) * method.slope) - method.offset / 2
            continue
        weighted, q = method.loadings / (method.values + a)[:, :, None], method.loadings.shape[2]
        if q == 1:  # Unlike a matrix product, this needs no BLAS.
            inner = (weighted * method.loadings).sum(axis=1)
        else:
            inner = pt.matmul(method.loadings.swapaxes(1, 2), weighted)
        score = (weighted * turned[:, :, None]).sum(axis=1)
        total += _independent(turned, method.values + a)
        total += _updated(b, q, inner, score)
    return total


def _simulate(
    structure: Structure, mean: Array, a: Array, b: Array, rng: Any = None, size: Any = None
) -> Array:
    shape = np.broadcast_shapes(np.shape(mean)[:-1], np.shape(a), () if size is None else size)
    a, b = (np.broadcast_to(value, shape).ravel() for value in (a, b))
    noise = structure.draw_effects(a, b, rng) + structure.draw_errors(len(a), rng)
    return np.asarray(mean + noise.reshape(*shape, -1))


def observe_family(
    y: Array, v: Array, mean: Any, tau: Any, family: Family, codes: Array | None
) -> None:
    """Declare y ~ Normal(mean + tau·z, v), with one standardised z per study or cluster."""
    log_density = _family_by_study if codes is None else partial(_family_by_cluster, codes)
    pm.CustomDist(
        "y",
        mean,
        tau,
        logp=lambda value, mean, tau: log_density(family, v, value - mean, tau),
        random=partial(_simulate_family, family, v, codes),
        signature="(),()->()" if codes is None else "(k),()->(k)",
        observed=y,
        dims="study",
    )


class Convolved(Op):
    """`convolved` for PyTensor. The posterior moments give the log density's gradient."""

    __props__ = ()

    def make_node(self, segments: Any, a: Any, s: Any) -> Any:
        inputs = [pt.as_tensor(x).astype("float64") for x in (segments, a, s)]
        return Apply(self, inputs, [pt.dvector() for _ in range(3)])

    def perform(self, node: Any, inputs: Any, outputs: Any) -> None:
        from bayesmeta.samplers.convolution import convolved

        for output, values in zip(outputs, convolved(*inputs), strict=True):
            output[0] = values

    def pullback(self, inputs: Any, outputs: Any, gradients: Any) -> list[Any]:
        (segments, _, s), (_, first, second) = inputs, outputs
        slope = gradients[0] / s
        return [grad_not_implemented(self, 0, segments), slope * first, slope * (second - 1)]

    L_op = pullback  # its name in PyTensor 2


def _family_by_study(family: Family, v: Array, residual: Any, tau: Any) -> Any:
    log = Convolved()(family.segments, residual / tau, np.sqrt(v) / tau)[0]
    return log - pt.log(tau)


def _family_by_cluster(codes: Array, family: Family, v: Array, residual: Any, tau: Any) -> Any:
    """A cluster tells of its effect only through the weighted mean of its residuals."""
    error = 1 / np.bincount(codes, 1 / v)
    pooled = error * sums_by(codes, residual / v, len(error))
    within = ((residual - pooled[codes]) ** 2 / v + np.log(2 * np.pi * v)).sum()
    within -= np.log(2 * np.pi * error).sum()
    return _family_by_study(family, error, pooled, tau).sum() - 0.5 * within


def _simulate_family(
    family: Family,
    v: Array,
    codes: Array | None,
    mean: Array,
    tau: Array,
    rng: Any = None,
    size: Any = None,
) -> Array:
    if codes is None:  # PyMC then takes each study for a draw of its own
        shape = np.broadcast_shapes(np.shape(mean), np.shape(tau), () if size is None else size)
        return np.asarray(rng.normal(mean + tau * _effects(family, shape, rng), np.sqrt(v)))
    shape = np.broadcast_shapes(np.shape(mean)[:-1], np.shape(tau), () if size is None else size)
    z = _effects(family, (*shape, codes.max() + 1), rng)
    return np.asarray(rng.normal(mean + np.asarray(tau)[..., None] * z[..., codes], np.sqrt(v)))


def _effects(family: Family, shape: tuple[int, ...], rng: np.random.Generator) -> Array:
    chosen = rng.choice(len(family.weights), shape, p=family.weights)
    return np.asarray(rng.normal(family.means[chosen], np.sqrt(family.variances[chosen])))
