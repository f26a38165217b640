"""Each sentence about a moderator, both ways, on data whose answer is known by construction."""

import re

import numpy as np
import pandas as pd
import pytest

import bayesmeta as bm
from bayesmeta.answers.subgroup_wording import Claim
from bayesmeta.answers.subgroups import Omnibus, probability
from bayesmeta.frequentist import multilevel, pool
from bayesmeta.results.questions.terms import findings

#: Every combination of g, h and x occurs twice, once with each sign of the noise.
G, H = np.repeat(["a", "b"], 16), np.tile(np.repeat(["u", "v"], 8), 2)
X, NOISE = np.tile(np.repeat([0.0, 1, 2, 3], 2), 4), 0.1 * (-1) ** np.arange(32)
B, V = (G == "b") * 1.0, (H == "v") * 1.0
NOT_NONE = "which does not show that there is none"


def data(means, measure=None, noise=1, **columns):
    frame = {"yi": means + noise * NOISE, "vi": 0.005, "g": G, "h": H, "x": X} | columns
    return bm.read_studies(pd.DataFrame(frame), measure=measure)


def fit(studies, formula="g", model=bm.TwoLevel, **options):
    return model(studies, moderators=formula, **options).fit(seed=1)


def frequentist(studies, formula="g"):
    return pool(studies, moderators=formula)


def said(studies, formula, **options):
    return {x.name: x for x in findings(fit(studies, formula, **options))}


def numbers(pattern, sentences):
    """The numbers at each # of the pattern."""
    found = re.search(re.escape(pattern).replace(r"\#", r"(-?[\d.]*\d(?:e-\d+)?)"), sentences)
    assert found, sentences
    return [float(x) for x in found.groups()]


both = pytest.mark.parametrize("method", [fit, frequentist])


@both
@pytest.mark.parametrize("gap", [-1, 0, 1])
def test_means_contrast_and_verdict(method, gap):
    result = method(data(gap * B + 2))
    means, pairs = result.subgroups("g").reading, result.contrasts("g").reading
    kind = "credible" if method is fit else "confidence"
    a, lower, upper, b = numbers(
        f"is # for 'a' (95% {kind} interval # to #; 16 studies) and # for 'b'", means
    )
    assert (a, b) == pytest.approx((2, 2 + gap), abs=0.011)
    assert lower < a < upper
    size, lower, upper = numbers(f"For 'b - a' it is # (95% {kind} interval # to #)", pairs)
    assert size == pytest.approx(gap, abs=0.011)
    assert lower < size < upper
    assert "the first named minus the second" in pairs
    for reading in (means, pairs):
        assert ("The categories clearly differ" in reading) is bool(gap)
        assert ("no clear difference" in reading) is (NOT_NONE in reading) is not bool(gap)
        for other in (
            "averaged",
            "assumes",
            "alone",
            "multiplicity",
            "peculiar",
            "largest",
            "scale",
        ):
            assert other not in reading
    assert "95% prediction interval for the true effect" in means


@pytest.mark.parametrize("gap", [0, 1])
def test_a_finding_about_categories(gap):
    found = said(data(gap * B), "g")["g"]
    assert found.clear is ("clearly differ" in found.sentences) is bool(gap)
    assert "selection" not in found.sentences


def test_the_verdict_follows_the_level():
    result = fit(data(0.07 * B))  # about two standard errors
    assert "clearly differ" in result.subgroups("g", level=0.8).reading
    assert "80% credible" in result.subgroups("g", level=0.8).reading
    assert "no clear difference" in result.subgroups("g", level=0.99).reading
    assert [findings(result, level=x)[0].clear for x in (0.8, 0.99)] == [True, False]


@pytest.mark.parametrize(
    ("measure", "mean", "contrast", "size", "scale"),
    [
        ("RR", np.e, "ratio of risk ratios", np.e, "the log risk ratio"),
        ("PLO", 0.731, "odds ratio", np.e, "the log odds"),
        ("ZCOR", 0.762, "difference in Fisher's z", 1, "Fisher's z"),
    ],
)
def test_scales(measure, mean, contrast, size, scale):
    result = frequentist(data(B, measure))
    means, pairs = result.subgroups("g").reading, result.contrasts("g").reading
    assert numbers("and # for 'b'", means) == pytest.approx([mean], 1e-3)
    assert f"tau and se are on the scale of {scale}." in means
    assert f"gives the {contrast} between" in pairs
    assert ("first named over the second" in pairs) is (size != 1)
    assert numbers("it is # (", pairs) == pytest.approx([size], 1e-3)


def test_many_categories():
    codes = np.repeat(np.arange(8), [2, 2, 4, 4, 4, 4, 6, 6])
    result = frequentist(data(np.select([codes == 2, codes == 5], [2, -1]), g=codes), "C(g)")
    means, pairs = result.subgroups("g").reading, result.contrasts("g").reading
    assert "the 6 largest of 8 categories" in means
    assert re.findall(r"for '(\d)'", means) == list("234567")
    assert "The widest gap is in '5 - 2': -3.00" in pairs
    assert "not adjusted for multiplicity" in pairs


def test_the_tests_are_named():
    studies = data(0.05 * B, noise=2)  # Each mean has a variance of 0.04 / 15.
    for test, pattern in (("z", "χ² = # on 1 df, p = #"), ("knha", "F = # on 1 and 30 df, p = #")):
        reading = pool(studies, moderators="g", test=test).subgroups("g").reading
        assert numbers(pattern, reading) == pytest.approx([0.469, 0.495], abs=0.006)
    assert "p < 0.0001" in frequentist(data(B)).subgroups("g").reading


@both
def test_other_moderators_are_named(method):
    result = method(data(B), "g + h + x")
    for answer in (result.subgroups("g"), result.contrasts("g")):
        assert "averaged over the studies' own values of 'h' and 'x'." in answer.reading


def test_a_fixed_effect_model_states_its_assumption():
    fixed = fit(data(B), "g + x", bm.FixedEffect)
    pooled = pool(data(B), moderators="g", method="FE")
    readings = [x.subgroups("g").reading for x in (fixed, pooled)]
    for reading in (*readings, *(x.sentences for x in findings(fixed))):
        assert "assumes that no heterogeneity is left" in reading
        assert "prediction interval" not in reading


@both
@pytest.mark.parametrize("size", [1, 2, 3])
def test_small_categories(method, size):
    result = method(data(0, g=np.where(np.arange(32) < size, "a", "b")))
    shared, apart = (result.subgroups("g", separate_tau=x).reading for x in (False, True))
    assert ("'a' rests on one study" in shared) is (size == 1)
    assert "at most two" not in shared
    borrowed = method is frequentist and size == 1
    assert ("The shared τ was kept for 'a'," in apart) is borrowed
    assert ("Each category was fitted alone" in apart) is not borrowed
    doubt = "rests largely on its prior" if method is fit else "is very uncertain"
    assert (f"at most two studies in 'a', τ there {doubt}" in apart) is (size < 3 and not borrowed)


@both
@pytest.mark.parametrize(("size", "gap", "warned"), [(8, 1, True), (16, 1, False), (8, 0, False)])
def test_a_clear_difference_of_unequal_categories_names_the_shared_tau(method, size, gap, warned):
    small = np.arange(32) < size
    studies = data(gap * small, g=np.where(small, "a", "b"))
    reading = method(studies).subgroups("g").reading
    assert ("same τ in every" in reading) is ("separate_tau=True" in reading) is warned
    assert "separate_tau" not in method(studies, "g + x").subgroups("g").reading


def test_moderated_weights_do_not_assume_one_tau(weighted):
    assert "same τ" not in weighted.subgroups("group").reading


@pytest.mark.parametrize("own", [1, 4])
def test_clusters_are_counted(own):
    site = np.r_[np.arange(16) * own // 16, 10 + np.arange(16) // 2]
    studies = data(B + 0.2 * (site % 2), site=site)
    reading = multilevel(studies, cluster="site", moderators="g").subgroups("g").reading
    assert f"16 effects in {own} cluster" in reading
    assert ("'a' rests on one cluster" in reading) is (own == 1)
    assert ("With only 9 clusters" in reading) is ("too short" in reading) is (own == 1)


@pytest.mark.parametrize("noise", [0.3, 2])
def test_a_shortened_knapp_hartung_interval_is_flagged(noise):
    reading = pool(data(B, noise=noise), moderators="g", test="knha").contrasts("g").reading
    assert ("agree unusually well" in reading) is (noise < 1)


@pytest.mark.parametrize("high", [False, True])
def test_impossible_limits_are_cut_and_explained(high):
    means = np.where(B, 0.99, 0.01) if high else 0.45 + B / 10
    studies = data(means, "PR", noise=0.05, x=X + 3 * B)
    for answer in (frequentist(studies).subgroups("g"), frequentist(studies).contrasts("g")):
        assert ("as PLO instead" in answer.reading) is high
        assert answer.table["upper"].max() <= 1
    assert ("as PLO instead" in said(studies, "g")["g"].sentences) is high
    assert ("as PLO instead" in said(studies, "poly(x, 2)")["x"].sentences) is high


@pytest.mark.parametrize("slope", [-0.5, 0, 0.5])
def test_a_slope(slope):
    found = said(data(slope * X), "x")["x"]
    size, lower, upper = numbers(
        "For each increase of 1 in 'x', the effect changes by # (95% credible interval # to #).",
        found.sentences,
    )
    assert size == pytest.approx(slope, abs=0.002)
    assert lower < size < upper
    assert found.clear is ("The trend is clear" in found.sentences) is bool(slope)
    assert ("no clear trend" in found.sentences) is not bool(slope)
    for other in ("adjusted", "averaged", "assumes"):
        assert other not in found.sentences


@pytest.mark.parametrize(
    ("measure", "unit", "pattern", "size"),
    [
        ("RR", 1, "of 1 in 'x', the risk ratio is multiplied by #", np.exp(0.5)),
        ("PLO", 1, "of 1 in 'x', the odds are multiplied by #", np.exp(0.5)),
        ("ZCOR", 1, "of 1 in 'x', Fisher's z changes by #", 0.5),
        (None, 1e4, "of 10,000 in 'x', the effect changes by #", 0.5),
        (None, 1e-3, "of 0.001 in 'x', the effect changes by #", 0.5),
    ],
)
def test_a_slope_has_its_scale_and_a_readable_step(measure, unit, pattern, size):
    found = said(data(0.5 * X, measure, x=unit * X), "x")["x"]
    assert numbers(pattern, found.sentences) == pytest.approx([size], 0.005)


@pytest.mark.parametrize("crossed", [0, 1])
def test_an_interaction(crossed):
    found = said(data(X * (1 + crossed * B)), "x * g + h")
    both, slope = found["x:g"], found["x"].sentences
    assert both.clear is ("with 'x' clearly depends on 'g'" in both.sentences) is bool(crossed)
    assert ("no clear interaction of 'x' and 'g'" in both.sentences) is not bool(crossed)
    assert numbers("changes by # (", slope) == pytest.approx([1 + crossed / 2], 0.01)
    assert "own values of 'g'. This is adjusted for 'h'." in slope


@pytest.mark.parametrize("bend", [0, 1])
def test_a_curve(bend):
    found = said(data(bend * (X - 1) ** 2), "x + I(x**2)")
    curve, square = found["x"], found["x ** 2"]
    first, lower, upper, last = numbers(
        "is # at 0 (95% credible interval # to #), ", curve.sentences
    ) + numbers("and # at 3", curve.sentences)
    assert (first, last) == pytest.approx((bend, 4 * bend), abs=0.02)
    assert lower < first < upper
    assert curve.clear is ("clearly changes with 'x'" in curve.sentences) is bool(bend)
    assert square.clear is ("clearly adds" in square.sentences) is bool(bend)
    assert ("no clear change" in curve.sentences) is not bool(bend)
    assert ("no clear contribution" in square.sentences) is not bool(bend)


def test_selection():
    found = said(data(B + X), "g + h + x", select=True)
    assert "that 'g' matters is over 99.9%" in found["g"].sentences
    assert "that 'x' matters is over 99.9%" in found["x"].sentences
    assert numbers("that 'h' matters is #%", found["h"].sentences)[0] < 50
    # Here h has no effect at x = 0, and acts only through its interaction.
    assert said(data(V * X), "h * x", select=True)["h"].inclusion > 0.99


def test_a_slope_of_a_mixture_with_moderated_weights_is_an_average():
    found = said(data(0.5 * X), "x", model=bm.Mixture, smooth=True)["x"]
    assert numbers("changes by # on average", found.sentences) == pytest.approx([0.5], abs=0.03)


def test_confounded_moderators_get_no_verdict():
    with pytest.warns(bm.InputWarning):
        result = fit(data(B + X + V, twin=G, double=2 * X), "g + twin + x + double + h")
    for found in findings(result):
        tangled = found.name != "h"
        assert (f"cannot tell {found.name!r} apart" in found.sentences) is tangled
        assert found.clear is not tangled


def test_an_average_over_an_empty_cell_gets_no_verdict():
    # No study has g = a with h = v, so the mean of a over both values of h is unknown.
    with pytest.warns(bm.InputWarning):
        result = fit(data(B, h=np.where(B, H, "u")), "g * h")
    assert "cannot tell 'g' apart" in result.subgroups("g").reading
    assert not findings(result)[0].clear


def test_a_fit_without_an_intercept_prints_the_means():
    assert "By 'g'" in repr(fit(data(B), "0 + g"))
    assert "By 'g'" not in repr(fit(data(B), "g"))


@pytest.mark.parametrize(
    ("p", "clear", "undecided"), [(0.03, True, False), (0.045, False, True), (0.07, False, False)]
)
def test_monte_carlo_error_can_leave_a_verdict_open(p, clear, undecided):
    sentence = Claim("Yes", "No").judged(Omnibus(p, 1, mcci=0.01), 0.95)
    assert sentence.startswith("Yes") is clear
    assert ("more draws" in sentence) is undecided


@pytest.mark.parametrize(
    ("p", "mcci", "text"),
    [
        (0.0312, 0, "0.031"),
        (1e-9, 0, "under 0.001"),
        (1, 0, "over 0.99"),
        (0.312, 0.008, "0.31"),
        (0.0312, 0.008, "0.023 to 0.040"),
        (0.002, 0.0025, "under 0.005"),
        (0.98, 0.03, "over 0.95"),
    ],
)
def test_a_probability_is_never_rounded_to_a_certainty(p, mcci, text):
    assert probability(p, mcci) == text
