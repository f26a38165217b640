"""The score of any prediction on a study's counts, whatever likelihood it was made with."""

import numpy as np

from bayesmeta.data.studies import Studies
from bayesmeta.distribution import EffectDistribution, NormalMixture
from bayesmeta.models.exact_counts import family
from bayesmeta.samplers.counts.integral import Likelihoods, log_probability
from bayesmeta.samplers.counts.rule import Rule, normalised

#: The steps of the rule for a distribution that is not a mixture of normals.
_STEPS = 2000


def log_score(studies: Studies, row: int, effect: EffectDistribution) -> float:
    """The log probability of one study's count, if its true effect has this distribution.

    It is on the scale of an exact model's leave-one-out scores. ``row`` counts from 0.
    """
    own = family(studies).take(np.array([row]))
    if isinstance(effect, NormalMixture):
        parts = effect._weights, effect._means, effect._sds  # noqa: SLF001
        return float(log_probability(own, *(x[:, None] for x in parts))[0])
    lower, centre, upper = effect.quantile([0.25, 0.5, 0.75])
    if lower == upper:
        return float(own.logp(np.array([centre]))[0])
    # The nodes crowd around the narrower factor, and reach the far tails of a Cauchy.
    likelihood = Likelihoods(own)
    width, error = upper - lower, min(likelihood.precision[0] ** -0.5, 1)
    middle = np.array([centre]) if width < error else likelihood.y
    reach = 1e7 * width + abs(likelihood.y - centre) + 40
    rule = Rule.between(middle - reach, middle + reach, middle, min(width, error))
    theta, widths = rule.nodes(_STEPS)
    with np.errstate(divide="ignore"):
        return float(normalised(own.logp(theta) + np.log(effect.pdf(theta) * widths))[0][0])
