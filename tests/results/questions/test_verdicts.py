"""The sentences of the questions that refit a model, on data with a known answer."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from stand_ins import changed, refusing
from support import made

import bayesmeta as bm

WIDE = {"intercept": bm.Prior("Normal", sigma=1000)}
SE = np.linspace(0.1, 0.5, 20)
NOISE = SE * np.tile([1, -1, -1, 1], 5)
NO_SIGN = "There is no clear sign of small-study effects"


def fixed(y, v, measure=None, moderators=None, **columns):
    """A fit whose mean is the weighted one."""
    table = pd.DataFrame({"yi": y, "vi": v, "study": list("abcdefghijklmnopqrst")[: len(y)]})
    data = bm.read_studies(table.assign(**columns), measure=measure)
    priors = WIDE | ({"slope": WIDE["intercept"]} if moderators else {})
    return bm.FixedEffect(data, moderators=moderators, priors=priors).fit(seed=1)


@pytest.mark.parametrize(("slope", "size"), [(3, "larger"), (-3, "smaller")])
def test_eggers_verdict_gives_the_direction(slope, size):
    y = 0.5 + slope * SE
    answer = fixed(y, SE**2, "MD").small_study_effects(level=0.9)
    pet, peese = (
        "{:.3f} (90% credible interval {:.3f} to {:.3f})".format(*answer.table.loc[name].iloc[:3])
        for name in ("PET", "PEESE")
    )
    assert answer.reading.startswith(
        f"There is a sign that less precise studies tend to report {size} values of the mean "
        "difference (random-effects Egger test, p < 0.001). Publication bias is one possible "
        f"cause. The pooled mean difference is {np.average(y, weights=SE**-2):#.3g}. "
    )
    assert answer.table["estimate"]["PET"] == pytest.approx(0.5, abs=0.05)
    assert f"Extrapolated to no sampling error, it is {pet} by PET and " in answer.reading
    assert f"{peese[:4]}" in answer.reading.split("by PET and ")[1]
    assert not any(x in answer.reading for x in ("tilt", "mean little", "independent", "converged"))


@pytest.mark.parametrize(("limit", "possible"), [(1.2, False), (0.9, True), (-1.2, False)])
def test_an_extrapolation_past_the_possible_is_not_stated_as_the_bound(limit, possible):
    se = np.linspace(0.05, 0.1, 20)
    answer = fixed(limit * (1 - 5 * se), se**2, "COR").small_study_effects()
    value = f"{answer.table['estimate']['PET']:.3f}" if possible else "an impossible value"
    assert f"it is {value} (95%" in answer.reading
    assert "Analyse these studies as ZCOR instead." in answer.reading


@pytest.mark.parametrize(("least", "sparse"), [(1, True), (10, False)])
def test_sparse_counts_make_the_funnel_tests_unreliable(least, sparse):
    events = least + np.arange(12) % 4
    table = pd.DataFrame({"ai": events, "n1i": 200, "ci": events + 6, "n2i": 200})
    fit = bm.TwoLevel(bm.read_studies(table, measure="OR"), likelihood="exact").fit(seed=1)
    assert ("these tests are unreliable" in fit.small_study_effects().reading) == sparse


def test_a_symmetric_funnel_shows_no_sign():
    answer = fixed(NOISE, SE**2, "SMD").small_study_effects()
    p = answer.table["p"]["Egger (random effects)"]
    assert answer.reading.startswith(f"{NO_SIGN} (random-effects Egger test, p = {p:.2g}), which")
    assert "alone can tilt a funnel" in answer.reading


@pytest.mark.parametrize(
    ("slope", "verdict", "trend"),
    [
        (3, "There is a sign that less precise effects tend to have larger", "larger"),
        (-3, "There is a sign that less precise effects tend to have smaller", "smaller"),
        (0, NO_SIGN, None),
    ],
)
def test_with_clusters_a_sign_needs_both_tests(slope, verdict, trend):
    data = made(slope * SE + NOISE / 4, SE**2, lab=np.arange(20) % 10)
    reading = bm.ThreeLevel(data, cluster="lab").fit(seed=1).small_study_effects().reading
    assert reading.startswith(verdict)
    assert "but treats the 20 effects in 10 clusters as independent. By PET, which" in reading
    assert (f"trend to {trend} values is over 99.9%" in reading) == bool(slope)


def test_copies_of_three_studies_convince_only_eggers_test():
    y, se = np.repeat([0, 1.5, 1], 10), np.repeat([0.1, 0.2, 0.3], 10)
    fit = bm.ThreeLevel(made(y, se**2, lab=se), cluster="lab").fit(seed=1)
    assert fit.small_study_effects().reading.startswith(
        "With only 30 effects in 3 clusters, these tests mean little: they need 10 clusters. The "
        "tests disagree on whether less precise effects tend to have larger values. The "
        "random-effects Egger test gives p < 0.001, but"
    )


@pytest.mark.parametrize(("sign", "side", "ends"), [(1, "above", "da"), (-1, "below", "ad")])
def test_a_conclusion_that_survives(sign, side, ends):
    answer = fixed(sign * np.array([0.7, 1, 1, 1.3]), 0.01, "RR").sensitivity(level=0.9)
    least, most = sorted(np.exp(sign * np.array([0.9, 1.1])))
    assert answer.reading == (
        f"The 90% credible interval of the pooled risk ratio lies {side} 1 in the fit and in all 6 "
        f"checks: the conclusion survives. The checks' estimates run from {least:#.3g} for "
        f"'without {ends[0]}' to {most:#.3g} for 'without {ends[1]}'. Each of the 4 studies was "
        "dropped in turn. Another shape of effects was not tried: that needs 5 studies."
    )


@pytest.mark.parametrize(("sign", "side"), [(1, "above"), (-1, "below")])
def test_one_study_can_make_or_hide_a_conclusion(sign, side):
    made_by_d = fixed(sign * np.array([0, 0, 0, 1]), 0.01).sensitivity().reading
    assert (
        f"lies {side} 0 in the fit, but includes 0 in 1 of 6 checks (without d). So the conclusion "
        "is fragile."
    ) in made_by_d
    hidden_by_d = fixed(sign * np.array([0.14, 0.14, 0.14, -0.2]), 0.01).sensitivity().reading
    assert (
        f"includes 0 in the fit, but lies {side} 0 in 1 of 6 checks (without d). So the lack of a "
        "clear result is fragile."
    ) in hidden_by_d


@pytest.mark.parametrize(
    ("threshold", "ending"), [(None, ", which does not show that there is no effect."), (0.1, ".")]
)
def test_an_interval_around_the_threshold_is_no_surviving_conclusion(threshold, ending):
    reading = fixed([0.1, -0.1, 0, 0], 1.0).sensitivity(threshold=threshold).reading
    assert (
        f"includes {threshold or 0} in the fit and in all 6 checks. So the result stays "
        f"inconclusive{ending} The"
    ) in reading
    assert "survives" not in reading


@pytest.mark.parametrize(
    ("last", "verdict"),
    [
        (5, "stays within that interval in all 6 checks."),
        (5.6, "leaves that interval in 1 of 6 checks (without d)."),
        (4.4, "leaves that interval in 1 of 6 checks (without d)."),
    ],
)
def test_without_a_null_the_estimates_are_checked(last, verdict):
    fit, mean = fixed([5, 5, 5, last], 0.01, "MN"), (15 + last) / 4
    assert fit.sensitivity().reading.startswith(
        f"The pooled mean is {mean:.2f} (95% credible interval {mean - 0.098:.2f} to "
        f"{mean + 0.098:.2f}). The estimate {verdict} This measure has no value of no effect"
    )
    assert "lies above 1 in the fit and in all" in fit.sensitivity(threshold=1).reading


@pytest.mark.parametrize("source", ["model", "correlation", "argument"])
def test_whole_clusters_are_dropped(source):
    data = made([0, 0, 1, 1], np.full(4, 0.01), lab=list("ppqq"))
    if source == "correlation":
        data = data.with_correlation(cluster="lab", rho=0.3)
    tau = {"tau": bm.Prior("HalfNormal", sigma=0.01)}
    if source == "model":
        with pytest.warns(bm.InputWarning, match="so few"):
            model = bm.TwoLevel(data, cluster="lab", priors=WIDE | tau)
    else:
        model = bm.FixedEffect(data, priors=WIDE)
    answer = model.fit(seed=1).sensitivity(cluster="lab" if source == "argument" else None)
    dropped = answer.table["estimate"].filter(like="without").to_dict()
    assert dropped == pytest.approx({"without lab p": 1, "without lab q": 0}, abs=1e-6)
    assert "Each of the 2 whole clusters of lab was dropped in turn." in answer.reading
    assert "that needs 5 effects" in answer.reading


@pytest.mark.parametrize(
    ("count", "words"),
    [
        (0, "none was"),
        (1, "only the 1 that seemed most influential was"),
        (2, "only the 2 that seemed most influential were"),
    ],
)
def test_a_limit_on_refits_keeps_the_most_influential_clusters(count, words):
    answer = fixed([0, 0, 1, 3], 0.01, lab=list("ppqr")).sensitivity(
        cluster="lab", max_refits=count
    )
    assert set(answer.table.index[3:]) == {f"without lab {x}" for x in "pr"[:count]}
    assert f"Of the 3 whole clusters of lab, {words} dropped; see max_refits." in answer.reading


def test_a_refit_that_loses_a_category_is_not_called_fragility():
    fit = fixed([1, 1, 1, 1], 0.01, moderators="kind", kind=list("pppq"))
    reading = fit.sensitivity().reading
    assert reading.startswith("Averaged over the studies' own moderators, the 95% credible")
    assert "includes 0 in 1 of 6 checks (without d). The checks'" in reading
    assert "whose prior then enters the pooled value: without d." in reading
    assert "enters the pooled value: a, b, c." in fit.cumulative().reading


@pytest.mark.parametrize("threshold", [0.0, -50])
def test_clusters_are_blamed_only_if_the_check_that_ignores_them_differs(threshold):
    y = np.repeat([-1.0, -1, 2, 2], 10) + np.tile(np.linspace(-1.5, 1.5, 10), 4) + 0.2
    fit = bm.ThreeLevel(made(y, np.ones(40), lab=np.arange(40) // 10), cluster="lab").fit(seed=1)
    # As for counts, which have no mixture with clusters.
    blind = bm.Mixture(fit.studies, smooth=True)
    fit = changed(fit, other_shape=lambda: blind, shape_of_clusters=lambda: None)
    reading = fit.sensitivity(threshold=threshold, max_refits=0).reading
    assert ("(non-normal effects (ignoring clusters))." in reading) == (threshold == 0)
    assert ("The mixture treats the effects as independent" in reading) == (threshold == 0)
    assert "fragile" not in reading


def spoiling(fit, sizes):
    """The fit, but that its refits to so many studies do not converge."""

    def refit(model, number):
        result = fit.refit(model, number)
        result.problems = ["It is made up."] * (len(model.studies) in sizes)
        return result

    spoilt = changed(fit)
    spoilt.refit = refit
    return spoilt


def test_checks_that_have_not_converged_are_not_counted():
    fit = fixed([0, 0, 0, 1], 0.01)
    with pytest.warns(bm.ConvergenceWarning, match="without a"):
        reading = spoiling(fit, [3]).sensitivity().reading
    assert "lies above 0 in the fit and in all 2 checks that converged. " in reading
    assert "survives" not in reading
    assert (
        "These checks have not converged, and are not counted: without a, without b, without c, "
        "without d. As they stand, these of them differ from the fit: without d."
    ) in reading
    assert "The fit itself" not in reading
    for threshold, measure in (0, None), (None, "MN"):
        spoilt = spoiling(fixed([0, 0, 0, 1], 0.01, measure), [3, 4])
        spoilt.problems = ["It is made up."]
        with pytest.warns(bm.ConvergenceWarning):
            reading = spoilt.sensitivity(threshold=threshold).reading
        assert "here is no check to compare it with." in reading
        assert "The fit itself has not converged." in reading


def test_other_refits_that_have_not_converged_are_named():
    fit = spoiling(fixed([0, 0, 0, 1], [0.01, 0.02, 0.03, 0.04]), [2, 4])
    with pytest.warns(bm.ConvergenceWarning):
        assert fit.cumulative().reading.endswith("These fits have not converged: b.")
    with pytest.warns(bm.ConvergenceWarning):
        assert fit.small_study_effects().reading.endswith("have not converged: PET, PEESE.")


def test_only_a_sampled_interval_can_end_within_monte_carlo_error(splitting):
    exact = fixed([0, 0, 0, 1], 0.01)
    for fit in (
        exact,
        changed(splitting, with_stretched_priors=refusing("so"), other_shape=refusing("thus")),
    ):
        far = fit.sensitivity(threshold=9, max_refits=0)
        near = fit.sensitivity(threshold=far.table["lower"].iloc[0], max_refits=0).reading
        assert "Monte Carlo" not in far.reading
        assert ("For 'as fitted', the interval ends within" in near) == (fit is not exact)
    assert "Other priors were not tried, because so. Another shape" in near


@pytest.mark.parametrize(("sign", "side"), [(1, "above"), (-1, "below")])
def test_cumulative_says_when_the_interval_left_the_null(sign, side):
    fit = fixed(sign * np.array([0, 0, 0.9, 0.7]), 0.01, year=[4, 3, 2, 1])
    lower, upper = sorted(sign * np.array([0.302, 0.498]))
    assert fit.cumulative().reading.endswith(
        f"(95% credible interval -0.196 to 0.196) with 1 study to {sign * 0.4:.3f} (95% credible "
        f"interval {lower} to {upper}) with all 4 studies. From 'c' (k = 3) on, its interval lies "
        f"{side} 0 at every step shown."
    )
    assert "From 'd' (k = 1) on" in fit.cumulative("year").reading
    assert fit.cumulative(max_refits=1).reading.endswith(
        f"With all studies its interval lies {side} 0, but not at the step shown before. Only 2 of "
        "the 4 steps are shown; see max_refits."
    )
    assert f"The pooled effect is {sign * 0.4:.3f} (" in fit.cumulative(max_refits=0).reading


@pytest.mark.parametrize(
    ("by", "descending", "order", "first"),
    [
        (None, False, "the order of the rows", 1),
        (None, True, "the reverse order of the rows", 3),
        ("year", False, "ascending order of year", 2),
        ("year", True, "descending order of year", 3),
    ],
)
def test_cumulative_names_its_order(by, descending, order, first):
    fit = fixed([1, 2, 3], 0.01, "MN", year=[5, 4, 6])
    reading = fit.cumulative(by, descending=descending).reading
    assert reading.startswith(
        f"The studies are added in {order}. The pooled mean moves from {first}.00"
    )
    assert reading.endswith("with all 3 studies.")


def test_cumulative_counts_effects_and_clusters():
    data = made([1, -1, 1, -1, 1, -1], np.full(6, 0.1), lab=list("ppqqrr"))
    fit = bm.ThreeLevel(replace(data, measure_code="RR"), cluster="lab").fit(seed=1)
    reading = fit.cumulative(max_refits=1).reading
    assert "with 1 effect to " in reading
    assert "with all 6 effects in 3 clusters. With all effects its interval includes 1." in reading
    assert "The first steps rest largely on the prior of tau." in reading
