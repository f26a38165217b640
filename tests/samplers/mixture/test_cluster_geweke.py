"""Geweke's joint-distribution test of each move that clusters add. `geweke.py` has the method."""

from dataclasses import replace

import numpy as np
import pytest
from geweke import CHAINS, MODERATORS, PLAIN, K, assert_same_distribution, prior_draws, scale_draws

from bayesmeta.samplers.mixture.clustered.layout import Layout
from bayesmeta.samplers.mixture.clustered.sampler import (
    ClusterChain,
    cluster_schedule,
    in_chain_units,
)
from bayesmeta.samplers.mixture.clustered.sweep import ClusterSchedule
from bayesmeta.samplers.mixture.sweep import Schedule, full_schedule
from bayesmeta.samplers.mixture.trace import empty_trace
from bayesmeta.samplers.priors import GAMMA, ScalePrior, Selection

CLUSTER, SAMPLE = np.array([0, 1, 0, 2, 1, 0]), np.array([0, 1, 0, 2, 1, 3])
TAU_CLUSTER = ScalePrior(GAMMA, 2, 4)
# The second moderator is the same throughout each cluster.
X = np.column_stack([MODERATORS[:, 0], MODERATORS[CLUSTER, 1]])
MODERATED = replace(PLAIN, x=X, w=X[:, 1:], v=3 * PLAIN.v, selection=Selection(0.02, 1.0, 0.3))
FORMS = {
    "effects": (PLAIN, Layout.of(PLAIN.v, CLUSTER, None, 0.0, False)),
    "correlated effects": (MODERATED, Layout.of(MODERATED.v, CLUSTER, SAMPLE, 0.7, False)),
    "correlation alone": (PLAIN, Layout.of(PLAIN.v, None, CLUSTER, 0.7, False)),
    "clusters": (MODERATED, Layout.of(MODERATED.v, CLUSTER, SAMPLE, 0.7, True)),
}
# Each schedule, with something that it must change. None is the sampler's own.
MOVES = {
    "shared parts": (ClusterSchedule(), "residual"),
    "scales": (ClusterSchedule(scales=2), "tau_within"),
    "coefficients": (ClusterSchedule(coefficients=1), "intercept"),
    "cluster shifts": (ClusterSchedule(cluster_shifts=4), "sharing"),
    "error shifts": (ClusterSchedule(error_shifts=4), "sharing"),
    "stretches": (ClusterSchedule(stretches=4), "tau_cluster"),
    "jumps": (ClusterSchedule(jumps=20), "tau_between"),
    "bins": (None, "sigma_omega"),
    "all": (None, "sigma_omega"),
}
UNUSED = {
    "effects": ["error shifts"],
    "correlation alone": ["cluster shifts", "stretches", "jumps", "bins"],
    "clusters": ["cluster shifts", "error shifts", "stretches", "jumps"],
}


def simulated(problem, layout, rng):
    units = layout.leaders if layout.assigns_clusters else np.arange(K)
    # Selection is scaled by the dispersion only in the discrete mixture.
    d = prior_draws(replace(problem, w=problem.w[units], selection=None), rng)
    if problem.selection:
        spike, slab, inclusion = problem.selection
        d["included"] = (rng.random(d["slope"].shape) < inclusion).astype(int)
        d["slope"] = rng.normal(0, np.sqrt(np.where(d["included"], slab, spike)))
    tau = scale_draws(TAU_CLUSTER, rng) * layout.has_effects
    return d | {
        "tau": np.hypot(d["tau"], tau),
        "tau_within": d["dispersion"],
        "tau_cluster": tau,
        "cluster_effect": tau[:, None] * rng.normal(size=(CHAINS, 3)),
        "shared_error": rng.normal(size=(CHAINS, len(layout.parent))),
    }


def mean_and_sd(problem, layout, d):
    means = d["cell_mean"][:, layout.cluster] if layout.assigns_clusters else d["cell_mean"]
    mean = d["intercept"][:, None] + d["slope"] @ problem.x.T + means + sum(layout.shared(d))
    return mean, np.sqrt(layout.own + d["tau_within"][:, None] ** 2)


def statistics(problem, layout, d, y):
    mean, sd = mean_and_sd(problem, layout, d)
    names = "intercept", "mu", "n_components", "slope", "included", "weight_slope", "shared_error"
    scales = ["tau", "tau_between", "tau_within", "sigma_omega"] + [
        "tau_cluster"
    ] * layout.has_effects
    standard = d["cluster_effect"] / np.maximum(d["tau_cluster"], 1e-300)[:, None]
    return {
        **{name: d[name] for name in names},
        **{name: np.log(d[name]) for name in scales},
        "cluster_z": standard,
        "spread of cluster_z": (standard**2).mean(1),
        "sharing": d["cell"][:, 1:] == d["cell"][:, :-1],
        "cell_mean": (d["cell_mean"] / d["tau_between"][:, None]).std(1),
        "residual": (y - mean) / sd,
        "misfit": (((y - mean) / sd) ** 2).mean(1) - 1,
    }


def transition(chain, schedule, d, y):
    """Four sweeps from each of the draws, given its own data."""
    model, trace, own = chain.clustering.model, empty_trace(chain.problem, CHAINS), []
    names = "intercept", "tau_between", "tau_within", "sigma_omega", "offset"
    scalars = np.column_stack([*(d[name] for name in names), np.ones(CHAINS)])
    for n in range(CHAINS):
        chain.state.scalars[0] = model.state.scalars[0] = tuple(scalars[n])
        chain.state.cell[:], chain.state.weight_slope[:] = d["cell"][n], d["weight_slope"][n]
        model.state.slope[:], model.state.included[:] = d["slope"][n], d["included"][n]
        for name in ("tau_cluster", "cluster_effect", "shared_error"):
            getattr(model, name)[:] = d[name][n]
        model.problem.y[:] = y[n]
        chain.advance(schedule, trace._make(values[n : n + 1] for values in trace), 0, 4, 4)
        own.append(chain.trace)
    joined = map(np.concatenate, zip(*own, strict=True))
    return trace._asdict() | dict(zip(chain.trace._fields, joined, strict=True))


@pytest.mark.parametrize(
    ("form", "move"), [(f, move) for f in FORMS for move in MOVES if move not in UNUSED.get(f, [])]
)
def test_each_move_keeps_the_joint_distribution(form, move):
    (problem, layout), (moves, moved) = FORMS[form], MOVES[move]
    schedule = Schedule() if moves is not None else full_schedule(K, K)._replace(trajectories=1)

    def experiment(repeat):
        rng, scaled = (
            np.random.default_rng([3, repeat]),
            in_chain_units(problem, layout, TAU_CLUSTER),
        )
        chain = ClusterChain(*scaled, np.random.SeedSequence([4, repeat]))
        chain.moves = cluster_schedule(layout) if moves is None else moves
        if move == "bins":
            units = len(chain.problem.y)
            chain.use_points(2, np.arange(units) % 2, np.full(units, 0.8))
        d = simulated(problem, layout, rng)
        y = rng.normal(*mean_and_sd(problem, layout, d))
        before = statistics(problem, layout, d, y)
        d = transition(chain, schedule, d, y)
        y = rng.normal(*mean_and_sd(problem, layout, d))
        after = statistics(problem, layout, transition(chain, schedule, d, y), y)
        assert np.mean(before[moved] != after[moved]) > 0.1
        return before, after

    assert_same_distribution(experiment)
