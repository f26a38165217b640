"""A fit's back-transformed estimates, and a comparison of fits, in plain words."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from bayesmeta.answers.phrases import impossible, joined, reported, reported_together
from bayesmeta.data.measures import find_measure
from bayesmeta.results.questions import quantities
from bayesmeta.results.questions.numbers import Pooled
from bayesmeta.util.errors import enumerated, listing

if TYPE_CHECKING:
    from bayesmeta.results.compare import Ranking
    from bayesmeta.results.fit import Fit


def estimate_sentences(fit: "Fit") -> str:
    return pooled_sentences(quantities.pooled(fit))


def pooled_sentences(found: Pooled) -> str:
    """The mean effect, and where a new study's effect lies."""
    clause = mean_clause(found)
    mean = (
        f"Averaged over the studies' moderators, {clause}."
        if found.moderated
        else f"T{clause[1:]}."
    )
    return joined(mean, new_study_sentence(found), impossible_sentences(found))


def mean_clause(found: Pooled) -> str:
    mean, lower, upper = reported_together(found.measure, found.mean, found.mcci)
    name = find_measure(found.measure).reported
    return f"the pooled {name} is {mean} (95% credible interval {lower} to {upper})"


def limits(found: Pooled) -> list[str]:
    """Those of a new study's true effect."""
    pairs = zip(found.new_study or (), found.new_study_mcci, strict=False)
    return [reported(found.measure, value, error) for value, error in pairs]


def new_study_sentence(found: Pooled) -> str:
    if found.new_study is None:
        return ""
    (lower, upper), name = limits(found), find_measure(found.measure).reported
    overall = ", over the studies' own mix of moderators" * found.moderated
    return (
        f"In a new study, the true {name} lies between {lower} and {upper} with 95% "
        f"probability{overall}."
    )


def impossible_sentences(found: Pooled) -> str:
    return impossible(found.measure, [*found.mean, *(found.new_study or ())])


def ranking_sentences(found: "Ranking") -> list[str]:
    close = listing(map(repr, found.close), 5)
    said = [
        unconverged_sentence(found.unconverged),
        *score_sentences(found),
        f"Leave-one-out cannot tell {found.by_elpd!r} apart from {close}." if close else "",
        worse_sentence(found.worse),
    ]
    return list(filter(None, said))


def score_sentences(found: "Ranking") -> list[str]:
    """Which model is first by each score."""
    first, best = found.by_dm, found.by_elpd
    if found.same_dm == best:
        return [
            f"{best!r} has the best leave-one-out score, and the same D(m) as {first!r} within "
            "Monte Carlo error."
        ]
    if first == best:
        sentences = [f"{first!r} has both the smallest D(m) and the best leave-one-out score."]
    else:
        sentences = [
            f"D(m) and leave-one-out disagree: {first!r} has the smallest D(m), but {best!r} has "
            "the best leave-one-out score. D(m) is in-sample, and rewards chasing every point."
        ]
    if found.same_dm is not None:
        pair = f"{found.same_dm!r} and {first!r}"
        sentences.append(f"{pair} have the same D(m) within Monte Carlo error.")
    return sentences


def worse_sentence(names: Sequence[str]) -> str:
    verb = "predicts" if len(names) == 1 else "predict"
    quoted = list(map(repr, names))
    subject = enumerated(quoted) if 0 < len(names) <= 5 else listing(quoted, 5)
    return f"{subject} {verb} clearly worse." if names else ""


def unconverged_sentence(names: Sequence[str]) -> str:
    return f"NOT CONVERGED, so not to be reported: {listing(map(repr, names))}." if names else ""
