"""The sentences of the questions that need no refit, on data with a known answer."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import made

import bayesmeta as bm

WIDE = {"intercept": bm.Prior("Normal", sigma=1000)}
CHOSEN = {"intercept": bm.Prior("Normal", sigma=1), "tau": bm.Prior("HalfNormal", sigma=0.5)}
IMPOSSIBLE = "The model allows an impossible proportion"


def measured(y, v, measure, **columns):
    return bm.read_studies(pd.DataFrame({"yi": y, "vi": v, **columns}), measure=measure)


def figures(pattern, reading):
    """The numbers at each # of a pattern."""
    found = re.search(re.escape(pattern).replace(r"\#", r"(-?\d+\.?\d*)"), reading)
    assert found, reading
    return [float(x) for x in found.groups()]


@pytest.mark.parametrize(
    ("bounds", "words"),
    [
        ({"below": 0.5 * np.e**0.1}, "below 0.552585 is 84%"),
        ({"above": 0.5 * np.e**0.1}, "above 0.552585 is 16%"),
        ({"above": 0.5, "below": 9}, "above 0.5 and below 9 is 50%"),
    ],
)
def test_the_probability_of_a_normal_mean(bounds, words):
    # The log ratio has a standard error of 0.1.
    fit = bm.FixedEffect(measured([np.log(0.5)] * 4, 0.04, "RR"), priors=WIDE).fit(seed=1)
    assert fit.probability(**bounds).reading == (
        f"The probability that the pooled risk ratio is {words}; for the true risk ratio in a new "
        f"study it is {words[-3:]}. The fixed-effect model allows no unexplained heterogeneity."
    )


@pytest.mark.parametrize(
    ("side", "sure", "share"), [("below", "over 99.9%", "75%"), ("above", "under 0.1%", "25%")]
)
def test_a_probability_leads_with_the_average_over_the_studies(grouped, side, sure, share):
    answer = grouped.probability(**{side: 0.2})
    overall = (
        "Averaged over the studies' own moderators, the probability that the pooled effect is "
        f"{side} 0.2 is {sure}; for the true effect in a new study it is {share}."
    )
    assert answer.reading == (
        f"{overall} With group held at its average, it is {sure} for a new study. The table's "
        "first two rows hold at that average."
    )
    assert list(answer.table.index) == ["mean", "new study", "new study, overall"]
    expected = [1, 1, 0.75] if side == "below" else [0, 0, 0.25]
    assert answer.table["probability"].to_numpy() == pytest.approx(expected, abs=1e-3)
    asked = grouped.probability(**{side: 0.2}, at="studies")
    assert asked.reading == overall
    assert asked.table["probability"].to_numpy() == pytest.approx(expected[::2], abs=1e-3)


@pytest.mark.parametrize(("group", "sure"), [("a", "over 99.9%"), ("b", "under 0.1%")])
def test_a_probability_names_its_condition(groups, grouped, group, sure):
    claim = f"the probability that the mean effect is below 0 is {sure};"
    at = {"group": group}
    assert grouped.probability(below=0, at=at).reading.startswith(f"At group = {group}, {claim}")
    both = bm.TwoLevel(groups, moderators="group + x").fit(seed=1)
    reading = both.probability(below=0, at=at).reading
    assert reading.startswith(f"At group = {group}, with x held at its average, {claim}")
    assert "No study has the average" not in reading


@pytest.mark.parametrize(("x", "outside"), [(-1, True), (5, False), (11, True)])
def test_a_condition_beyond_the_data_is_called_an_extrapolation(groups, x, outside):
    fit = bm.TwoLevel(groups, moderators="x").fit(seed=1)
    for answer in fit.probability(below=0, at={"x": x}), fit.along("x", values=[5, x + 0.5]):
        assert ("the data have x from 0 to 10.03 only" in answer.reading) == outside


def test_moderated_weights_give_an_overall_mean_and_a_warning_about_average_categories(weighted):
    answer = weighted.probability(below=-0.1)
    shares = answer.table["probability"]
    assert shares["mean, overall"] > 0.95
    assert shares["new study, overall"] == pytest.approx(0.75, abs=0.05)
    cells = [line.split("  ")[-1].strip() for line in repr(answer).splitlines()[1:3]]
    assert "they are {} for the mean and {} for a new study.".format(*cells) in answer.reading
    assert "No study has the average of group" in answer.reading
    assert "No study has" not in weighted.probability(below=0, at={"group": "a"}).reading


def test_along_gives_prediction_intervals_on_the_reported_scale():
    x = np.repeat([0.0, 1.0, 2.0], 4)
    priors = WIDE | {"slope": WIDE["intercept"]}
    data = measured(x * np.log(2), 0.04, "RR", x=x)
    answer = bm.FixedEffect(data, moderators="x", priors=priors).fit(seed=1).along("x", level=0.9)
    ratio = np.exp(stats.norm.ppf(0.95) * np.sqrt(0.04 * (1 / 12 + 1 / 8)))
    assert answer.reading == (
        f"The median true risk ratio in a new study is 1.00 (90% prediction interval "
        f"{1 / ratio:.3f} to {ratio:.2f}) at x = 0, and 4.00 (90% prediction interval "
        f"{4 / ratio:.2f} to {4 * ratio:.2f}) at x = 2. The fixed-effect model allows no other "
        "variation, so these are also the intervals of the mean. Values are on the risk ratio "
        "scale, not the log risk ratio scale. Skewness and modes are on the log risk ratio scale."
    )


@pytest.mark.parametrize("values", [["a", "b"], ["b", "a"]])
def test_along_names_the_lowest_and_highest_category_and_the_other_moderators(groups, values):
    fit = bm.TwoLevel(groups, moderators="group + x").fit(seed=1)
    reading = fit.along("group", values=values).reading
    low, first, last, high, *_ = figures(
        "With x held at its average, the median true effect in a new study is lowest at group = a "
        "(#; 95% prediction interval # to #), and highest at group = b (#; 95% prediction "
        "interval # to #). These intervals are for the true effect in a new study, not for the "
        "mean. Values are on the scale of the data.",
        reading,
    )
    assert [low, high] == pytest.approx([-1, 1], abs=0.01)
    assert first < -1.15 < -0.85 < last
    assert "shape" not in reading
    assert fit.along("group", at={"x": 3}).reading.startswith("At x = 3, the median")


@pytest.mark.parametrize(("spread", "least", "most"), [(0.1, 0, 15), (3, 85, 95)])
def test_i2_is_a_share_of_the_variance(spread, least, most):
    data = made(spread * (-1.0) ** np.arange(40), np.ones(40))
    reading = bm.TwoLevel(data).fit(seed=1).heterogeneity(level=0.8).reading.replace("under ", "")
    share, lower, upper, tau, first, last = figures(
        "True differences between studies make up #% of the variance of the observed effects (I²; "
        "80% credible interval #% to #%), and sampling error the rest. The SD of those "
        "differences, tau, has a median of # (80% credible interval # to #) on the scale of the",
        reading,
    )
    assert least < share < most
    assert lower < share < upper
    assert first < tau < last
    assert tau == pytest.approx(np.sqrt(max(spread**2 - 1, 0)), abs=0.2)
    assert "within a cluster" not in reading


@pytest.mark.parametrize("between", [True, False])
def test_heterogeneity_says_at_which_level_it_lies(between):
    cluster = np.arange(40) // 4
    data = made((-1.0) ** (cluster if between else np.arange(40)), np.full(40, 0.1), lab=cluster)
    reading = bm.ThreeLevel(data, cluster="lab").fit(seed=1).heterogeneity().reading
    assert reading.startswith("True differences between effects make up")
    outer, inner = figures("That is #% between clusters and #% within them.", reading)
    assert (outer if between else inner) > 80
    shared = bm.TwoLevel(data, cluster="lab").fit(seed=1).heterogeneity().reading
    assert shared.startswith("True differences between clusters make up")
    assert "allows no such differences within a cluster" in shared


def test_heterogeneity_is_what_the_moderators_leave(groups, grouped, weighted):
    assert "of the variance that the moderators leave" in grouped.heterogeneity().reading
    for moderators, words in (None, "I² is 0"), ("group", "I² beyond the moderators is 0"):
        fit = bm.FixedEffect(groups, moderators=moderators).fit(seed=1)
        assert f"assumes that {words}." in fit.heterogeneity().reading
    # The table of the mixture rests on the variance at each study's own moderators.
    answer, v = weighted.heterogeneity(), weighted.studies.v
    true = weighted.collect("", lambda d: weighted.effects.fresh_moments(d)[1].mean(axis=1))
    typical = 39 * (1 / v).sum() / ((1 / v).sum() ** 2 - (1 / v**2).sum())
    assert answer.table["estimate"]["I²"] == pytest.approx(100 * np.mean(true / (true + typical)))
    assert "that the moderators leave" in answer.reading
    assert figures("has a median of #", answer.reading)[0] < 0.5  # the groups together have 0.87


@pytest.mark.parametrize(("q", "alike"), [(0.02, True), (2.9, True), (3.1, False)])
def test_effects_that_agree_are_no_sign_of_heterogeneity(q, alike):
    y, v = np.sqrt(q / 4) * np.array([1, -1, 1, -1]), np.ones(4)
    reading = bm.TwoLevel(made(y, v)).fit(seed=1).heterogeneity().reading
    assert reading.startswith("The effects vary less than sampling error alone would") == alike
    assert ("give no sign of true differences" in reading) == alike


def test_agreement_is_judged_beyond_the_moderators_and_only_among_independent_effects():
    x = np.arange(12.0)
    reading = bm.TwoLevel(made(x, np.ones(12), x=x), moderators="x").fit(seed=1).heterogeneity()
    assert reading.reading.startswith("Beyond the moderators, the effects vary less than")
    nested = bm.ThreeLevel(made(x // 2 / 10, np.ones(12), lab=x // 2), cluster="lab")
    assert "no sign" not in nested.fit(seed=1).heterogeneity().reading


def test_limits_of_i2_that_print_alike_are_given_once():
    fit = bm.TwoLevel(made((-1.0) ** np.arange(20), np.full(20, 1e-6))).fit(seed=1)
    assert "interval over 99.9% at both ends" in fit.heterogeneity().reading


@pytest.mark.parametrize("last", [0.05, 20])
def test_study_effects_name_their_interval_and_scale(last):
    # The precise studies put the ratio at 1, with a standard error of 0.1 on the log scale.
    data = measured(np.log([4, 0.25, last]), [0.02, 0.02, 1e6], "RR", study=list("abc"))
    reading = bm.FixedEffect(data, priors=WIDE).fit(seed=1).study_effects(level=0.5).reading
    assert reading.startswith(
        "Each row has an observed risk ratio, and an estimate of the true one with its 50% "
        "credible interval. Values are on the risk ratio scale, not the log risk ratio scale. The "
        "fixed-effect model gives all studies one true value. Study 'c' moves most on the log risk "
        f"ratio scale, from {last:#.3g} to "
    )
    assert figures("to # (# to #).", reading) == pytest.approx([1, 0.935, 1.07], abs=0.015)


def test_clustered_rows_are_called_effects(schools, groups, grouped):
    fit = bm.ThreeLevel(schools, cluster="district", moderators="year").fit(seed=1)
    assert "borrows from the other effects. Effect '" in fit.study_effects().reading
    assert "borrows from the other studies. Study '" in grouped.study_effects().reading
    assert "true effect in a new cluster, not for the mean" in fit.along("year").reading
    assert fit.probability(above=0).reading.startswith("Averaged over the effects' own moderators")
    fixed = bm.FixedEffect(groups, moderators="group").fit(seed=1)
    assert "all studies with the same moderators one" in fixed.study_effects().reading


@pytest.mark.parametrize(("x", "least", "most"), [(0.05, 0, 10), (0.9, 95, 100)])
def test_multimodality_names_its_condition(splitting, x, least, most):
    reading = splitting.multimodality(at={"x": x}).reading
    assert reading.startswith(f"At x = {x}, the probability of more than one mode is ")
    assert least <= figures("#%", reading)[0] <= most
    assert "sampling variance 0.04 on the scale of the data. Modes that come from" in reading
    assert splitting.multimodality().reading.startswith("With x held at its average, the")


def test_clustering_lists_the_groups_from_the_lowest(weighted):
    reading = weighted.clustering().reading
    assert figures("up: # studies (", reading) + figures("); # studies (", reading) == [30, 10]
    assert "Studies in no group: 0." in reading
    assert "slopes leave" not in reading


@pytest.mark.parametrize(
    ("measure", "some", "null"),
    [
        ("RR", "an effect", "a pooled risk ratio of 1"),
        ("SMD", "an effect", "a pooled standardised mean difference of 0"),
        ("PLO", "an unknown pooled proportion", "a pooled proportion of 50%"),
        ("MN", "an unknown pooled mean", "a pooled mean of 0"),
    ],
)
@pytest.mark.parametrize("y", [0.0, 1.0])
def test_a_bayes_factor_names_its_null(measure, some, null, y):
    priors = {"intercept": CHOSEN["intercept"]}
    fit = bm.FixedEffect(measured([y] * 4, 0.5, measure), priors=priors).fit(seed=1)
    odds = stats.norm.pdf(y, 0, np.sqrt(1 + 1 / 8)) / stats.norm.pdf(y, 0, np.sqrt(1 / 8))
    sides = f"{odds:.1f} times as likely with {some} as with {null}."
    reading = fit.bayes_factors().reading
    assert reading.startswith(
        f"The data are {sides if y else f'3.00 times as likely with {null} as with {some}.'}"
    )
    assert ("does not mean no effect" in reading) == (measure in ("PLO", "MN"))
    assert reading.endswith("These factors depend on the priors you chose.")


def test_bayes_factors_of_heterogeneity_and_with_moderators(groups):
    alike = bm.TwoLevel(made(np.zeros(9), np.full(9, 0.01)), priors=CHOSEN).fit(seed=1)
    assert "as likely with tau = 0 as with heterogeneity." in alike.bayes_factors().reading
    priors = CHOSEN | {"slope": bm.Prior("Normal")}
    answer = bm.TwoLevel(groups, moderators="x", priors=priors).fit(seed=1).bayes_factors()
    assert "a pooled effect of 0 at the average moderators" in answer.reading
    power = np.round(answer.table["log_bf10"]["heterogeneity"] / np.log(10))
    assert (
        f"10^{power:.0f} times as likely with heterogeneity beyond the moderators as with tau = 0."
    ) in answer.reading


@pytest.mark.parametrize(
    ("question", "options"),
    [
        ("along", {"moderator": "x"}),
        ("probability", {"above": 0.5}),
        ("study_effects", {}),
        ("small_study_effects", {}),
        ("sensitivity", {}),
        ("cumulative", {}),
    ],
)
def test_no_impossible_proportion_is_stated(near_one, near_half, question, options):
    priors = {"intercept": bm.Prior("Normal", mu=0.5, sigma=0.05)}
    moderators = options.get("moderator")
    spilling = bm.TwoLevel(near_one, moderators=moderators).fit(seed=1)
    answer = getattr(spilling, question)(**options)
    assert IMPOSSIBLE in answer.reading
    assert "Analyse these studies as PLO instead." in answer.reading
    effects = answer.table.filter(["estimate", "lower", "upper", "probability"]).to_numpy()
    assert 0 <= effects.min() <= effects.max() <= 1
    assert all(float(x) <= 1 for x in re.findall(r"to (\d+\.\d+)", answer.reading))
    inside = bm.FixedEffect(near_half, moderators=moderators, priors=priors).fit(seed=1)
    assert IMPOSSIBLE not in getattr(inside, question)(**options).reading


@pytest.mark.parametrize("bounds", [{"above": 80}, {"above": 1}, {"below": 0}, {"below": -0.1}])
def test_a_threshold_that_no_proportion_can_pass_is_refused(near_half, bounds):
    with pytest.raises(bm.InputError, match=r"impossible proportion.*above 0 and below 1"):
        bm.FixedEffect(near_half).fit(seed=1).probability(**bounds)
