"""A collapsed, untruncated sampler for the ordered-probit infinite mixture."""

from bayesmeta.samplers._mixture._model import MixtureProblem
from bayesmeta.samplers._mixture._sampler import MixtureSampler

__all__ = ["MixtureProblem", "MixtureSampler"]
