"""Geweke's joint-distribution test, for the moves of the mixture's samplers.

Parameters and data are drawn from the model; then the move updates the parameters and the data are
drawn again, in turn. A valid move leaves the joint distribution unchanged. Many short independent
chains give exact standard errors, and let a move be tested alone although it cannot reach every
state.
"""

from itertools import product

import numpy as np
from scipy.special import ndtr

from bayesmeta.samplers.mixture.problem import MixtureProblem
from bayesmeta.samplers.priors import GAMMA, HALF_NORMAL, LOG_NORMAL, ScalePrior

K, CHAINS = 6, 2500
# Neither centred nor orthogonal, and the priors are off centre, so that no term can cancel.
MODERATORS = np.array([[-1.2, -0.4, 0.1, 0.2, 0.9, 1.4], [-1.0, 0.7, -0.6, -0.4, 1.3, 0.8]]).T

PLAIN = MixtureProblem(
    y=np.resize([-1.0, 1.0], K),  # only there to make the sampler's units those of the priors
    v=np.array([0.05, 0.3, 0.1, 0.12, 0.6, 0.02]),
    x=MODERATORS[:, :0],
    w=MODERATORS[:, :0],
    smooth=True,
    intercept=(0.4, 0.7),
    slope=(0.3, 0.5),
    selection=None,
    tau_between=ScalePrior(GAMMA, 3, 3),
    dispersion=ScalePrior(HALF_NORMAL, 0.4),
    sigma_omega=ScalePrior(LOG_NORMAL, 1.0, 1.8, power=2.0),
    weight_slope=(0.4, 0.7),
)


def scale_draws(prior, rng):
    draw = {
        GAMMA: lambda: rng.gamma(prior.a, 1 / prior.b, CHAINS),
        HALF_NORMAL: lambda: abs(rng.normal(0, prior.a, CHAINS)),
        LOG_NORMAL: lambda: rng.lognormal(prior.a, prior.b, CHAINS),
    }
    return draw[prior.family]() ** (1 / prior.power)


def prior_draws(problem, rng):
    """Everything that the sampler records, simulated straight from the model's definition."""
    p, q = problem.x.shape[1], problem.w.shape[1]
    tau, dispersion, sigma = (
        scale_draws(prior, rng)[:, None]
        for prior in (problem.tau_between, problem.dispersion, problem.sigma_omega)
    )
    spike, slab, inclusion = problem.selection or (1, 1, 0.5)
    included = rng.random((CHAINS, p)) < inclusion
    slope = rng.normal(*problem.slope, (CHAINS, p))
    if problem.selection:
        slope = rng.normal(0, np.sqrt(dispersion * np.where(included, slab, spike)))
    offset, weight_slope = rng.random((CHAINS, 1)), rng.normal(*problem.weight_slope, (CHAINS, q))
    cell = np.ceil(rng.normal(offset + sigma * (weight_slope @ problem.w.T), sigma)).astype(int)
    reach = int(max(abs(cell).max(), 6 * sigma.max())) + 2
    means = tau * rng.normal(size=(CHAINS, 2 * reach))
    weights = np.diff(ndtr((np.arange(-reach - 1, reach) - offset) / sigma))
    intercept, mean = rng.normal(*problem.intercept, CHAINS), (weights * means).sum(1)
    variance = (weights * (means - mean[:, None]) ** 2).sum(1)
    return {
        "intercept": intercept,
        "tau_between": tau[:, 0],
        "dispersion": dispersion[:, 0],
        "sigma_omega": sigma[:, 0],
        "offset": offset[:, 0],
        "mu": intercept + mean,
        "tau": np.sqrt(variance + problem.smooth * dispersion[:, 0] ** 2),
        "n_components": 1 + (np.diff(np.sort(cell)) > 0).sum(1),
        "slope": slope,
        "included": included.astype(int),
        "weight_slope": weight_slope,
        "cell": cell,
        "cell_mean": np.take_along_axis(means, cell + reach, 1),
    }


def changes(before, after):
    """The mean change in each statistic and in its square, in standard errors."""
    scores = {}
    for name, power in product(before, (1, 2)):
        change = (1.0 * after[name] ** power - before[name] ** power).reshape(CHAINS, -1)
        error = change.std(axis=0, ddof=1) / np.sqrt(CHAINS) + 1e-12
        scores |= {(name, power, j): z for j, z in enumerate(change.mean(axis=0) / error)}
    return scores


def assert_same_distribution(experiment):
    """Among thousands of statistics a few stray by chance, so strays are measured again.

    A real change of 3.5 standard errors becomes one of 7 in four fresh repeats.
    """
    strays = [key for key, z in changes(*experiment(0)).items() if not abs(z) < 3.5]
    repeats = [changes(*experiment(repeat)) for repeat in range(1, 5) if strays]
    for key in strays:
        assert abs(sum(scores[key] for scores in repeats) / 2) < 4, key
