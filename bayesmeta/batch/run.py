"""Many meta-analyses from one long table."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from bayesmeta.batch import folder as _folder
from bayesmeta.batch import table as _table
from bayesmeta.batch.engines import Engine
from bayesmeta.batch.groups import Groups, is_cochrane, load
from bayesmeta.batch.job import Job, needs_draws
from bayesmeta.batch.journal import CHECKED, Journal, open_journal
from bayesmeta.batch.models import Models, choose, with_options
from bayesmeta.data.formula import Moderators
from bayesmeta.data.io.source import Source
from bayesmeta.models.prior_set import Priors
from bayesmeta.models.sets import further_options
from bayesmeta.publication import PublicationBias
from bayesmeta.results.settings import Settings
from bayesmeta.util import validate
from bayesmeta.util.errors import warn

__all__ = ["fit_many"]

#: Groups in one task when none is sampled: about a tenth of a second's work.
_QUICK_GROUPS = 64


def fit_many(
    frame: Source,
    *,
    by: str | Sequence[str],
    models: Models = None,
    moderators: Moderators = None,
    cluster: str | None = None,
    groups: Sequence[str] = (),
    related: Mapping[str, Any] | None = None,
    shared_control: str | Sequence[str] = (),
    priors: Priors = None,
    likelihood: str | None = None,
    bias: PublicationBias | None = None,
    scores: bool = False,
    draws: int | None = None,
    chains: int | None = None,
    seed: int | None = None,
    workers: int | None = None,
    client: Any = None,
    out: str | os.PathLike[str] | None = None,
    progressbar: bool = True,
    **reading: Any,
) -> pd.DataFrame:
    """Fit the same models to every group of a long table.

    A group that cannot be analysed gets a row with its error, and the others go on. The results
    do not depend on the engine, the number of workers, the rows' order or the other groups.

    Parameters
    ----------
    frame : DataFrame or path
        One row a study, in any form that `read_studies` takes.
    by : str or list of str
        The columns that say which meta-analysis a row belongs to.
    models : str, list of str or path, optional
        Any of the names that `analyze` gives its models, such as ``"fixed"`` and
        ``"smooth mixture"``, or a TOML model set, which can also set priors. The default is
        ``"two-level"``, ``"three-level"`` with ``cluster``, or ``"multilevel"`` with ``groups`` or
        ``related``.
    moderators, cluster, groups, related
        As for `analyze`.
    shared_control : str or list of str, optional
        The ``group`` of `Studies.with_shared_control`, within each meta-analysis.
    priors, likelihood, bias : optional
        As for a model, such as ``"published"``, ``"exact"`` and a `PublicationBias`. Each applies
        to every model that does not set it itself.
    scores : bool, default False
        Add ``dm``, ``elpd`` and ``elpd_se``, to compare the models within a group. It is slower.
    draws, chains : int, optional
        As for a model's ``fit``. The fixed-effect and two-level estimates need no draws.
    seed : int, optional
        Each group's seed derives from this and the group's name. Without one, it is that of the
        run being resumed, or else drawn; ``attrs["seed"]`` of the result has it.
    workers : int, optional
        The number of local processes: by default one a core. With 1, none is started.
    client : dask.distributed.Client or str, optional
        Run on this Dask cluster, or on the one whose scheduler has this address.
    out : path, optional
        A folder that keeps results as they finish, and ``results.csv`` at the end. The same call
        resumes an interrupted run; one with other data or settings is refused. A run that stops
        leaves its finished groups in ``results-so-far.csv``. If another version of bayesmeta
        fitted some, they are kept, with a warning and a column ``bayesmeta_version``.
    progressbar : bool, default True
    **reading
        Options of `read_studies`, such as ``effect``, ``se``, ``measure`` and ``where``.

    Returns
    -------
    DataFrame
        A row for each group and model, sorted by group, on the analysis scale with 95% intervals:
        the ``by`` columns, ``model``, ``k``; ``mu`` with ``mu_sd``, ``mu_lower``, ``mu_upper`` and
        ``mu_p_positive``, and the same for each ``beta[term]``; the median ``tau`` with
        ``tau_lower`` and ``tau_upper``; ``pred_lower``, ``pred_upper`` and ``n_modes`` for a new
        study; with a filter, each ``publication[interval]`` with its ``_lower`` and ``_upper``;
        ``measure``, ``converged``, ``sampler`` and the group's ``seed``; and the texts
        ``warnings`` and ``error``, which are empty if all went well.

    Examples
    --------
    >>> frame = bm.datasets.load("konstantopoulos2011").frame
    >>> bm.fit_many(frame, by="district", seed=1)["k"].tolist()
    [4, 4, 3, 4, 4, 11, 3, 8, 6, 5, 4]
    """
    engine, folder = Engine(workers, client), _folder.checked(out)
    progressbar = validate.flag("progressbar", progressbar)
    given = {name: x for name, x in (("draws", draws), ("chains", chains)) if x is not None}
    lengths = given.get("draws", Settings.draws), given.get("chains", Settings.chains)
    settings = Settings.checked(*lengths, seed, "auto", None, None)
    with _folder.rescuing(folder):
        chosen = choose(models, moderators, cluster, further_options(cluster, groups, related))
        chosen = with_options(chosen, priors=priors, likelihood=likelihood, bias=bias)
        loaded = load(frame, by, reading)
        parts = Groups(loaded.frame, by)
        _table.require_free_names(parts.by)
        context = replace(loaded.context, clustered=cluster is not None)
        scores = validate.flag("scores", scores)
        needs = chosen.columns(loaded.frame.columns)
        shared = (shared_control,) if isinstance(shared_control, str) else tuple(shared_control)
        context = replace(context, clustered=context.clustered or bool(shared))
        job = Job(chosen, needs, loaded.reading, context, settings, scores, shared)
        if not (sampled := needs_draws(job, parts)) and given:
            warn(f"These models are integrated, not sampled, so leave {' and '.join(given)} out.")
        with open_journal(folder) as journal:
            if seed is None and journal.about:
                job = replace(job, settings=replace(settings, seed=journal.about["seed"]))
            _begin(journal, folder, job, parts)
            size = 1 if sampled else _QUICK_GROUPS
            engine.complete(
                journal, parts.keys, job, parts.chunk, size=size, progressbar=progressbar
            )
            table, versions = _table.assemble(journal, parts.keys, parts.labels)
    table.attrs["seed"] = job.settings.seed
    if folder is not None:
        _folder.write_results(table, folder)
        _folder.warn_of_versions(folder, versions)
    _table.warn_of_trouble(table)
    return table


def _begin(journal: Journal, folder: Path | None, job: Job, groups: Groups) -> None:
    """Start the journal, or take up the run that it holds."""
    journal.bind(_about(job, groups) if folder else {})
    if CHECKED not in journal.about and is_cochrane(groups.rows):
        warn(
            f"{folder} holds results of an earlier release, which could take the wrong columns "
            "of a Cochrane export. Do not rely on them: name another folder."
        )
    if folder is not None:
        # A run that is killed, as for lack of memory, gets no chance to write them later.
        _folder.write_so_far(journal, folder)


def _about(job: Job, groups: Groups) -> dict[str, Any]:
    """All that the results depend on.

    These keys are the journal's format, and must not follow the names in the code. Models and
    reading options stand under the public names by which a user gives them.
    """
    return {
        "data": groups.digest(),
        "by": groups.by,
        "models": [[name, [kind, options]] for name, (kind, options) in job.models.models.items()],
        "reading options": job.reading,
        "scores": job.scores,
        "seed": job.settings.seed,
        "draws": job.settings.draws,
        "chains": job.settings.chains,
        **({"shared control": list(job.shared_control)} if job.shared_control else {}),
    }
