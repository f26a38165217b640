"""What the mixtures' defaults find, and what the reading makes of it."""

import numpy as np
import pytest
from scipy import stats
from stand_ins import HEAVY, changed
from support import made, studies

import bayesmeta as bm
from bayesmeta.analysis.evidence import Evidence
from bayesmeta.analysis.shape import Doubt, LongTail, find_shape, judge_shape
from bayesmeta.distribution import NormalMixture


@pytest.mark.parametrize("smooth", [False, True])
@pytest.mark.parametrize("seed", [1, 2, 3])
def test_the_papers_bimodal_design_has_two_modes_and_its_order_of_dm(smooth, seed):
    data = studies("bimodal35")
    models = bm.Mixture(data, smooth=smooth), bm.TwoLevel(data), bm.FixedEffect(data)
    fits = [model.fit(seed=seed) for model in models]
    assert fits[0].predictive().modes == pytest.approx([-1, 1], abs=0.15)
    assert fits[0].dm().value < fits[1].dm().value < fits[2].dm().value


def test_clear_modes_are_a_finding(run):
    analysis = run(studies("bimodal35"), "two-level", "smooth")
    assert analysis.headline == "smooth"
    assert "finds 2 modes" in analysis.reading
    assert "may describe few studies" in analysis.reading
    assert "hint" not in analysis.reading
    assert "outside what the other" not in analysis.reading


def test_modes_without_a_rival_or_without_a_better_score_are_a_hint(run):
    assert "only a hint: no normal" in run(studies("bimodal35"), "smooth").reading
    reading = run(np.repeat([-1.0, 1.0], 5), "two-level", "smooth", v=0.2).reading
    assert "only a hint: it does not predict clearly better" in reading
    assert "ignores the clusters" not in reading


def test_modes_that_are_clusters_are_a_hint(run, evenly):
    y, paper = np.r_[evenly(12) / 10 - 1, evenly(12) / 10 + 1], np.arange(24) // 12
    analysis = run(y, "three-level", "smooth", columns={"paper": paper}, cluster="paper")
    assert analysis.headline == "three-level"
    assert "only a hint" in analysis.reading
    assert "but ignores the clusters, finds" in analysis.reading
    assert "Clusters too can look like modes" in analysis.reading


def test_modes_are_put_down_to_a_moderator_only_if_it_parts_them(run, evenly):
    y = np.r_[evenly(12) / 10 - 1, evenly(12) / 10 + 1]
    parting, crossing = (
        run(y, "two-level", "smooth", columns={"g": list(g)}, moderators="g").reading
        for g in ("a" * 12 + "b" * 12, "ab" * 12)
    )
    assert "finds 2 modes" in parting
    assert "The moderators account for them" in parting
    assert "may describe few studies" in crossing
    assert "account for" not in crossing


def test_the_spikes_of_precise_studies_are_no_finding(run, bcg):
    reading = run(bcg, "two-level", "mixture", "smooth").reading
    assert "finds one mode" in reading
    assert "With so few studies (13), a second mode" in reading
    assert "The further modes of 'mixture' should not be interpreted" in reading
    alone = run(bcg, "two-level", "mixture").reading
    assert "finds" not in alone
    assert "smooth=True can judge the shape" in alone
    assert "not be interpreted" not in run(studies("bimodal35"), "mixture", "smooth").reading


def test_normal_effects_get_no_shape(run, evenly):
    analysis = run(evenly(25), "two-level", "smooth")
    assert analysis.headline == "two-level"
    assert "finds one mode" in analysis.reading
    assert not any(word in analysis.reading for word in ("tail", "a second mode", "not judged"))


def test_an_unconverged_mixture_judges_nothing(run):
    with pytest.warns(bm.ConvergenceWarning):
        analysis = run(studies("bimodal35"), "two-level", "smooth", draws=30)
    assert analysis.headline == "two-level"
    assert "shape of the effects was not judged" in analysis.reading
    assert "'smooth' scores higher, but it has not converged" in analysis.reading
    assert "modes" not in analysis.reading


@pytest.mark.parametrize(("sign", "side"), [(1, "high"), (-1, "low")])
def test_a_long_tail_is_named(run, evenly, sign, side):
    analysis = run(sign * evenly(60, stats.lognorm(1.2)), "two-level", "smooth", v=0.2)
    assert f"long tail of {side} effects" in analysis.reading


def test_the_smooth_mixtures_defaults_follow_scale_and_origin(evenly):
    y = evenly(12, stats.expon)
    one, other = (
        bm.Mixture(made(unit * y + origin, 0.1 * unit**2), smooth=True).priors
        for unit, origin in ((1, 0), (1000, 3e4))
    )
    for key in ("tau_between", "tau_within", "intercept"):
        assert other[key].parameters["sigma"] == pytest.approx(1000 * one[key].parameters["sigma"])
    assert other["sigma_omega2"] == one["sigma_omega2"]


def test_another_family_is_no_normal_rival_of_the_mixture():
    data = studies("bimodal35")
    heavy = changed(bm.TwoLevel(data).fit(seed=1), about=HEAVY)
    fits = {"heavy": heavy, "smooth": bm.Mixture(data, smooth=True).fit(seed=1)}
    assert find_shape(Evidence(fits, None), None).doubt is Doubt.NO_RIVAL


@pytest.mark.parametrize(
    ("weights", "better", "doubt"),
    [
        ([1, 1], True, None),
        ([1, 1], False, Doubt.NO_BETTER),
        ([1, 1], None, Doubt.NO_RIVAL),
        ([1, 0.18], True, Doubt.INDISTINCT),
    ],
)
def test_two_modes_are_believed_if_distinct_and_better(weights, better, doubt):
    shape = judge_shape(NormalMixture(weights, [-2, 2], 0.5), better)
    assert shape.modes == pytest.approx([-2, 2], abs=1e-3)
    assert shape.doubt is doubt


def test_long_tails_are_named_only_if_they_predict_better():
    density = NormalMixture([0.8, 0.2], 0, [1, 5])
    assert judge_shape(density, True).tail is LongTail.BOTH
    assert judge_shape(density, False).tail is None
    assert judge_shape(NormalMixture(1, 0, 1), True).tail is None


def test_a_small_far_group_shows_that_effects_are_not_normal(run, evenly):
    y = np.r_[0.3 * evenly(50), 4 + 0.3 * evenly(6)]
    reading = run(y, "two-level", "smooth").reading
    assert "finds 2 modes" in reading
    assert "The effects are clearly not normal, but the modes are only a hint" in reading


@pytest.mark.parametrize(("spread", "said"), [(1, False), (0.3, True)])
def test_the_reading_says_when_the_mixture_rescales_the_variances(run, evenly, spread, said):
    reading = run(spread * 0.2 * evenly(60), "two-level", "mixture", v=0.04).reading
    assert ("count sampling error as true differences" in reading) == said
