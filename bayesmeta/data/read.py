"""From a table or a file to validated studies."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from bayesmeta.data import (
    cochrane_effects,
    column_names,
    conditions,
    faults,
    row_formats,
    scales,
    shares,
    study_labels,
    summaries,
)
from bayesmeta.data.arithmetic import FORMULAS
from bayesmeta.data.assemble import assemble
from bayesmeta.data.effects import AssumedCorrelation, Request
from bayesmeta.data.find_formats import ESTIMATE_ROLES, unit_of_shares
from bayesmeta.data.io import cochrane
from bayesmeta.data.io.source import Source, open_table
from bayesmeta.data.measures import canonical
from bayesmeta.data.phrases import option, where_option
from bayesmeta.data.studies import Studies
from bayesmeta.data.table import RawTable
from bayesmeta.util import validate
from bayesmeta.util.errors import InputError, listing, suggest

_FILE_OPTIONS = ("sheet", "label", "encoding", "decimal")
_OPTIONS = (*_FILE_OPTIONS, "measure", "scale", "level", "covariance", "analysis", "add")
_CONDITIONS = ("where", "reverse")
_COLUMNS = (*ESTIMATE_ROLES, *column_names.SUMMARIES)
_KNOWN = (*ESTIMATE_ROLES, *_OPTIONS, *_CONDITIONS, "invalid", *column_names.SUMMARIES)


@dataclass(frozen=True)
class Context:
    """What the caller knows that the table and the user's options do not say."""

    prefer_raw: bool = False
    auditing: bool = False
    clustered: bool = False  # the user has named a cluster, and needs no advice to do so
    settings: RawTable | None = None  # those of the Cochrane package that the table is a part of
    unit: shares.Unit | None = None  # that of the proportions in the whole table


def read_studies(
    source: Source,
    *,
    effect: str | None = None,
    variance: str | None = None,
    se: str | None = None,
    lower: str | None = None,
    upper: str | None = None,
    label: str | None = None,
    measure: str | None = None,
    scale: str | None = None,
    level: float | None = None,
    covariance: Any = None,
    sheet: str | int | None = None,
    analysis: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    where: str | None = None,
    reverse: str | None = None,
    invalid: str = "error",
    **summaries: Any,
) -> Studies:
    """Read studies from a DataFrame, or a text, spreadsheet, Stata, SPSS or Cochrane file.

    Columns with the usual names, such as ``yi``, ``SE`` and ``Study``, are found automatically, so
    you need to name only the others. Use `check` to see how the table was read.

    Parameters
    ----------
    source : str, path-like or DataFrame
        A table with one row per study. A row gives an effect with its variance, standard error,
        confidence interval or test, or the raw summaries from which ``measure`` is computed.
        Different rows may give different things.
    effect : str, optional
        The column of effect sizes.
    variance, se : str, optional
        The column of sampling variances, or of standard errors.
    lower, upper : str, optional
        The columns of the lower and upper confidence limits.
    label : str, optional
        The column that names the studies.
    measure : str, optional
        The effect measure: RR, OR, PETO, HR, IRR, ROM, CVR, RATIO (a ratio of any kind), RD, MD,
        SMD, SMDH, SMCC, SMCR, MN, IR, IRLN, COR, ZCOR, PR, PLO or H2.
    scale : {"natural", "transformed", "percent", "proportion"}, optional
        The scale of the effect column, if its name and intervals do not show it. ``"natural"``
        means ratios, correlations or proportions, and ``"transformed"`` means log ratios, Fisher's
        z or log odds. Variances and standard errors always belong to the transformed effect.
        ``"percent"`` reads 0.8 as 0.8%, and ``"proportion"`` reads it as 80%.
    level : float, optional
        The confidence level of the intervals. The default is the level in their column names, or
        else 0.95.
    covariance : array_like, sparse array or DataFrame, optional
        The known sampling covariance matrix. A labelled DataFrame is matched by study label.
    sheet : str or int, optional
        The sheet of a workbook, by name or by position from 0.
    analysis : str, optional
        The analysis to read from a Cochrane or RevMan export, such as ``"1.1"``.
    encoding, decimal : str, optional
        The encoding of a text file and the decimal mark, if the file leaves them in doubt.
    where : str, optional
        A condition that selects the rows to keep, such as ``"year >= 2000 and design == 'RCT'"``.
    reverse : str, optional
        A condition that selects the rows whose effects are to be reversed in direction.
    invalid : {"error", "drop"}, default "error"
        Whether rows with impossible values raise an error, or are left out and listed in
        `Studies.excluded`.
    **summaries : str or float
        The columns of raw summaries, such as ``ai="tpos"``, and the continuity correction ``add``.
        `effect_sizes` lists them.

    Returns
    -------
    Studies
        The validated studies. Rows with a missing value are left out with an `InputWarning`.

    Raises
    ------
    InputError
        If values are impossible or ambiguous. One error lists them all.

    Examples
    --------
    >>> import pandas as pd
    >>> table = pd.DataFrame({"Study": ["A", "B"], "OR": ["2 (1.35, 2.96)", "0.5 (0.34, 0.74)"]})
    >>> studies = bm.read_studies(table, measure="OR")
    >>> print(f"{studies.y[0]:.3f} {studies.v[0]:.3f}")  # the log odds ratio and its variance
    0.693 0.040
    """
    options = {"effect": effect, "variance": variance, "se": se, "lower": lower, "upper": upper}
    options |= {"label": label, "measure": measure, "scale": scale, "analysis": analysis}
    others = {"level": level, "covariance": covariance, "sheet": sheet, "encoding": encoding}
    others |= {"decimal": decimal, "where": where, "reverse": reverse, "invalid": invalid}
    return read(source, {**options, **others, **summaries}, Context())


def effect_sizes(
    source: Source, measure: str, *, add: float = summaries.ADD, **columns: Any
) -> Studies:
    """Compute effect sizes and their sampling variances from raw summaries.

    Parameters
    ----------
    source : str, path-like or DataFrame
        A table with one row per study, in any format that `read_studies` accepts.
    measure : str
        The effect measure to compute. Each needs the summaries below, where group 1 is the treated
        group.

        - RR, OR, RD, PETO: the events and totals ``ai n1i ci n2i``, or the non-events ``bi di`` in
          place of the totals
        - MD, SMD (Hedges' g), SMDH, ROM, CVR: the means, SDs and sizes
          ``m1i sd1i n1i m2i sd2i n2i``, for which standard errors ``se1i se2i``, intervals or
          medians can stand in
        - SMD, alternatively: Cohen's ``di``, the statistic ``ti`` or a signed two-sided p-value
          ``pi``, with ``n1i n2i``
        - SMCC, SMCR (after minus before): ``m1i sd1i m2i ri ni``, and for SMCC also ``sd2i``
        - MN: ``mi sdi ni``
        - IRR: the events and person-time ``x1i t1i x2i t2i``
        - IR, IRLN: ``xi ti``
        - COR, ZCOR: ``ri ni``
        - PR, PLO: ``xi ni``, or a proportion or percentage ``pi`` with ``ni``
        - H2 (twin heritability): the correlations and numbers of pairs ``rmz nmz rdz ndz``
        - Any measure, including HR: an estimate and its interval, ``effect lower upper``
    add : float, default 0.5
        The continuity correction. It is added, with a warning, to every cell of the studies that
        have a zero cell.
    **columns : Any
        The column of each summary that does not have its usual name, such as ``ai="tpos"``, and any
        option of `read_studies`.

    Returns
    -------
    Studies
        The studies, with their effects on the analysis scale, where ratios are logged.

    References
    ----------
    - Karabatsos, Walker and Talbott, "A Bayesian Nonparametric Meta-Analysis Model", Table 1.
    - Hedges (1981). Distribution theory for Glass's estimator of effect size and related
      estimators. Journal of Educational Statistics 6, 107–128.
    - Viechtbauer (2010). Conducting meta-analyses in R with the metafor package. Journal of
      Statistical Software 36(3), for the names of the measures and the summaries.

    Examples
    --------
    >>> import pandas as pd
    >>> table = pd.DataFrame({"died": [4, 6], "n1i": [123, 306], "ci": [11, 29], "n2i": [139, 303]})
    >>> studies = bm.effect_sizes(table, "RR", ai="died")
    >>> print(f"{studies.y[0]:.3f} {studies.v[0]:.3f}")  # the log risk ratio and its variance
    -0.889 0.326
    """
    if measure is None:
        raise InputError(f"effect_sizes needs a measure. Choose from: {listing(FORMULAS, 25)}.")
    return read(source, {"measure": measure, "add": add, **columns}, Context(prefer_raw=True))


def as_studies(source: Any, *, clustered: bool = False) -> Studies:
    """Let every method take what `read_studies` takes."""
    return source if isinstance(source, Studies) else read(source, {}, Context(clustered=clustered))


def read(source: Source, options: dict[str, Any], context: Context) -> Studies:
    options = checked(options)
    table = open_table(source, **{name: options.get(name) for name in _FILE_OPTIONS})
    table.settings = context.settings if table.settings is None else table.settings
    try:
        studies = _studies(table, options, context)
    except InputError as error:
        if not table.faults:
            raise
        raise faults.error(table, drop="invalid" in options, further=error) from None
    record = table.record
    if context.auditing:
        record.warnings = [message for message in record.warnings if message not in record.audited]
    if context.clustered:
        record.warnings = list(study_labels.without_advice(record.warnings, studies))
        studies = study_labels.clustered(studies)
    record.announce()
    return studies


def _studies(table: RawTable, options: dict[str, Any], context: Context) -> Studies:
    asked = request(table, options)
    asked = replace(asked, unit=asked.unit or context.unit)
    label = column_names.resolve(options["label"], table.columns) if "label" in options else None
    if export := cochrane.recognise(table):
        _refuse_unused([*asked.columns, *options.keys() & {"scale", "level"}], "a Cochrane export")
        analysis = cochrane.select(table, export, options.get("analysis"))
    else:
        _refuse_unused(list(options.keys() & {"analysis"}), "a table that is no Cochrane export")
    if "where" in options:
        asked = replace(asked, unit=unit_of_shares(table, asked))
        conditions.select(table, options["where"])
    require_one_table(table)
    reverse = None
    if "reverse" in options:
        reverse = table.rows[conditions.to_reverse(table, options["reverse"])]
    covariance = options.get("covariance")
    if export:
        label = label or table.named(export.label)[0]
        study_labels.assign(table, label, report_repeats=False)
        effects = cochrane_effects.read_effects(table, analysis, asked)
        cochrane_effects.doubt_repeats(table, label, effects)
    else:
        study_labels.assign(table, label)
        effects = row_formats.read_effects(
            table, asked, prefer_raw=context.prefer_raw, covariance=covariance is not None
        )
    return assemble(table, effects, covariance, reverse=reverse, drop="invalid" in options)


def require_one_table(table: RawTable) -> None:
    """Tables that are stacked in one file are separate analyses."""
    if table.stacked is None or len(titles := dict.fromkeys(table.text(table.stacked))) < 2:
        return
    raise InputError(
        f"The file has several tables stacked one above another: {listing(titles)}. Take one with "
        f"{where_option(table.stacked, next(iter(titles)))}, or fit each with fit_many and "
        f"by={table.stacked!r} (bayesmeta batch --by {table.stacked})."
    )


def request(table: RawTable, options: dict[str, Any]) -> Request:
    named = {role: options[role] for role in _COLUMNS if role in options}
    correlation = None
    if options.get("measure") in ("SMCC", "SMCR") and "ri" in named:
        with suppress(TypeError, ValueError):
            correlation = None if named["ri"] in table.columns else float(named["ri"])
    if correlation is not None:
        if not abs(correlation) < 1:
            raise InputError(f"ri must be a column, or lie between -1 and 1; got {named['ri']!r}.")
        del named["ri"]
    given = {role: column_names.resolve(name, table.columns) for role, name in named.items()}
    if len(set(given.values())) < len(given):
        raise InputError(f"One column cannot serve twice: {given}. Name a different one for each.")
    measure, scale, level, add = map(options.get, ("measure", "scale", "level", "add"))
    assumed = None if correlation is None else AssumedCorrelation(correlation)
    if scale in shares.SCALES:
        unit = shares.Unit(shares.SCALES[scale])
        return Request(given, measure, None, level, add, assumed, unit, unit_stated=True)
    return Request(given, measure, scale, level, add, assumed)


def checked(options: dict[str, Any]) -> dict[str, Any]:
    """The options that were given, in canonical form. ``invalid`` stays only if it is "drop"."""
    for name in options:
        if name not in _KNOWN:
            raise InputError(f"There is no option {name!r}. {suggest(name, _KNOWN)}")
    options = {name: value for name, value in options.items() if value is not None}
    if "measure" in options:
        options["measure"] = canonical(options["measure"])
    if "scale" in options:
        validate.choice("scale", options["scale"], (*scales.SCALES, *shares.SCALES))
    if "level" in options:
        options["level"] = validate.probability("level", options["level"])
    if "add" in options:
        options["add"] = validate.positive("add", options["add"], or_zero=True)
    if validate.choice("invalid", options.get("invalid", "error"), ("error", "drop")) == "error":
        options.pop("invalid", None)
    for name in _CONDITIONS:
        if not isinstance(options.get(name, ""), str):
            raise InputError(
                f'{option(name)} takes a condition as text, such as "year >= 2000"; got a '
                f"{type(options[name]).__name__}."
            )
    return options


def _refuse_unused(names: list[str], situation: str) -> None:
    if names:
        raise InputError(f"{listing(sorted(names))} cannot apply to {situation}. Leave it out.")
