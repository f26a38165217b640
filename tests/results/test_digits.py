"""A sampled fit prints the digits that its Monte Carlo error supports: no more, and no fewer."""

import numpy as np
import pandas as pd
import pytest
from support import made

import bayesmeta as bm
from bayesmeta.answers.phrases import reported_together
from bayesmeta.results import summary
from bayesmeta.results.compare import estimates
from bayesmeta.results.loo import cross_validate


def as_sampled(fit):
    """The same draws, without their quadrature."""
    return bm.Fit(fit.model, fit.draws, "gibbs", fit.settings)


def last_place(text):
    return 10.0 ** -len(text.partition(".")[2])


def printed(table):
    return table._parts()[0]


@pytest.fixture(scope="module")
def model():
    return bm.TwoLevel(made(np.linspace(0, 0.8, 12), 0.02))


@pytest.mark.parametrize(("draws", "mean"), [(200, "0.40"), (20_000, "0.400")])
def test_more_draws_earn_more_digits(model, draws, mean):
    fit = as_sampled(model.fit(seed=1, draws=draws))
    errors, shown = fit.summary()["mcci"], summary.printed(fit)
    for name, row in shown.iterrows():
        for text in row[["mean", "sd", "lower", "median", "upper"]]:
            assert errors[name] <= last_place(text) < 10 * errors[name]
    assert last_place(shown["mean"]["mu"]) == last_place(mean)
    assert f"The pooled effect is {shown['mean']['mu']} (" in str(fit)
    value = str(fit.dm()).split()[3]
    assert fit.dm().mcci <= last_place(value) < 10 * fit.dm().mcci


def test_an_exact_fit_prints_four_digits_and_no_errors(model):
    fit = model.fit(seed=1, draws=10)
    assert "0.4000" in str(fit)
    assert "mcci" not in str(fit)
    assert "±" not in str(fit.dm())
    assert "mcci" in str(as_sampled(fit))
    assert "±" in str(as_sampled(fit).dm())


def test_a_comparison_rounds_only_its_sampled_rows_and_only_in_print(model):
    fit = model.fit(seed=1, draws=200)
    table = bm.compare({"exact": fit, "sampled": as_sampled(fit)})
    assert printed(table)["mu"].map(last_place).to_dict() == {"exact": 1e-4, "sampled": 1e-2}
    assert table["mu"]["sampled"] == fit.scalars["mu"].mean()
    assert table["dm_mcci"]["exact"] == 0 < table["dm_mcci"]["sampled"]


def test_the_errors_of_predictions_and_scores_match_their_scatter_over_seeds(model):
    fits = [as_sampled(model.fit(seed=seed, draws=250)) for seed in range(40)]
    scores = [cross_validate(fit, None, 0) for fit in fits]
    new = [fit.predictive() for fit in fits]
    for pairs in (
        [(x.elpd, x.mcci) for x in scores],
        [(x.sd, x.mcci.sd) for x in new],
        [(x.interval()[0], x.mcci.lower) for x in new],
        [(x.interval()[1], x.mcci.upper) for x in new],
    ):
        values, errors = np.transpose(pairs)
        # The log of an SD from n values has a standard error of 1/√(2n).
        ratio = values.std(ddof=1) / (errors.mean() / 2)
        assert abs(np.log(ratio)) < 4 / np.sqrt(2 * len(fits))


def test_a_ratio_is_rounded_on_its_own_scale_and_never_to_zero():
    values = np.log([12.345, 0.0123, 45.678])
    assert reported_together("OR", values, 0) == ["12.3", "0.0123", "45.7"]
    assert reported_together("OR", values, 0.02) == ["12", "0.01", "46"]


@pytest.mark.parametrize(("events", "cut"), [([99, 97, 80, 98], True), ([48, 50, 52, 51], False)])
def test_a_comparison_stays_within_the_bounds_of_the_measure(events, cut):
    fit = bm.TwoLevel(bm.read_studies(pd.DataFrame({"xi": events, "ni": 100}), measure="PR")).fit(
        seed=1
    )
    row, raw = bm.compare([fit]).iloc[0], estimates(fit)
    assert (raw["pred_upper"] > 1) == (raw["mu_upper"] > 1) == cut
    for name in ("mu", "mu_lower", "mu_upper", "pred_lower", "pred_upper"):
        assert row[name] == min(raw[name], 1)
