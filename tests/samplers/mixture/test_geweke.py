"""Geweke's joint-distribution test of each move of the mixture. `geweke.py` has the method."""

from dataclasses import replace

import numpy as np
import pytest
from geweke import CHAINS, MODERATORS, PLAIN, K, assert_same_distribution, prior_draws

from bayesmeta.samplers.mixture.chains import Chain
from bayesmeta.samplers.mixture.problem import location_and_unit, standardise
from bayesmeta.samplers.mixture.sweep import Schedule, full_schedule
from bayesmeta.samplers.mixture.trace import empty_trace
from bayesmeta.samplers.mixture.weights import probit_regression
from bayesmeta.samplers.priors import LOG_NORMAL, ScalePrior, Selection

PROBLEMS = {
    "plain": PLAIN,
    "moderated": replace(PLAIN, x=MODERATORS[:, :1], w=MODERATORS[:, 1:]),
    "selection": replace(
        PLAIN,
        x=MODERATORS,
        w=MODERATORS,
        smooth=False,
        selection=Selection(0.02, 1.0, 0.3),
        dispersion=ScalePrior(LOG_NORMAL, 0.2, 0.8),
    ),
}

# Each schedule, with something that it must change.
MOVES = {
    "assignments": (Schedule(assignments=2), "n_components"),
    "label swaps": (Schedule(label_swaps=2), "position"),
    "centred": (Schedule(centred=2), "sigma_omega"),
    "gap rescalings": (Schedule(centred=1, gap_rescalings=5), "sigma_omega"),
    "non-centred": (Schedule(noncentred=4), "sigma_omega"),
    "coefficients": (Schedule(coefficients=1), "slope"),
    "variances": (Schedule(variances=2), "dispersion"),
    "mean updates": (Schedule(marginal_moves=1, mean_updates=15), "n_components"),
    "hmc": (Schedule(marginal_moves=1, trajectories=1), "sigma_omega"),
    "delayed acceptance": (
        Schedule(marginal_moves=1, trajectories=1, mean_updates=3),
        "sigma_omega",
    ),
    "all": (full_schedule(K, K)._replace(trajectories=1), "sigma_omega"),
}


def mean_and_sd(problem, draws):
    dispersion = draws["dispersion"][:, None]
    mean = draws["intercept"][:, None] + draws["slope"] @ problem.x.T + draws["cell_mean"]
    return mean, np.sqrt(problem.v + dispersion**2 if problem.smooth else problem.v * dispersion)


def statistics(problem, draws, y):
    """Functions of parameters and data with light tails, to be compared in two moments."""
    mean, sd = mean_and_sd(problem, draws)
    position = (draws["cell"] - 0.5 - draws["offset"][:, None]) / draws["sigma_omega"][:, None]
    position = np.arcsinh(position - draws["weight_slope"] @ problem.w.T)
    names = "intercept", "offset", "mu", "n_components", "slope", "included", "weight_slope"
    return {
        **{name: draws[name] for name in names},
        **{name: np.log(draws[name]) for name in ("tau_between", "dispersion", "sigma_omega")},
        "tau": np.arcsinh(draws["tau"]),
        "position": position,
        "spread of positions": position.std(1),
        "sharing": draws["cell"][:, 1:] == draws["cell"][:, :-1],
        "cell_mean": (draws["cell_mean"] / draws["tau_between"][:, None]).std(1),
        "residual": (y - mean) / sd,
        "misfit": (((y - mean) / sd) ** 2).mean(1) - 1,
    }


def transition(chain, schedule, bins, draws, y):
    """Four sweeps from each of the draws, given its own data."""
    trace, state, marginal = empty_trace(chain.problem, CHAINS), chain.state, chain.work.marginal
    names = "intercept", "tau_between", "dispersion", "sigma_omega", "offset"
    scalars = np.column_stack([*(draws[name] for name in names), np.ones(CHAINS)])
    binned = y @ (np.eye(bins.max() + 1)[bins] / np.bincount(bins))
    for n in range(CHAINS):
        state.scalars[0] = tuple(scalars[n])
        for name in ("cell", "slope", "included", "weight_slope"):
            getattr(state, name)[:] = draws[name][n]
        chain.problem.y[:] = marginal.studies.y[:K] = y[n]
        marginal.points.y[: binned.shape[1]] = binned[n]
        chain.advance(schedule, trace._make(values[n : n + 1] for values in trace), 0, 4, 4)
    return trace._asdict()


def before_and_after(problem, schedule, bins, repeat):
    assert location_and_unit(problem) == (0, 1)
    rng, scaled = np.random.default_rng([3, repeat]), standardise(problem)
    chain = Chain(scaled, probit_regression(scaled), np.random.SeedSequence([4, repeat]))
    chain.use_bins(bins)
    draws = prior_draws(problem, rng)
    y = rng.normal(*mean_and_sd(problem, draws))
    before = statistics(problem, draws, y)
    draws = transition(chain, schedule, bins, draws, y)
    y = rng.normal(*mean_and_sd(problem, draws))
    return before, statistics(problem, transition(chain, schedule, bins, draws, y), y)


@pytest.mark.parametrize(
    ("form", "move"),
    [
        (form, move)
        for form in PROBLEMS
        for move in MOVES
        if (form, move) != ("plain", "coefficients")
    ],
)
def test_each_move_keeps_the_joint_distribution(form, move):
    schedule, moved = MOVES[move]
    bins = np.array([0, 1, 2, 2, 1, 3]) if move == "delayed acceptance" else np.arange(K)

    def experiment(repeat):
        before, after = before_and_after(PROBLEMS[form], schedule, bins, repeat)
        assert np.mean(before[moved] != after[moved]) > 0.25
        return before, after

    assert_same_distribution(experiment)


def test_the_moments_of_very_many_cells_keep_the_joint_distribution():
    problem = replace(PLAIN, sigma_omega=ScalePrior(LOG_NORMAL, np.log(2500), 0.1, power=2.0))

    def experiment(repeat):
        before, after = before_and_after(problem, Schedule(), np.arange(K), repeat)
        for found in (before, after):
            # On the scale of their own spread, which is a small part of tau_between.
            tau, within = np.exp(found["tau_between"]), np.exp(found["dispersion"])
            found["mu"] = (found["mu"] - found["intercept"]) / tau
            found["tau"] = (np.sinh(found["tau"]) ** 2 - within**2) / tau**2 - 1
        return before, after

    assert_same_distribution(experiment)


# Two terms that the joint distribution barely feels, because other steps soon undo their effects.


def test_without_information_the_scales_follow_their_priors():
    prior = ScalePrior(LOG_NORMAL, 0, 1)
    problem = replace(PLAIN, v=np.full(K, 1e12), tau_between=prior, dispersion=prior)
    scaled, unit = standardise(problem), location_and_unit(problem)[1]
    chain = Chain(scaled, probit_regression(scaled), np.random.SeedSequence(5))
    trace = empty_trace(scaled, 100_000)
    chain.advance(Schedule(variances=3), trace, 0, 100, 1)
    chain.advance(Schedule(variances=3), trace, 0, 100_000, 1)
    for scale in (trace.tau_between, trace.dispersion):
        assert_standard_normal(np.log(unit * scale).reshape(100, -1))


def test_without_information_mean_updates_keep_the_means_at_their_prior():
    scaled = standardise(PLAIN)
    chain = Chain(scaled, probit_regression(scaled), np.random.SeedSequence(6))
    chain.work.marginal.points.members[:] = 0
    trace, scores = empty_trace(scaled, 1), np.empty((CHAINS, 5))
    for n in range(CHAINS):
        chain.state.scalars[0], chain.state.cell[:] = (0, 1, 0.5, 1, 0.5, 1), 1
        chain.advance(Schedule(marginal_moves=1, mean_updates=600), trace, 0, 1, 1)
        scores[n] = chain.work.marginal.params[0].component_z[np.arange(-1, 4)]
    assert_standard_normal(scores)


def assert_standard_normal(batches):
    for means in (batches.mean(axis=1), (batches**2).mean(axis=1) - 1):
        assert abs(means.mean()) < 4.5 * means.std(ddof=1) / np.sqrt(means.size)
