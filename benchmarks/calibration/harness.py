"""Replications of a study, run and kept by the machinery of `fit_many`."""

import hashlib
import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import bayesmeta as bm
from bayesmeta.batch.engines import Engine
from bayesmeta.batch.groups import derived_seed
from bayesmeta.batch.job import recording
from bayesmeta.batch.journal import Results, Row, open_journal
from bayesmeta.results.settings import Settings

#: Maps a cell, the replication's number and its random numbers to rows.
Replicate = Callable[[Row, int, np.random.Generator], list[Row]]
Tables = dict[str, pd.DataFrame]


@dataclass(frozen=True)
class Study:
    name: str
    cells: Sequence[Row]
    replications: int
    replicate: Replicate
    #: Maps all rows to the result tables, by the ends of their files' names.
    report: Callable[[pd.DataFrame], Tables]
    #: A slow cell takes part in one replication out of so many.
    stride: Callable[[Row], int] = lambda cell: 1


def run(study: Study, replications: int, seed: int, engine: Engine, out: Path) -> pd.DataFrame:
    """Every row, with its cell and replication. More replications can be added later."""
    plan = [(cell, number) for number in range(replications) for cell in study.cells]
    plan = [(cell, number) for cell, number in plan if number % study.stride(cell) == 0]
    keys = [json.dumps([study.name, *item]) for item in plan]
    with open_journal(out) as journal:
        journal.bind({"study": study.name, "seed": seed, "source code": _source_digest()})
        work = partial(_work, study.replicate, seed)
        engine.complete(
            journal, keys, work, lambda some: [keys[i] for i in some], size=4, progressbar=True
        )
        return pd.DataFrame(
            {**cell, "replication": number, **row}
            for (cell, number), key in zip(plan, keys, strict=True)
            for row in journal.rows(key)
        )


def _work(replicate: Replicate, seed: int, keys: list[str]) -> Results:
    results = {}
    for key in keys:
        _, cell, number = json.loads(key)
        outcome: Row = {}
        with recording(outcome):
            results[key] = replicate(cell, number, np.random.default_rng(derived_seed(seed, key)))
        if "error" in outcome:  # Dropping a failed replication would bias the study.
            raise RuntimeError(f"{key}: {outcome['error']}")
    return results


def _source_digest() -> str:
    files = sorted(Path(bm.__file__).parent.rglob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


def fit(model: Any, rng: np.random.Generator, **options: Any) -> bm.Fit:
    """The model's ordinary fit, without the time that checking it for a warning takes."""
    result: bm.Fit = model.sample(Settings(seed=int(rng.integers(2**31)), **options))
    return result


def mean_and_error(values: pd.Series, scale: float = 1, digits: int = 1) -> str:
    """A mean over replications, and in brackets its Monte Carlo standard error."""
    numbers = scale * values.dropna().astype(float)
    return f"{numbers.mean():.{digits}f} ({numbers.sem():.{digits}f})" if len(numbers) else "–"


def percent(values: pd.Series) -> str:
    return mean_and_error(values, 100)
