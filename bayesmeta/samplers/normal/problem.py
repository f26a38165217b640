"""A normal model as its fast samplers see it: one or two scales, and all else integrated out."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from bayesmeta.covariance import Gram, Structure, chunks
from bayesmeta.samplers.linear import Regression
from bayesmeta.samplers.priors import ScalePrior, log_density, support, tail_index
from bayesmeta.util.types import Array, Draws

#: At this coordinate an unbounded scale dwarfs the sampling errors.
_FAR = 8.0


@dataclass(frozen=True)
class NormalProblem:
    """y ~ Normal(Xβ, V + a·I + b·G), where ``variances`` maps the named scales to (a, b)."""

    regression: Regression
    structure: Structure
    scales: dict[str, ScalePrior]
    variances: Callable[[Draws], tuple[Array | float, Array | float]]
    unit: float  # a typical spread of the effects
    derived: Callable[[Draws], Draws]  # what is reported beside the scales

    @property
    def k(self) -> int:
        return len(self.structure.v)

    @property
    def slopes(self) -> int:
        return self.regression.z.shape[1] - 2

    @cached_property
    def _gram(self) -> Gram:
        return self.structure.gram(self.regression.z)

    def evaluate(self, u: Array) -> tuple[Draws, Array, Array, Array]:
        """At unbounded coordinates (n, scales): the scales, their log prior, log|Σ| and ZᵀΣ⁻¹Z."""
        values, log_prior = {}, np.zeros(len(u))
        for (name, prior), coordinate in zip(self.scales.items(), u.T, strict=True):
            values[name], density = constrain(prior, coordinate, self.unit, name == "rho")
            log_prior += density
        a, b = (part + np.zeros(len(u)) for part in self.variances(values))
        return values, log_prior, *self._gram(a, b)

    def reported(self, coordinates: Sequence[Array]) -> Draws:
        """The scales and what derives from them, at coordinates that broadcast together."""
        values = [
            constrain(prior, u, self.unit, name == "rho")[0]
            for (name, prior), u in zip(self.scales.items(), coordinates, strict=True)
        ]
        scales = dict(zip(self.scales, np.broadcast_arrays(*values), strict=True))
        return scales | self.derived(scales)

    def tail_index(self, function: Callable[[Draws], Array]) -> float:
        """The order from which the posterior moments of a function of the scales are infinite.

        Far out, the likelihood falls by one power of a scale for each study or cluster that the
        scale spreads, and that adds to the prior's own index.
        """
        found = np.inf
        for axis, prior in enumerate(self.scales.values()):
            if np.isfinite(own := tail_index(prior)):
                u = np.full((2, len(self.scales)), 0.5)
                u[:, axis] = _FAR, _FAR + 1
                units = round(np.ptp(self.evaluate(u)[2]) / 2)
                near, far = np.abs(np.broadcast_to(function(self.reported(list(u.T))), 2))
                if near > 0 and far > 2 * near:
                    found = min(found, (own + units) / round(np.log(far / near)))
        return float(found)


def by_chain(parts: list[Draws], draws: int) -> Draws:
    """Batches of draws, chain after chain, as arrays of shape (chain, draw, ...)."""
    joined = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    return {name: x.reshape(len(x) // draws, draws, *x.shape[1:]) for name, x in joined.items()}


def in_batches(
    advance: Callable[[int, int, int], Draws], chains: int, draws: int, thin: int, width: int
) -> Draws:
    """Call ``advance(chain, draws, thin)`` on small batches, at ``width`` numbers per draw."""
    parts = [
        advance(chain, part.stop - part.start, thin)
        for chain in range(chains)
        for part in chunks(draws, width)
    ]
    return by_chain(parts, draws)


def constrain(prior: ScalePrior, u: Array, unit: float, unitless: bool) -> tuple[Array, Array]:
    """The parameter at u, and the prior's log density in u. At u = 0 it is about half the unit."""
    family, a, b, power = prior
    lower, upper = support(family, a, b)
    typical = (unit / 2) ** power
    if np.isinf(upper):
        x = typical * np.exp(power * u)
        log_slope = np.log(power * x)
    else:
        share = (typical - lower) / (upper - lower)
        t = power * u + (special.logit(share) if 0 < share < 0.5 and not unitless else 0)
        x = lower + (upper - lower) * special.expit(t)
        x = np.clip(x, np.nextafter(lower, upper), np.nextafter(upper, lower))
        log_slope = np.log(power * (upper - lower)) + special.log_expit(t) + special.log_expit(-t)
    return x ** (1 / power), log_density(family, a, b, x) + log_slope
