"""CPU time of the smooth mixture with exact counts, beside that with their normal estimates.

Run ``OMP_NUM_THREADS=1 python -m benchmarks.count_mixture``.
"""

import time
from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import special

import bayesmeta as bm
from bayesmeta.results.settings import Settings
from bayesmeta.util.errors import without_input_warnings
from benchmarks.tables import Row, save

#: The studies, the people in an arm, the risk in the control arm, and the moderators.
CASES = [
    (5, 100, 0.02, 0),
    (35, 100, 0.02, 0),
    (35, 100, 0.02, 2),
    (300, 100, 0.02, 0),
    (35, 1000, 0.2, 0),
    (35, 1_000_000, 0.2, 0),
    (1600, 100, 0.2, 0),
]


def trials(k: int, arm: int, risk: float, slopes: int) -> bm.Studies:
    """Odds ratios of two kinds."""
    rng = np.random.default_rng(1)
    theta = rng.normal(rng.choice([-0.8, 0.8], k), 0.2)
    first, second = rng.integers(arm // 2, 3 * arm // 2, (2, k))
    treated = rng.binomial(first, special.expit(special.logit(risk) + theta))
    frame = pd.DataFrame(rng.standard_normal((k, slopes)), columns=["x", "z"][:slopes])
    frame = frame.assign(ai=treated, n1i=first, ci=rng.binomial(second, risk), n2i=second)
    return bm.read_studies(frame, measure="OR")


def timed(case: tuple[int, int, float, int], likelihood: str) -> tuple[float, float]:
    """The seconds of a default fit, from the model's making to convergence, and its least ESS."""
    studies, moderators = trials(*case), ["x", "z"][: case[3]]
    start = time.process_time()
    model = bm.Mixture(studies, moderators=moderators, smooth=True, likelihood=likelihood)
    ess = model.sample(Settings(seed=1)).diagnostics["ess"].min()
    return time.process_time() - start, ess


def rows() -> Iterator[Row]:
    for likelihood in ("normal", "exact"):
        timed(CASES[0], likelihood)  # compiles, or loads
    for k, arm, risk, slopes in CASES:
        normal, exact = (timed((k, arm, risk, slopes), name) for name in ("normal", "exact"))
        yield {
            **{"k": k, "arm": arm, "risk": risk, "moderators": slopes},
            **{"normal s": normal[0], "exact s": exact[0], "ratio": exact[0] / normal[0]},
            **{"normal ESS": normal[1], "exact ESS": exact[1]},
        }


if __name__ == "__main__":
    with without_input_warnings():
        save("speed-count-mixture", rows())
