"""Simulation-based calibration of the compiled sampler for counts."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

import bayesmeta as bm
from bayesmeta.batch.journal import Row
from bayesmeta.models.exact_counts import family
from bayesmeta.util.types import Array
from benchmarks.calibration import samplers
from benchmarks.calibration.harness import Study, fit
from benchmarks.calibration.samplers import CLUSTERS, DRAWS, SCALE, SLAB, SPIKE, Case, K, _rank

THINNING = 4


@dataclass(frozen=True)
class Setting:
    case: Case
    measure: str
    #: About how many events a study has.
    events: float


SETTINGS = {
    "fixed, selection of 2, IRR": Setting(Case(bm.FixedEffect, "gibbs", 2, select=True), "IRR", 3),
    "two-level, 1 slope, OR": Setting(Case(bm.TwoLevel, "gibbs", 1), "OR", 2),
    "two-level, 1 slope, large PLO": Setting(Case(bm.TwoLevel, "gibbs", 1), "PLO", 100_000),
    "two-level, selection of 4, PLO": Setting(Case(bm.TwoLevel, "gibbs", 4, select=True), "PLO", 2),
    "two-level by cluster, IRLN": Setting(Case(bm.TwoLevel, "gibbs", 1, clustered=True), "IRLN", 1),
    "three-level, OR": Setting(Case(bm.ThreeLevel, "gibbs", clustered=True), "OR", 8),
    "dependent, IRLN": Setting(Case(bm.Dependent, "gibbs", clustered=True), "IRLN", 5),
}


def counts(setting: Setting, theta: Array, rng: np.random.Generator) -> dict[str, Any]:
    """Drawn by NumPy and SciPy, given the totals on which each likelihood conditions."""
    size = setting.events * rng.uniform(0.3, 1.7, K)
    total = rng.poisson(size)
    first, second = rng.integers(30, 90, (2, K))
    if setting.measure == "IRLN":
        return {"xi": rng.poisson(size * np.exp(theta)), "ti": size}
    if setting.measure == "PLO":
        return {"xi": rng.binomial(2 * total + 1, special.expit(theta)), "ni": 2 * total + 1}
    if setting.measure == "IRR":
        own = rng.binomial(total, special.expit(theta + np.log(first / second)))
        return {"x1i": own, "t1i": first, "x2i": total - own, "t2i": second}
    own = stats.nchypergeom_fisher.rvs(
        first + second, first, total, np.exp(theta), random_state=rng
    )
    return {"ai": own, "n1i": first, "ci": total - own, "n2i": second}


def replicate(cell: Row, number: int, rng: np.random.Generator) -> list[Row]:
    setting = SETTINGS[cell["case"]]
    case, names = setting.case, [f"x{i}" for i in range(setting.case.slopes)]
    x = rng.standard_normal((K, case.slopes))
    x = (x - x.mean(axis=0)) / x.std(axis=0, ddof=1)
    world, included = samplers.normal_world(case, rng), rng.random(case.slopes) < 0.5
    variances = np.where(included, SLAB, SPIKE) if case.select else SCALE**2
    intercept, slopes = rng.normal(), rng.normal(0, np.sqrt(variances), case.slopes)
    theta = intercept + x @ slopes + world.effects
    frame = pd.DataFrame(x, columns=names).assign(cluster=CLUSTERS, **counts(setting, theta, rng))
    priors = world.priors | {"intercept": bm.Prior("Normal")}
    if case.select:
        priors["selection"] = bm.Prior("SpikeSlab", spike=SPIKE, slab=SLAB)
    elif case.slopes:
        priors["slope"] = bm.Prior("Normal", sigma=SCALE)
    options = {"moderators": names, "select": case.select, "priors": priors, "likelihood": "exact"}
    options |= {"cluster": "cluster"} if case.clustered else {}
    model = case.kind(bm.read_studies(frame, measure=setting.measure), **options)
    result = fit(model, rng, chains=1, draws=DRAWS * THINNING)
    assert result.sampler == case.sampler
    truth = {"mu": intercept, **world.values} | ({"beta[x0]": slopes[0]} if case.slopes else {})
    truth |= {"included[x0]": included[0]} if case.select else {}
    pairs = {name: (value, result.scalars[name][0]) for name, value in truth.items()}
    drawn, logp = result.draws["theta"][0], family(model.studies).logp
    pairs["theta"] = theta[0], drawn[:, 0]
    # A sampler that ignored the data would pass on the parameters, but not on the likelihood.
    pairs["likelihood"] = logp(theta).sum(), logp(drawn).sum(axis=1)
    return [
        {"quantity": name, "rank": _rank(value, draws[::THINNING], rng)}
        for name, (value, draws) in pairs.items()
    ]


STUDY = Study(
    "count-chains", [{"case": name} for name in SETTINGS], 1000, replicate, samplers.report
)
