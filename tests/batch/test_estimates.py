"""The summaries that come straight from quadrature, against those of a fit and its draws."""

from dataclasses import replace

import numpy as np
import pytest

import bayesmeta as bm
from bayesmeta.batch import estimates
from bayesmeta.distribution import NormalMixture
from bayesmeta.results.about import Standing


def direct(model):
    return estimates.from_quadrature(model, estimates.integrable(model))


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (bm.TwoLevel, {}),
        (bm.TwoLevel, {"moderators": "ablat + alloc"}),
        (bm.TwoLevel, {"cluster": "alloc"}),
        (bm.TwoLevel, {"priors": "karabatsos"}),
        (bm.TwoLevel, {"priors": {"tau2": bm.Prior("InverseGamma", alpha=0.001, beta=0.001)}}),
        (bm.FixedEffect, {"moderators": "ablat"}),
    ],
)
def test_quadrature_agrees_with_the_ordinary_fit(kind, options):
    model, n = kind(bm.datasets.load("bcg"), **options), 40_000
    ours, fit = direct(model), model.fit(draws=n // 4, seed=1)
    theirs = estimates.from_fit(fit)
    assert ours == pytest.approx(theirs | {"sampler": "quadrature"}, abs=1e-4)

    def splits(draws, point, share):
        assert np.mean(draws < point) == pytest.approx(
            share, abs=4 * np.sqrt(share * (1 - share) / n) + 1 / n
        )

    for name in estimates._coefficient_names(model):
        draws = fit.scalars[name]
        assert ours[name] == pytest.approx(draws.mean(), abs=4 * draws.std() / np.sqrt(n))
        assert ours[f"{name}_sd"] == pytest.approx(draws.std(), rel=0.04)
        splits(draws, ours[f"{name}_lower"], 0.025)
        splits(draws, ours[f"{name}_upper"], 0.975)
        splits(-draws, 0, ours[f"{name}_p_positive"])
    for name, share in (("tau", 0.5), ("tau_lower", 0.025), ("tau_upper", 0.975)):
        if kind is bm.TwoLevel:
            splits(fit.scalars["tau"], ours[name], share)
        else:
            assert ours[name] == theirs[name] == 0
    limits = [ours["pred_lower"], ours["pred_upper"]]
    assert fit.predictive().cdf(limits) == pytest.approx([0.025, 0.975], abs=1e-3)


def test_only_models_with_one_scale_and_no_selection_are_integrated(bcg):
    assert estimates.integrable(bm.TwoLevel(bcg)) is not None
    for model in (
        bm.TwoLevel(bcg, moderators="ablat", select=True),
        bm.ThreeLevel(bcg, cluster="alloc"),
        bm.Mixture(bcg),
    ):
        assert estimates.integrable(model) is None


@pytest.mark.parametrize(
    ("standing", "expected"),
    [(Standing.NORMAL, 1), (Standing.CONSTANT, 1), (Standing.OTHER_FAMILY, 2)],
)
def test_modes_are_counted_unless_the_model_rules_them_out(
    bcg_fit, monkeypatch, standing, expected
):
    monkeypatch.setattr(bm.TwoLevel, "about", replace(bcg_fit.model.about, standing=standing))
    monkeypatch.setattr(bm.Fit, "predictive", lambda _: NormalMixture(1, [-3, 3], 1))
    assert estimates.from_fit(bcg_fit)["n_modes"] == expected
