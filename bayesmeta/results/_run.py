"""Running a sampler until its draws are good enough, or until the cap."""

import math
from collections.abc import Callable

import numpy as np

from bayesmeta._types import Draws
from bayesmeta.results._fit import Fit
from bayesmeta.results._protocols import Sampler
from bayesmeta.results._settings import Settings

#: With fewer draws in all than this, an ESS of 400 is out of reach however long the chains run.
_WORTH_EXTENDING = 1000


def run(sampler: Sampler, settings: Settings, cap: int, make: Callable[[Draws], Fit]) -> Fit:
    """``cap`` bounds draws × thinning, the length of chain that the kept draws span."""
    kept, thin = settings.draws, 1
    fit = make(sampler.draw(kept))
    while True:
        if kept * settings.chains >= _WORTH_EXTENDING and 2 * kept * thin <= cap and fit._unmixed():
            # Doubling the thinning keeps memory level, and drops the oldest third as warm-up.
            thin, old = 2 * thin, kept // 3
            recent = {name: x[:, kept - 2 * old + 1 :: 2] for name, x in fit._draws.items()}
            fit = make(_joined(recent, sampler.draw(kept - old, thin)))
        elif kept < cap // thin and (excess := fit._excess_mcci()):
            wanted = math.ceil(kept * min(1.2 * max(excess.values()) ** 2, 8))
            more = min(wanted, cap // thin) - kept
            fit, kept = make(_joined(fit._draws, sampler.draw(more, thin))), kept + more
        else:
            return fit


def _joined(first: Draws, second: Draws) -> Draws:
    return {name: np.concatenate([first[name], second[name]], axis=1) for name in first}
