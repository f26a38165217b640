"""Simulation-based calibration of the samplers of a publication filter."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import stats

import bayesmeta as bm
from bayesmeta.batch.journal import Row
from bayesmeta.util.types import Array
from benchmarks.calibration import samplers
from benchmarks.calibration.harness import Study, fit
from benchmarks.calibration.samplers import (
    DRAWS,
    HALF_NORMAL,
    SCALE,
    SLAB,
    SPIKE,
    Case,
    World,
    _rank,
)
from benchmarks.calibration.truths import VARIANCES, published

#: Each study is the first to be published of so many attempts.
_ATTEMPTS = 3000
_THINNING = 5


@dataclass(frozen=True)
class Setting:
    case: Case
    cuts: tuple[float, ...] = (0.025,)
    direction: str = "greater"


SETTINGS = {
    "fixed, 2 cuts": Setting(Case(bm.FixedEffect, "exact"), (0.025, 0.5), "less"),
    "two-level": Setting(Case(bm.TwoLevel, "exact")),
    "two-level, two-sided": Setting(Case(bm.TwoLevel, "exact"), (0.05,), "either"),
    "two-level, 3 cuts": Setting(Case(bm.TwoLevel, "metropolis"), (0.025, 0.1, 0.5)),
    "fixed, selection of 2": Setting(Case(bm.FixedEffect, "metropolis", 2, select=True)),
    "two-level by cluster": Setting(
        Case(bm.TwoLevel, "metropolis", clustered=True), (0.1,), "either"
    ),
    "three-level, 1 slope": Setting(Case(bm.ThreeLevel, "metropolis", 1, clustered=True, k=36)),
    "smooth mixture, 40 studies": Setting(Case(bm.Mixture, "metropolis", smooth=True, k=40)),
    "smooth mixture, 1 slope, 2 cuts": Setting(
        Case(bm.Mixture, "metropolis", 1, smooth=True), (0.025, 0.5), "less"
    ),
}


def _world(case: Case, x: Array, clusters: Array, rng: np.random.Generator) -> World:
    """Its effects have a row for each attempt. A cluster keeps its own effect in all of them."""
    if case.kind is bm.Mixture:
        many = replace(case, k=case.k * _ATTEMPTS)
        world = samplers.mixture_world(many, np.tile(x, (_ATTEMPTS, 1)), rng)
        del world.values["n_components"]
        return replace(world, effects=world.effects.reshape(_ATTEMPTS, -1))
    names = {bm.FixedEffect: [], bm.TwoLevel: ["tau"], bm.ThreeLevel: ["tau_between", "tau_within"]}
    values = {name: SCALE * abs(rng.normal()) for name in names[case.kind]}
    sds, effects = list(values.values()), np.zeros((_ATTEMPTS, case.k))
    if case.clustered:
        effects += rng.normal(0, sds.pop(0), case.k)[clusters]
    effects += rng.normal(0, sum(sds), effects.shape)
    return World(values, dict.fromkeys(values, HALF_NORMAL), effects)


def replicate(cell: Row, number: int, rng: np.random.Generator) -> list[Row]:
    setting = SETTINGS[cell["case"]]
    case, names = setting.case, [f"x{i}" for i in range(setting.case.slopes)]
    x, v = rng.standard_normal((case.k, case.slopes)), rng.uniform(*VARIANCES, case.k)
    x, clusters = (x - x.mean(axis=0)) / x.std(axis=0, ddof=1), np.sqrt(range(case.k)).astype(int)
    world, included = _world(case, x, clusters, rng), rng.random(case.slopes) < 0.5
    variances = np.where(included, SLAB, SPIKE) if case.select else SCALE**2
    intercept, slopes = rng.normal(), rng.normal(0, np.sqrt(variances), case.slopes)
    weights = rng.dirichlet(np.ones(len(setting.cuts) + 1)).cumsum()[::-1]
    theta = intercept + x @ slopes + world.effects
    attempts = rng.normal(theta, np.sqrt(v))
    z = {"greater": attempts, "less": -attempts, "either": abs(attempts)}[setting.direction]
    p = stats.norm.sf(z / np.sqrt(v)) * (2 if setting.direction == "either" else 1)
    chosen = published(weights[np.searchsorted(setting.cuts, p)], rng), np.arange(case.k)
    priors = world.priors | {"intercept": bm.Prior("Normal")}
    if case.select:
        priors["selection"] = bm.Prior("SpikeSlab", spike=SPIKE, slab=SLAB)
    elif case.slopes:
        priors["slope"] = bm.Prior("Normal", sigma=SCALE)
    frame = pd.DataFrame(x, columns=names).assign(yi=attempts[chosen], vi=v, cluster=clusters)
    bias = bm.PublicationBias(cuts=setting.cuts, direction=setting.direction)
    options = {"moderators": names, "select": case.select, "priors": priors, "bias": bias}
    options |= {"cluster": "cluster"} if case.clustered else {}
    options |= {"smooth": True} if case.smooth else {}
    thinning = 1 if case.sampler == "exact" else _THINNING
    result = fit(
        case.kind(bm.read_studies(frame), **options), rng, chains=1, draws=DRAWS * thinning
    )
    assert result.sampler == case.sampler
    truth = {"mu": intercept + world.values.pop("centre", 0.0), **world.values}
    truth |= {f"publication[{x}]": w for x, w in zip(bias.labels[1:], weights[1:], strict=True)}
    truth |= {"beta[x0]": slopes[0]} if case.slopes else {}
    truth |= {"included[x0]": included[0]} if case.select else {}
    pairs = {name: (value, result.scalars[name][0]) for name, value in truth.items()}
    drawn = result.collect("", lambda d: result.effects.draw_true(d, rng))
    pairs["theta"] = theta[chosen][-1], drawn[:, -1]
    # A sampler that ignored the data would pass on the parameters, but not on the misfit.
    y = attempts[chosen]
    pairs["misfit"] = (y - theta[chosen]) ** 2 @ (1 / v), (y - drawn) ** 2 @ (1 / v)
    return [
        {"quantity": name, "rank": _rank(value, draws[::thinning], rng)}
        for name, (value, draws) in pairs.items()
    ]


STUDY = Study(
    "filter-samplers", [{"case": name} for name in SETTINGS], 500, replicate, samplers.report
)
