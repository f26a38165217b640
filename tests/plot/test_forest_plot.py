"""What a forest plot draws and prints, against calculations that do not go through it."""

import re

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot as plt
from scipy import stats
from stand_ins import unable_to_refit

import bayesmeta as bm
from bayesmeta.draw import marks


def test_studies_are_drawn_logged_and_printed_as_ratios(bcg, drawn):
    ax = bm.plot.forest(bcg, level=0.9)
    np.testing.assert_allclose(drawn.points(ax, "observed")[:, 0], bcg.y)
    lower, upper = np.exp(stats.norm.interval(0.9, bcg.y[0], np.sqrt(bcg.v[0])))
    assert {"0.41", f"[{lower:.2f}, {upper:.2f}]", "90% CI"} <= set(drawn.words(ax))
    ticks = {label.get_text(): label.get_position()[0] for label in ax.get_xticklabels()}
    assert ticks["0.5"] == pytest.approx(np.log(0.5))


def test_diamonds_and_shrunken_effects_are_the_fits_own(fits, drawn):
    ax = bm.plot.forest(fits, level=0.8)
    expected = [fit.summary(0.8).loc["mu", ["lower", "mean", "upper"]] for fit in fits.values()]
    np.testing.assert_allclose(drawn.diamonds(ax), np.array(expected))
    shrunken = np.log(fits["two-level"].study_effects().table["estimate"])
    np.testing.assert_allclose(drawn.points(ax, "shrunken")[:, 0], shrunken)
    assert "Shrunken" not in drawn.words(bm.plot.forest(fits, shrunken=False))


def test_frequentist_diamonds_follow_the_level(bcg, drawn):
    methods = bm.frequentist.pool, bm.frequentist.gmodel
    ax = bm.plot.forest([method(bcg) for method in methods], level=0.8)
    expected = [method(bcg, level=0.8).ci for method in methods]
    np.testing.assert_allclose(drawn.diamonds(ax)[:, [0, 2]], expected)


def test_rows_follow_their_labels_when_sorted_and_grouped(bcg, drawn):
    ax = bm.plot.forest(bcg, by="alloc", sort="year", columns=["ablat"])
    frame = bcg.frame.sort_values(["alloc", "year"], kind="stable")
    points = drawn.points(ax, "observed")
    np.testing.assert_allclose(points[:, 0], frame["yi"])
    for y, (_, row) in zip(points[:, 1], frame.iterrows(), strict=True):
        beside = [x.get_text() for x in ax.texts if x.get_position()[1] == y]
        counts = [f"{row['ai']}/{row['n1i']}", f"{row['ci']}/{row['n2i']}"]
        assert beside[:5] == [row["study"], str(row["ablat"]), *counts, f"{np.exp(row['yi']):.2f}"]


def test_subgroups_of_a_fixed_effect_model_are_weighted_means(fits, bcg, drawn):
    frame = bcg.frame.assign(w=1 / bcg.v, wy=bcg.y / bcg.v).groupby("alloc")[["w", "wy"]].sum()
    means, errors = frame["wy"] / frame["w"], frame["w"] ** -0.5
    exact = drawn.diamonds(bm.plot.forest(bm.frequentist.pool(bcg, method="FE"), by="alloc"))
    np.testing.assert_allclose(exact[:3, 1], means)
    sampled = drawn.diamonds(bm.plot.forest(fits["fixed"], by="alloc"))
    assert (abs(sampled[:3, 1] - means) < 5 * errors / np.sqrt(4000)).all()


def test_subgroups_of_a_moderator_differ_by_its_slopes(regression, drawn):
    means = drawn.diamonds(bm.plot.forest(regression, by="alloc"))[:3, 1]
    slopes = regression.summary()["mean"].filter(like="alloc")
    np.testing.assert_allclose(means[1:] - means[0], slopes)


def test_a_study_without_a_subgroup_is_still_drawn(bcg, drawn):
    frame = bcg.frame[["study", "yi", "vi", "alloc"]]
    studies = bm.read_studies(frame.assign(alloc=frame["alloc"].mask(frame.index == 0)))
    ax = bm.plot.forest(bm.frequentist.pool(studies), by="alloc")
    assert len(drawn.points(ax, "observed")) == len(bcg)
    assert "alloc: not given" in drawn.words(ax)


def test_many_studies_or_little_room_give_a_caterpillar_plot(many, bcg, drawn):
    ax = bm.plot.forest(many)
    np.testing.assert_allclose(drawn.points(ax, "observed")[:, 0], np.sort(many.studies.y))
    assert "400 studies" in drawn.words(ax)
    assert ax.figure.get_figheight() < 8
    _, small = plt.subplots(figsize=(4, 1))
    assert "13 studies" in drawn.words(bm.plot.forest(bcg, ax=small))


@pytest.mark.parametrize("kind", ["fit", "pool"])
def test_with_moderators_the_summary_is_the_overall_one(kind, regression, bcg, drawn):
    result = regression if kind == "fit" else bm.frequentist.pool(bcg, moderators="ablat + alloc")
    ax = bm.plot.forest(result, by="alloc")
    overall, average = (
        "[{:.2f}, {:.2f}]".format(*np.exp(result.predictive(at=at).interval()))
        for at in ("studies", None)
    )
    words = drawn.words(ax)
    assert overall in words
    assert average not in words
    assert "averaged over the studies' own values of ablat, alloc" in drawn.note(ax)
    table = result.subgroups("alloc").table[["lower", "estimate", "upper"]]
    np.testing.assert_allclose(np.exp(drawn.diamonds(ax)[:3]), table)


def test_an_exact_fit_prints_the_same_whatever_the_seed(bcg, bcg_fit, drawn):
    other = bm.TwoLevel(bcg).fit(draws=50, seed=2)
    first, second = (bm.plot.forest(fit, by="alloc") for fit in (bcg_fit, other))
    assert drawn.words(first) == drawn.words(second)
    assert drawn.note(first) == ""


def test_a_sampled_fit_prints_no_digit_that_its_reading_lacks(unconverged, drawn):
    ax = bm.plot.forest(unconverged)
    _, mean, limits, new = (x.replace("−", "-") for x in drawn.row(ax, "smooth mixture"))
    reading = " ".join(str(unconverged).split())
    assert f"is {mean} (95% credible interval {limits[1:-1].replace(',', ' to')})" in reading
    assert f"between {new[1:-1].replace(',', ' and')} with" in reading
    assert len(mean.partition(".")[2]) < 2


def test_no_proportion_passes_one(drawn):
    frame = pd.DataFrame({"xi": [12, 19, 44, 30, 95], "ni": [13, 20, 60, 52, 100]})
    high, middling = (
        bm.plot.forest(bm.frequentist.pool(bm.read_studies(x, measure="PR")))
        for x in (frame, frame.assign(xi=10 * frame["ni"], ni=20 * frame["ni"]))
    )
    printed = re.findall(r"\d\.\d+(?![\d%])", " ".join(x.get_text() for x in high.texts))
    assert max(map(float, printed)) == 1
    assert next(x for x in high.lines if x.get_gid() == "density").get_xdata().max() == 1
    assert "cut at the limits of a possible proportion" in drawn.note(high)
    assert drawn.note(middling) == ""


def test_limits_are_in_reported_units_and_cut_intervals_get_arrows(bcg):
    ax = bm.plot.forest(bcg, limits=(0.1, 2))
    np.testing.assert_allclose(ax.get_xlim(), np.log([0.1, 2]))
    arrows = {line.get_marker(): len(line.get_xdata()) for line in ax.lines}
    assert (arrows["<"], arrows[">"]) == (3, 1)


@pytest.mark.parametrize(
    ("measure", "row", "expected"),
    [
        (None, (-0.001, -0.5, 0.5), ["0.00", "[−0.50, 0.50]"]),
        (None, (0.5, 0.4988, 0.5012), ["0.5000", "[0.4988, 0.5012]"]),
        ("OR", np.log([0.03, 0.002, 0.5]), ["0.03", "[0.002, 0.50]"]),
    ],
)
def test_rounding_hides_neither_an_interval_nor_a_small_ratio(measure, row, expected):
    assert marks.cells(np.array([-0.5]), np.array([0.5]), measure)(*row) == expected


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": "two level"}, "Did you mean 'two-level'"),
        ({"by": "aloc"}, "alloc"),
        ({"limits": (0, 2)}, "smallest and the largest risk ratio"),
        ({"limits": 2}, "smallest and the largest"),
        ({"kind": "caterpillar", "columns": ["year"]}, "no room for columns"),
        ({"weights": "no"}, "weights"),
        ({"counts": "no"}, "counts"),
        ({"level": 95}, "between 0 and 1"),
        ({"ax": "left"}, "one matplotlib Axes"),
    ],
)
def test_bad_options_are_refused_before_a_figure_opens(fits, options, message):
    with pytest.raises(bm.InputError, match=message):
        bm.plot.forest(fits, **options)
    assert not plt.get_fignums()


def test_results_of_different_studies_are_refused(bcg_fit, many):
    with pytest.raises(bm.InputError, match="the same studies"):
        bm.plot.forest([bcg_fit, many])
    with pytest.raises(bm.InputError, match="got DataFrame"):
        bm.plot.forest(pd.DataFrame({"yi": [1.0]}))


def test_subgroups_that_need_a_refit_say_why_there_is_none(bcg_fit, regression, drawn):
    with pytest.raises(bm.InputError, match=r"by='alloc' needs a new fit.*cannot refit"):
        bm.plot.forest(unable_to_refit(bcg_fit), by="alloc")
    assert not plt.get_fignums()
    assert len(drawn.diamonds(bm.plot.forest(unable_to_refit(regression), by="alloc"))) == 4
