"""Small-study effects, against metafor and weighted least squares."""

import numpy as np
import pytest
from stand_ins import unable_to_refit
from support import cases, studies

import bayesmeta as bm


@pytest.mark.parametrize("case", cases("bias"), ids=lambda case: f"{case['data']}-{case['model']}")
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
