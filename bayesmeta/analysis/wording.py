"""An analysis's conclusions in plain words."""

from bayesmeta.analysis.interpretation import Doubt, Interpretation, LongTail
from bayesmeta.answers.phrases import chance, joined, reported
from bayesmeta.data.measures import find_measure
from bayesmeta.results.sentences import opening, pooled_sentences
from bayesmeta.util.errors import listing

_DOUBTS = {
    Doubt.NO_RIVAL: "no normal random-effects model was fitted to compare it with",
    Doubt.NO_BETTER: "it does not predict clearly better than a normal model",
    Doubt.INDISTINCT: "not every mode stands out clearly, and a long tail can look like this",
}
_TAILS = {
    None: "",
    LongTail.LOW: ", and a long tail of low effects",
    LongTail.HIGH: ", and a long tail of high effects",
    LongTail.BOTH: ", and long tails on both sides",
}


def paragraphs(found: Interpretation) -> list[str]:
    """One on the headline model's estimates, and one on the shape if there is anything to say."""
    return list(filter(None, [_estimates(found), joined(_shape(found), _spiky(found))]))


def _estimates(found: Interpretation) -> str:
    source = f"These numbers are from the {found.headline!r} model"
    source += "." if found.converged else ", which has NOT CONVERGED."
    sentences = [source, *pooled_sentences(found.pooled), _direction(found), _selected(found)]
    if found.ignores_clusters:
        sentences.append("It ignores the clusters, so its credible interval may be too short.")
    return joined(*sentences)


def _direction(found: Interpretation) -> str:
    if (below := found.below_null) is None:
        return ""
    measure = find_measure(found.pooled.measure)
    side, share = ("below", below) if below > 0.5 else ("above", 1 - below)
    return f"The chance that it lies {side} {measure.back(measure.null):g} is {chance(share)}."


def _selected(found: Interpretation) -> str:
    if found.likely_terms is None:
        return ""
    likely = [f"{term} ({chance(share)})" for term, share in found.likely_terms.items()]
    return f"Moderators more likely than not to matter: {listing(likely) or 'none'}."


def _shape(found: Interpretation) -> str:
    if (shape := found.shape) is None:
        return ""
    finds = f"{opening(found.shape_moderated)} {found.shape_model!r} model finds"
    places = listing(reported(found.pooled.measure, mode) for mode in shape.modes)
    if len(shape.modes) == 1:
        k = shape.few_studies
        few = "" if k is None else f" So few studies ({k}) cannot rule out a second."
        return f"{finds} one mode, near {places}{_TAILS[shape.tail]}.{few}"
    several = f"{finds} {len(shape.modes)} modes, near {places}"
    if shape.doubt is None:
        return f"{several}, so the mean may describe few studies."
    return f"{several}. This is only a hint: {_DOUBTS[shape.doubt]}."


def _spiky(found: Interpretation) -> str:
    if not found.spiky:
        return ""
    judged, names = found.shape is not None, listing(map(repr, found.spiky))
    remedy = "" if judged else " A converged mixture with smooth=True can judge the shape."
    return (
        f"The {'further ' if judged else ''}modes of {names} are no finding: that "
        f"model puts the effects on a few points, and so splits even normal ones.{remedy}"
    )
