"""Small-study effects, against metafor and weighted least squares."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from stand_ins import unable_to_refit
from support import cases, made, studies

import bayesmeta as bm
from bayesmeta.frequentist import asymmetry

EGGER = [case for case in cases("bias") if case["analysis"] == "regtest"]


@pytest.mark.parametrize("case", EGGER, ids=lambda case: f"{case['data']}-{case['model']}")
@pytest.mark.filterwarnings("ignore::bayesmeta.InputWarning")
def test_egger_against_metafor(case):
    table = bm.TwoLevel(studies(case["data"])).fit(seed=1, draws=50).small_study_effects().table
    row = table.iloc[0 if case["model"] == "lm" else 1]
    expected = [case[name] for name in ("limit_estimate", "slope", "slope_se", "pval")]
    assert row[["estimate", "slope", "slope_se", "p"]].to_numpy() == pytest.approx(
        expected, abs=1e-4 * case["slope_se"]
    )


def test_pet_and_peese_are_weighted_regressions_in_a_fixed_effect_model():
    data = studies("hackshaw1998")
    table = bm.FixedEffect(data).fit(seed=1, draws=5000).small_study_effects().table
    for name, predictor in (("PET", np.sqrt(data.v)), ("PEESE", data.v)):
        (slope, limit), covariance = np.polyfit(
            predictor, data.y, 1, w=data.v**-0.5, cov="unscaled"
        )
        # A twentieth of a standard error covers Monte Carlo error and the weak priors.
        assert table["slope"][name] == pytest.approx(slope, abs=covariance[0, 0] ** 0.5 / 20)
        assert table["estimate"][name] == pytest.approx(limit, abs=covariance[1, 1] ** 0.5 / 20)


def test_small_study_tests_say_when_there_are_too_few(bcg):
    few = bcg.subset(np.arange(13) < 6)
    assert "mean little" in bm.Mixture(few, smooth=True).fit(seed=1).small_study_effects().reading


def test_pet_of_a_mixture_averages_over_the_studies_own_categories(weighted):
    # Three quarters of the studies lie at −1 and the rest at 1, whatever their precision.
    for _, row in weighted.small_study_effects().table.loc[["PET", "PEESE"]].iterrows():
        assert -0.8 < row["lower"] < -0.5 < row["upper"] < -0.2


def test_a_fit_that_cannot_refit_says_so(bcg_fit):
    with pytest.raises(bm.InputError, match="cannot refit"):
        unable_to_refit(bcg_fit).small_study_effects()


SE = np.linspace(0.05, 0.5, 20)
NOISE = SE * np.tile([0.5, -0.5, -0.5, 0.5], 5)


def asked(y, model=bm.FixedEffect, measure=None, **options):
    frame = made(y, SE**2, lab=np.arange(20) % 10, dose=np.arange(20) % 3).frame
    data = bm.read_studies(frame, measure=measure)
    return model(data, **options).fit(seed=1, draws=50).small_study_effects()


def filled(answer):
    marks = answer.plot(Figure().add_subplot()).collections
    return sum(len(x.get_offsets()) for x in marks if x.get_gid() == "filled")


def test_the_classical_rows_follow_the_others(bcg, bcg_fit):
    table = bcg_fit.small_study_effects(level=0.9).table
    assert list(table.index) == [
        "Egger (weighted regression)",
        "Egger (random effects)",
        "PET",
        "PEESE",
        "PEESE (weighted regression)",
        "PET-PEESE (weighted regression)",
    ]
    assert list(table) == ["estimate", "lower", "upper", "slope", "slope_se", "p", "p_positive"]
    expected = [
        asymmetry.regression(bcg.y, bcg.v, 2, level=0.9)[:3],
        asymmetry.pet_peese(bcg.y, bcg.v, level=0.9)[:3],
    ]
    np.testing.assert_allclose(np.log(table.iloc[4:, :3]), expected)
    assert table.attrs["rank_test"] == asymmetry.rank_test(bcg.y, bcg.v)._asdict()


@pytest.mark.parametrize(
    ("sign", "size", "side"), [(1, "larger", "left"), (-1, "smaller", "right")]
)
def test_a_tilted_funnel_without_an_effect(sign, size, side):
    answer = asked(sign * (2 * SE + NOISE))
    assert f"also finds a trend to {size} values in less precise studies." in answer.reading
    assert "from the weighted PET, which is Egger's regression, because" in answer.reading
    assert f"Trim-and-fill adds {filled(answer)} studies on the {side}" in answer.reading
    assert "independent" not in answer.reading


def test_a_symmetric_funnel_with_an_effect_is_not_called_unbiased():
    answer = asked(1 + NOISE)
    assert "finds no clear trend, but has little power." in answer.reading
    assert "from the weighted PEESE" in answer.reading
    assert (
        "Trim-and-fill adds no study, which does not show that none is missing." in answer.reading
    )
    assert not filled(answer)


def test_moderators_and_clusters_are_spoken_of_and_get_no_filled_studies():
    moderated = asked(2 * SE + NOISE, moderators="dose")
    clustered = asked(2 * SE + NOISE, bm.ThreeLevel, cluster="lab")
    assert "The rank test of the residuals" in moderated.reading
    assert "less precise effects, but it too treats them as independent." in clustered.reading
    assert "That interval treats the effects as independent." in clustered.reading
    for answer in moderated, clustered:
        assert "Trim-and-fill" not in answer.reading
        assert not filled(answer)


def test_a_measure_without_a_null_has_no_conditional_estimate():
    answer = asked(1 + NOISE, measure="MN")
    assert answer.table.index[-1] == "PEESE (weighted regression)"
    assert "conditional" not in answer.reading


@pytest.mark.parametrize("slope", [0, -4])
def test_pet_says_on_which_side_it_finds_an_effect(slope):
    se = np.r_[0.01, np.linspace(0.2, 0.6, 14)]
    y = 0.3 + slope * se + 0.3 * se * np.resize([1, -1], 15)
    reading = bm.TwoLevel(made(y, se**2)).fit(draws=10).small_study_effects().reading
    assert "finds an effect above 0" in reading
    assert ("on the other side from the pooled estimate" in reading) == bool(slope)
