"""Simulation-based calibration of the smooth mixture with the exact likelihood of counts."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

import bayesmeta as bm
from bayesmeta.batch.journal import Row
from bayesmeta.util.errors import without_input_warnings
from bayesmeta.util.types import Array
from benchmarks.calibration import samplers
from benchmarks.calibration.harness import Study, fit
from benchmarks.calibration.samplers import DRAWS, SCALE, SLAB, SPIKE, THINNING, K, report

#: The measure, the mean of the intercept's prior, the slopes, and whether they are selected.
CASES = {
    "odds ratios": ("OR", 0.0, 0, False),
    "rate ratios, 1 slope": ("IRR", 0.0, 1, False),
    "rare proportions": ("PLO", -4.0, 0, False),
    "rates, selection of 2": ("IRLN", -3.0, 2, True),
}


def simulated(measure: str, theta: Array, rng: np.random.Generator) -> dict[str, Any]:
    """Counts from SciPy's distributions. What a likelihood conditions on is drawn first."""
    first, second = rng.integers(15, 150, (2, len(theta)))
    total = rng.poisson(3, len(theta)) * rng.choice([1, 1, 5], len(theta))
    if measure == "PLO":
        return {"xi": rng.binomial(first, special.expit(theta)), "ni": first}
    if measure == "IRLN":
        return {"xi": rng.poisson(first * np.exp(theta)), "ti": first}
    if measure == "IRR":
        x = rng.binomial(total, special.expit(theta + np.log(first / second)))
        return {"x1i": x, "t1i": first, "x2i": total - x, "t2i": second}
    total = np.minimum(total, first + second)
    x = stats.nchypergeom_fisher.rvs(first + second, first, total, np.exp(theta), random_state=rng)
    return {"ai": x, "n1i": first, "ci": total - x, "n2i": second}


def replicate(cell: Row, number: int, rng: np.random.Generator) -> list[Row]:
    measure, centre, p, select = CASES[cell["case"]]
    x = rng.standard_normal((K, p))
    x = (x - x.mean(axis=0)) / x.std(axis=0, ddof=1)
    world = samplers.mixture_world(samplers.Case(bm.Mixture, "gibbs", p, smooth=True), x, rng)
    included = rng.random(p) < 0.5
    slopes = rng.normal(0, np.sqrt(np.where(included, SLAB, SPIKE)) if select else SCALE, p)
    intercept, names = rng.normal(centre), [f"x{i}" for i in range(p)]
    theta = intercept + x @ slopes + world.effects
    priors = world.priors | {"intercept": bm.Prior("Normal", mu=centre)}
    if select:
        priors["selection"] = bm.Prior("SpikeSlab", spike=SPIKE, slab=SLAB)
    elif p:
        priors["slope"] = bm.Prior("Normal", sigma=SCALE)
    frame = pd.DataFrame(x, columns=names).assign(**simulated(measure, theta, rng))
    with without_input_warnings():
        studies = bm.read_studies(frame, measure=measure)
        model = bm.Mixture(
            studies, moderators=names, select=select, smooth=True, priors=priors, likelihood="exact"
        )
    result = fit(model, rng, chains=1, draws=DRAWS * THINNING)
    assert (result.sampler, len(result.studies)) == ("gibbs", K)
    truth = {"mu": intercept + world.values.pop("centre"), **world.values}
    truth |= {"beta[x0]": slopes[0]} if p else {}
    truth |= {"included[x0]": included[0]} if select else {}
    pairs = {name: (value, result.scalars[name][0]) for name, value in truth.items()}
    drawn = result.draws["theta"][0]
    pairs["theta[0]"], pairs["least theta"] = (theta[0], drawn[:, 0]), (theta.min(), drawn.min(1))
    # A sampler that ignored the data would pass on the parameters, but not on the likelihood.
    logps = [model.likelihood.logp(studies, own, {}).sum(axis=-1) for own in (theta, drawn)]
    pairs["log likelihood"] = logps[0], logps[1]
    rows = []
    for name, (value, draws) in pairs.items():
        kept = draws[::THINNING]
        rank = (kept < value).sum() + rng.integers((kept == value).sum() + 1)
        rows.append({"quantity": name, "rank": int(rank)})
    return rows


STUDY = Study("count-mixture", [{"case": name} for name in CASES], 300, replicate, report)
