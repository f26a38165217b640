"""Predict each trial of the Cochrane reviews from the others of its analysis.

    OMP_NUM_THREADS=1 python -m benchmarks.calibration.cochrane REVIEWS.zip [--trials N]

It runs on the engine and the journal of `fit_many`, so repeating the command resumes it. The
reviews fall into two halves by their names: one for choosing the rule of `analyze`, one for
reporting.
"""

import argparse
import json
import tempfile
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import bayesmeta as bm
from bayesmeta.analysis.variant import Variant, choose_variant
from bayesmeta.batch.engines import Engine
from bayesmeta.batch.journal import Results, Row, open_journal
from bayesmeta.data import read_table
from bayesmeta.data.counts import counts_of, is_common
from bayesmeta.distribution import NormalMixture, ScaledT
from bayesmeta.models.count_scores import log_score
from bayesmeta.models.exact_counts import family
from bayesmeta.models.published import source_for
from bayesmeta.results.settings import Settings
from benchmarks.calibration.cochrane_tables import MIXED, report
from benchmarks.tables import save

NUMBER = ["Analysis group", "Analysis number"]
#: The smooth mixture is fitted for one prediction in so many.
MIXTURE_EVERY = 12
_REPLICATES = 2000


@lru_cache(2)
def analyses(archive: Path, name: str) -> dict[str, bm.Studies]:
    """Those of three studies or more, each counted once. Binary ones come as odds ratios too."""
    with zipfile.ZipFile(archive) as reviews, tempfile.TemporaryDirectory() as folder:
        table = read_table(reviews.extract(name, folder))
    found = {}
    for key, rows in table.groupby(NUMBER):
        with suppress(bm.InputError):
            own = bm.read_studies(rows)
            if len(own) < 3 or own.column("study").duplicated().any():
                continue
            if own.measure in ("RR", "SMD", "MD"):
                found[f"{key[0]}.{key[1]} {own.measure}"] = own
            if own.measure in ("RR", "OR", "PETO"):
                odds = bm.read_studies(rows, measure="OR")
                odds = odds.subset(~counts_of(odds, "").alike)
                found |= {f"{key[0]}.{key[1]} OR": odds} if len(odds) >= 3 else {}
    return found


def variant_name(variant: Variant) -> str:
    if isinstance(variant.priors, dict):
        return MIXED
    return f"{variant.likelihood}, {variant.priors or 'scaled'}"


def predictions(
    rest: bm.Studies, variant: Variant, counted: bool, mixture: bool, seed: int
) -> Iterator[Any]:
    """Each method's name, and a function from a sampling variance to its prediction."""
    classical = bm.frequentist.pool(rest, method="DL")
    yield "DL", partial(_classical, classical, None)
    with suppress(bm.InputError):  # The effects are all the same.
        classical = bm.frequentist.pool(rest, test="knha")
    yield "REML-KH", partial(_classical, classical, max(len(rest) - 2, 1))
    for likelihood in ["normal", *["exact"] * counted]:
        for priors in [None, *["published"] * (source_for(rest) is not None)]:
            model = bm.TwoLevel(rest, likelihood=likelihood, priors=priors)
            fit = model.sample(Settings(draws=10, chains=1, seed=seed))
            yield f"{likelihood}, {priors or 'scaled'}", fit.predictive
    if isinstance(variant.priors, dict):
        model = bm.TwoLevel(rest, likelihood=variant.likelihood, priors=variant.priors)
        yield MIXED, model.sample(Settings(draws=10, chains=1, seed=seed)).predictive
    if mixture and len(rest) >= 5:
        smooth = bm.Mixture(rest, smooth=True, likelihood=variant.likelihood, priors=variant.priors)
        yield "smooth mixture", smooth.sample(Settings(draws=500, chains=2, seed=seed)).predictive


def _classical(result: Any, df: int | None, variance: float = 0.0) -> bm.EffectDistribution:
    scale = np.sqrt(result.tau2 + result.se**2 + variance)
    return NormalMixture(1, result.mu, scale) if df is None else ScaledT(result.mu, scale, df, None)


def _on_counts(studies: bm.Studies, row: int, effect: bm.EffectDistribution, seed: int) -> Row:
    """A count at the edge of the 95% interval is covered in part, as a randomised one would be."""
    own, rng = family(studies).take(np.array([row])), np.random.default_rng(seed)
    new = own.draw(effect.sample(_REPLICATES, seed=seed + 1).clip(-40, 40)[:, None], rng)
    below, upto = np.mean(new < own.events) - 1e-9, np.mean(new <= own.events) + 1e-9
    covered = np.diff(np.clip([0.025, 0.975], below, upto))[0] / (upto - below)
    return {"score": log_score(studies, row, effect), "covered": float(covered)}


def _on_estimate(y: float, observed: bm.EffectDistribution) -> Row:
    score = np.log(max(observed.pdf(y), 1e-300))
    return {"score": float(score), "covered": float(0.025 < observed.cdf(y) < 0.975)}


def predict(studies: bm.Studies, row: int, seed: int, mixture: bool) -> list[Row]:
    rest = studies.take(np.delete(np.arange(len(studies)), row))
    counts = counts_of(rest, "") if studies.measure in ("OR", "RR") else None
    counted = counts is not None and not is_common(counts)
    variant = choose_variant(rest)
    shared: Row = {
        "measure": f"{studies.measure}{', rare' * (counted and studies.measure == 'RR')}",
        "k": len(rest),
        "reported": variant_name(variant),
    }
    if counts is not None:
        shared["least cell"] = float(counts.least.min())
    return [
        {"method": name, **shared}
        | (
            _on_counts(studies, row, predictive(), seed)
            if counted
            else _on_estimate(studies.y[row], predictive(variance=studies.v[row]))
        )
        for name, predictive in predictions(rest, variant, counted, mixture, seed)
    ]


def work(archive: Path, mixtures: bool, keys: list[str]) -> Results:
    """A key is a review and a number n, and stands for the nth trial of each of its analyses."""
    results: Results = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for key in keys:
            (name, number), results[key] = json.loads(key), []
            for label, studies in analyses(archive, name).items():
                if number < len(studies):
                    rng = np.random.default_rng(zlib.crc32(f"{name}{label}".encode()))
                    row = rng.permutation(len(studies))[number]
                    seed = zlib.crc32(f"{key}{label}".encode())
                    found = predict(studies, row, seed, mixtures and seed % MIXTURE_EVERY == 0)
                    results[key] += [{"analysis": label, **x} for x in found]
    return results


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("reviews", type=Path, help="a zip of data-rows files")
    parser.add_argument("--half", choices=("choosing", "reporting"), default="reporting")
    parser.add_argument("--trials", type=int, default=3, help="of each analysis, taken at random")
    parser.add_argument("--workers", type=int, help="default: one per core")
    parser.add_argument("--out", type=Path, default=Path("build/calibration/cochrane"))
    arguments = parser.parse_args()
    with zipfile.ZipFile(arguments.reviews) as reviews:
        names = sorted(name for name in reviews.namelist() if name.endswith("data-rows.csv"))
    names = names[arguments.half == "reporting" :: 2]
    plan = [(name, number) for number in range(arguments.trials) for name in names]
    keys = [json.dumps(item) for item in plan]
    with open_journal(arguments.out / arguments.half) as journal:
        journal.bind({"study": "cochrane", "half": arguments.half})
        task = partial(work, arguments.reviews, arguments.half == "reporting")
        Engine(arguments.workers, None).complete(
            journal, keys, task, lambda some: [keys[i] for i in some], size=1, progressbar=True
        )
        rows = [
            {"review": name, "trial": number, **row}
            for (name, number), key in zip(plan, keys, strict=True)
            for row in journal.rows(key)
        ]
    choosing = arguments.half == "choosing"
    for name, table in report(pd.DataFrame(rows), choosing=choosing).items():
        save(f"cochrane-{'choosing-' * choosing}{name}", table)


if __name__ == "__main__":
    main()
