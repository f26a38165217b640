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
    """Fit the same models to every group of a long table, as separate meta-analyses.

    A group that cannot be analysed gets a row with its error, and the other groups continue. The
    results do not depend on where they are computed, the number of workers, the order of the rows
    or the other groups.

    Parameters
    ----------
    frame : DataFrame, str or path-like
        A table with one row per study, in any form that `read_studies` accepts.
    by : str or list of str
        The columns that say which meta-analysis a row belongs to.
    models : str, list of str or path-like, optional
        One or more of the names that `analyze` gives its models, such as ``"fixed"`` and
        ``"smooth mixture"``, or a model set, which can also set priors. A model set is the path of
        a TOML file, or the name of a bundled set: ``"clustered"``, ``"heterogeneity-priors"``,
        ``"karabatsos-16"``, ``"moderators"`` or ``"quick"``. The default is ``"two-level"``, or
        ``"three-level"`` with ``cluster``, or ``"multilevel"`` with ``groups`` or ``related``.
    moderators : str or list of str, optional
        The right-hand side of a formula, or a list of columns. It is fitted within each group.
    cluster : str, optional
        The column that clusters the effects within each meta-analysis.
    groups : sequence of str, default ()
        Columns with further nested or crossed random effects beside ``cluster``, as in
        `Multilevel`.
    related : dict of str to DataFrame or path, optional
        The known correlation matrix of a grouping's levels, as in ``{"species": matrix}``.
    shared_control : str or list of str, default ()
        The columns that say which effects of a meta-analysis share a control arm, as in
        `Studies.with_shared_control`.
    priors : dict of str to Prior or {"published", "karabatsos"}, optional
        The priors of every model that does not set its own.
    likelihood : {"normal", "exact"}, optional
        The likelihood of every model that does not set its own. The default is the normal one.
    bias : PublicationBias, optional
        A selection model for every model that does not set its own.
    scores : bool, default False
        Whether to add the columns ``dm``, ``elpd`` and ``elpd_se``, which compare the models within
        a group. This takes longer.
    draws, chains : int, optional
        The number of draws per chain and the number of chains, by default 1000 and 4. The
        fixed-effect and two-level estimates need no draws.
    seed : int, optional
        Each group's seed is derived from this seed and the group's name. By default it is the seed
        of the run being resumed, or else a new one. The result has it as ``attrs["seed"]``.
    workers : int, optional
        The number of local processes, by default one per core. With 1, no process is started.
    client : dask.distributed.Client or str, optional
        A Dask cluster to run on, given as a client or as the address of its scheduler.
    out : str or path-like, optional
        A folder that keeps the results as they finish, and ``results.csv`` at the end. Repeating
        the call resumes an interrupted run, but a call with other data or settings is refused. A
        run that stops early leaves its finished groups in ``results-so-far.csv``. Groups fitted by
        another version of bayesmeta are kept, with a warning and a column ``bayesmeta_version``.
    progressbar : bool, default True
        Whether to show progress.
    **reading : Any
        Options of `read_studies`, such as ``effect``, ``se``, ``measure`` and ``where``.

    Returns
    -------
    DataFrame
        One row per group and model, sorted by group. Effects are on the analysis scale, and
        intervals are 95% intervals. The columns are:

        - the ``by`` columns, ``model`` and the number of studies ``k``;
        - ``mu``, ``mu_sd``, ``mu_lower``, ``mu_upper`` and ``mu_p_positive``, and the same for each
          ``beta[term]``;
        - the posterior median ``tau``, with ``tau_lower`` and ``tau_upper``;
        - ``pred_lower``, ``pred_upper`` and ``n_modes``, for the true effect in a new study at
          the moderators' means;
        - with a selection model, each ``publication[interval]`` with its ``_lower`` and ``_upper``;
        - ``measure``, ``converged``, ``sampler`` and the group's ``seed``;
        - the texts ``warnings`` and ``error``, which are empty if all went well.

    Examples
    --------
    >>> frame = bm.datasets.load("konstantopoulos2011").frame
    >>> results = bm.fit_many(frame, by="district", seed=1, workers=1)
    >>> results["k"].tolist()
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
        scores = validate.flag("scores", scores)
        needs = chosen.columns(loaded.frame.columns)
        shared = (shared_control,) if isinstance(shared_control, str) else tuple(shared_control)
        context = replace(loaded.context, clustered=cluster is not None or bool(shared))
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
