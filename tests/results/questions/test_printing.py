"""Printed answers have no more digits than their Monte Carlo error supports."""

import re

import numpy as np
import pytest
from support import made

import bayesmeta as bm
from bayesmeta.results.questions import effects, wording


def rough(draws):
    """A fit whose mean has an SD of 1, and whose numbers all come from independent draws."""
    data = made([0.5, 2.5, 3.5, 5.5], [4, 4, 4, 4], x=[1, 2, 3, 4])
    priors = {key: bm.Prior("Normal", sigma=100) for key in ("intercept", "slope")}
    fit = bm.FixedEffect(data, moderators="x", priors=priors).fit(seed=1, draws=draws)
    fit.nodes = None
    return fit


@pytest.mark.parametrize(("draws", "decimals"), [(1000, 1), (40_000, 2)])
def test_effects_print_to_the_place_of_their_error(draws, decimals):
    fit = rough(draws)
    answer = fit.cumulative(max_refits=0)
    mean = f"{fit.draws['intercept'].mean():.{decimals}f}"
    assert repr(answer).splitlines()[2].split()[2] == mean
    assert f"the pooled effect is {mean} (" in answer.reading
    assert answer.table["estimate"].item() == pytest.approx(fit.draws["intercept"].mean())
    row = repr(fit.study_effects()).splitlines()[3].split()
    assert [len(cell.split(".")[1]) for cell in row[2:]] == [decimals] * 3


@pytest.mark.parametrize(("draws", "is_range"), [(1000, True), (40_000, False)])
def test_a_rough_probability_is_a_range(draws, is_range):
    answer = rough(draws).probability(above=3, at="studies")
    assert bool(re.search(r"is between \d\d% and \d\d%;", answer.reading)) == is_range
    assert ("more draws narrow it" in answer.reading) == is_range
    assert not re.search(r"\d\.\d", repr(answer))


def test_what_no_draw_shows_is_not_called_impossible():
    assert "is under 2%;" in rough(50).probability(above=99, at="studies").reading


def test_the_tables_of_a_mixture_are_rounded(splitting):
    printed = repr(splitting.along("x", values=[0.9])).splitlines()[2].split()
    assert max(len(cell.split(".")[1]) for cell in printed[1:-1]) <= 3
    assert not re.search(r"\.\d\d", repr(splitting.clustering()).split("Each entry")[0])
    rows = repr(splitting.heterogeneity()).splitlines()[1:5]
    for row, mcci in zip(rows, effects.heterogeneity(splitting, 0.95).mcci, strict=True):
        place = 10.0 ** -len(row.split()[-3].partition(".")[2])
        assert place / 10 < mcci <= place


@pytest.mark.parametrize(("draws", "said"), [(50, True), (10_000, False)])
def test_a_large_error_of_i2_is_stated(draws, said):
    fit = bm.TwoLevel(made([0, 1, 2], np.ones(3))).fit(seed=1, draws=draws)
    fit.nodes = None
    assert ("The shares have a Monte Carlo error" in fit.heterogeneity().reading) == said


@pytest.mark.parametrize(
    ("question", "options"),
    [
        ("along", {"moderator": "ablat"}),
        ("probability", {"below": 0.6}),
        ("probability", {"below": 0.6, "at": {"ablat": 20}}),
        ("heterogeneity", {}),
        ("study_effects", {}),
        ("small_study_effects", {}),
        ("sensitivity", {"max_refits": 2}),
        ("cumulative", {"max_refits": 2}),
    ],
)
def test_an_exact_fit_reads_the_same_whatever_the_seed(bcg, question, options):
    model = bm.TwoLevel(bcg, moderators="ablat")
    first, second = (getattr(model.fit(seed=seed), question)(**options) for seed in (1, 2))
    assert repr(first) == repr(second)
    assert first.table.equals(second.table)
    assert "Monte Carlo" not in first.reading


@pytest.mark.parametrize(("v", "words"), [(1e-4, "to over 99%)"), (1e4, "interval under 1% to")])
def test_a_rough_i2_is_never_called_all_or_nothing(v, words):
    priors = {"tau": bm.Prior("HalfNormal", sigma=0.1 if v < 1 else 100)}
    data = made([0, 0.03, 0.06], np.full(3, v))
    fit = bm.TwoLevel(data, priors=priors).fit(seed=1, draws=100)
    fit.nodes = None
    found = effects.heterogeneity(fit, 0.999)
    assert found.mcci[0] > 0.1
    assert words in wording.heterogeneity(found)
