"""Estimates and rankings in words, from made-up numbers."""

import numpy as np
import pytest

from bayesmeta.answers.phrases import chance
from bayesmeta.results.compare import Ranking
from bayesmeta.results.questions.numbers import Interval, Pooled
from bayesmeta.results.sentences import pooled_sentences, ranking_sentences


@pytest.mark.parametrize(
    ("share", "words"),
    [(0, "under 0.1%"), (0.012, "1.2%"), (0.504, "50%"), (0.999, "99.9%"), (1, "over 99.9%")],
)
def test_no_chance_is_called_certain(share, words):
    assert chance(share) == words


def test_estimates_are_worded_as_ratios():
    found = Pooled("OR", Interval(*np.log([2, 1, 4])), tuple(np.log([0.5, 8])), moderated=True)
    assert pooled_sentences(found) == [
        "At the average moderators, the pooled odds ratio is 2.00 (95% credible interval 1.00 to "
        "4.00).",
        "In a new study, the true odds ratio lies between 0.500 and 8.00 with 95% probability.",
    ]


def test_scores_that_agree():
    assert ranking_sentences(Ranking("a", "a", worse=("b",))) == [
        "'a' has both the smallest D(m) and the best leave-one-out score.",
        "'b' predicts clearly worse.",
    ]


def test_scores_that_disagree():
    first, *rest = ranking_sentences(Ranking("a", "b", "c", ("a",), ("c", "d"), ("d",)))
    assert "disagree: 'a' has the smallest D(m), but 'b' predicts left-out data best" in first
    assert rest == [
        "The D(m) of 'c' is the same within Monte Carlo error.",
        "Leave-one-out cannot tell 'b' apart from 'a'.",
        "'c', 'd' predict clearly worse.",
        "NOT CONVERGED, so not to be reported: 'd'.",
    ]
