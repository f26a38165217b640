"""CR2 errors, against clubSandwich, their dense definition, and cases with a known answer."""

import warnings

import numpy as np
import pytest
from designs import crossed, dense, kernel, species_of
from matplotlib import pyplot as plt
from scipy import linalg, stats
from support import cases, made
from support import studies as reference

import bayesmeta as bm
from bayesmeta.frequentist import multilevel
from bayesmeta.plot import bubble_plot

CASES = [case for case in cases("robust") if case["analysis"] == "robust"]
DATA = crossed(80, 20)


def text(result):
    return " ".join(repr(result).split())


@pytest.mark.parametrize("case", CASES, ids=lambda c: f"{c['data']}-{c['moderators']}-{c['rho']}")
def test_it_matches_clubsandwich(case):
    data = reference(case["data"])
    data = data.with_correlation(cluster="cluster", rho=case["rho"]) if case["rho"] else data
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = multilevel(data, cluster="cluster", moderators=case["moderators"], robust=True)
    keys = {"se": "se", "df": "df", "lower": "ci_lb", "upper": "ci_ub", "p": "pval"}
    for column, key in keys.items():
        assert result.coefficients[column].to_numpy() == pytest.approx(
            case[key], rel=1e-5, abs=1e-7
        )
    if test := case["moderator_test"]:
        assert result.moderator_test == pytest.approx((test["F"], test["pval"]), rel=1e-5)
    else:
        assert result.ci == pytest.approx((*case["ci_lb"], *case["ci_ub"]), abs=1e-6)
    few = min(case["df"]) < 4
    assert ("below 4" in text(result)) == few
    assert [w.category for w in caught] == [bm.InputWarning] * few
    # Only one cluster has covert delinquency.
    assert ("a single cluster" in text(result)) == ("deltype" in (case["moderators"] or []))


def test_nested_groupings_follow_the_dense_definition():
    data = DATA.with_correlation(cluster="paper", rho=0.3)
    options = {"cluster": "paper", "groups": ["paper/experiment"], "moderators": "dose"}
    result = multilevel(data, **options, robust=True)
    assert result.variances.equals(multilevel(data, **options).variances)
    phi = dense(data, [kernel(data, "paper"), kernel(data, "paper/experiment")], result.variances)
    x = np.column_stack([np.ones(80), data.frame["dose"]])
    solved = np.linalg.solve(phi, x).T
    weights = np.linalg.solve(solved @ x, solved)
    maker, parts = np.eye(80) - x @ weights, []
    for rows in data.frame.groupby("paper").indices.values():
        d = linalg.cholesky(phi[np.ix_(rows, rows)])
        b = d @ maker[rows] @ phi @ maker[rows].T @ d.T
        parts.append(weights[:, rows] @ d.T @ np.linalg.inv(linalg.sqrtm(b)) @ d @ maker[rows])
    for p, (_, row) in zip(np.swapaxes(parts, 0, 1), result.coefficients.iterrows(), strict=True):
        omega = p @ phi @ p.T
        assert row["se"] == pytest.approx(np.linalg.norm(p @ data.y))
        assert row["df"] == pytest.approx(np.trace(omega) ** 2 / (omega**2).sum())


def balanced(clusters, **columns):
    rng, codes = np.random.default_rng(1), np.repeat(np.arange(clusters), 3)
    y = rng.normal(size=clusters)[codes] + rng.normal(0, 0.4, len(codes))
    return made(
        y, np.full(len(y), 0.05), cluster=codes, **{k: x[codes] for k, x in columns.items()}
    )


def test_balanced_clusters_give_the_t_tests_of_their_means():
    data = balanced(14, arm=np.repeat(["a", "b"], [6, 8]))
    means = data.y.reshape(-1, 3).mean(axis=1)
    plain = multilevel(data, cluster="cluster", robust=True)
    assert plain.ci == pytest.approx(tuple(stats.ttest_1samp(means, 0).confidence_interval()))
    result = multilevel(data, cluster="cluster", moderators="arm", robust=True)
    for separate in (False, True):
        answer = result.subgroups("arm", separate_tau=separate)
        assert answer.table["df"].tolist() == pytest.approx([5, 7])
        assert answer.table["se"].tolist() == pytest.approx([*map(stats.sem, np.split(means, [6]))])
        assert "below 4" not in text(answer)
    welch = stats.ttest_ind(means[6:], means[:6], equal_var=False)
    apart = result.contrasts("arm", separate_tau=True).table.iloc[0]
    assert [apart["df"], apart["p"]] == pytest.approx([welch.df, welch.pvalue])
    pair, slope = result.contrasts("arm").table, result.coefficients.iloc[1]
    assert pair.iloc[0].to_dict() == pytest.approx(slope.to_dict())
    assert pair.attrs["test"]["p"] == pytest.approx(slope["p"])
    assert result.term_tests["df_residual"].tolist() == pytest.approx([slope["df"]])
    band = bubble_plot.means(result, [{"arm": "a"}, {"arm": "b"}], 0.95, overall=True)
    assert band["upper"].tolist() == pytest.approx(result.subgroups("arm").table["upper"].tolist())


def test_the_warning_starts_below_four_degrees_of_freedom():
    assert "below 4" not in text(multilevel(balanced(5), cluster="cluster", robust=True))
    with pytest.warns(bm.InputWarning, match=r"below 4 for the mean \(3.00\)"):
        multilevel(balanced(4), cluster="cluster", robust=True)


def test_a_category_of_one_cluster_has_no_robust_error():
    data = balanced(13, arm=np.repeat(["a", "b", "c"], [6, 6, 1]))
    with pytest.warns(bm.InputWarning, match="too small, or missing, for .*'arm: c vs a'"):
        result = multilevel(data, cluster="cluster", moderators="arm", robust=True)
    answer = result.subgroups("arm")
    assert answer.table["se"].isna().tolist() == [False, False, True]
    assert "too small, or missing, for 'c'" in text(answer)
    assert "nan" not in text(answer) + text(result) + text(result.contrasts("arm"))
    assert answer.plot() is not None
    plt.close("all")


def test_too_few_clusters_give_no_test():
    data = bm.read_studies(crossed(60, 3).frame)
    with pytest.warns(bm.InputWarning, match=r"the test of the moderators \(none\)"):
        result = multilevel(data, cluster="paper", moderators="species", robust=True)
    assert np.isnan(result.moderator_test).all()
    assert "Test of 'species': too few clusters for a robust test" in text(result)
    assert "There are too few clusters for a robust test" in text(result.subgroups("species"))


@pytest.mark.parametrize(
    ("data", "options", "cause"),
    [
        (DATA, {"cluster": "paper", "groups": ["species"]}, "the grouping 'species'"),
        (DATA, {"cluster": "species", "related": {"species": species_of(DATA)}}, "the correlation"),
        (
            DATA.with_correlation(cluster="species", rho=0.2),
            {"cluster": "paper"},
            "the sampling cov",
        ),
    ],
)
def test_ties_between_clusters_are_refused(data, options, cause):
    with pytest.raises(bm.InputError, match=f"independent of each other, but {cause}.* rows"):
        multilevel(data, **options, robust=True)


def test_without_it_nothing_is_robust():
    result = multilevel(DATA, cluster="paper", moderators="side")
    assert "df" not in result.coefficients
    assert "df" not in result.subgroups("side").table
    assert "robust" not in text(result)
