"""Simulation-based calibration: a parameter drawn from its prior has a uniform posterior rank."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

import bayesmeta as bm
from bayesmeta.batch.estimates import from_quadrature
from bayesmeta.batch.journal import Row
from bayesmeta.util.types import Array
from benchmarks.calibration.harness import Study, Tables, fit, percent
from benchmarks.calibration.truths import VARIANCES

K, DRAWS, THINNING, BINS = 12, 99, 10, 10
CLUSTERS = np.arange(K) // 3
SPIKE, SLAB, SCALE = 0.001, 1.0, 0.5
HALF_NORMAL = bm.Prior("HalfNormal", sigma=SCALE)


@dataclass(frozen=True)
class Case:
    kind: Any
    sampler: str
    slopes: int = 0
    select: bool = False
    clustered: bool = False
    smooth: bool = False
    k: int = K


CASES = {
    "fixed, 2 slopes": Case(bm.FixedEffect, "exact", 2),
    "two-level": Case(bm.TwoLevel, "exact"),
    "two-level, as in fit_many": Case(bm.TwoLevel, "quadrature"),
    "two-level by cluster, 1 slope": Case(bm.TwoLevel, "exact", 1, clustered=True),
    "three-level": Case(bm.ThreeLevel, "exact", clustered=True),
    "dependent": Case(bm.Dependent, "exact", clustered=True),
    "two-level, selection of 3": Case(bm.TwoLevel, "exact", 3, select=True),
    "two-level, selection of 7": Case(bm.TwoLevel, "gibbs", 7, select=True),
    "mixture": Case(bm.Mixture, "gibbs"),
    "smooth mixture": Case(bm.Mixture, "gibbs", smooth=True),
    "mixture, selection of 2": Case(bm.Mixture, "gibbs", 2, select=True),
    "smooth mixture, 1 slope": Case(bm.Mixture, "gibbs", 1, smooth=True),
    # With many studies, the sampler's marginal move runs on bins of them.
    "smooth mixture, 300 studies": Case(bm.Mixture, "gibbs", smooth=True, k=300),
}
#: The most replications of a case with many studies, which is slow.
MOST_WHEN_LARGE = 300


@dataclass
class World:
    """One draw from the prior, written from the models' equations and not from their code."""

    values: dict[str, Any]
    priors: dict[str, bm.Prior]
    effects: Array  # each study's random effect
    cell_means: Array | float = 0.0
    phi: float = 1.0


def normal_world(case: Case, rng: np.random.Generator) -> World:
    first, second = SCALE * np.abs(rng.standard_normal(2))
    own, shared = rng.standard_normal(K), rng.standard_normal(K)[CLUSTERS]
    if case.kind is bm.FixedEffect:
        return World({}, {}, np.zeros(K))
    if case.kind is bm.TwoLevel:
        effects = first * (shared if case.clustered else own)
        return World({"tau": first}, {"tau": HALF_NORMAL}, effects)
    if case.kind is bm.ThreeLevel:
        values = {"tau_between": first, "tau_within": second}
        return World(values, dict.fromkeys(values, HALF_NORMAL), first * shared + second * own)
    rho = rng.uniform(-0.45, 0.95)
    correlation = np.where(np.eye(K), 1, rho * (CLUSTERS[:, None] == CLUSTERS))
    priors = {"tau": HALF_NORMAL, "rho": bm.Prior("Uniform", lower=-0.45, upper=0.95)}
    return World({"tau": first, "rho": rho}, priors, first * np.linalg.cholesky(correlation) @ own)


def mixture_world(case: Case, x: Array, rng: np.random.Generator) -> World:
    """phi and sigma_omega have their default priors, which do not depend on the data."""
    sigma, offset, between = rng.gamma(1) ** -0.5, rng.random(), abs(rng.normal(0, 1.5))
    within = SCALE * abs(rng.normal()) if case.smooth else 0.0
    phi = 1.0 if case.smooth else 0.5 / rng.gamma(0.5)
    position = offset + sigma * (x @ rng.standard_normal(case.slopes) + rng.standard_normal(case.k))
    reach = int(np.abs(position).max() + 9 * sigma) + 2
    means = rng.normal(0, between, 2 * reach + 1)
    weights = np.diff(special.ndtr((np.arange(-reach - 1, reach + 1) - offset) / sigma))
    cells = np.ceil(position).astype(int) + reach
    centre = weights @ means
    values = {
        "centre": centre,
        "tau": np.sqrt(weights @ (means - centre) ** 2 + within**2),
        **{"tau_between": between, "sigma_omega": sigma, "n_components": len(set(cells))},
        **({"tau_within": within} if case.smooth else {"phi": phi}),
    }
    priors = {"tau_between": bm.Prior("HalfNormal", sigma=1.5)}
    priors |= {"tau_within": HALF_NORMAL} if case.smooth else {}
    priors |= {"weight_slope": bm.Prior("Normal")} if case.slopes else {}
    return World(values, priors, means[cells] + rng.normal(0, within, case.k), means[cells], phi)


def replicate(cell: Row, number: int, rng: np.random.Generator) -> list[Row]:
    case = CASES[cell["case"]]
    if case.k > K and number >= MOST_WHEN_LARGE:
        return []
    x = rng.standard_normal((case.k, case.slopes))
    x = (x - x.mean(axis=0)) / x.std(axis=0, ddof=1)
    world = mixture_world(case, x, rng) if case.kind is bm.Mixture else normal_world(case, rng)
    included = rng.random(case.slopes) < 0.5
    variances = world.phi * np.where(included, SLAB, SPIKE) if case.select else SCALE**2
    intercept, slopes = rng.normal(), rng.normal(0, np.sqrt(variances), case.slopes)
    v = rng.uniform(*VARIANCES, case.k)
    y = rng.normal(intercept + x @ slopes + world.effects, np.sqrt(world.phi * v))
    if case.sampler == "quadrature":
        # With the origin moved to the true mean, P(mu > 0) gives that mean's rank.
        model = _model(case, world, y - intercept, v, x, -intercept)
        above = from_quadrature(model, model.problem())["mu_p_positive"]
        return [{"quantity": "mu", "rank": min(int((1 - above) * (DRAWS + 1)), DRAWS)}]
    thinning = 1 if case.sampler == "exact" else THINNING
    result = fit(_model(case, world, y, v, x), rng, chains=1, draws=DRAWS * thinning)
    assert result.sampler == case.sampler
    truth = {"mu": intercept + world.values.pop("centre", 0.0), **world.values}
    truth |= {"beta[x0]": slopes[0]} if case.slopes else {}
    truth |= {"included[x0]": included[0]} if case.select else {}
    pairs = {name: (value, result.scalars[name][0]) for name, value in truth.items()}
    # A sampler that ignored the data would pass on the parameters, but not on the misfit.
    d = {name: values[0] for name, values in result.draws.items()}
    gaps = y - d["intercept"][:, None] - d["slope"] @ x.T - d.get("cell_mean", 0.0)
    pairs["misfit"] = (
        (y - intercept - x @ slopes - world.cell_means) ** 2 @ (1 / v),
        gaps**2 @ (1 / v),
    )
    return [
        {"quantity": name, "rank": _rank(value, draws[::thinning], rng)}
        for name, (value, draws) in pairs.items()
    ]


def _model(case: Case, world: World, y: Array, v: Array, x: Array, origin: float = 0.0) -> Any:
    names = [f"x{i}" for i in range(case.slopes)]
    frame = pd.DataFrame(x, columns=names).assign(yi=y, vi=v, cluster=np.resize(CLUSTERS, case.k))
    priors = world.priors | {"intercept": bm.Prior("Normal", mu=origin)}
    if case.select:
        priors["selection"] = bm.Prior("SpikeSlab", spike=SPIKE, slab=SLAB)
    elif case.slopes:
        priors["slope"] = bm.Prior("Normal", sigma=SCALE)
    options: dict[str, Any] = {"cluster": "cluster"} if case.clustered else {}
    options |= {"smooth": True} if case.smooth else {}
    studies = bm.read_studies(frame)
    return case.kind(studies, moderators=names, select=case.select, priors=priors, **options)


def _rank(value: float, draws: Array, rng: np.random.Generator) -> int:
    """Ties, which whole numbers have, are broken at random."""
    return int((draws < value).sum() + rng.integers((draws == value).sum() + 1))


def report(rows: pd.DataFrame) -> Tables:
    """For each quantity, a test of uniform ranks and the coverage of its 90% interval."""

    def uniformity(ranks: pd.Series) -> float:
        counts = np.bincount(ranks * BINS // (DRAWS + 1), minlength=BINS)
        return float(stats.chisquare(counts).pvalue)

    def coverage(ranks: pd.Series) -> str:
        return percent(ranks.between(5, DRAWS - 5))

    ranks = rows.groupby(["case", "quantity"], sort=False)["rank"]
    return {"ranks": ranks.agg(runs="count", p=uniformity, coverage=coverage)}


STUDY = Study("samplers", [{"case": name} for name in CASES], 1000, replicate, report)
