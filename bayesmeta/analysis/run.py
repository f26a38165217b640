"""The steps of `analyze`: audit the studies, choose and fit the models, and compare them."""

import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from bayesmeta.analysis.cross_checks import cross_check
from bayesmeta.analysis.interpretation import left_out, size_of
from bayesmeta.analysis.moderators import require_separable
from bayesmeta.analysis.report.folder import check_folder
from bayesmeta.analysis.result import Analysis
from bayesmeta.analysis.scores import compare_alike
from bayesmeta.analysis.variant import Variant, choose_variant
from bayesmeta.data.audit import check
from bayesmeta.data.design import formula_columns
from bayesmeta.data.formula import Moderators
from bayesmeta.data.groupings import plan
from bayesmeta.data.read import as_studies
from bayesmeta.data.studies import Studies
from bayesmeta.data.study_labels import clustered
from bayesmeta.models import sets
from bayesmeta.models.base import Model
from bayesmeta.models.prior import Prior
from bayesmeta.models.prior_set import Priors
from bayesmeta.publication import PublicationBias
from bayesmeta.results.about import Standing
from bayesmeta.results.compare import compare
from bayesmeta.results.fit import Fit
from bayesmeta.results.settings import Settings
from bayesmeta.util import validate
from bayesmeta.util.errors import InputError, warn
from bayesmeta.util.files import usable_folder

_UNFILTERED = "The cross-checks have no publication filter."


def analyze(
    studies: Studies,
    *,
    moderators: Moderators = None,
    cluster: str | None = None,
    groups: Sequence[str] = (),
    related: Mapping[str, Any] | None = None,
    select: bool = False,
    separate_tau: bool = False,
    priors: Priors = None,
    likelihood: str | None = None,
    bias: PublicationBias | None = None,
    models: str | os.PathLike[str] | None = None,
    draws: int = 1000,
    chains: int = 4,
    seed: int | None = None,
    sampler: str = "auto",
    out: str | os.PathLike[str] | None = None,
    progressbar: bool = True,
) -> Analysis:
    """Audit the studies, fit the models that suit them, and compare those models.

    The default models are the fixed-effect and two-level models and the discrete and smooth
    mixtures. With ``cluster``, they also include the three-level and dependent models and both
    clustered mixtures. If counts are sparse or studies are few, forms with the exact likelihood or
    with published priors are added, and one of those is reported. With ten or more independent
    studies, the analysis also checks for publication bias.

    Among the default models, the discrete mixture is never the one reported. The work spent on it
    is therefore limited, and it is marked as unconverged if that was not enough.

    Parameters
    ----------
    studies : Studies, str, path-like or DataFrame
        The studies from `read_studies`, or a table that it can read without options. A row that
        lacks a value for a moderator or a grouping is left out of every model.
    moderators : str or list of str, optional
        The right-hand side of a formula, such as ``"ablat + alloc"``, or a list of columns.
    cluster : str, optional
        The column that groups the effects, such as the paper that reports them.
    groups : sequence of str, default ()
        Columns with further nested or crossed random effects beside ``cluster``, as in
        `Multilevel`. That model is then added and reported.
    related : dict of str to DataFrame or path, optional
        The known correlation matrix of a grouping's levels, as in ``{"species": matrix}``. This
        also adds and reports `Multilevel`.
    select : bool, default False
        Whether to select among the moderators, with spike-and-slab priors on their slopes.
    separate_tau : bool, default False
        Whether each category of the moderator has its own ``tau`` in the subgroup means and
        contrasts, as in `Fit.subgroups`. The overall results keep the shared ``tau``.
    priors : {"scaled", "published", "karabatsos"} or dict of str to Prior, optional
        The priors of the reported model. ``"scaled"`` stands for the model's own defaults, which
        adapt to the units of the data. By default the priors are chosen to suit the data.
    likelihood : {"normal", "exact"}, optional
        The likelihood of the reported model. By default it is chosen to suit the data.
    bias : PublicationBias, optional
        A selection model for the reported model, whose results then describe all studies, published
        or not.
    models : str or path-like, optional
        A model set to fit instead of the default models. Give the path of a TOML file, or the name
        of a bundled set: ``"clustered"``, ``"heterogeneity-priors"``, ``"karabatsos-16"``,
        ``"moderators"`` or ``"quick"``. The set then holds any ``groups``, ``related``, ``select``,
        ``priors``, ``likelihood`` and ``bias``, which cannot be given here.
    draws : int, default 1000
        The number of draws to keep per chain.
    chains : int, default 4
        The number of chains per model.
    seed : int, optional
        The seed with which every model is fitted. By default one is drawn, and kept in the result.
        The checks of an exact fit do not depend on it: any that must be sampled use a fixed seed.
    sampler : {"auto", "pymc"}, default "auto"
        ``"auto"`` uses a fast sampler for each model that has one, and PyMC for the others.
        ``"pymc"`` uses PyMC for all.
    out : str or path-like, optional
        A folder in which to write the tables, figures and report, as `Analysis.write` does.
    progressbar : bool, default True
        Whether to show progress during long fits.

    Returns
    -------
    Analysis
        The fits, their comparison, frequentist cross-checks and a written interpretation.

    Examples
    --------
    >>> analysis = bm.analyze(bm.datasets.load("bcg"), models="quick", seed=1)
    >>> list(analysis.fits)
    ['fixed', 'two-level']
    >>> analysis.headline
    'two-level'
    """
    settings = Settings.checked(draws, chains, seed, sampler, None, None)
    if out is not None:
        check_folder(usable_folder(out))
    studies = as_studies(studies, clustered=cluster is not None)
    audited, suspicions = _audit(studies, cluster)
    further = sets.further_options(cluster, groups, related)
    studies = audited.complete(_needed(studies, moderators, cluster, groups, further))
    select = validate.flag("select", select)
    chosen, skipped = _choose(studies, moderators, cluster, select, models, further)
    if models is None:
        grouped = bool(further)
        variant = choose_variant(studies, cluster, priors, likelihood, grouped=grouped, bias=bias)
    else:
        _refuse_variant(priors, likelihood, bias)
        variant = Variant()
    built = _build(chosen, variant, studies, skipped)
    if validate.flag("separate_tau", separate_tau):
        require_separable(built.values(), cluster)
    fits = _fit_all(built, settings, progressbar, are_defaults=models is None)
    studies = next(iter(fits.values())).studies
    cross_checks, failed = cross_check(
        studies, moderators, cluster or studies.error_cluster, variant.likelihood, further
    )
    filtered = cross_checks and any(fit.model.bias for fit in fits.values())
    notes = (*suspicions, *skipped, *failed, *[_UNFILTERED] * bool(filtered))
    options: dict[str, Any] = {"moderators": moderators, "cluster": cluster}
    options |= {"groups": further.get("groups"), "related": _as_typed(related), "select": select}
    options |= {"models": models, "separate_tau": separate_tau, "priors": priors}
    options |= {"likelihood": likelihood, "bias": bias}
    call, grouping = _call(options, settings), cluster or _grouping(studies, fits)
    whole = left_out(size_of(studies, grouping), grouping)
    # A model set is compared as it stands, or refused.
    comparison, of_counts = (
        compare_alike(fits, whole) if models is None else (compare(fits, cluster=whole), None)
    )
    found = studies, fits, comparison, cross_checks, notes
    analysis = Analysis(*found, settings.seed, call, grouping, separate_tau, variant, of_counts)
    comparison.attrs["reading"] = analysis.grounds if len(fits) > 1 else ""
    if out is not None:
        analysis.write(out)
    return analysis


def _audit(studies: Studies, cluster: str | None) -> tuple[Studies, Sequence[str]]:
    """The audited studies and the suspicions, with a warning for each new one."""
    audit = check(studies if cluster is None else clustered(studies))
    for suspicion in audit.suspicions:
        if suspicion not in audit.studies.doubts:  # those were given when the studies were read
            warn(suspicion)
    return audit.studies, audit.suspicions


def _needed(
    studies: Studies,
    moderators: Moderators,
    cluster: str | None,
    groups: Sequence[str],
    further: dict[str, Any],
) -> list[str]:
    """The columns in which a row must have a value."""
    needs = [] if cluster is None else [cluster]
    if cluster is not None and further:
        needs = plan(studies, cluster, groups, further.get("related")).needs
    return [*formula_columns(moderators, studies.indexed.columns), *needs]


def _refuse_variant(priors: Priors, likelihood: str | None, bias: PublicationBias | None) -> None:
    if priors is not None or likelihood is not None:
        raise InputError("With a model set, write priors and likelihood in the models themselves.")
    if bias is not None:
        raise InputError("With a model set, write bias in the models that should have it.")


def _build(
    chosen: sets.ModelSet, variant: Variant, studies: Studies, notes: list[str]
) -> dict[str, Model]:
    """The chosen models, and then the variant's."""
    with warnings.catch_warnings():
        if variant.priors:  # The advice to choose a prior has been taken.
            warnings.filterwarnings("ignore", "With so few .* the prior drives")
        built = chosen.build(studies)
    return built | _added(variant, chosen, studies, notes)


def _fit_all(
    built: Mapping[str, Model], settings: Settings, progressbar: bool, *, are_defaults: bool
) -> dict[str, Fit]:
    """Among the default models the discrete mixture is never reported, so its fit is brief."""
    fits = {}
    for name, model in built.items():
        brief = are_defaults and model.about.standing is Standing.DISCRETE
        fits[name] = model.sample(replace(settings, brief=brief), progressbar)
        fits[name].warn(f"The {name!r} model")
    return fits


def _added(
    variant: Variant, usual: sets.ModelSet, studies: Studies, notes: list[str]
) -> dict[str, Model]:
    """The variant's models. Priors that suit only the first leave the others out, with a note."""
    built: dict[str, Model] = {}
    for name, entry in variant.of(usual).models.items() if variant.suffix else ():
        try:
            built |= sets.ModelSet({name: entry}).build(studies)
        except InputError as error:
            if not built:
                raise
            notes.append(f"The shape was not judged under these priors. {error}")
    return built


def _grouping(studies: Studies, fits: Mapping[str, Fit]) -> str | None:
    """The clusters that a model set names, or within which sampling errors are correlated."""
    named = [fit.model.cluster for fit in fits.values()]
    return next(filter(None, named), studies.error_cluster)


def _choose(
    studies: Studies,
    moderators: Moderators,
    cluster: str | None,
    select: bool,
    path: Any,
    further: dict[str, Any],
) -> tuple[sets.ModelSet, list[str]]:
    if path is None:
        return sets.suited(studies, moderators, cluster, select, further)
    sets.refuse_further(further)
    if not isinstance(path, str | os.PathLike):
        raise InputError(
            "models must be the path of a TOML file, or the name of a bundled model set. For your "
            "own fits, use compare()."
        )
    if select:
        raise InputError("With a model set, write select = true in the models that should have it.")
    return sets.read_model_set(path, moderators, cluster), []


def _as_typed(related: Mapping[str, Any] | None) -> dict[str, Any]:
    """The files' paths, and an ellipsis for each matrix that was given as such."""
    pairs = (related or {}).items()
    return {name: os.fspath(x) if isinstance(x, str | os.PathLike) else ... for name, x in pairs}


def _call(options: Mapping[str, Any], settings: Settings) -> str:
    given = {
        name: os.fspath(x) if isinstance(x, os.PathLike) else x for name, x in options.items() if x
    }
    for name in ("draws", "chains", "sampler"):
        if getattr(settings, name) != getattr(Settings, name):
            given[name] = getattr(settings, name)
    arguments = "".join(f"{name}={_source(value)}, " for name, value in given.items())
    return f"bm.analyze(studies, {arguments}seed={settings.seed})"


def _source(value: Any) -> str:
    """The Python code that makes an argument."""
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key!r}: {_source(x)}" for key, x in value.items()) + "}"
    if isinstance(value, Prior):
        parameters = "".join(f", {k}={x!r}" for k, x in value.record().items() if k != "dist")
        return f"bm.Prior({value.name!r}{parameters})"
    if isinstance(value, PublicationBias):
        return f"bm.{value!r}"
    return "..." if value is ... else repr(value)
