"""The questions that a report asks of the headline model, beyond those of the reading."""

from collections.abc import Callable
from dataclasses import dataclass

from bayesmeta.analysis.result import Analysis
from bayesmeta.answers.answer import Answer
from bayesmeta.util.errors import InputError

_SLOW = "was run, because every refit of this model needs PyMC and would be slow."
_CONSTANT = "The reported model assumes one true effect for all, so it has no I²."
_TOO_FEW = "The studies are too few to tell anything of I²."


@dataclass(frozen=True)
class Asked:
    answer: Answer | None
    #: The answer's reading, or why there is none.
    text: str


@dataclass(frozen=True)
class Further:
    sensitivity: Asked
    small_studies: Asked
    heterogeneity: Asked


def ask(analysis: Analysis) -> Further:
    fit = analysis.fits[analysis.headline]
    slow = not fit.sampler_kind.quick
    remedy = "To include one, evaluate analysis.sensitivity before analysis.write()."
    return Further(
        Asked(None, f"No sensitivity analysis {_SLOW} {remedy}")
        if slow and not analysis.has_sensitivity
        else _try(lambda: analysis.sensitivity, "No sensitivity analysis could be run."),
        Asked(None, f"No test of small-study effects {_SLOW} See Fit.small_study_effects().")
        if slow
        else _try(fit.small_study_effects, "Small-study effects could not be tested."),
        Asked(None, _TOO_FEW if analysis.found.varies else _CONSTANT)
        if analysis.found.i2 is None
        else _try(fit.heterogeneity, "I² could not be computed."),
    )


def _try(question: Callable[[], Answer], failure: str) -> Asked:
    try:
        answer = question()
    except InputError as error:
        return Asked(None, f"{failure} {error}")
    return Asked(answer, answer.reading)
