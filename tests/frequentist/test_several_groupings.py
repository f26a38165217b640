"""Nested, crossed and related groupings, against metafor and against dense algebra."""

import numpy as np
import pandas as pd
import pytest
from designs import crossed, dense, kernel, species_of
from matplotlib import pyplot as plt
from scipy import optimize, stats
from support import REFERENCE, cases
from support import studies as reference

import bayesmeta as bm
from bayesmeta.frequentist import multilevel
from bayesmeta.plot.study_weights import weights_of

CASES = [case for case in cases("robust") if case["analysis"] == "random_intercepts"]
DATA = crossed()


def with_columns(studies=DATA, **columns):
    return bm.read_studies(studies.frame.assign(**columns))


@pytest.mark.parametrize("case", CASES, ids=lambda c: f"{c['data']}-{'-'.join(c['random'])}")
def test_it_matches_metafor(case):
    cluster, *groups = (name for name in case["random"] if name != "row")
    related = case["R"] and {case["R"]["term"]: REFERENCE / "data" / f"{case['R']['data']}.csv"}
    result = multilevel(
        reference(case["data"]),
        cluster=cluster,
        groups=groups,
        related=related,
        moderators=case["moderators"],
        structure="three_level" if "row" in case["random"] else "by_cluster",
    )
    variances, table = result.variances, result.coefficients
    assert list(variances.index) == [cluster, *groups, "within"]
    own = variances.to_numpy()[: len(case["sigma2"])]
    assert own == pytest.approx(case["sigma2"], abs=1e-5 * result.tau2)
    assert list(own == 0) == case["sigma2_at_boundary"]
    assert ("on its boundary" in repr(result)) == any(case["sigma2_at_boundary"])
    assert table["estimate"].to_numpy() == pytest.approx(case["beta"], abs=1e-5 * min(case["se"]))
    assert table["se"].to_numpy() == pytest.approx(case["se"], rel=1e-5)
    assert result.log_likelihood == pytest.approx(case["logLik"], abs=1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_it_finds_the_maximum_of_the_dense_likelihood(seed):
    data = crossed(40, 8, 7, seed).with_correlation(cluster="paper", rho=0.4)
    method, tree = ("REML", "ML")[seed % 2], species_of(data)
    kernels = [kernel(data, "paper"), kernel(data, "species", tree), kernel(data, "species")]
    x = np.column_stack([np.ones(40), data.frame["dose"]])

    def fitted(variances):
        sigma = dense(data, kernels, variances)
        solved = np.linalg.solve(sigma, x).T
        weights = np.linalg.solve(solved @ x, solved)
        gap = data.y - x @ weights @ data.y
        deviance = np.linalg.slogdet(2 * np.pi * sigma)[1] + gap @ np.linalg.solve(sigma, gap)
        if method == "REML":
            deviance += np.log(np.linalg.det(solved @ x / (2 * np.pi)) / np.linalg.det(x.T @ x))
        return deviance, weights

    result = multilevel(
        data,
        cluster="paper",
        groups=["species", "species"],
        related={"species": tree},
        moderators="dose",
        method=method,
    )
    assert list(result.variances.index) == ["paper", "species", "species (unrelated)", "within"]
    deviance, weights = fitted(result.variances)
    assert result.log_likelihood == pytest.approx(-deviance / 2, abs=1e-8)
    assert result.coefficients["estimate"].to_numpy() == pytest.approx(weights @ data.y)
    assert weights_of(result).shares == pytest.approx(x.mean(axis=0) @ weights)
    for start in np.random.default_rng(seed).uniform(0.02, 0.5, (3, 4)):
        assert deviance <= optimize.minimize(lambda sd: fitted(sd**2)[0], start).fun + 1e-6


def test_units_and_the_order_of_rows_do_not_matter():
    options = {"cluster": "paper", "groups": "paper/experiment"}
    options["related"] = {"species": species_of(DATA)}
    frame = DATA.frame.sample(frac=1, random_state=1)
    other = bm.read_studies(frame.assign(yi=1e4 * frame["yi"] + 5e5, vi=1e8 * frame["vi"]))
    first, second = multilevel(DATA, **options), multilevel(other, **options)
    assert second.variances.to_numpy() / 1e8 == pytest.approx(first.variances.to_numpy(), abs=1e-6)
    assert [(second.mu - 5e5) / 1e4, second.se / 1e4] == pytest.approx([first.mu, first.se], 1e-5)


def test_limiting_correlations_are_plain_groupings():
    frame = DATA.frame.drop_duplicates("paper")
    side, papers = frame["side"].to_numpy(object), list(frame["paper"])
    # The second matrix is singular. Raising its eigenvalues to 10⁻⁶ moves the estimates a little.
    limits = (np.eye(12), "paper", 1e-6), (1.0 * (side[:, None] == side), "side", 1e-5)
    for values, name, error in limits:
        related = {"paper": pd.DataFrame(values, papers, papers)}
        found = multilevel(DATA, cluster="species", related=related)
        plain = multilevel(DATA, cluster="species", groups=[name])
        assert abs(found.variances.to_numpy() - plain.variances).max() < error * plain.tau2
    found = multilevel(DATA, cluster="paper", related={"paper": related["paper"] * np.eye(12)})
    plain = multilevel(DATA, cluster="paper")
    assert found.variances.to_dict() == pytest.approx(plain.variances.to_dict(), abs=1e-7)
    assert [found.q, found.i2, *found.prediction_interval] == pytest.approx(
        [plain.q, plain.i2, *plain.prediction_interval]
    )


def test_a_slash_nests_labels_that_start_again():
    unique = with_columns(own=DATA.frame["paper"] + DATA.frame["experiment"].astype(str))
    nested = multilevel(DATA, cluster="species", groups=["paper/experiment"])
    spelled = multilevel(unique, cluster="species", groups=["paper", "own"])
    assert list(nested.variances.index) == ["species", "paper", "paper/experiment", "within"]
    assert nested.variances.to_numpy() == pytest.approx(spelled.variances.to_numpy())


@pytest.mark.parametrize(
    "labels", [[1, 2], [0, 1], ["1", "3", "pilot"], ["Exp. 1", "Exp. 2b"], ["a", "b"]]
)
def test_labels_that_start_again_are_pointed_out(labels):
    runs = np.array(labels, object)[DATA.frame["experiment"] - 1]
    runs[-1] = labels[-1]
    data = with_columns(run=runs)
    with pytest.warns(bm.InputWarning, match="start again within each 'paper'.*'paper/run'"):
        result = multilevel(data, cluster="paper", groups=["run"])
    assert any("start again" in note for note in result.notes)


@pytest.mark.parametrize(
    "labels",
    [
        np.where(DATA.frame["experiment"] == 1, "lab", "field"),
        pd.factorize(DATA.frame["species"])[0] + 1,
        np.where(DATA.frame["side"] == "odd", 1, 2),
    ],
    ids=["named", "numbered and crossed", "above the clusters"],
)
def test_other_labels_are_not(labels):
    result = multilevel(with_columns(run=labels), cluster="paper", groups=["run"])
    assert "start again" not in repr(result)
    assert "design" not in repr(result)


@pytest.mark.parametrize(
    ("extra", "moderators", "message"),
    [
        ("study", None, r"of 'study' and of single effects \(within\): only their sum is known"),
        ("copy", None, "cannot separate the variance of 'copy' and of 'paper': only their sum"),
        ("side", "side", "nothing of the variance of 'side', because the moderators tell"),
        ("constant", None, "nothing of the variance of 'constant', because it has one level"),
    ],
)
def test_what_the_design_cannot_separate_is_named_and_left_out(extra, moderators, message):
    data = with_columns(copy=DATA.frame["paper"] + "!", constant="x")
    with pytest.warns(bm.InputWarning, match=message):
        result = multilevel(data, cluster="paper", groups=[extra], moderators=moderators)
    plain = multilevel(data, cluster="paper", moderators=moderators)
    assert np.isnan(result.variances[extra])
    assert result.variances.dropna().to_dict() == pytest.approx(plain.variances.to_dict(), abs=1e-6)
    assert result.prediction_interval == pytest.approx(plain.prediction_interval, abs=1e-5)
    assert "left out of the fit" in " ".join(repr(result).split())


def test_a_constant_correlation_cannot_be_told_from_none():
    tree = 0 * species_of(DATA) + 0.3 + 0.7 * np.eye(10)
    with pytest.warns(bm.InputWarning, match=r"of 'species \(unrelated\)' and of 'species'\. "):
        multilevel(DATA, cluster="species", groups=["species"], related={"species": tree})


def test_it_prints_each_share_and_cautions_of_few_levels():
    result = multilevel(DATA, cluster="paper", groups=["species"])
    for name, share in (result.variances / result.tau2).items():
        line = next(line for line in repr(result).splitlines() if line.startswith(f"{name} "))
        assert line.endswith(f"{share:.1%}")
    assert result.variances.sum() == pytest.approx(result.tau2)
    assert "With only" not in repr(result)
    few = multilevel(reference("assink2016"), cluster="cluster", groups=["deltype"])
    assert "With only 3 levels of 'deltype'" in repr(few)
    shares = few.variances / few.tau2
    df = int(1 / (shares["cluster"] ** 2 / 15 + shares["deltype"] ** 2))
    expected = stats.t(df, few.mu, np.sqrt(few.tau2 + few.se**2)).interval(0.95)
    assert few.prediction_interval == pytest.approx(expected)


def test_subgroups_and_figures_work():
    nested = multilevel(DATA, cluster="paper", groups=["paper/experiment"], moderators="side")
    odd = DATA.subset(DATA.frame["side"] == "odd")
    alone = multilevel(odd, cluster="paper", groups=["paper/experiment"])
    apart = nested.subgroups("side", separate_tau=True).table
    assert apart.loc["odd", ["estimate", "se"]].tolist() == pytest.approx([alone.mu, alone.se])
    result = multilevel(DATA, cluster="paper", groups=["species"], moderators="side")
    slope = result.coefficients.iloc[1][["estimate", "se"]].tolist()
    assert result.contrasts("side").table.iloc[0][["estimate", "se"]].tolist() == pytest.approx(
        slope
    )
    with pytest.raises(bm.InputError, match="'species' links effects of different categories"):
        result.subgroups("side", separate_tau=True)
    assert bm.plot.forest(result) is not None
    plt.close("all")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"groups": ["specie"]}, "no column 'specie'. Did you mean 'species'"),
        ({"groups": ["paper/run"]}, "no column 'run'"),
        ({"groups": ["paper"]}, "'paper' is among the groupings more than once"),
        ({"groups": 3}, "groups must be a list of columns"),
        ({"related": species_of(DATA)}, "related must say which column"),
        ({"groups": ["species"], "structure": "dependent"}, "'dependent' does not support groups"),
    ],
)
def test_wrong_options_are_refused(options, message):
    with pytest.raises(bm.InputError, match=message):
        multilevel(DATA, cluster="paper", **options)


def test_rows_without_a_level_are_left_out():
    data = with_columns(species=DATA.frame["species"].mask(DATA.frame.index == 3))
    with pytest.warns(bm.InputWarning, match="no value in 'species'"):
        result = multilevel(data, cluster="paper", related={"species": species_of(DATA)})
    assert len(result.studies) == 59
