"""The meta-analytic-predictive prior, against outside numbers and closed forms."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from matplotlib import pyplot as plt
from scipy import integrate, stats
from support import cases, made, studies, table

import bayesmeta as bm
from bayesmeta.distribution import NormalMixture
from bayesmeta.results.questions.blend import Blend


def of_measure(measure, y, v, **columns):
    return replace(made(y, v, **columns), measure_code=measure)


@pytest.mark.parametrize("case", cases("map_priors"), ids=lambda case: case["data"])
def test_against_the_reference(case):
    if case["uisd"] == 2:
        data, unit = studies(case["data"]), {"unit_sd": 2}
    else:
        counts = table(case["data"])[["ci", "n2i"]]
        with pytest.warns(bm.InputWarning, match="zero cell"):
            data, unit = bm.read_studies(counts, measure="PLO", xi="ci", ni="n2i"), {}
    priors = {
        "intercept": bm.Prior("Normal", sigma=case["mu_prior_sd"]),
        "tau": bm.Prior("HalfNormal", sigma=case["tau_prior_scale"]),
    }
    fit = bm.TwoLevel(data, priors=priors).fit(seed=1)
    answer = fit.map_prior(**unit)
    prior = answer.predictive()
    found = [prior.mean, prior.sd, *prior.quantile([0.025, 0.5, 0.975])]
    assert found == pytest.approx(list(case["theta_new"].values()), abs=1e-4)
    assert answer.ess == pytest.approx(case["ess_elir"], rel=3e-4)
    if case["robust"]:
        robust = fit.map_prior(**unit, robust=case["robust"]["weight"])
        assert robust.ess == pytest.approx(case["robust"]["ess_elir"], rel=3e-4)
        assert robust.table["ess"].tolist() == [answer.ess, robust.ess]


@pytest.mark.parametrize(
    ("measure", "unit_variance", "units"),
    [
        ("SMD", lambda m, v: 4, "participants"),
        ("HR", lambda m, v: 4, "events"),
        ("ZCOR", lambda m, v: 1, "participants"),
        ("MD", lambda m, v: 120 / 45, "participants"),
        ("PLO", lambda m, v: 2 + 2 * np.cosh(m) * np.exp(v / 2), "participants"),
        ("IRLN", lambda m, v: np.exp(v / 2 - m), "units of time at risk"),
    ],
)
def test_a_normal_prior_is_worth_the_ratio_of_the_variances(measure, unit_variance, units):
    data = of_measure(measure, [-1.0, -1.4], [0.04, 0.05], n1i=[30, 25], n2i=[35, 30])
    answer = bm.FixedEffect(data).fit(seed=1).map_prior()
    mean, variance = answer.predictive().mean, answer.predictive().sd ** 2
    assert answer.ess == pytest.approx(unit_variance(mean, variance) / variance, rel=3e-4)
    assert f"{units} (the ELIR" in answer.reading
    assert "allows no heterogeneity" in answer.reading
    assert "farthest tails" not in answer.reading


def test_where_the_tails_would_rule_the_unit_is_held_at_the_median():
    fit = bm.TwoLevel(of_measure("PLO", [-4.0, -2.0, 0.0], [0.1] * 3)).fit(seed=1)
    answer, held = fit.map_prior(), 2 * np.cosh(fit.predictive().median / 2)
    assert answer.ess == pytest.approx(fit.map_prior(unit_sd=held).ess)
    assert "farthest tails" in answer.reading
    assert "the prior of tau matters" in answer.reading
    assert "overstate" not in answer.reading


def test_it_averages_over_the_moderators_and_reads_as_ratios(bcg):
    fit = bm.TwoLevel(bcg, moderators="ablat").fit(seed=1)
    answer, overall = fit.map_prior(), fit.predictive(at="studies")
    row = answer.table.loc["MAP prior", ["lower", "upper"]]
    assert row.tolist() == pytest.approx(np.exp(overall.interval()))
    assert answer.reading.startswith("Averaged over the studies' own moderators, the prior")
    assert f"between {row['lower']:#.3g} and {row['upper']:#.3g}" in answer.reading
    assert "vague" not in answer.reading


def test_the_robust_prior_pickles_and_plots(bcg_fit):
    answer = pickle.loads(pickle.dumps(bcg_fit.map_prior(robust=0.2)))
    x = np.linspace(-5, 5, 11)
    expected = 0.8 * bcg_fit.predictive().pdf(x) + 0.2 * stats.norm(0, 2).pdf(x)
    assert isinstance(answer, bm.Answer)
    assert answer.predictive().pdf(x) == pytest.approx(expected)
    assert "weight of 0.2 on a vague Normal(0, 2)" in answer.reading
    assert answer.reading.count(f"worth {answer.ess:.3g} events.") == 1
    curves = [line for line in answer.plot().lines if len(line.get_xdata()) > 100]
    assert [line.get_ydata().max() for line in curves] == pytest.approx(
        [p.pdf(p.modes[0]) for p in (bcg_fit.predictive(), answer.predictive())], rel=1e-3
    )
    plt.close("all")


@pytest.mark.parametrize("smooth", [True, False])
def test_a_mixture_gives_its_fisher_information(bcg, smooth):
    answer = bm.Mixture(bcg, smooth=smooth).fit(seed=1).map_prior()
    assert ("use smooth=True" in answer.reading) != smooth
    assert "worth about " in answer.reading
    if smooth:
        x = np.linspace(-6, 5, 1500)
        root = np.sqrt(answer.predictive().pdf(x))
        information = 4 * integrate.trapezoid(np.gradient(root, x) ** 2, x)
        assert answer.ess == pytest.approx(4 * information, rel=0.01)


def test_a_blend_of_normal_mixtures_is_a_normal_mixture():
    main = NormalMixture([0.7, 0.3], [0.0, 1.0], [0.3, 0.6])
    blend = Blend(main, NormalMixture(1.0, -1.0, 2.0), 0.25)
    whole = NormalMixture([0.525, 0.225, 0.25], [0.0, 1.0, -1.0], [0.3, 0.6, 2.0])
    assert blend.summary()[:-1].tolist() == pytest.approx(whole.summary()[:-1].tolist())
    assert blend.quantile([0, 1]).tolist() == [-np.inf, np.inf]
    assert stats.kstest(blend.sample(4000, seed=1), whole.cdf).pvalue > 1e-4


@pytest.mark.parametrize(
    ("measure", "options", "message"),
    [
        (None, {}, "no measure is stated. Give unit_sd="),
        ("MD", {}, "without the studies' sizes. Give unit_sd="),
        ("SMD", {"unit_sd": 0}, "above zero"),
        ("SMD", {"robust": 1}, "from 0 to below 1"),
        ("SMD", {"robust": True}, "finite number"),
    ],
)
def test_bad_options_are_refused(measure, options, message):
    fit = bm.FixedEffect(of_measure(measure, [0.1, 0.3], [0.04, 0.05])).fit(seed=1)
    with pytest.raises(bm.InputError, match=message):
        fit.map_prior(**options)
