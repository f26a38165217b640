"""Simulation-based calibration of the exact sampler of counts, with few studies and rare events."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats

import bayesmeta as bm
from bayesmeta.batch.journal import Row
from bayesmeta.results.idata import true_effects
from bayesmeta.util.types import Array
from benchmarks.calibration.harness import Study, fit
from benchmarks.calibration.samplers import DRAWS, _rank, report

K = 4
#: The mean and SD of log tau².
LOG_TAU2 = -1.5, 1.74


class Case(NamedTuple):
    measure: str
    centre: float = 0.0
    varies: bool = True
    sampler: str = "exact"


CASES = {
    "odds ratios": Case("OR"),
    "odds ratios, fixed": Case("OR", varies=False),
    "rate ratios": Case("IRR"),
    "proportions": Case("PLO", -4.0),
    "rates": Case("IRLN", -4.0),
}


def counts(measure: str, theta: Array, rng: np.random.Generator) -> dict[str, Array]:
    """From the distributions' definitions, and not from the package's code."""
    (first, second), total = rng.integers(15, 150, (2, K)), rng.integers(0, 9, K)
    if measure == "PLO":
        return {"xi": rng.binomial(first, special.expit(theta)), "ni": first}
    if measure == "IRLN":
        return {"xi": rng.poisson(first * np.exp(np.minimum(theta, 20))), "ti": first}
    if measure == "IRR":
        x = rng.binomial(total, special.expit(theta + np.log(first / second)))
        return {"x1i": x, "t1i": first, "x2i": total - x, "t2i": second}
    possible = np.arange(9)[:, None]
    logs = stats.hypergeom.logpmf(possible, first + second, first, total) + possible * theta
    x = np.argmax(logs + rng.gumbel(size=logs.shape), axis=0)
    return {"ai": x, "n1i": first, "ci": total - x, "n2i": second}


def replicate(cell: Row, number: int, rng: np.random.Generator) -> list[Row]:
    case = CASES[cell["case"]]
    mu, tau = rng.normal(case.centre, 2), case.varies * np.sqrt(rng.lognormal(*LOG_TAU2))
    theta = rng.normal(mu, tau, K)
    studies = bm.read_studies(pd.DataFrame(counts(case.measure, theta, rng)), measure=case.measure)
    priors = {"intercept": bm.Prior("Normal", mu=case.centre, sigma=2)}
    if case.varies:
        priors["tau2"] = bm.Prior("LogNormal", mu=LOG_TAU2[0], sigma=LOG_TAU2[1])
    kind = bm.TwoLevel if case.varies else bm.FixedEffect
    model = kind(studies, likelihood="exact", priors=priors)
    result = fit(model, rng, chains=1, draws=DRAWS)
    assert result.sampler == case.sampler
    drawn, family = true_effects(result), model.count_family()
    assert family is not None
    pairs = {"mu": (mu, result.scalars["mu"][0])}
    if case.varies:
        pairs |= {"tau": (tau, result.scalars["tau"][0]), "theta[0]": (theta[0], drawn[:, 0])}
    # A sampler that ignored the data would pass on the parameters, but not on this.
    pairs["log likelihood"] = family.logp(theta).sum(), family.logp(drawn).sum(axis=1)
    return [{"quantity": name, "rank": _rank(*pair, rng)} for name, pair in pairs.items()]


STUDY = Study("count-grid", [{"case": name} for name in CASES], 300, replicate, report)
