"""Priors from the literature: which ones suit a measure, and where they come from."""

import csv
from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from typing import NamedTuple

from bayesmeta.data import information
from bayesmeta.data.measures import canonical, find_measure
from bayesmeta.data.studies import Studies
from bayesmeta.models.prior import Prior
from bayesmeta.results.about import Citation
from bayesmeta.util import validate
from bayesmeta.util.errors import InputError, enumerated, listing, warn

TURNER = Citation(
    "Turner et al.",
    "Turner, Jackson, Wei, Thompson and Higgins (2015). Predictive distributions for between-study "
    "heterogeneity and simple methods for their application in Bayesian meta-analysis. Statistics "
    "in Medicine 34, 984–998.",
)
RHODES = Citation(
    "Rhodes et al.",
    "Rhodes, Turner and Higgins (2015). Predictive distributions were developed for the extent of "
    "heterogeneity in meta-analyses of continuous outcome data. Journal of Clinical Epidemiology "
    "68, 52–60.",
)
RBEST = Citation(
    "Weber et al.",
    "Weber et al. RBesT: R Bayesian Evidence Synthesis Tools, version 1.8-2. The manual of gMAP.",
)

_ANY = "any"
_TURNER, _RHODES = "turner2015", "rhodes2015"


class _Scale(NamedTuple):
    """What a measure's priors rest on. Without a table, tau is half-normal."""

    unit_sd: float
    mean_sd: float
    centre: float = 0.0
    table: str | None = None


_SCALES = {
    **dict.fromkeys(
        ("OR", "PETO", "RR", "HR", "IRR", "RATIO", "ROM", "CVR"), _Scale(2, 2, table=_TURNER)
    ),
    **dict.fromkeys(("SMD", "SMDH"), _Scale(2, 2, table=_RHODES)),
    **dict.fromkeys(("SMCC", "SMCR"), _Scale(1, 2)),
    **dict.fromkeys(("ZCOR", "COR"), _Scale(1, 1)),
    "PLO": _Scale(2, 4),
    "PR": _Scale(0.5, 0.5, centre=0.5),
    "IRLN": _Scale(1, 10),  # The mean depends on the unit of time.
}
#: Differences in the outcome's own units, whose scale the studies' sizes give.
_BY_SIZES = ("MD", "RD")
#: Turner's settings are kinds of binary outcome, which these are not.
_OVERALL_ONLY = ("ROM", "CVR")
_OWN = (
    "priors={'intercept': Prior('Normal', mu=..., sigma=...), 'tau': Prior('HalfNormal', "
    "sigma=...)}, in the effects' units"
)


@dataclass(frozen=True)
class Source:
    """Which published priors. Its fields are saved with a fit, under these names."""

    measure: str
    outcome: str | None = None
    comparison: str | None = None
    area: str | None = None
    #: The unit-information SD, where it was estimated from the studies.
    unit_sd: float | None = None

    @property
    def scale(self) -> _Scale:
        return _SCALES[self.measure] if self.unit_sd is None else _Scale(self.unit_sd, self.unit_sd)

    @property
    def row(self) -> dict[str, str]:
        assert self.scale.table is not None
        wanted = {name: getattr(self, name) or _ANY for name in _settings(self.measure)}
        return next(row for row in _rows(self.scale.table) if wanted.items() <= row.items())

    def priors(self) -> dict[str, Prior]:
        """Those of ``intercept``, ``slope``, ``selection`` and the total ``tau``."""
        scale = self.scale
        half = scale.unit_sd / 2
        found = {
            "intercept": Prior("Normal", mu=scale.centre, sigma=scale.mean_sd),
            "slope": Prior("Normal", mu=0, sigma=half),
            "selection": Prior("SpikeSlab", spike=half**2 / 1000, slab=half**2),
            "tau": Prior("HalfNormal", sigma=half) if scale.table is None else self._tabulated(),
        }
        return {key: prior.credited(self) for key, prior in found.items()}

    def _tabulated(self) -> Prior:
        """The tables are of log(tau²)."""
        row = self.row
        if self.scale.table == _TURNER:
            mu, sigma = (float(row[f"{name}_log_tau2"]) / 2 for name in ("mean", "sd"))
            return Prior("LogNormal", mu=mu, sigma=sigma)
        mu, sigma = (float(row[f"{name}_log_tau2"]) / 2 for name in ("location", "scale"))
        return Prior("LogStudentT", nu=int(row["df"]), mu=mu, sigma=sigma)

    @property
    def citation(self) -> Citation:
        return {_TURNER: TURNER, _RHODES: RHODES, None: RBEST}[self.scale.table]

    @property
    def description(self) -> str:
        """Completes "The prior of tau was ..."."""
        if (table := self.scale.table) is None:
            origin = ", as estimated from the studies' sizes" * (self.unit_sd is not None)
            return (
                "half-normal with a scale of half the unit-information SD of "
                f"{self.scale.unit_sd:.3g}{origin}"
            )
        effects = "log odds ratios" if table == _TURNER else "standardised mean differences"
        setting = [f"{n} {x!r}" for n in _settings(self.measure) if (x := getattr(self, n))]
        where = f"for {enumerated(setting)}" if setting else "over all settings"
        return f"the distribution found among {effects} in Cochrane reviews, {where}"

    @property
    def doubt(self) -> str:
        if self.scale.table != _RHODES or not self.row["doubt"]:
            return ""
        name, hint = self.row["doubt"].split(": ")
        return (
            f"This cell of the table of Rhodes et al. may be a misprint: the {name} of log(tau²) "
            f"is given as {self.row[f'{name}_log_tau2']}, but {hint}. It is used as given."
        )

    def suits(self, measure: str | None) -> bool:
        """Effects of no stated measure are taken to be of this one."""
        alike = measure in _SCALES and _SCALES[measure] == self.scale
        return alike or measure in (None, self.measure)


def published_priors(
    measure: str,
    *,
    outcome: str | None = None,
    comparison: str | None = None,
    area: str | None = None,
) -> dict[str, Prior]:
    """Look up the priors from the literature that suit an effect measure.

    The prior on ``tau`` is that of Turner et al. (2015) for ratios, and that of Rhodes et al.
    (2015) for standardised mean differences. For other measures it is half-normal, with a scale of
    half the unit-information SD. The prior on the intercept is a weakly informative choice of this
    package.

    Parameters
    ----------
    measure : str
        The code of the effect measure, such as ``"OR"``. The priors for MD and RD depend on the
        group sizes, so for these pass ``priors="published"`` to the model instead.
    outcome : str, optional
        The type of outcome, such as ``"mortality"``. Together with ``comparison``, it chooses a row
        of Turner's or Rhodes's table in place of the overall distribution.
    comparison : str, optional
        The type of comparison, such as ``"drug_vs_control"``. Give it together with ``outcome``.
    area : {"cancer", "respiratory", "other"}, optional
        The medical area, for standardised mean differences with an ``outcome`` and a
        ``comparison``. The default is ``"other"``.

    Returns
    -------
    dict of str to Prior
        The priors on ``intercept`` and ``tau``, which any model accepts as ``priors``. The model
        adds priors on its slopes, and divides ``tau`` among its variance components. You can
        replace either entry or add others.

    References
    ----------
    - Turner, Jackson, Wei, Thompson and Higgins (2015). Predictive distributions for between-study
      heterogeneity and simple methods for their application in Bayesian meta-analysis. *Statistics
      in Medicine* 34, 984–998.
    - Rhodes, Turner and Higgins (2015). Predictive distributions were developed for the extent of
      heterogeneity in meta-analyses of continuous outcome data. *Journal of Clinical Epidemiology*
      68, 52–60.
    - Weber et al. RBesT: R Bayesian Evidence Synthesis Tools, version 1.8-2. The manual of gMAP.

    Examples
    --------
    >>> bm.published_priors("OR", outcome="mortality", comparison="drug_vs_control")
    {'intercept': Normal(mu=0, sigma=2), 'tau': LogNormal(mu=-1.975, sigma=0.67)}
    """
    code = canonical(measure)
    if code is None or code not in _SCALES:
        raise InputError(_refusal(code, has_studies=False))
    given = {"outcome": outcome, "comparison": comparison, "area": area}
    source = _in_setting(code, {name: x for name, x in given.items() if x is not None})
    if source.doubt:
        warn(f"{source.doubt} Check it against the article, or try the other value too.")
    priors = source.priors()
    return {key: priors[key] for key in ("intercept", "tau")}


def source_for(studies: Studies) -> Source | None:
    """What ``priors="published"`` gives these studies, if anything."""
    if studies.measure in _SCALES:
        return Source(studies.measure)
    if studies.measure in _BY_SIZES and (unit := information.estimated(studies)) is not None:
        return Source(studies.measure, unit_sd=unit.sd)
    return None


def required_source(studies: Studies) -> Source:
    if (source := source_for(studies)) is None:
        raise InputError(_refusal(studies.measure, has_studies=True))
    return source


def _refusal(measure: str | None, *, has_studies: bool) -> str:
    if measure is None:
        stated = "measure= (--measure) when you read the studies" if has_studies else "its code"
        return (
            f"Published priors go by the measure, and none is stated. Give {stated}, such as "
            f"'OR' or 'SMD', or pass {_OWN}."
        )
    scale, remedy = find_measure(measure), "Pass"
    if measure in _BY_SIZES:
        sizes = "the groups' sizes, n1i and n2i"
        remedy = (
            f"Give the studies {sizes}, from which the scale is estimated, or pass"
            if has_studies
            else f"With {sizes}, priors='published' estimates it from the studies. Otherwise pass"
        )
    elif scale.unbounded:
        remedy = f"Analyse the studies as {scale.unbounded}, or pass"
    return (
        f"The measure {measure} ({scale.reported}) gives no scale for a published prior. {remedy} "
        f"{_OWN}. For tau, half the SD of one participant's outcome is a usual scale."
    )


def _settings(measure: str) -> tuple[str, ...]:
    """The options that choose a row of the measure's table."""
    if (table := _SCALES[measure].table) is None:
        return ()
    return ("outcome", "comparison", *["area"] * (table == _RHODES))


def _in_setting(measure: str, given: dict[str, str]) -> Source:
    allowed = () if measure in _OVERALL_ONLY else _settings(measure)
    if unused := [f"{name}=" for name in given if name not in allowed]:
        depends = f"only on {enumerated(allowed)}" if allowed else "on no setting"
        raise InputError(
            f"The published priors for {measure} depend {depends}. Leave out {enumerated(unused)}."
        )
    rows = _rows(str(_SCALES[measure].table)) if given else []
    choices = {name: list(dict.fromkeys(row[name] for row in rows)) for name in allowed}
    for name, value in given.items():
        validate.choice(name, value, choices[name])
    if set(given.values()) <= {_ANY}:
        return Source(measure)
    setting = ({"area": "other"} if "area" in allowed else {}) | given
    if missing := [name for name in allowed if setting.get(name, _ANY) == _ANY]:
        hints = [f"{n}= ({listing([x for x in choices[n] if x != _ANY], 20)})" for n in missing]
        raise InputError(
            "The table has a row for each whole setting, and one over all of them. Give "
            f"{enumerated(hints)} too, or leave out {enumerated([f'{n}=' for n in given])}."
        )
    return Source(measure, setting["outcome"], setting["comparison"], setting.get("area"))


@cache
def _rows(table: str) -> list[dict[str, str]]:
    text = (files("bayesmeta.models") / "tables" / f"{table}.csv").read_text(encoding="utf-8")
    return list(csv.DictReader(text.splitlines()))
