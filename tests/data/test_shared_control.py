"""The covariance of effects that share a control arm: against R, simulation, and untidy tables."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bayesmeta as bm
from bayesmeta.data.arithmetic import FORMULAS
from bayesmeta.results.records import studies_from, studies_record
from tests.data import test_cochrane_effects as cochrane
from tests.support import cases

pytestmark = pytest.mark.filterwarnings("ignore:Added 0")

REFERENCE = cases("shared_control")
TABLE = pd.DataFrame(REFERENCE["table"]).assign(study=list("ABCDEF"))
CASES = {case["measure"]: case for case in REFERENCE["cases"]}
EXCHANGE = {"m1i": "m2i", "sd1i": "sd2i", "n1i": "n2i", "ai": "ci", "x1i": "x2i", "t1i": "t2i"}
EXCHANGED = TABLE.rename(columns=EXCHANGE | {b: a for a, b in EXCHANGE.items()})
every_measure = pytest.mark.parametrize("measure", CASES)


def shared(table, measure, group="trial", **options):
    return bm.effect_sizes(table, measure, **options).with_shared_control(group=group)


def expected(measure, signs=(1,) * 6):
    return np.array(CASES[measure]["covariance"]) * np.outer(signs, signs)


def estimates(measure, *columns):
    return bm.effect_sizes(TABLE, measure).frame[["study", "trial", "yi", "vi", *columns]]


def changed(row, table=TABLE, **values):
    table = table.copy()
    for name, value in values.items():
        table[name] = table[name].where(table["study"] != row, value)
    return table


@every_measure
def test_the_covariance_and_the_fit_are_those_of_r(measure):
    plain, studies = bm.effect_sizes(TABLE, measure), shared(TABLE, measure)
    assert_allclose(studies.covariance, expected(measure), rtol=1e-9)
    assert_array_equal([studies.y, np.diag(studies.covariance)], [plain.y, plain.v])
    fit = bm.FixedEffect(studies, priors={"intercept": bm.Prior("Normal", sigma=1e4)}).fit(seed=1)
    found = fit.summary().loc["mu", ["mean", "sd"]]
    assert_allclose(found, [CASES[measure]["mu"], CASES[measure]["se"]], rtol=1e-6)


@every_measure
def test_simulated_trials_have_that_covariance(measure):
    """The formulas are for large samples. At these sizes they err by less than the simulation."""
    rng, draws, n = np.random.default_rng(1), 40_000, np.array([700, 900, 800])
    mean, sd, risk = np.array([11.2, 9.0, 10.0]), np.full(3, 2.0), np.array([0.2, 0.4, 0.3])
    sd = sd if measure == "SMD" else sd * [1.5, 0.8, 1]

    def table(m, s, events):
        cells = {"m1i": m, "sd1i": s, "n1i": n, "ai": events, "x1i": events, "t1i": n}
        first = {name: x[..., :2] for name, x in cells.items()}
        return first | {EXCHANGE[name]: x[..., [2, 2]] for name, x in cells.items()}

    shape = (draws, 3)
    drawn = table(
        rng.normal(mean, sd / np.sqrt(n), shape),
        sd * np.sqrt(rng.chisquare(n - 1, shape) / (n - 1)),
        rng.poisson(n * risk, shape) if measure == "IRR" else rng.binomial(n, risk, shape),
    )
    formula, names = FORMULAS[measure]
    y = formula(*(drawn[name] for name in names))[0]
    found = shared(
        pd.DataFrame(table(mean, sd, np.rint(n * risk))).assign(trial=1, study=["A", "B"]), measure
    )
    products = (y - y.mean(axis=0)).prod(axis=1)
    error = products.std() / np.sqrt(draws)
    assert found.covariance[0, 1] == pytest.approx(products.mean(), abs=4 * error)


@every_measure
def test_a_reversed_row_has_covariances_of_the_other_sign(measure):
    studies = shared(TABLE, measure, reverse="study == 'C'")
    assert_allclose(studies.covariance, expected(measure, [1, 1, -1, 1, 1, 1]), rtol=1e-9)


@every_measure
def test_the_shared_arm_may_come_first(measure):
    with pytest.warns(bm.InputWarning, match=r"rows 1 \(A\), 3 \(C\), 4 .* is the first"):
        assert_allclose(shared(EXCHANGED, measure).covariance, expected(measure), rtol=1e-9)
    mixed = pd.concat([EXCHANGED[:1], TABLE[1:]])
    with pytest.warns(bm.InputWarning, match=r"In row 1 \(A\) the arm .* is the first"):
        found = shared(mixed, measure).covariance
    assert_allclose(found, expected(measure, [-1, 1, 1, 1, 1, 1]), rtol=1e-9)


def test_units_order_and_names_do_not_matter():
    order, scaled = [4, 2, 5, 0, 3, 1], ["m1i", "m2i", "sd1i", "sd2i"]
    table = TABLE.iloc[order].assign(**{name: lambda t, n=name: 1e6 * t[n] for name in scaled})
    table = table.assign(error=table["sd2i"] / np.sqrt(table["n2i"])).drop(columns="sd2i")
    found = shared(table.rename(columns={"m2i": "usual"}), "MD", m2i="usual", se2i="error")
    assert_allclose(found.covariance, 1e12 * expected("MD")[np.ix_(order, order)], rtol=1e-9)


@pytest.mark.parametrize(("measure", "swapped"), [("OR", True), ("RR", False), ("RD", False)])
def test_a_cochrane_export(monkeypatch, measure, swapped):
    monkeypatch.setattr(cochrane, "COUNTS", [(7, 32, 9, 36), (0, 30, 9, 36), (4, 40, 5, 41)])
    frame = cochrane.export(measure, swapped=swapped)[0].assign(trial=[1, 1, 2])
    studies = bm.read_studies(frame).with_shared_control(group="trial")
    # Only the second row has an empty cell, so the control is corrected there alone.
    events, n = np.array([9, 9.5]), np.array([36, 37])
    variances = {"OR": 1 / events + 1 / (n - events), "RR": 1 / events - 1 / n}
    variances["RD"] = events / n * (1 - events / n) / n
    assert_allclose(studies.covariance[0, 1:], [np.sqrt(variances[measure].prod()), 0])


def test_a_cochrane_export_of_means(monkeypatch):
    monkeypatch.setattr(cochrane, "MEANS", [(5, 1.2, 20, 4.2, 1.1, 21), (6, 1, 22, 4.2, 1.1, 21)])
    studies = bm.read_studies(cochrane.export("MD")[0].assign(trial=1))
    assert studies.with_shared_control(group="trial").covariance[0, 1] == pytest.approx(1.21 / 21)


@pytest.mark.parametrize("add", [0.5, 0.1])
def test_an_empty_control_has_the_correction_that_was_added(add):
    table = TABLE.assign(ci=TABLE["ci"].where(TABLE["trial"] != 3, 0))
    assert shared(table, "OR", add=add).covariance[3, 5] == pytest.approx(1 / add + 1 / (90 + add))


@every_measure
def test_estimates_beside_their_summaries(measure):
    table = estimates(measure, *FORMULAS[measure][1]).round({"yi": 3, "vi": 5})
    studies = bm.read_studies(table, measure=measure).with_shared_control(group="trial")
    wanted = expected(measure)
    np.fill_diagonal(wanted, table["vi"])
    assert_allclose(studies.covariance, wanted, rtol=1e-3)  # An SMD's has the rounded effects.


@every_measure
def test_estimates_with_sizes_alone(measure):
    sizes = ["t1i", "t2i"] if measure == "IRR" else ["n1i", "n2i"]
    studies = bm.read_studies(estimates(measure, *sizes), measure=measure)
    if measure == "SMD":
        assert_allclose(studies.with_shared_control(group="trial").covariance, expected(measure))
        return
    with pytest.warns(bm.InputWarning, match=r"Only the arms' sizes .* 1 \(A\), 3 .* approximate"):
        found = studies.with_shared_control(group="trial").covariance
    assert_allclose(found, CASES[measure]["by_sizes"], rtol=1e-9)


def test_a_row_that_has_only_a_test():
    t = bm.effect_sizes(TABLE, "SMD").y[0] / np.sqrt(1 / 25 + 1 / 27)
    table = changed("A", TABLE.assign(ti=np.nan), m1i=np.nan, sd2i=np.nan, ti=t)
    studies = shared(table, "SMD")
    assert studies.covariance[0, 2] == pytest.approx(1 / 27 + studies.y[0] * studies.y[2] / 210)


def test_adjusted_variances_keep_the_correlation():
    table = estimates("OR", "ai", "n1i", "ci", "n2i")
    table.loc[0, "vi"] *= 1.44
    with pytest.warns(bm.InputWarning, match=r"not what columns 'ai'.* in row 1 \(A\)\. It was"):
        studies = bm.read_studies(table, measure="OR").with_shared_control(group="trial")
    assert_allclose(studies.covariance, expected("OR", [1.2, 1, 1, 1, 1, 1]))


@pytest.mark.filterwarnings("ignore:Column 'yi' differs")
@pytest.mark.parametrize(("factor", "problem"), [(-1, "the opposite of"), (3, "another effect")])
def test_estimates_that_their_summaries_do_not_give(factor, problem):
    table = estimates("OR", "ai", "n1i", "ci", "n2i")
    table.loc[0, "yi"] *= factor
    with pytest.raises(bm.InputError, match=rf"'n2i' give {problem}.* row 1 \(A\).*reverse="):
        bm.read_studies(table, measure="OR").with_shared_control(group="trial")


def test_controls_that_differ_and_the_remedy():
    table = changed("E", m2i=6.0)
    message = r"'n2i', differs .* rows 1 \(A\), 3 \(C\), 5 \(E\)\..* group=\['trial', 'm2i'"
    with pytest.raises(bm.InputError, match=message):
        shared(table, "MD")
    found = shared(table, "MD", ["trial", "m2i", "sd2i", "n2i"]).covariance
    assert_allclose(found[0, [2, 4]], [expected("MD")[0, 2], 0])


@pytest.mark.parametrize("measure", ["MD", "OR"])
def test_controls_that_were_split(measure):
    with pytest.raises(bm.InputError, match=r"rows 4 \(D\), 6 \(F\) differ by .* whole arm"):
        shared(changed("D", changed("F", n2i=44, ci=16), n2i=45, ci=17), measure)
    with pytest.warns(bm.InputWarning, match=r"smaller .* rows 4 \(D\), 6 \(F\), as if .* split"):
        shared(changed("D", changed("F", n2i=30, ci=9), n2i=30, ci=9), measure)


def test_a_comparison_that_is_listed_twice():
    table = pd.concat([TABLE, TABLE[:1].assign(study="G")])
    with pytest.raises(bm.InputError, match=r"repeated in rows 1 \(A\), 7 \(G\).* count twice"):
        shared(table, "SMD")
    with pytest.warns(bm.InputWarning, match=r"rows 1 \(A\), 7 \(G\).* with equal counts"):
        assert shared(table, "OR").covariance[0, 6] == pytest.approx(expected("OR")[0, 2])
    with pytest.raises(bm.InputError, match="count twice"):
        shared(pd.concat([TABLE, TABLE]).assign(study=list("ABCDEFGHIJKL")), "OR")


def test_rows_without_a_group_share_nothing():
    with pytest.warns(bm.InputWarning, match=r"'trial' has no value in rows 4 \(D\), 6 \(F\)"):
        found = shared(TABLE.replace({"trial": {3: np.nan}}), "MD").covariance
    assert (found[3, 5], found[0, 2]) == (0, pytest.approx(expected("MD")[0, 2]))
    with pytest.warns(bm.InputWarning, match="No two rows have the same 'study'"):
        assert shared(TABLE, "MD").with_shared_control(group="study").covariance is None


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: bm.effect_sizes(TABLE, "PETO"), "have PETO. Read the table with measure='OR'"),
        (lambda: bm.effect_sizes(TABLE, "CVR"), "have CVR. Give read_studies a matrix"),
        (lambda: bm.read_studies(estimates("MD")), "do not say which they have"),
        (lambda: bm.read_studies(estimates("MD", "n1i"), measure="MD"), "was found for n2i"),
        (
            lambda: bm.read_studies(
                changed("C", estimates("MD", "n1i", "n2i"), n1i=np.nan), measure="MD"
            ),
            r"'n1i' or 'n2i' lacks it in row 3 \(C\)",
        ),
        (
            lambda: bm.effect_sizes(TABLE, "MD").with_correlation(cluster="trial", rho=0.5),
            "have an assumed correlation already",
        ),
        (lambda: bm.effect_sizes(TABLE, "MD", covariance=expected("MD")), "a known covariance"),
        (lambda: replace(bm.effect_sizes(TABLE, "MD"), arms=None), "Read the table again"),
    ],
)
def test_studies_that_are_refused(make, message):
    with pytest.raises(bm.InputError, match=message):
        make().with_shared_control(group="trial")


def test_what_cannot_use_the_covariance_refuses_it():
    studies = shared(TABLE, "OR")
    with pytest.raises(bm.InputError, match="covariance of shared control arms already"):
        studies.with_correlation(cluster="trial", rho=0.5)
    with pytest.raises(bm.InputError, match="likelihood='exact' needs independent"):
        bm.TwoLevel(studies, likelihood="exact")


def test_subsets_and_records_keep_the_arms_and_the_covariance():
    studies, keep = bm.effect_sizes(TABLE, "RR", reverse="study == 'E'"), TABLE["study"] != "C"
    wanted = expected("RR", [1, 1, 1, 1, -1, 1])[np.ix_(keep, keep)]

    def reloaded(own):
        return studies_from(json.loads(json.dumps(studies_record(own), allow_nan=False)))

    after = reloaded(studies.with_shared_control(group="trial").subset(keep))
    before = reloaded(studies.subset(keep)).with_shared_control(group="trial")
    for found in (after, before):
        assert_allclose(found.covariance, wanted)
        assert found.control_groups == ("trial",)
