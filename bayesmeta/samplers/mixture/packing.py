"""Choose the normal curves that fill each study's likelihood of counts."""

from functools import cache

import numpy as np
from scipy import optimize

from bayesmeta.samplers.counts.families import Family
from bayesmeta.samplers.mixture.curves import Curves
from bayesmeta.util.types import Array

#: No normal curve stays under a tail that falls ever faster. So they serve only where the
#: likelihood is above this share of its peak, and stay below this share elsewhere.
FLOOR = 1e-6
#: Places, in standard errors from the usual estimate. The heights are chosen at every fourth.
_GRID, _STRIDE = np.sinh(np.linspace(-5.4, 5.4, 541)), 4
_MARGIN = 0.998  # for what happens between the places
_LARGEST_ERROR = 1.4  # an empty cell's standard error says little about the likelihood's shape
_FLAT = 1e4  # the SD of the one curve of a study that says nothing


def place_and_error(family: Family) -> tuple[Array, Array]:
    """Roughly where each likelihood bends most, and the SD of a normal that bends as it does."""
    y = family.counts.estimates()[0]
    return y, np.maximum(family.moments(y)[1], _LARGEST_ERROR**-2) ** -0.5


def curves_under(family: Family) -> Curves:
    counts = family.counts
    _, first, same = np.unique(
        np.vstack([counts.events, counts.sizes]), axis=1, return_index=True, return_inverse=True
    )
    y, error = place_and_error(family)
    logs, (least, most) = family.logp(y + error * _GRID[:, None]).T, family.support
    found, ends = [], np.tile([-np.inf, np.inf], (len(first), 1))
    for row, i in enumerate(first):
        if least[i] == most[i]:
            found.append(np.array([[y[i]], [_FLAT], [logs[i].min() + np.log(_MARGIN)]]))
            continue
        relative = logs[i] - logs[i].max()
        centre, sd, log_height = _packed(relative)
        found.append(
            np.array([y[i] + error[i] * centre, error[i] * sd, log_height + logs[i].max()])
        )
        # On a flat side the curves fall away under the likelihood, however far out.
        inside = y[i] + error[i] * _GRID[relative >= np.log(FLOOR)][[0, -1]]
        ends[row] = np.where(family.events[i] == [least[i], most[i]], ends[row], inside)
    table = np.empty((3, len(found), max(own.shape[1] for own in found)))
    table[0], table[1], table[2] = 0.0, 1.0, -np.inf
    for row, own in enumerate(found):
        table[:, row, : own.shape[1]] = own
    centre, sd, log_height = table[:, same.ravel()]
    parts = centre, sd**2, log_height, *ends[same.ravel()].T
    return Curves._make(np.array(part, order="C") for part in parts)


@cache
def _candidates() -> tuple[Array, Array, Array]:
    """Centres, SDs, and log heights on the grid. The further out, the wider they come."""
    centres = np.sinh(np.linspace(-5, 5, 51))
    pairs = [(x, sd) for x in centres[abs(centres) < 8] for sd in (0.35, 0.55, 0.8, 0.95, 1.3)]
    pairs += [(x, abs(x) / ratio) for x in centres[abs(centres) > 4] for ratio in (4.0, 5.5, 7.0)]
    centre, sd = np.array(pairs).T
    return centre, sd, -0.5 * ((_GRID[:, None] - centre) / sd) ** 2


def _packed(logs: Array) -> tuple[Array, Array, Array]:
    """The curves that fill most of a likelihood whose peak is 1, by linear programming."""
    centre, sd, bells = _candidates()
    ratios = bells - np.maximum(logs, np.log(FLOOR))[:, None]
    tallest = -ratios.max(axis=0)
    shares = np.exp(np.maximum(ratios + tallest, -50))
    # The root gives the tails more say than their mass would, since a prior may lie there.
    weights = np.exp(logs / 2) * (logs >= np.log(FLOOR))
    gains = weights @ shares / weights.sum()
    # A curve that has to be far lower than the likelihood at its own centre is too wide.
    at_centre = shares[np.searchsorted(_GRID, centre), np.arange(len(centre))]
    kept = np.flatnonzero((gains > 2e-3) & (at_centre > 0.2))
    # The room is tightest where the likelihood meets the floor, so every place counts there.
    edges = np.convolve(np.diff(weights > 0, prepend=weights[0] > 0), np.ones(9), "same") > 0
    limits = shares[edges | (np.arange(len(_GRID)) % _STRIDE == 0)][:, kept]
    limits = np.where(limits > 1e-5, limits, 0.0)[limits.sum(axis=1) > 0.5]
    # Of two ways to fill the same space, the wider curves let the chains move further.
    worth = gains[kept] * sd[kept] ** 0.03
    amounts = optimize.milp(
        -worth, constraints=(limits, -np.inf, 1.0), bounds=(0, 1), options={"presolve": False}
    ).x
    used = np.flatnonzero(amounts > 1e-4)
    used = used[np.argsort(-(amounts * gains[kept])[used])]  # so that a search ends soon
    kept, amounts = kept[used], amounts[used]
    # Below the floor nothing rests on the curves' height, so a slight excess there does no harm.
    amounts *= _MARGIN / (shares[:, kept] @ amounts)[weights > 0].max()
    return centre[kept], sd[kept], tallest[kept] + np.log(amounts)
