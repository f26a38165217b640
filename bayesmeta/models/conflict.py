"""Whether studies vary more than a published prior allows for."""

import numpy as np
from scipy import special

from bayesmeta.data.studies import Studies
from bayesmeta.models.published import Source
from bayesmeta.samplers.priors import log_density
from bayesmeta.util.types import Array

#: Studies conflict with a prior that gives ones as extreme less than this chance.
_UNLIKELY = 0.01


def conflicts(source: Source, studies: Studies, moderators: Array | None = None) -> bool:
    """Whether the estimates vary too much for the prior of tau.

    At the true tau, the weighted residual sum of squares is chi-squared. Its tail probability is
    averaged over the prior.
    """
    y, v, scale = studies.y, studies.v, source.scale
    x = np.column_stack([np.ones(len(y)), *([] if moderators is None else [moderators])])
    prior = source.priors()["tau"].as_scale(1)
    assert prior is not None
    taus = scale.unit_sd * np.geomspace(1e-5, 1e3, 200)
    shares = special.softmax(log_density(prior.family, prior.a, prior.b, taus) + np.log(taus))
    squares = np.zeros(len(taus))
    for i, tau in enumerate(taus):
        root = 1 / np.sqrt(v + tau**2)
        slopes, _, rank, _ = np.linalg.lstsq(root[:, None] * x, root * y, rcond=None)
        squares[i] = np.sum((root * (y - x @ slopes)) ** 2)
    return bool(rank < len(y) and shares @ special.chdtrc(len(y) - rank, squares) < _UNLIKELY)
