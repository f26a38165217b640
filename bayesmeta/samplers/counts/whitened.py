"""A normal model of counts in coordinates that are nearly independent standard normals.

Each study has a site, exp(slope·θ − precision·θ²/2), which stands in for its likelihood. Given the
scales and the indicators, the coefficients and effects have a normal posterior under the sites, and
a chain holds them as standardised deviations from that. The exact posterior is that normal one
times the misfit, which is the likelihood over the sites. So poor sites cost only speed.

A likelihood without a peak, as with no events, is a wall that cuts off one side of θ's prior. Its
site has to be as wide as that prior, so it is stretched as the scales grow.

The effects of a cluster have the covariance a·I + b·11ᵀ, where b may be negative.
"""

import math
from typing import NamedTuple

from bayesmeta.samplers.cholesky import eliminate, set_column
from bayesmeta.samplers.compile import kernel
from bayesmeta.samplers.counts.spline import PIECES
from bayesmeta.util.types import Array

BINOMIAL, POISSON, TABULATED = range(3)


class Data(NamedTuple):
    """The studies, cluster after cluster. A study that has no cluster is one by itself."""

    family: int
    #: One row per study: its events, trials and offset; or its spline's centre, scale and step.
    counts: Array
    #: The spline's, with shape (studies, pieces, 7).
    pieces: Array
    #: One row per study: its site's precision and slope at an anchor, the anchor, and a softness.
    #: The site is stretched around the anchor by √(1 + softness·(a + b)).
    sites: Array
    #: Shape (studies, coefficients), with the intercept's column first.
    x: Array
    #: Where each cluster starts, and then the number of studies.
    starts: Array


class Frame(NamedTuple):
    """What one chain knows at its scales and indicators, and where it stands."""

    #: For each study, the columns PRECISION to TRIAL; for each cluster, GAIN to SHARED.
    studies: Array
    clusters: Array
    #: Each cluster's weighted mean of x, and a last row to work in.
    centres: Array
    #: Row j has the products of coefficient j with itself and those after it, and then its score.
    products: Array
    factor: Array
    beta: Array


#: The stretched site; the share of θ's mean that it leaves to the prior, and its own part of that
#: mean; θ's SD given the cluster's effect, and its loading on the cluster's coordinate.
PRECISION, SLOPE, KEPT, PULL, OWN, LOADING = range(6)
#: θ, its log misfit, and that of a proposal.
THETA, MISFIT, TRIAL = range(6, 9)
#: The cluster effect's variance, its sites' precision and score, and the SD that it adds.
GAIN, WEIGHT, SCORE, SHARED = range(4)


@kernel
def misfit(data: Data, studies: Array, i: int, theta: float) -> float:
    """The log of a study's likelihood over its site, but for a constant."""
    first, second, third = data.counts[i, 0], data.counts[i, 1], data.counts[i, 2]
    if data.family == TABULATED:
        distance = (theta - first) / second
        size = math.log(abs(distance) + math.sqrt(distance * distance + 1)) / third
        position = PIECES / 2 + 1 + math.copysign(size, distance)
        piece = int(min(position, PIECES + 1.0)) if position > 0 else 0
        gap, log = theta - data.pieces[i, piece, 0], data.pieces[i, piece, 6]
        for power in range(5, 0, -1):
            log = log * gap + data.pieces[i, piece, power]
    elif data.family == POISSON:
        log = first * (theta + third) - math.exp(min(theta + third, 600.0))
    else:
        eta = theta + third
        log = (first - second if eta > 0 else first) * eta
        log -= second * math.log1p(math.exp(-abs(eta)))
    return float(log - theta * (studies[i, SLOPE] - 0.5 * studies[i, PRECISION] * theta))


@kernel
def _add_products(products: Array, centres: Array, row: int, weight: float, score: float) -> None:
    m = len(products)
    for j in range(m):
        scaled = weight * centres[row, j]
        for n in range(j, m):
            products[j, n] += scaled * centres[row, n]
        products[j, m] += score * centres[row, j]


@kernel
def absorb(data: Data, frame: Frame, a: float, b: float) -> float:
    """Integrate the effects out of the sites. Gives the log of the integral where β is zero."""
    studies, centres, m, spare = frame.studies, frame.centres, len(frame.beta), len(frame.clusters)
    for j in range(m):
        for n in range(m + 1):
            frame.products[j, n] = 0.0
    log, root = 0.0, math.sqrt(a)
    for g in range(spare):
        start, stop = data.starts[g], data.starts[g + 1]
        weight = score = total = 0.0
        for j in range(m):
            centres[g, j] = 0.0
        for i in range(start, stop):
            shrink = 1 / (1 + data.sites[i, 3] * (a + b))
            precision, slope = shrink * data.sites[i, 0], math.sqrt(shrink) * data.sites[i, 1]
            studies[i, PRECISION] = precision
            studies[i, SLOPE] = slope + precision * data.sites[i, 2]
            kept = 1 / (1 + a * studies[i, PRECISION])
            studies[i, KEPT], studies[i, PULL] = kept, a * kept * studies[i, SLOPE]
            if a > 0:
                log += math.log(kept) + studies[i, PULL] * studies[i, SLOPE]
            weight += kept * studies[i, PRECISION]
            score += kept * studies[i, SLOPE]
            total += kept
            for j in range(m):
                centres[g, j] += kept * studies[i, PRECISION] * data.x[i, j]
        for j in range(m):
            centres[g, j] /= weight
        inflation = max(1 + b * weight, 1e-15)
        gain, norm = b / inflation, 1 / math.sqrt(total)
        log += gain * score * score - math.log(inflation)
        frame.clusters[g, GAIN], frame.clusters[g, WEIGHT] = gain, weight
        frame.clusters[g, SCORE] = score
        frame.clusters[g, SHARED] = (math.sqrt(max(a + gain * total, 0.0)) - root) * norm
        # Sums between clusters and within them are kept apart, so that nothing large cancels.
        _add_products(frame.products, centres, g, weight / inflation, score / inflation)
        for i in range(start, stop):
            kept = studies[i, KEPT]
            studies[i, OWN], studies[i, LOADING] = root * math.sqrt(kept), norm * math.sqrt(kept)
            if stop - start > 1:
                for j in range(m):
                    centres[spare, j] = data.x[i, j] - centres[g, j]
                own = kept * studies[i, PRECISION], kept * studies[i, SLOPE]
                _add_products(frame.products, centres, spare, own[0], own[1])
    return 0.5 * log


@kernel
def factorise(frame: Frame, means: Array, precisions: Array) -> float:
    """Integrate the coefficients out too, under their priors. Gives the log of the integral."""
    m, log = len(frame.beta), 0.0
    for j in range(m):
        # The slight excess on the diagonal survives rounding when moderators are collinear.
        left = eliminate(frame.products[j, j] * (1 + 1e-14), frame.factor, j, j)
        pivot = max(left, 0.0) + precisions[j]
        set_column(frame.factor, j, pivot, frame.products[j], precisions[j] * means[j])
        log += frame.factor[m, j] ** 2 - precisions[j] * means[j] ** 2
        log += math.log(precisions[j] / pivot)
    return 0.5 * log


@kernel
def place(data: Data, frame: Frame, white: Array) -> float:
    """Find β and θ at the coordinates of the studies and then of β. Gives the log misfit."""
    studies, beta, factor = frame.studies, frame.beta, frame.factor
    k, m, log = len(studies), len(beta), 0.0
    for j in range(m - 1, -1, -1):
        left = factor[m, j] + white[k + j]
        for n in range(j + 1, m):
            left -= factor[n, j] * beta[n]
        beta[j] = left / factor[j, j]
    for g in range(len(frame.clusters)):
        start, stop = data.starts[g], data.starts[g + 1]
        centre = common = 0.0
        for j in range(m):
            centre += frame.centres[g, j] * beta[j]
        for i in range(start, stop):
            common += studies[i, LOADING] * white[i]
        gap = frame.clusters[g, SCORE] - frame.clusters[g, WEIGHT] * centre
        effect = frame.clusters[g, GAIN] * gap + frame.clusters[g, SHARED] * common
        for i in range(start, stop):
            mean = effect
            for j in range(m):
                mean += data.x[i, j] * beta[j]
            theta = studies[i, KEPT] * mean + studies[i, PULL] + studies[i, OWN] * white[i]
            studies[i, THETA], studies[i, MISFIT] = theta, misfit(data, studies, i, theta)
            log += studies[i, MISFIT]
    return log
