"""A publication filter's terms in PyMC. Importing this loads PyMC."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayesmeta.models.pymc_terms import Terms
from bayesmeta.publication import PublicationBias
from bayesmeta.samplers.mixture.probit import choose
from bayesmeta.util.types import Array


class Unfiltered(NamedTuple):
    """The true effects of all studies, published or not, in PyTensor."""

    #: Those of a mixture's components, which are then the last axis of ``means``.
    weights: Any
    means: Any
    #: Of each effect about its mean, or None if it is that mean.
    sd: Any


def declare_filtered(
    terms: Terms, bias: PublicationBias, effects: Unfiltered, *, marginal: bool
) -> None:
    """Declare the weights and ``y``, and ``theta`` unless it is to be integrated out."""
    # These ratios make the weights the reversed cumulative sums of a flat Dirichlet.
    ratios = pm.Beta("publication_ratio", np.arange(len(bias.cuts), 0, -1), 1, dims="interval")
    publication = pm.Deterministic("publication", pt.exp(pt.log(ratios).cumsum()), dims="interval")
    se, given = np.sqrt(terms.studies.v), _padded(effects)
    if not marginal:
        whole, given = given, _padded(Unfiltered(None, _declare_effects(terms, effects), None))
        if effects.sd is not None:
            # A study's true effect, too, is more likely to be seen if its estimate is.
            own, overall = (_expected(bias, se, *x, publication) for x in (given, whole))
            pm.Potential("published_effects", pt.log(own / overall).sum())
    pm.CustomDist(
        "y",
        *given,
        publication,
        logp=partial(_log_density, bias, se),
        random=partial(_simulate, bias, se),
        signature="(g,j),(k,j),(),(c)->(k)",
        observed=terms.studies.y,
        dims="study",
    )


def _padded(effects: Unfiltered) -> tuple[Any, Any, Any]:
    """Weights of shape (1 or studies, components), means (studies, components), and the SD."""
    weights, means, sd = effects
    sd = pt.as_tensor(0.0 if sd is None else sd).astype("float64")
    return (
        (pt.ones((1, 1)), means[:, None], sd)
        if weights is None
        else (pt.atleast_2d(weights), means, sd)
    )


def _declare_effects(terms: Terms, effects: Unfiltered) -> Any:
    if effects.weights is not None:
        return pm.NormalMixture("theta", *effects, dims="study")
    if effects.sd is None:
        return pm.Deterministic("theta", effects.means, dims="study")
    return pm.Normal("theta", effects.means, effects.sd, **terms.by_study())


def _expected(
    bias: PublicationBias, se: Array, weights: Any, means: Any, sd: Any, publication: Any
) -> Any:
    """Each study's expected weight."""
    scale, total = pt.sqrt(2 * (se**2 + sd**2))[:, None], publication[-1]
    for cut, level in enumerate(bias.levels):
        tails = sum(pt.erfc((level * se[:, None] - sign * means) / scale) for sign in bias.signs)
        drop = (publication[cut - 1] if cut else 1) - publication[cut]
        total += drop * (weights * tails).sum(axis=1) / 2
    return total


def _log_density(
    bias: PublicationBias, se: Array, y: Any, weights: Any, means: Any, sd: Any, publication: Any
) -> Any:
    variance, z = se**2 + sd**2, y / se
    each = pt.log(weights) - 0.5 * (y[:, None] - means) ** 2 / variance[:, None]
    density = pt.logsumexp(each, axis=1) - 0.5 * pt.log(2 * np.pi * variance)
    z, logs = pt.abs(z) if len(bias.signs) > 1 else bias.signs[0] * z, pt.log(publication)
    for cut, level in enumerate(bias.levels):
        density += (z < level) * (logs[cut] - (logs[cut - 1] if cut else 0))
    return (density - pt.log(_expected(bias, se, weights, means, sd, publication))).sum()


def _simulate(
    bias: PublicationBias,
    se: Array,
    weights: Array,
    means: Array,
    sd: Array,
    publication: Array,
    rng: Any = None,
    size: Any = None,
) -> Array:
    leading = weights.shape[:-2], means.shape[:-2], np.shape(sd), publication.shape[:-1]
    shape = np.broadcast_shapes(*leading, () if size is None else size)
    means = np.broadcast_to(means, (*shape, *means.shape[-2:]))
    total, publication = np.hypot(np.asarray(sd)[..., None], se), publication[..., None, :]
    chances = bias.chance(publication[..., None, :], means, total[..., None], se[:, None])
    mean = np.take_along_axis(means, choose(weights * chances, rng)[..., None], axis=-1)[..., 0]
    return bias.draw(publication, mean, total, se, rng)
