"""The frequentist methods that an analysis sets beside its fits."""

import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayesmeta.answers.phrases import joined
from bayesmeta.data.formula import Moderators
from bayesmeta.data.measures import find_measure
from bayesmeta.data.places import STUDIES
from bayesmeta.data.studies import Studies
from bayesmeta.results.about import Citation
from bayesmeta.util.errors import InputError, listing


@dataclass(frozen=True)
class CrossCheck:
    #: Its name in `bayesmeta.frequentist`, which is loaded only when it is needed.
    function: str
    #: Completes "The cross-checks were ...".
    description: str
    #: The options of the analysis that it takes. One that takes the cluster also needs it.
    options: tuple[str, ...] = ()
    citation: Citation | None = None
    #: The variant of the method whose intervals cover best; see docs/background/validation.md.
    variant: Mapping[str, Any] = field(default_factory=dict)
    #: What a reader of its row has to know.
    legend: str = ""
    #: Whether it models the counts, and so is made only beside a model that does.
    of_counts: bool = False


#: By their keys in `Analysis.cross_checks`.
CROSS_CHECKS = {
    "exact ML": CrossCheck(
        "pool",
        "a random-effects model of the counts, fitted by maximum likelihood",
        ("moderators",),
        variant={"method": "ML", "likelihood": "exact"},
        legend="Exact ML models the counts; the others take the estimates, corrected for zeros.",
        of_counts=True,
    ),
    "REML": CrossCheck(
        "pool",
        "a random-effects model fitted by REML, with the Knapp-Hartung adjustment",
        ("moderators",),
        variant={"test": "knha"},
        legend="REML has the Knapp-Hartung adjustment.",
    ),
    "REML, three-level": CrossCheck(
        "multilevel", "a three-level model fitted by REML", ("moderators", "cluster")
    ),
    "REML, multilevel": CrossCheck(
        "multilevel", "a multilevel model fitted by REML", ("moderators", "cluster", "groups")
    ),
    "REML, robust": CrossCheck(
        "multilevel",
        "cluster-robust (CR2) errors with Satterthwaite's degrees of freedom",
        ("moderators", "cluster", "groups"),
        Citation(
            "Pustejovsky and Tipton",
            "Pustejovsky and Tipton (2018). Small-sample methods for cluster-robust variance "
            "estimation and hypothesis testing in fixed effects models. Journal of Business & "
            "Economic Statistics 36, 672–683.",
        ),
        variant={"robust": True},
        legend="The robust (CR2) interval holds even if the dependence within clusters is not as "
        "modelled.",
    ),
    "KDE of observed effects": CrossCheck(
        "kde",
        "a weighted kernel density of the observed effects",
        citation=Citation(
            "Miladinovic, Kumar and Djulbegovic",
            "Miladinovic, Kumar and Djulbegovic. Kernel Density Estimation for Random-effects "
            "Meta-analysis.",
        ),
        legend="The KDE's range includes sampling error.",
    ),
    "g-model": CrossCheck(
        "gmodel",
        "g-modeling, without its bias correction",
        citation=Citation(
            "Vilsmeier", "Vilsmeier. Empirical Bayes Meta-Analysis Through G-Modeling."
        ),
        variant={"bias_correct": False},
        legend="The g-model has no bias correction, which suits its range but overstates its tau.",
    ),
}
#: Where a model fits every effect exactly, the adjustment would leave no error at all.
_UNADJUSTED = CrossCheck("pool", "a random-effects model fitted by REML", ("moderators",))


def cross_check(
    studies: Studies,
    moderators: Moderators,
    cluster: str | None,
    likelihood: str = "normal",
    further: Mapping[str, Any] | None = None,
) -> tuple[dict[str, Any], list[str]]:
    """The results by name, and notes on those that failed or are doubtful.

    ``further`` has the options for groupings beside the cluster.
    """
    given = {"moderators": moderators, "cluster": cluster, "groups": further or {}}
    results, notes, unable = {}, [], []
    for name, check in CROSS_CHECKS.items():
        if cluster is None and "cluster" in check.options:
            continue
        if name == "REML, multilevel" and not further:
            continue
        if check.of_counts and likelihood != "exact":
            continue
        if studies.has_covariance and "cluster" not in check.options:
            unable.append(name)
            continue
        try:
            results[name], doubts = _with_doubts(check, studies, given)
        except InputError as error:
            # The remedies of the exact likelihood are other calls than an analysis.
            cause = re.sub(r" (Use|Add|Fit) .*", "", str(error)) if check.of_counts else error
            notes.append(f"No {name} cross-check: {cause}")
        else:
            # The robust errors belong to a fit that has been shown already, doubts and all.
            new = [x for x in doubts if name != "REML, robust" or not any(x in n for n in notes)]
            notes += [f"{name}: {doubt}" for doubt in new]
    if unable:
        notes.append(
            f"These cross-checks need independent sampling errors, and were not made: "
            f"{listing(unable)}."
        )
    for option in (option for option, value in given.items() if value):
        if blind := [name for name in results if option not in CROSS_CHECKS[name].options]:
            what = {"cluster": "clusters", "groups": "further groupings"}.get(option, option)
            names = "; ".join(blind) if any("," in name for name in blind) else listing(blind)
            notes.append(f"These cross-checks ignore the {what}: {names}.")
    return results, notes


def _with_doubts(
    check: CrossCheck, studies: Studies, given: dict[str, Any]
) -> tuple[Any, list[str]]:
    """A cross-check's warnings concern it alone, so they become notes beside it."""
    from bayesmeta import frequentist

    method = getattr(frequentist, check.function)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        options = {name: given[name] for name in check.options}
        further = options.pop("groups", {})
        run = partial(method, studies, **options, **further)
        try:
            result = run(**check.variant)
        except InputError:
            if check is not CROSS_CHECKS["REML"]:
                raise
            result = run()
    if check.of_counts and np.isinf(result.mu):
        raise InputError(result.notes[0])
    # The note's own remedy is an option that an analysis does not have.
    short = [
        f"{note.partition('. ')[0]}. Its intervals may be too short."
        for note in getattr(result, "notes", ())
        if "Knapp-Hartung" in note
    ]
    return result, [*(str(warning.message) for warning in caught), *short]


def used(results: Mapping[str, Any]) -> list[CrossCheck]:
    """The variants that gave these results."""
    return [
        _UNADJUSTED if name == "REML" and result.test_df is None else CROSS_CHECKS[name]
        for name, result in results.items()
    ]


def legend(results: Mapping[str, Any]) -> str:
    return joined(*(check.legend for check in used(results)))


def table(results: Mapping[str, Any], measure: str | None) -> pd.DataFrame:
    """The main numbers of each, on the analysis scale and cut to the effects that are possible."""
    rows = {name: _numbers(result) for name, result in results.items()}
    effects = ["mu", "mu_lower", "mu_upper", "pred_lower", "pred_upper"]
    frame = pd.DataFrame.from_dict(rows, "index", float, [*effects[:3], "tau", *effects[3:]])
    frame[effects] = frame[effects].clip(*find_measure(measure).bounds)
    return frame.rename_axis("method")


def _numbers(result: Any) -> list[float]:
    if not hasattr(result, "mu"):  # the kernel density, which has no model of true effects
        density = result.predictive()
        return [density.mean, np.nan, np.nan, np.nan, *density.interval()]
    new = result.prediction_interval or (np.nan, np.nan)
    if result.prediction_interval and hasattr(result, "term_tests"):  # it can have moderators
        new = result.predictive(at=STUDIES).interval()
    return [result.mu, *result.ci, np.sqrt(result.tau2), *new]
