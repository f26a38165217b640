"""Estimates and rankings in words."""

import re

import numpy as np
import pandas as pd
import pytest
from support import made

import bayesmeta as bm
from bayesmeta.answers.phrases import chance
from bayesmeta.results.compare import Ranking
from bayesmeta.results.questions.numbers import Interval, Pooled
from bayesmeta.results.sentences import estimate_sentences, pooled_sentences, ranking_sentences


@pytest.mark.parametrize(
    ("share", "words"),
    [(0, "under 0.1%"), (0.012, "1.2%"), (0.504, "50%"), (0.999, "99.9%"), (1, "over 99.9%")],
)
def test_no_chance_is_called_certain(share, words):
    assert chance(share) == words


def test_estimates_are_worded_as_ratios():
    found = Pooled("OR", Interval(*np.log([2, 1, 4])), tuple(np.log([0.5, 8])))
    assert pooled_sentences(found) == (
        "The pooled odds ratio is 2.00 (95% credible interval 1.00 to 4.00). In a new study, the "
        "true odds ratio lies between 0.500 and 8.00 with 95% probability."
    )


def test_sampled_estimates_stop_at_their_monte_carlo_error():
    found = Pooled(
        None, Interval(0.4567, 0.2345, 0.6789), (-0.4321, 1.234), False, 0.004, (0.05, 0.2)
    )
    assert "is 0.46 (95% credible interval 0.23 to 0.68)" in pooled_sentences(found)
    assert "between -0.4 and 1 with" in pooled_sentences(found)


def test_a_moderated_fit_predicts_where_its_studies_lie():
    y = np.repeat([0.0, 1.0], 10) + np.tile([-0.01, 0.01], 10)
    fit = bm.TwoLevel(made(y, 0.001, g=np.repeat(["a", "b"], 10)), moderators="g").fit(seed=1)
    text = estimate_sentences(fit)
    assert text.startswith("Averaged over the studies' moderators, the pooled effect is 0.500")
    limits = re.search(r"between (\S+) and (\S+) with 95% probability, over the studies' own", text)
    assert list(map(float, limits.groups())) == pytest.approx([0, 1], abs=0.05)


def test_the_ranking_of_real_fits(bcg, bcg_fit):
    reading = bm.compare({"fixed": bm.FixedEffect(bcg).fit(seed=1), "random": bcg_fit}).attrs[
        "reading"
    ]
    assert reading == (
        "'random' has both the smallest D(m) and the best leave-one-out score. 'fixed' predicts "
        "clearly worse."
    )
    alike = made(np.linspace(-0.1, 0.1, 9), 0.1)
    fits = {"fixed": bm.FixedEffect(alike).fit(seed=1), "random": bm.TwoLevel(alike).fit(seed=1)}
    assert "cannot tell 'fixed' apart from 'random'" in bm.compare(fits).attrs["reading"]


def test_scores_that_agree():
    assert ranking_sentences(Ranking("a", "a", worse=("b",))) == [
        "'a' has both the smallest D(m) and the best leave-one-out score.",
        "'b' predicts clearly worse.",
    ]


def test_scores_do_not_disagree_by_monte_carlo_error_alone():
    assert ranking_sentences(Ranking("a", "b", "b")) == [
        "'b' has the best leave-one-out score, and the same D(m) as 'a' within Monte Carlo error."
    ]


def test_scores_that_disagree():
    warning, first, *rest = ranking_sentences(Ranking("a", "b", "c", ("a",), ("c", "d"), ("d",)))
    assert warning == "NOT CONVERGED, so not to be reported: 'd'."
    assert "disagree: 'a' has the smallest D(m), but 'b' has the best leave-one-out score" in first
    assert rest == [
        "'c' and 'a' have the same D(m) within Monte Carlo error.",
        "Leave-one-out cannot tell 'b' apart from 'a'.",
        "'c' and 'd' predict clearly worse.",
    ]


def test_a_clustered_fit_counts_effects_and_clusters():
    studies = bm.datasets.load("konstantopoulos2011")
    assert "56 effects in 11 clusters;" in repr(bm.ThreeLevel(studies, cluster="district").fit())
    assert "56 studies;" in repr(bm.TwoLevel(studies).fit())


def test_a_printed_fit_states_no_impossible_mean():
    frame = pd.DataFrame({"yi": [0.99, 0.97, 0.999, 0.9], "vi": 0.002})
    fit = bm.TwoLevel(bm.read_studies(frame, measure="PR")).fit(seed=1)
    assert fit.summary().loc["mu", "upper"] > 1
    assert re.search(r"\nmu .* 1\.000\n", repr(fit))
