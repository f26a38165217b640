"""What a worker does with one group: read it, fit every model, and keep whatever went wrong."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayesmeta._version import __version__
from bayesmeta.batch import estimates
from bayesmeta.batch.groups import REVERSED, Chunk, Groups, derived_seed
from bayesmeta.batch.journal import Results, Row
from bayesmeta.data.read import Context, read
from bayesmeta.data.studies import Studies
from bayesmeta.data.table import as_text
from bayesmeta.models import registry
from bayesmeta.models.base import Model
from bayesmeta.models.sets import ModelSet, blaming
from bayesmeta.publication import note_on_intervals
from bayesmeta.results.dm import predictive_error
from bayesmeta.results.loo import cross_validate
from bayesmeta.results.settings import Settings
from bayesmeta.samplers.normal.quadrature import QuadratureError
from bayesmeta.util.errors import InputError, listing, warn
from bayesmeta.util.types import Array

# Python's warning filters belong to the process, and a Dask worker may run several threads.
_WARNINGS = threading.Lock()
_ABOUT_CODE = (DeprecationWarning, PendingDeprecationWarning, FutureWarning, ResourceWarning)
#: After so many groups have failed, the whole table is tried, to see if the options are at fault.
_PATIENCE = 100


class _Remembering(Studies):
    """Studies that take y and v out of their frame once, since that costs as much as a fit."""

    @cached_property
    def y(self) -> Array:
        return self._numbers("yi")

    @cached_property
    def v(self) -> Array:
        return self._numbers("vi")


@dataclass(frozen=True)
class Job:
    """Everything but the data. ``needs`` has the columns that the models use."""

    models: ModelSet
    needs: list[str]
    reading: dict[str, Any]
    context: Context
    settings: Settings
    scores: bool
    #: The columns that say which effects share a control arm.
    shared_control: tuple[str, ...] = ()
    version: str = __version__

    def __call__(self, chunk: Chunk) -> Results:
        if self.version != __version__:
            raise InputError(
                f"A worker has bayesmeta {__version__}, but this is {self.version}. Install the "
                "same version everywhere."
            )
        return {key: self._rows(key, table) for key, table in chunk}

    def read(self, table: pd.DataFrame) -> Studies:
        """A group's studies, sorted so that their order in the table changes no draw."""
        options = self.reading
        if "reverse" in options and not table[REVERSED].any():
            options = options | {"reverse": None}
        studies = read(table, options, self.context).complete(self.needs)
        ties = [
            np.array(as_text(studies.column(name))) for name in (*self.needs, *self.shared_control)
        ]
        frame = studies.indexed.take(np.lexsort([*ties, studies.v, studies.y]))
        own = {field.name: getattr(studies, field.name) for field in fields(studies)}
        studies = _Remembering(**own | {"indexed": frame})
        if not self.shared_control:
            return studies
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "No two rows have the same")  # as in most groups
            return studies.with_shared_control(group=list(self.shared_control))

    def build(self, name: str, studies: Studies) -> Model:
        kind, options = self.models.models[name]
        model: Model = registry.MODELS[kind](studies, **options)
        return model

    def _rows(self, key: str, table: pd.DataFrame) -> list[Row]:
        settings = replace(self.settings, seed=derived_seed(self.settings.seed, key))
        shared: Row = {"seed": settings.seed}
        with recording(shared):
            studies = self.read(table)
            shared |= {"k": len(studies), "measure": studies.measure}
        rows = []
        for name in self.models.models:
            rows.append(row := {"model": name, **shared})
            if "error" not in shared:
                with recording(row):
                    self._fill(row, self.build(name, studies), settings)
        return rows

    def _fill(self, row: Row, model: Model, settings: Settings) -> None:
        direct, fit = None, None
        if (problem := estimates.integrable(model)) is not None:
            with suppress(QuadratureError):
                direct = estimates.from_quadrature(model, problem)
        if direct is None or self.scores:
            fit = model.sample(settings)
            fit.warn()
            direct = direct or estimates.from_fit(fit)
        row |= direct | _baselines(model)
        if limit := model.limit_of_counts():
            warn(limit)
        if model.bias is not None and (note := note_on_intervals(model.bias, model.studies)):
            warn(note)
        if fit is not None and self.scores:
            score = cross_validate(fit, None, None)
            score.warn()
            row |= {"dm": predictive_error(fit).value, "elpd": score.elpd, "elpd_se": score.se}


@contextmanager
def recording(row: Row) -> Iterator[None]:
    """Put the block's warnings and its error, if any, in the row instead of raising them."""
    with _WARNINGS, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            yield
        except (MemoryError, OSError):
            raise  # The machine is at fault, so a later run must try this group again.
        except InputError as error:
            row["error"] = str(error)
        except Exception as error:
            row["error"] = f"{type(error).__name__}: {error}"
    messages = [str(w.message) for w in caught if not issubclass(w.category, _ABOUT_CODE)]
    if messages:
        row["warnings"] = " ".join(dict.fromkeys(filter(None, [row.get("warnings"), *messages])))


def _baselines(model: Model) -> Row:
    """A group that lacks the first category measures its slopes from another one."""
    spec = model.design.spec
    contrasts = {} if spec is None else spec.factor_contrasts
    found = [f"{factor}: {state.levels[0]}" for factor, state in contrasts.items()]
    return {"baseline": "; ".join(found)} if found else {}


def needs_draws(job: Job, groups: Groups) -> bool:
    """Whether any model will be sampled, by a trial on the first usable group.

    It raises if some model suits no group, so that a wrong option is one error and not thousands.
    """
    if constant := [name for name in job.needs if name in groups.by]:
        raise InputError(
            f"{listing(constant)} defines the groups, so it cannot vary within one. Leave it out "
            "of the moderators and the cluster, or out of by= (--by)."
        )
    sampled = [_is_sampled(job, name, groups) for name in job.models.models]
    return any(sampled) or job.scores


def _is_sampled(job: Job, name: str, groups: Groups) -> bool:
    first = None
    for position in range(len(groups.keys)):
        outcome = _attempt(job, name, groups.chunk([position]).rows)
        if "error" not in outcome:
            return bool(outcome["sampled"])
        first = first or outcome["error"]
        if position == _PATIENCE and _attempt(job, name, groups.rows).get("error") == first:
            break
    raise InputError(
        f"No group can be analysed. In the first, {listing(groups.labels.iloc[0])}: {first}"
    )


def _attempt(job: Job, name: str, table: pd.DataFrame) -> Row:
    outcome: Row = {}
    with recording(outcome):
        studies = job.read(table)
        with blaming(name):
            outcome["sampled"] = estimates.integrable(job.build(name, studies)) is None
    return outcome
