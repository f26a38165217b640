"""The last paragraph of a reading: which model gave the numbers, and why that one."""

import pandas as pd

from bayesmeta.analysis.evidence import Evidence
from bayesmeta.analysis.headline import Choice, PassedOver
from bayesmeta.analysis.interpretation import Interpretation
from bayesmeta.analysis.variant import Variant
from bayesmeta.answers.phrases import joined
from bayesmeta.results import sentences
from bayesmeta.results.about import Standing
from bayesmeta.results.compare import ranking
from bayesmeta.util.errors import enumerated

_REASONS = {
    PassedOver.UNCONVERGED: "it has not converged",
    PassedOver.TOO_NARROW: "in simulations its prediction intervals cover too seldom",
    PassedOver.UNCLEAR: "its lead is too uneven over the {units} to be clear",
    PassedOver.UNRELIABLE: "its lead rests on scores that are unreliable",
    PassedOver.ONE_ROW: "its lead rests on {row} alone",
}


def choice_of_model(
    evidence: Evidence,
    choice: Choice,
    found: Interpretation,
    scores: pd.DataFrame,
    variant: Variant,
) -> str:
    """``scores`` has the models with the variant's likelihood and priors, in order of D(m)."""
    source = f"These numbers are from the {choice.headline!r} model"
    if len(scores) == 1 or found.size.effects == 1:
        return joined(f"{source}.", *variant.reasons)
    units = "studies" if evidence.cluster is None else "clusters"
    row = "" if found.far_row is None else found.far_row.name
    why, unbeaten = _why(evidence, choice, units, varied=bool(variant.suffix))
    return joined(
        f"{source}{why}",
        *variant.reasons,
        f"It was compared only with models of the same {variant.settings}." * bool(variant.suffix),
        f"No other that can be reported predicts left-out {units} clearly better." * unbeaten,
        *(
            f"{name!r} scores higher, but {_REASONS[reason].format(units=units, row=row)}."
            for name, reason in choice.passed_over.items()
        ),
        sentences.worse_sentence(choice.worse),
        _firsts(scores, variant),
        _unreliable(evidence, units),
    )


def _firsts(scores: pd.DataFrame, variant: Variant) -> str:
    """Which model is first by each score. Those of an unconverged fit mean too little to rank."""
    settled = scores[scores["converged"]]
    warning = sentences.unconverged_sentence(list(scores.index[~scores["converged"]]))
    if len(settled) < 2:
        return warning
    among = "Among the others, " if warning else "Among those, " * bool(variant.suffix)
    first, *rest = sentences.score_sentences(ranking(settled))
    return joined(warning, among + first, *rest)


def _unreliable(evidence: Evidence, units: str) -> str:
    names = [repr(name) for name in evidence.fits if not evidence.scores(name)["reliable"].all()]
    if not names:
        return ""
    return f"The leave-one-out scores of {enumerated(names)} are unreliable for some {units}."


def _why(evidence: Evidence, choice: Choice, units: str, *, varied: bool) -> tuple[str, bool]:
    """The end of the first sentence, and whether it is still to be said that none does better."""
    headline, conventional = choice.headline, choice.conventional
    if headline != conventional:
        outdone = f"the more conventional {conventional!r}"
        if conventional not in choice.worse:
            return ", the most conventional of those that no other clearly outdoes.", False
        lead = evidence.lead(headline, conventional)
        return (
            f", because it predicts left-out {units} clearly better than {outdone} (by {lead:.0f} "
            "in elpd)."
        ), False
    standing = evidence.fits[headline].model.about.standing
    usual = standing is (Standing.NORMAL if evidence.cluster is None else Standing.NESTED_NORMAL)
    design = "independent studies" if evidence.cluster is None else "effects in clusters"
    if further := evidence.fits[headline].model.further_groupings:
        design += f" that are also grouped by {enumerated(list(map(repr, further)))}"
    varied = varied or evidence.fits[headline].model.bias is not None
    why = "the most conventional that can be reported"
    if usual:
        why = f"{'a form of ' * varied}the usual one for {design}"
    return f", {why}.", PassedOver.ONE_ROW not in choice.passed_over.values()


def spikes(found: Interpretation) -> str:
    if not found.spiky:
        return ""
    judged, names = found.shape is not None, enumerated(list(map(repr, found.spiky)))
    remedy = "" if judged else " A converged mixture with smooth=True can judge the shape."
    return (
        f"The {'further ' if judged else ''}modes of {names} should not be interpreted: that "
        f"model puts the effects on a few points, and so splits even normal ones.{remedy}"
    )


def unclustered(found: Interpretation) -> str:
    if not found.unclustered:
        return ""
    names = enumerated(list(map(repr, found.unclustered)))
    return (
        f"The further modes of {names} are only a hint, since it ignores the clusters. They may "
        "come from a few large clusters, or from kinds of effect that the clusters hold in "
        "different shares; look for a moderator."
    )
