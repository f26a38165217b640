"""A fit's estimates and a comparison of fits in plain words, on the scale that people read."""

from typing import TYPE_CHECKING

from bayesmeta.answers.phrases import reported
from bayesmeta.data.measures import find_measure
from bayesmeta.results.questions import quantities
from bayesmeta.results.questions.numbers import Pooled
from bayesmeta.util.errors import listing

if TYPE_CHECKING:
    from bayesmeta.results.compare import Ranking
    from bayesmeta.results.fit import Fit


def opening(moderated: bool) -> str:
    """The article that opens a sentence about the effects."""
    return "At the average moderators, the" if moderated else "The"


def estimate_sentences(fit: "Fit") -> list[str]:
    return pooled_sentences(quantities.pooled(fit))


def pooled_sentences(found: Pooled) -> list[str]:
    """The mean effect, and where a new study's effect lies."""
    name = find_measure(found.measure).reported
    mean, lower, upper = (reported(found.measure, value) for value in found.mean)
    sentences = [
        f"{opening(found.moderated)} pooled {name} is {mean} "
        f"(95% credible interval {lower} to {upper})."
    ]
    if found.new_study is not None:
        lower, upper = (reported(found.measure, value) for value in found.new_study)
        sentences.append(
            f"In a new study, the true {name} lies between {lower} and {upper} with "
            "95% probability."
        )
    return sentences


def ranking_sentences(found: "Ranking") -> list[str]:
    first, best = found.by_dm, found.by_elpd
    if first == best:
        sentences = [f"{first!r} has both the smallest D(m) and the best leave-one-out score."]
    else:
        sentences = [
            f"D(m) and leave-one-out disagree: {first!r} has the smallest D(m), but {best!r} "
            "predicts left-out data best. D(m) is in-sample, and rewards chasing every point."
        ]
    if found.same_dm is not None:
        sentences.append(f"The D(m) of {found.same_dm!r} is the same within Monte Carlo error.")
    if found.close:
        close = listing(map(repr, found.close), 5)
        sentences.append(f"Leave-one-out cannot tell {best!r} apart from {close}.")
    if found.worse:
        verb = "predicts" if len(found.worse) == 1 else "predict"
        sentences.append(f"{listing(map(repr, found.worse), 5)} {verb} clearly worse.")
    if found.unconverged:
        failed = listing(map(repr, found.unconverged))
        sentences.append(f"NOT CONVERGED, so not to be reported: {failed}.")
    return sentences
