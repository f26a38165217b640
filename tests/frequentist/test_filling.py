"""Trim-and-fill, against metafor and on funnels with a known gap."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from support import cases, made, studies

import bayesmeta as bm
from bayesmeta.frequentist import pool, trim_and_fill, trimming

pytestmark = pytest.mark.filterwarnings("ignore::bayesmeta.InputWarning", "error::RuntimeWarning")
CASES = [
    case
    for name in ("selection", "bias", "publication_ml")
    for case in cases(name)
    if case["analysis"] == "trimfill"
]
#: Pairs of studies around 1, further out the less precise they are.
SE = np.repeat(np.linspace(0.05, 0.5, 15), 2)
Y = 1 + SE * np.tile([1.0, -1.0], 15)


def words(result):
    return " ".join(repr(result).split())


@pytest.mark.parametrize("case", CASES, ids=lambda c: f"{c['data']}-{c['estimator']}-{c['method']}")
def test_against_metafor(case):
    data = studies(case["data"])
    result = trim_and_fill(
        data,
        method=case["method"].replace("EE", "FE"),
        estimator=case["estimator"],
        side=case["side"] if case["side_chosen"] == "given" else None,
    )
    assert (result.k0, result.side) == (case["k0"], case["side"])
    # metafor's iterations for τ² stop at a change of 10⁻⁵, and its root finder for PM at 10⁻⁴.
    error = 1e-4 if case["method"] in ("REML", "ML", "PM") else 1e-8
    expected = case["beta"], case["se"], case["tau2"]
    assert (result.mu, result.se, result.tau2) == pytest.approx(expected, abs=error)
    for column in "yi", "vi":
        np.testing.assert_allclose(
            np.sort(result.filled[column]), np.sort(case[f"filled_{column}"]), atol=error
        )
    assert result.k0_p == case.get("pval_k0")
    if result.k0 or case["estimator"] == "R0":
        assert result.k0_se == pytest.approx(case["se_k0"])
    else:  # metafor puts a negative count into the variance. Ours is the signed-rank variance.
        n = len(data)
        assert result.k0_se == pytest.approx(
            4 * (n * (n + 1) * (2 * n + 1) / 24) ** 0.5 / (2 * n - 1)
        )


@pytest.mark.parametrize("estimator", trimming.ESTIMATORS)
@pytest.mark.parametrize("unit", [1e-8, -1.0, -1e8])
def test_units_order_and_sign_do_not_matter_even_with_ties(estimator, unit):
    data = studies("hackshaw1998")
    y, order = data.y.round(1), np.random.default_rng(1).permutation(len(data))
    first = trim_and_fill(made(y, data.v), estimator=estimator)
    second = trim_and_fill(made(unit * y[order], unit**2 * data.v[order]), estimator=estimator)
    assert second.k0 == first.k0 > 0
    assert (second.side == first.side) == (unit > 0)
    assert (second.mu / unit, second.k0_se) == pytest.approx((first.mu, first.k0_se))
    np.testing.assert_allclose(second.filled / [unit, unit**2], first.filled)


@pytest.mark.parametrize("estimator", trimming.ESTIMATORS)
@pytest.mark.parametrize("side", trimming.SIDES)
def test_a_symmetric_funnel_is_left_alone_and_not_called_unbiased(estimator, side):
    data = made(Y, SE**2)
    result = trim_and_fill(data, estimator=estimator, side=side)
    assert (result.k0, len(result.filled), result.ci) == (0, 0, pool(data).ci)
    assert f"sought on the {side}" in words(result)
    assert "as side= asked. None was filled in, which does not rule out publication" in words(
        result
    )
    assert "after filling" not in words(result)


def test_a_gap_is_filled_with_what_was_removed():
    kept = (Y > 1) | (SE < 0.35)
    data = made(Y[kept], SE[kept] ** 2)
    result = trim_and_fill(data, method="FE", estimator="Q0")
    assert (result.k0, result.side) == ((~kept).sum(), "left")
    np.testing.assert_allclose(result.filled["yi"], Y[~kept][::-1])
    assert result.mu == pytest.approx(1)
    assert result.filled.index[0] == data.labels[-1]
    assert "because less precise studies lean to the right" in words(result)
    assert "a sensitivity analysis" in words(result)
    assert "None was filled" not in words(result)


def test_the_prediction_and_the_figure_have_the_filled_studies():
    data = studies("hackshaw1998")
    result = trim_and_fill(data)
    whole = pool(made(np.r_[data.y, result.filled["yi"]], np.r_[data.v, result.filled["vi"]]))
    assert result.predictive().interval() == pytest.approx(whole.prediction_interval)
    assert len(result.studies) == len(data)
    ax = result.plot(Figure().add_subplot())
    marks = {x.get_gid(): x for x in ax.collections}
    np.testing.assert_allclose(marks["filled"].get_offsets(), result.filled ** [1, 0.5])
    assert len(marks["studies"].get_offsets()) == len(data)
    assert "Filled by trim-and-fill (7)" in [x.get_text() for x in ax.get_legend().get_texts()]


def test_a_count_that_circles_takes_the_largest(monkeypatch):
    counts = iter([2, 3, 2])
    monkeypatch.setattr(trimming, "count", lambda *_: trimming.Count(next(counts), 1.0))
    result = trim_and_fill(made(Y, SE**2), side="left")
    assert result.k0 == len(result.filled) == 3
    assert "circles among 2 and 3" in result.notes[0]


def test_doubts_are_noted():
    frame = made([0.1, 0.11, 0.12, 0.3, 0.5], [0.0004, 0.0004, 0.0005, 0.02, 0.04]).frame
    notes = " ".join(trim_and_fill(bm.read_studies(frame, measure="PR"), method="FE").notes)
    assert "With only 5 studies" in notes
    assert "A filled study has an impossible proportion" in notes
    assert trim_and_fill(studies("hackshaw1998")).notes == ()


def test_what_it_cannot_do_is_refused(bcg, schools):
    lopsided = made([0, 1, 1.1, 1.2, 1.3, 1.4], [1e-4, 1, 1, 1, 1, 1])
    for data, options, message in (
        (bcg, {"method": "MH"}, "method='MH'"),
        (bcg, {"estimator": "L"}, "estimator='L'"),
        (bcg, {"side": "less"}, "side='less'"),
        (made([1.0, 2.0], [1, 2]), {}, "at least 3 studies"),
        (made(Y, 0.1), {}, "same standard error.*Give side="),
        (lopsided, {"method": "FE", "estimator": "Q0"}, "Use estimator='L0'"),
        (schools.with_correlation(cluster="cluster", rho=0.5), {}, "independent sampling errors"),
    ):
        with pytest.raises(bm.InputError, match=message):
            trim_and_fill(data, **options)
