"""Normal curves that fit under a study's exact likelihood, and fill nearly all of it.

The likelihood is the sum of its curves and of what remains above them. A sampler picks one of those
parts in proportion to its height at the true effect. Given a curve, the study is a normal estimate.
Given the remainder, the true effect stays where it is, as an estimate without error. So the curves
decide how fast the chains mix, and not what they converge to.
"""

from typing import NamedTuple

import numpy as np

from bayesmeta.util.types import Array


class Curves(NamedTuple):
    """Each study's curves, shape (studies, most curves), padded with ones of no height."""

    centre: Array
    variance: Array
    log_height: Array
    #: Shape (studies,): the true effects between which the curves serve.
    lower: Array
    upper: Array

    def cover(self, theta: Array) -> Array:
        return np.asarray((self.lower <= theta) & (theta <= self.upper))

    def shares(self, theta: Array, logp: Array) -> Array:
        """Each curve's share of the likelihood, whose log at ``theta`` is ``logp``."""
        logs = self.log_height - 0.5 * (theta[..., None] - self.centre) ** 2 / self.variance
        return np.exp(np.where(self.cover(theta)[..., None], logs - logp[..., None], -np.inf))

    def estimates(self, theta: Array, logp: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Pick a part of each likelihood, and give the estimate and variance that it stands for."""
        passed = self.shares(theta, logp).cumsum(axis=1) <= rng.random((len(theta), 1))
        chosen, remainder = (np.arange(len(theta)), passed.argmin(axis=1)), passed[:, -1]
        return np.where(remainder, theta, self.centre[chosen]), self.variance[chosen] * ~remainder
