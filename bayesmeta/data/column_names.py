"""The names that programs and people give to columns."""

import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

from bayesmeta.util.errors import InputError, suggest

_LEVEL = re.compile(r"(?<![\d.])([5-9]\d(?:\.\d+)?) ?%")
_BARE_LEVEL = re.compile(r"(?<!\d)(80|90|95|99)(?!\d)")


@lru_cache(maxsize=4096)
def key(name: str) -> str:
    """A name without its case, spacing, punctuation, confidence level or repeat number."""
    name = re.sub(r" \[\d+\]$", "", unicodedata.normalize("NFKC", name).casefold())
    return re.sub(r"[\W_]", "", _LEVEL.sub("", name))


def stated_level(name: str) -> float | None:
    """The confidence level in a name such as "Lower 90% CI" or "lower90"."""
    found = _LEVEL.search(name)
    # Without a percent sign, the number may mean something else, as in "lower_day90".
    limits = (*SPREADS["lower"], *SPREADS["upper"], *INTERVALS)
    if not found and key(_BARE_LEVEL.sub("", name, count=1)) in limits:
        found = _BARE_LEVEL.search(name)
    return float(found[1]) / 100 if found else None


@lru_cache(maxsize=4096)
def parts(name: str) -> tuple[str, ...]:
    """The words of a name such as "d_var_calc", "Treatment SE" or "logOR.se"."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", _LEVEL.sub(" ", name))
    return tuple(re.findall(r"[^\W_]+", spaced.casefold()))


def is_percentage(name: str) -> bool:
    words = {"percent", "percentage", "pct", "perc"}.intersection(parts(name))
    return bool(words) or "%" in _LEVEL.sub("", name)


def _words(text: str) -> tuple[str, ...]:
    return tuple(text.split())


def _joined(first: Iterable[str], second: Iterable[str]) -> tuple[str, ...]:
    return tuple(name for a in first for b in second for name in (a + b, b + a))


#: In order of preference.
LABELS = _words(
    "study studlab slab metastudylabel studyname studylabel label authoryear author authors "
    "firstauthor studyid trial trialname name citation reference id"
)

_CI = ("ci", "cl", "limit", "bound", "cilimit", "confidencelimit", "ci95", "95ci", "95")
SPREADS = {
    "variance": _words("vi variance var v samplingvariance computedsamplingvariance"),
    "se": _words("sei se sete metase stderr stderror standarderror computedstandarderror"),
    "lower": (
        *_words("lower lb ll lcl lci cilb cill cil cilow cistart conflow lowci metacil"),
        *_joined(["lower"], _CI),
    ),
    "upper": (
        *_words("upper ub ul ucl uci ciub ciul ciu cihigh ciend confhigh highci metaciu"),
        *_joined(["upper"], _CI),
    ),
}
#: One column that holds both limits. metafor's ``ci`` is a count, so the cells decide.
INTERVALS = ("ci", "95ci", "ci95", "confidenceinterval", "interval")
#: The test of an estimate, which gives its standard error where nothing better does.
TESTS = {
    "zi": _words("zi z zval zvalue zscore zstat zstatistic"),
    "ti": _words("ti tval tvalue tstat tstatistic"),
    "pi": _words("pi p pval pvalue"),
}
#: Spreads that belong to one particular effect column.
OWNERS = {"vi": "yi", "sei": "yi", "sete": "te", "metase": "metaes"}


class Effect(NamedTuple):
    """What a column's name says about the effects in it."""

    rank: int  # 0 is the surest sign that this column is the effect
    measure: str | None = None
    transformed: bool | None = None  # already logged, or Fisher's z

    def suits(self, measure: str | None) -> bool:
        """Whether a column of this name can hold that measure."""
        if measure is None or self.measure in (None, measure):
            return True
        if measure == "RATIO":
            return self.measure in _RATIOS
        # To an ecologist RR is the response ratio, and g is an SMD however it was standardised.
        return measure in {"RR": ("ROM",), "SMD": ("SMDH", "SMCC", "SMCR")}.get(self.measure, ())


_RATIOS = {
    "OR": ("or", "oddsratio"),
    "RR": ("rr", "riskratio", "relativerisk"),
    "HR": ("hr", "hazardratio"),
    "IRR": ("irr", "rateratio", "incidencerateratio"),
    "ROM": ("rom", "ratioofmeans", "responseratio"),
    "PETO": ("petoor", "petooddsratio"),
}
_OTHERS = {
    "SMD": "smd hedgesg hedgessg cohensd cohend stddiffinmeans stdmeandifference "
    "standardizedmeandifference standardisedmeandifference",
    "MD": "md wmd meandifference differenceinmeans",
    "RD": "rd riskdifference",
}
_BARE = _words("effect effectsize es estimate effectestimate pointestimate")
_LOG = ("log", "ln")
_CORRELATION = _words("r cor corr correlation pearson pearsonr pearsonsr correlationcoefficient")
_PROPORTION = _words("proportion prop prevalence prev percent percentage pct")
EFFECTS = {
    **dict.fromkeys(("yi", "te", "metaes", "computedeffectsize"), Effect(0, None, True)),
    **dict.fromkeys(_BARE, Effect(1)),
    **dict.fromkeys(_joined(_LOG, _BARE), Effect(1, None, True)),
    **{n: Effect(1, code, False) for code, names in _RATIOS.items() for n in names},
    **{n: Effect(1, code, True) for code, names in _RATIOS.items() for n in _joined(_LOG, names)},
    **{n: Effect(1, code) for code, names in _OTHERS.items() for n in names.split()},
    **dict.fromkeys(("fishersz", "fisherz", "zcor"), Effect(1, "ZCOR", True)),
    # Ecologists write lnRR for the ratio of means, and epidemiologists for the risk ratio.
    "lnrr": Effect(1, None, True),
    **dict.fromkeys(("y", "g", "d"), Effect(2)),
    **dict.fromkeys(_CORRELATION, Effect(3, "COR", False)),
    **dict.fromkeys(("r", "cor", "correlation"), Effect(2, "COR", False)),
    **dict.fromkeys(_joined(_LOG, ["cvr"]), Effect(3, "CVR", True)),
}
#: Names that mark the untransformed effect, but only once the measure is known.
SINGLE_GROUPS = {
    "MN": ("mean", "mi"),
    **dict.fromkeys(("PR", "PLO"), _PROPORTION),
    **dict.fromkeys(("IR", "IRLN"), ("rate", "incidence", "incidencerate", "ir")),
}
#: Standardised differences that still lack the small-sample correction.
COHENS_D = _words("di d cohend cohensd stddiffinmeans")

_FIRST = _words("e 1 t exp experimental treat treatment treated intervention trt tx int group1 g1")
_SECOND = _words("c 2 con ctrl control placebo ctl cont comparator comparison group2 g2")
ARMS = {"1": _FIRST, "2": _SECOND}
_EVENTS, _TOTAL = ("event", "events", "cases"), ("n", "total")
_TIME = ("time", "persontime", "personyears")
_MEAN, _SD = ("m", "mean"), _words("sd stdev stddev standarddeviation")
_SE = _words("se sem stderr stderror standarderror")
_BEFORE, _AFTER = _words("pre pretest baseline before"), _words("post posttest followup after")
_CHANGE = _words("change diff difference gain")
_ORDERED = {
    "min": ("min", "minimum"),
    "q1": _words("q1 q25 p25 lowerquartile firstquartile"),
    "median": ("median", "med", "mdn"),
    "q3": _words("q3 q75 p75 upperquartile thirdquartile"),
    "max": ("max", "maximum"),
}


def _arms(pattern: str, words: Iterable[str]) -> dict[str, tuple[str, ...]]:
    return {pattern.format(1): _joined(words, _FIRST), pattern.format(2): _joined(words, _SECOND)}


_COUNTED = {
    "ai": _joined(_EVENTS, _FIRST),
    "bi": (),
    "ci": _joined(_EVENTS, _SECOND),
    "di": (),
    **_arms("n{}i", (*_TOTAL, "samplesize")),
    "xi": _EVENTS,
    "ni": (*_TOTAL, "samplesize", "metastudysize"),
}
_MEASURED = {
    **_arms("m{}i", _MEAN),
    **_arms("sd{}i", _SD),
    **_arms("x{}i", _EVENTS),
    **_arms("t{}i", _TIME),
    "ri": _CORRELATION,
    **dict.fromkeys(("rmz", "nmz", "rdz", "ndz"), ()),
}
#: The name of each raw summary, which is metafor's where it has one, and its other names.
SUMMARIES = {
    **_COUNTED,
    **_MEASURED,
    **_arms("se{}i", _SE),
    **_arms("p{}i", _PROPORTION),
    **_arms("lower_{}", SPREADS["lower"]),
    **_arms("upper_{}", SPREADS["upper"]),
    **{
        n: names
        for stem, words in _ORDERED.items()
        for n, names in _arms(stem + "_{}", words).items()
    },
    **_ORDERED,
    "mi": _MEAN,
    "sdi": _SD,
    **TESTS,
}
_TESTED = {"di": COHENS_D, "ti": (*TESTS["ti"], "t")}
_PAIRED = {
    "m1i": (*SUMMARIES["m1i"], *_joined(_MEAN, _AFTER)),
    "m2i": (*SUMMARIES["m2i"], *_joined(_MEAN, _BEFORE)),
}
#: By measure: the summaries that go by other names, because they mean something else there.
SUMMARIES_BY_MEASURE: dict[str, dict[str, tuple[str, ...]]] = {
    "SMD": _TESTED,
    "SMCC": {
        **_PAIRED,
        **_TESTED,
        "sd1i": (*SUMMARIES["sd1i"], *_joined(_SD, _AFTER)),
        "sd2i": (*SUMMARIES["sd2i"], *_joined(_SD, _BEFORE)),
        "mi": _joined(_MEAN, _CHANGE),
        "sdi": _joined(_SD, _CHANGE),
    },
    "SMCR": {**_PAIRED, "sd1i": (*SUMMARIES["sd1i"], *_joined(_SD, _BEFORE))},
    **{code: {"pi": _PROPORTION, "mi": ()} for code in ("PR", "PLO")},
    **{
        code: {"ti": (*_TIME, *_words("py pyears patientyears exposure"))}
        for code in ("IR", "IRLN")
    },
}

_CORE = {**_COUNTED, **_MEASURED}
#: Names that can only head a column of numbers.
NUMERIC = frozenset(EFFECTS).union(_CORE, *SPREADS.values(), *_CORE.values())
_KNOWN = NUMERIC.union(LABELS, INTERVALS, _SD, ("mean", "median", "prevalence", "proportion"))
_COUNTS = frozenset(_COUNTED).union(*_COUNTED.values())


@lru_cache(maxsize=4096)
def effect_named(name: str) -> Effect | None:
    """Read a name such as "logOR", "HR (95% CI)" or "Effect (mmHg)"."""
    whole = key(name)
    for candidate in (whole, re.sub("(and|with)?(95)?ci$", "", whole)):
        if candidate in EFFECTS:
            return EFFECTS[candidate]
    split = re.fullmatch(r"([^(\[]+)[(\[](.*)[)\]]", name)
    if not split or key(split[1]) not in EFFECTS or is_spread(split[2]):
        return None
    if key(split[1]) in _BARE:
        return EFFECTS.get(key(split[2]), Effect(1))._replace(rank=1)
    return None if re.search(r"log|\bln", split[2].lower()) else EFFECTS[key(split[1])]


def single_group_measures(name: str) -> list[str]:
    """The measures of one group that a name such as "Prevalence (95% CI)" can stand for."""
    stem = re.sub("(95)?ci$", "", key(name))
    return [measure for measure, names in SINGLE_GROUPS.items() if stem in names]


def is_spread(name: str) -> bool:
    return any(key(name) in names for names in SPREADS.values())


def is_detail(name: str) -> bool:
    """Whether a column of numbers plainly describes the study, and not its result."""
    words = {"year", "id", "age", "weight", "unnamed", "quality"}
    return not words.isdisjoint(parts(name)) or is_spread(name)


def is_person_time(name: str) -> bool:
    times = ("persontime", "personyears", "pyears", "patientyears", "py")
    return key(name) in ("t1i", "t2i", *times, *_joined(times, (*_FIRST, *_SECOND)))


def is_count(name: str) -> bool:
    return key(name) in _COUNTS


@lru_cache(maxsize=4096)
def statistic(name: str) -> str | None:
    """Which of variance, se, sd, lower and upper a name speaks of, if it speaks of one."""
    words = {*parts(name), key(name)}
    kinds = {
        "variance": {"var", *SPREADS["variance"]} - {"v"},
        "se": {*SPREADS["se"], "sem", "se1i", "se2i"},
        "sd": {*_SD, "sdi", "sd1i", "sd2i"},
        "lower": set(SPREADS["lower"]),
        "upper": set(SPREADS["upper"]),
    }
    found = [kind for kind, names in kinds.items() if names & words]
    return found[0] if len(found) == 1 else None


def count_known(cells: Iterable[str]) -> int:
    """How many of the cells are usual column names."""
    short = (cell for cell in cells if 0 < len(cell) < 60)
    return sum(key(cell) in _KNOWN or effect_named(cell) is not None for cell in short)


def resolve(name: object, columns: Iterable[str]) -> str:
    """The column that the user means, whose name may differ in case and spacing alone."""
    if not isinstance(name, str):
        raise InputError(f"Give a column by its name; got a {type(name).__name__}.")
    columns = list(columns)
    if name in columns:
        return name
    alike = [column for column in columns if _folded(column) == _folded(name)]
    if len(alike) != 1:
        raise InputError(f"There is no column {name!r}. {suggest(name, columns)}")
    return alike[0]


def _folded(name: str) -> str:
    return re.sub(r"[\s_]", "", name.casefold())


def distinct(names: list[str], *, first: bool = False) -> list[str]:
    """Number the repeats of a name, as in "SE [2]"; with ``first``, its first use too."""
    taken = set(names)
    if len(taken) == len(names):
        return names
    last = {name: i for i, name in enumerate(names)}
    counts: dict[str, int] = {}
    result = []
    for i, name in enumerate(names):
        counts[name] = counts.get(name, 0) + 1
        renamed = name
        if counts[name] > 1 or (first and last[name] != i):
            while (renamed := f"{name} [{counts[name]}]") in taken:
                counts[name] += 1
            taken.add(renamed)
        result.append(renamed)
    return result
