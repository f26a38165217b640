"""How often a moderator is called clear, when it has no effect and when it has one.

Run ``OMP_NUM_THREADS=1 python -m benchmarks.moderators``. Sampling variances are uniform from 0.01
to 0.1. The last category's mean, or the mean at the top of a number's range, is raised by the gap.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

import bayesmeta as bm
from bayesmeta import frequentist
from bayesmeta.results.questions.terms import findings
from benchmarks.tables import Row, save

REPLICATIONS = 300
#: The categories' sizes (one size for a number), their τ, and the gap.
CASES = [
    ((10, 10, 10), (0.2, 0.2, 0.2), 0.0),
    ((10, 10, 10), (0.0, 0.0, 0.0), 0.0),
    ((20,), (0.2,), 0.0),
    ((20, 5), (0.1, 0.5), 0.0),
    ((10, 10), (0.2, 0.2), 0.4),
]


def verdicts(
    sizes: tuple[int, ...], taus: tuple[float, ...], gap: float, rng: np.random.Generator
) -> dict[str, float]:
    codes = np.repeat(np.arange(len(sizes)), sizes)
    v, grouped = rng.uniform(0.01, 0.1, len(codes)), len(sizes) > 1
    x = codes == codes[-1] if grouped else rng.random(len(codes))
    y = rng.normal(gap * x, np.sqrt(v + np.array(taus)[codes] ** 2))
    column = [f"group {code}" for code in codes] if grouped else x
    studies = bm.read_studies(pd.DataFrame({"yi": y, "vi": v, "x": column}))
    fit = bm.TwoLevel(studies, moderators="x").fit(seed=1, progressbar=False)
    found: dict[str, float] = {"Two-level": findings(fit)[0].clear}
    if grouped:
        found["Two-level, separate"] = findings(fit, separate_tau=True)[0].clear
    for name, test in (("Wald", "z"), ("Knapp-Hartung", "knha")):
        pooled = frequentist.pool(studies, moderators="x", test=test)
        found[name] = pooled.term_tests["p"].iloc[0] < 0.05
        if grouped:
            apart = pooled.contrasts("x", separate_tau=True).table.attrs["test"]
            found[f"{name}, separate"] = apart["p"] < 0.05
    return found


def rates() -> Iterator[Row]:
    for number, case in enumerate(CASES):
        rng = np.random.default_rng(number)
        shares = pd.DataFrame([verdicts(*case, rng) for _ in range(REPLICATIONS)]).mean()
        yield dict(zip(("studies", "tau", "gap"), case, strict=True)) | dict(100 * shares)


if __name__ == "__main__":
    save("moderators-clear", rates())
