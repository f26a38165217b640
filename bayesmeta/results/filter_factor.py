"""The Bayes factor of a fit's publication filter, against the same model without one.

The weight has no units and the two models share every other prior, so default priors serve.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import special

from bayesmeta.results.monte_carlo import half_width
from bayesmeta.results.protocols import FilterEffects
from bayesmeta.results.settings import Settings
from bayesmeta.util.types import Array, Draws

if TYPE_CHECKING:
    from bayesmeta.results.fit import Fit

#: From draws, a factor above this is known only to be large.
LARGEST_FROM_DRAWS = 100


class Factor(NamedTuple):
    """The natural logarithm, and its Monte Carlo half-width, which is 0 if it is exact."""

    log: float
    mcci: float = 0.0


def filter_factor(fit: "Fit") -> Factor | None:
    """None if the fit is not exact and its filter has several cuts."""
    bias, effects = fit.model.bias, fit.effects
    assert bias is not None
    assert isinstance(effects, FilterEffects)
    if fit.log_evidence is not None:
        plain = fit.model.with_bias(None).sample(Settings(draws=10, chains=1)).log_evidence
        if plain is not None:
            return Factor(fit.log_evidence - plain)
    if len(bias.cuts) > 1:
        return None
    others = int(bias.counts(fit.studies)[1])
    logits = np.log(fit.draws["publication"] / (1 - fit.draws["publication"] + 1e-12))
    step = min(logits.std() / 3, 0.5)
    nodes = np.arange(logits.min() - 8 * step, max(logits.max(), 0) + 8, step)

    def at_one(d: Draws) -> Array:
        """The density of the weight at 1, given the other parameters (Savage and Dickey)."""
        significant = effects.significant(d)[0] + 0 * fit.studies.y
        logs = [
            (others + 1) * special.log_expit(t)
            + special.log_expit(-t)
            - np.log(significant + special.expit(t) * (1 - significant)).sum(axis=1)
            for t in nodes
        ]
        return np.asarray(-special.logsumexp(logs, axis=0) - np.log(step))

    logs = fit.collect("Weighing the filter", at_one)
    total = special.logsumexp(logs) - np.log(len(logs))
    return Factor(-float(total), half_width(np.exp(logs - total)))
