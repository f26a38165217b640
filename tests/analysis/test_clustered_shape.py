"""What an analysis says of the shape, and of the variance, when effects come in clusters."""

import numpy as np
import pytest

import bayesmeta as bm
from bayesmeta.models import sets
from bayesmeta.plot import inputs
from bayesmeta.plot.forest_plot import _densities
from tests.support import made

pytestmark = pytest.mark.long

PAPER, SLOT = np.divmod(np.arange(96), 4)
MODELS = ("three-level", "within", "between")


@pytest.fixture(scope="module")
def analyzed(run, evenly):
    def analyzed(between, within, *others):
        noise = np.random.default_rng(1).permutation(evenly(96)) * 0.15
        y = np.asarray(between)[PAPER] + np.asarray(within)[SLOT] + noise
        return run(y, *MODELS, *others, v=0.01, columns={"paper": PAPER}, cluster="paper")

    return analyzed


def test_two_kinds_of_cluster_are_placed_between_them(analyzed, evenly):
    analysis = analyzed(np.r_[evenly(12) / 10 - 1, evenly(12) / 10 + 1], np.zeros(4))
    assert analysis.headline == "between"
    assert "and allows for the clusters, finds 2 modes" in analysis.reading
    assert "A shape between the clusters predicts clearly better" in analysis.reading
    assert "typical cluster" not in analysis.reading
    shares = analysis.fits["between"].heterogeneity()
    assert shares.table.loc["between clusters", "estimate"] > 90
    assert "allows no such differences" not in shares.reading
    assert "unreliable" not in analysis.reading
    groups = analysis.fits["between"].clustering()
    assert groups.table.shape == (24, 24)
    assert groups.reading.count("12 clusters (") == 2
    assert "Within one cluster" not in analysis.fits["between"].multimodality().reading


def test_two_kinds_of_effect_are_placed_within_them(analyzed, evenly):
    analysis = analyzed(evenly(24) / 10, [-1, -1, 1, 1])
    assert analysis.headline == "within"
    assert "may describe few studies" in analysis.reading
    assert "A shape within the clusters predicts clearly better" in analysis.reading
    assert analysis.fits["within"].heterogeneity().table.loc["within clusters", "estimate"] > 90
    checks = analysis.fits["within"].sensitivity(max_refits=0).table.index
    assert list(checks[3:]) == ["normal effects", "mixture of clusters"]


def test_modes_that_the_clusters_blur_are_reported_within_one(analyzed, evenly):
    analysis = analyzed(1.5 * evenly(24), [-1, -1, 1, 1])
    assert "finds one mode" in analysis.reading
    assert "Within a typical cluster there are 2 clear modes" in analysis.reading
    modes = analysis.fits["within"].multimodality()
    assert modes.table.iloc[0, 0] > 0.5
    assert "different clusters. Within one cluster it is over 99" in modes.reading


def test_normal_clusters_have_no_shape_to_report(analyzed, evenly):
    analysis = analyzed(evenly(24), np.zeros(4), "smooth")
    assert analysis.headline == "three-level"
    assert "and allows for the clusters, finds one mode" in analysis.reading
    for claim in ("A shape", "typical cluster", "ignores the clusters, finds"):
        assert claim not in analysis.reading
    table = analysis.fits["three-level"].sensitivity(max_refits=0).table
    assert list(table.index[3:5]) == ["non-normal effects", "non-normal clusters"]


def test_modes_of_two_large_clusters_are_no_finding(run, evenly):
    paper = np.r_[np.repeat([0, 1], 40), 2 + np.arange(40) // 2]
    noise = np.random.default_rng(1).permutation(evenly(120)) * 0.15
    y = np.r_[-1, 1, evenly(20)][paper] + noise
    analysis = run(y, "smooth", *MODELS, columns={"paper": paper}, cluster="paper")
    reading, items = analysis.reading, inputs.named(analysis.fits)
    best = analysis.comparison.loc[["within", "between"], "elpd"].idxmax()
    assert list(_densities(items, items[1])) == [best, "three-level"]
    assert "scores of 'smooth'" in reading  # It cannot predict a large cluster from the others.
    assert "and allows for the clusters, finds one mode" in reading
    assert "The further modes of 'smooth' are only a hint, since it ignores" in reading


def test_the_default_models_suit_the_clusters_and_the_errors():
    data = made(np.arange(12) / 10, 0.1, paper=np.arange(12) // 2, team=np.arange(12) // 4)

    def mixtures(studies, cluster):
        chosen, notes = sets.suited(studies, None, cluster, False)
        return [name for name in chosen.models if "mixture" in name], " ".join(notes)

    clustered = ["smooth mixture", "clustered mixture", "mixture of clusters"]
    assert mixtures(data, "paper") == (["mixture", *clustered], "")
    assert mixtures(data.with_correlation(cluster="paper", rho=0.5), "paper") == (clustered, "")
    names, note = mixtures(data, "team")
    assert names[-1] == "clustered mixture"
    assert "its shape needs 5 clusters" in note
    names, note = mixtures(data.with_correlation(cluster="paper", rho=-0.2), "paper")
    assert not names
    assert "takes no negative sampling correlation" in note


def test_few_clusters_get_both_mixtures_under_the_published_priors():
    frame = bm.datasets.load("konstantopoulos2011").frame.query("district < 100")
    analysis = bm.analyze(bm.read_studies(frame, measure="SMD"), cluster="district", seed=1)
    names = "three-level", "clustered mixture", "mixture of clusters"
    assert list(analysis.evidence.fits) == [f"{name}, published priors" for name in names]
    priors = analysis.fits["clustered mixture, published priors"].model.priors
    assert priors["tau_cluster"].source is not None
