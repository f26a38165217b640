"""The counts behind the effects, however they came, and facing the way that the effects do."""

import json
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bayesmeta as bm
from bayesmeta.data.counts import counts_of
from bayesmeta.frequentist import pool
from bayesmeta.models.exact_counts import family
from bayesmeta.results.records import studies_from, studies_record
from tests.data.test_cochrane_effects import export
from tests.support import table

pytestmark = pytest.mark.filterwarnings("ignore:Added 0.5", "ignore:Left out", "ignore:Read '")

# Row D's corrected odds ratio is above 1, though only its second group has an event.
TABLE = pd.DataFrame(
    {
        "study": list("ABCDE"),
        "ai": [4, 0, 10, 0, 11],
        "n1i": [30, 25, 70, 10, 1200],
        "ci": [9, 0, 10, 1, 17],
        "n2i": [35, 40, 71, 90, 1300],
    }
)
CELLS = TABLE[["ai", "n1i", "ci", "n2i"]].to_numpy().T
EXCHANGED = CELLS[[2, 3, 0, 1]]


def cells(studies):
    counts = counts_of(studies, "the method")
    return np.stack([counts.events, counts.sizes], axis=1).reshape(-1, len(studies))


def with_estimates(measure="OR"):
    return bm.effect_sizes(TABLE, measure).frame


@pytest.mark.parametrize("measure", ["OR", "RR", "RD", "PETO"])
@pytest.mark.parametrize("add", [0.5, 0.01, 3])
def test_counts_are_never_corrected(measure, add):
    with pytest.warns(bm.InputWarning, match="Added"):
        studies = bm.effect_sizes(TABLE, measure, add=add)
    assert_array_equal(cells(studies), CELLS)


@pytest.mark.parametrize("frame", [TABLE, with_estimates], ids=["alone", "beside estimates"])
def test_named_columns_win_over_guessed_ones(frame):
    frame = frame() if callable(frame) else frame
    frame = frame.rename(columns={"ai": "died"}).assign(ai=1)
    given = {"effect": "yi", "variance": "vi"} if "yi" in frame else {}
    assert_array_equal(cells(bm.read_studies(frame, measure="OR", ai="died", **given)), CELLS)


def test_other_layouts():
    a, n1, c, n2 = CELLS
    layouts = [
        {"event.e": a, "n.e": n1, "event.c": c, "n.c": n2},
        {"ai": a, "bi": n1 - a, "ci": c, "di": n2 - c},
        {"p1i": a / n1, "n1i": n1, "p2i": c / n2, "n2i": n2},
        {"p1i": (100 * a / n1).round(2), "n1i": n1, "p2i": (100 * c / n2).round(2), "n2i": n2},
        {"Treatment n/N": TABLE["ai"].astype(str) + "/" + n1.astype(str), "ci": c, "n2i": n2},
    ]
    for layout in layouts:
        assert_array_equal(cells(bm.effect_sizes(pd.DataFrame(layout), "RR")), CELLS)


def test_text_cells_follow_the_stated_decimal_mark():
    frame = pd.DataFrame({"xi": ["3", "1.204"], "ti": ["12,5", "2,500"]})
    studies = bm.effect_sizes(frame, "IRLN", decimal=",")
    assert_array_equal(cells(studies), [[3, 1204], [12.5, 2.5]])


@pytest.mark.parametrize("measure", ["OR", "RR", "RD"])
@pytest.mark.parametrize("estimates", [False, True])
def test_reversed_rows_have_their_groups_exchanged(measure, estimates):
    frame = with_estimates(measure) if estimates else TABLE
    studies = bm.read_studies(frame, measure=measure, reverse="study != 'A'")
    assert_array_equal(cells(studies), np.where(TABLE["study"] != "A", EXCHANGED, CELLS))
    assert_allclose(counts_of(studies, "").estimates()[0], studies.y)


def test_a_reversed_proportion_counts_those_without_the_event():
    frame = pd.DataFrame({"xi": [3, 0, 8], "ni": [10, 12, 9]})
    studies = bm.effect_sizes(frame, "PLO", reverse="xi < 5")
    assert_array_equal(cells(studies), [[7, 12, 8], [10, 12, 9]])


@pytest.mark.parametrize("measure", ["OR", "RR", "RD", "PETO"])
@pytest.mark.parametrize("swapped", [False, True])
def test_an_export_counts_what_its_review_counts(measure, swapped):
    studies = bm.read_studies(export(measure, swapped=swapped)[0])
    frame = studies.frame
    sizes = frame[["Experimental N", "Control N"]].to_numpy().T
    events = frame[["Experimental cases", "Control cases"]].to_numpy().T
    assert_array_equal(counts_of(studies, "").events, sizes - events if swapped else events)
    assert_array_equal(counts_of(studies, "").sizes, sizes)


def test_an_export_in_another_measure_counts_events_as_its_effects_do():
    with pytest.warns(bm.InputWarning) as caught:
        studies = bm.read_studies(export("RR", swapped=True)[0], measure="OR")
    assert any("these effects count those with it" in str(w.message) for w in caught)
    assert_allclose(counts_of(studies, "").estimates()[0], studies.y)


def test_counts_follow_rows_that_are_taken_saved_or_pickled(tmp_path):
    studies = bm.effect_sizes(TABLE, "OR", where="study != 'B'", reverse="study == 'C'")
    taken, expected = studies.take(np.array([3, 1, 1])), np.c_[CELLS[:, 4], EXCHANGED[:, [2, 2]]]
    record = json.loads(json.dumps(studies_record(taken), allow_nan=False))
    for own in (taken, studies_from(record), pickle.loads(pickle.dumps(taken))):
        assert_array_equal(cells(own), expected)
    bm.TwoLevel(studies).fit(seed=1).save(tmp_path / "fit.nc")
    assert_array_equal(cells(bm.load(tmp_path / "fit.nc").studies), cells(studies))


def test_studies_from_an_earlier_release_are_read_again_unless_they_were_turned():
    assert_array_equal(cells(replace(bm.effect_sizes(TABLE, "OR"), tallies=None)), CELLS)
    for turned in (
        bm.effect_sizes(TABLE, "OR", reverse="study == 'B'"),
        bm.read_studies(export("RR", swapped=True)[0]),
    ):
        with pytest.raises(bm.InputError, match="which way each row's counts face"):
            cells(replace(turned, tallies=None))


def test_estimates_beside_counts_may_be_rounded_or_otherwise_corrected():
    assert_array_equal(cells(bm.datasets.load("bcg"))[0], table("bcg")["ai"])
    assert_array_equal(cells(bm.read_studies(with_estimates().round(2), measure="OR")), CELLS)
    with pytest.warns(bm.InputWarning):
        other = bm.read_studies(bm.effect_sizes(TABLE, "OR", add=0.1).frame, measure="OR")
    assert_array_equal(cells(other), CELLS)


@pytest.mark.filterwarnings("ignore::bayesmeta.InputWarning")
@pytest.mark.parametrize(
    ("row", "column", "factor", "problem"),
    [
        (0, "yi", -1, "the opposite"),
        (2, "yi", -1, "the opposite"),  # Its log odds ratio is only 0.017.
        (3, "yi", -1, "the opposite"),
        (4, "yi", 2, "another effect"),
        (4, "vi", 2, "another standard error"),
        (1, "vi", 0.1, "another standard error"),
    ],
)
def test_counts_that_do_not_give_the_estimate_are_refused(row, column, factor, problem):
    frame = with_estimates()
    frame.loc[row, column] *= factor
    studies = bm.read_studies(frame, measure="OR")
    with pytest.raises(bm.InputError, match=rf"'ai'.*{problem}.* row {row + 1} \(.*effect_sizes"):
        cells(studies)
    assert cells(studies.subset(np.arange(5) != row)).shape == (4, 4)


@pytest.mark.filterwarnings("ignore::bayesmeta.InputWarning")
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"ci": [9, 0, None, 1, 17]}, r"column 'ci' are missing in row 3 \(C\). Supply"),
        ({"ci": [9, 0, 99, 1, 17]}, r"unreadable or impossible in row 3 \(C\)"),
        ({"ci": [9, 0, 10.2, 1, 17]}, r"column 'ci' are not whole in row 3 \(C\). Give"),
        ({"ci": np.nan}, "column 'ci' are missing in rows 1"),
    ],
)
def test_unusable_counts_are_named(change, message):
    frame = with_estimates().assign(**change)
    with pytest.raises(bm.InputError, match=message):
        cells(bm.read_studies(frame, measure="OR", reverse="study == 'C'"))


def test_a_proportion_that_several_counts_give_is_refused():
    frame = pd.DataFrame({"pi": [0.333, 0.123], "ni": [30, 2345]})
    with pytest.raises(bm.InputError, match=r"column 'pi' are not whole in row 2"):
        cells(bm.effect_sizes(frame, "PLO"))


def test_absent_columns_and_unsuitable_measures():
    for studies, message in [
        (bm.read_studies(with_estimates().drop(columns="ci"), measure="OR"), "for ci. .*ci="),
        (bm.read_studies(with_estimates()), "do not say which they have.*measure="),
        (bm.datasets.load("raudenbush1985"), "have SMD. Leave out likelihood='exact'"),
        (bm.effect_sizes(TABLE, "RD"), "have RD. Read the table with measure='OR'"),
    ]:
        with pytest.raises(bm.InputError, match=message):
            bm.TwoLevel(studies, likelihood="exact")


def test_rows_of_tabulated_studies_are_not_tabulated_again(monkeypatch):
    studies, rows = bm.effect_sizes(TABLE, "OR"), np.array([4, 0, 0])
    family(studies.take(rows))
    theta = np.linspace(-1, 1, 5)
    expected = family(studies).logp(theta)[rows]
    monkeypatch.setattr("bayesmeta.samplers.counts.spline.Spline.through", None)
    assert_array_equal(family(studies.take(rows)).logp(theta[rows]), expected)


def test_rows_that_add_zero_left_out_are_named_only_if_they_matter():
    with pytest.warns(bm.InputWarning, match=r"left out row 4 \(D\), but .* without add=0"):
        bm.TwoLevel(bm.effect_sizes(TABLE, "OR", add=0), likelihood="exact")
    with pytest.warns(bm.InputWarning, match=r"left out row 2 \(B\), but method='MH'"):
        pool(bm.effect_sizes(TABLE, "RD", add=0), method="MH")
    with pytest.warns(bm.InputWarning, match=r"left out rows 2 \(B\), 4 \(D\), but"):
        bm.TwoLevel(bm.effect_sizes(TABLE, "PLO", xi="ai", ni="n1i", add=0), likelihood="exact")
    without = pool(bm.effect_sizes(TABLE.drop(index=3), "OR", add=0), method="MH")
    assert without.mu == pool(bm.effect_sizes(TABLE.drop(index=3), "OR"), method="MH").mu


def test_rows_that_a_review_left_out_are_named_only_if_they_matter():
    for measure in ("OR", "RR"):
        assert len(pool(bm.read_studies(export(measure)[0]), method="MH").studies.excluded)
    frame, results = export("RD")[0], ["Mean", "CI start", "CI end"]
    frame.loc[2, results] = np.nan
    with pytest.warns(bm.InputWarning, match="left out row 3 .* delete the export's columns"):
        pool(bm.read_studies(frame), method="MH")
    assert len(pool(bm.read_studies(frame.drop(columns=results), measure="RD")).studies) == 5


@pytest.mark.parametrize(
    "use",
    [
        lambda studies: bm.TwoLevel(studies, likelihood="exact"),
        lambda studies: pool(studies, likelihood="exact", method="FE"),
    ],
)
def test_an_exact_risk_ratio_warns_only_if_events_are_common(use):
    frame = pd.DataFrame({"ai": [20, 30, 40], "n1i": 100, "ci": [40, 30, 20], "n2i": 100})
    with pytest.warns(bm.InputWarning, match="only while events are rare. Here the risk is 30%"):
        use(bm.effect_sizes(frame, "RR"))
    use(bm.effect_sizes(frame, "OR"))
    use(bm.effect_sizes(frame.assign(n1i=400, n2i=400), "RR"))
