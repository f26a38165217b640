"""Dense covariance blocks are refused, by name, before they are allocated."""

import tracemalloc
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from support import made

import bayesmeta as bm
from bayesmeta.data import limits

K = limits.LINKED_STUDIES + 1
ROWS = np.arange(K + 9)
FRAME = pd.DataFrame(
    {
        "study": [f"s{row}" for row in ROWS],
        "yi": np.random.default_rng(0).normal(size=len(ROWS)),
        "vi": 1.0,
        "site": np.where(ROWS < 9, "Bergen", "Oslo"),
        "pair": ROWS // 2,
        "shifted": (ROWS + 1) // 2,
    }
)
CLUSTERED = [bm.TwoLevel, bm.ThreeLevel, bm.Dependent, bm.frequentist.multilevel]


@contextmanager
def refused(message):
    """An InputError, for less memory than a tenth of the block would take."""
    tracemalloc.start()
    try:
        with pytest.raises(bm.InputError, match=message):
            yield
        assert tracemalloc.get_traced_memory()[1] < 8 * K**2 / 10
    finally:
        tracemalloc.stop()


def neighbours(rows):
    """Ones that link each of these rows to the next."""
    half = sparse.csr_array((np.ones(len(rows)), (rows, rows + 1)), shape=(len(ROWS),) * 2)
    return half + half.T


@pytest.fixture(scope="module")
def plain():
    return bm.read_studies(FRAME)


@pytest.fixture(scope="module")
def paired(plain):
    matrix = plain.with_correlation(cluster="pair", rho=0.5).sparse_covariance
    return bm.read_studies(FRAME, covariance=matrix)


def test_the_matrix_of_an_assumed_correlation(plain):
    with refused(r"5,001 studies are in cluster 'Oslo' of 'site'.* 5,000.* no correlation"):
        _ = plain.with_correlation(cluster="site", rho=0.5).covariance


@pytest.mark.parametrize("cluster", [None, "pair"])
def test_an_assumed_correlation_may_be_of_any_size(plain, cluster, tmp_path):
    """Whatever built the matrix would be refused, as above."""
    studies = plain.with_correlation(cluster="site", rho=0.5)
    fit = bm.TwoLevel(studies, cluster=cluster).fit(seed=1, draws=20)
    fit.save(tmp_path / "fit.nc")
    loaded = bm.load(tmp_path / "fit.nc")
    assert repr(loaded) == repr(fit)
    assert loaded.dm().value == pytest.approx(fit.dm().value)


def test_many_blocks_that_are_too_large_together():
    studies = made(np.arange(60_000.0), 1.0, site=np.arange(60_000) // 1000)
    with refused("60,000,000 cells in all.* 1,000 studies are in cluster '0' of 'site'"):
        _ = studies.with_correlation(cluster="site", rho=0.5).covariance


def test_clusters_that_cross_an_assumed_correlation_in_a_long_chain():
    rows = np.arange(16_000)
    studies = made(1.0 * rows, 1.0, pair=rows // 2, shifted=(rows + 1) // 2)
    with refused("clusters of 'shifted' and 'pair' are linked by crossing.* nested"):
        bm.ThreeLevel(studies.with_correlation(cluster="pair", rho=0.5), cluster="shifted")


def test_a_sparse_matrix_that_links_a_long_chain(plain):
    chain = neighbours(ROWS[9:-1])
    with refused("5,001 studies are tied by covariance to 's9'"):
        bm.read_studies(FRAME, covariance=0.1 * chain + sparse.eye_array(len(ROWS)))
    with refused("5,001 studies are tied by related to 's9'.* cluster="):
        bm.Dependent(plain, related=chain)


def test_a_full_matrix_is_not_copied(plain):
    full = np.broadcast_to(1.0, (len(ROWS), len(ROWS)))
    with refused("5,010 studies are tied by covariance to 's0'"):
        bm.read_studies(FRAME, covariance=full)
    with refused("5,010 studies are tied by related to 's0'"):
        bm.Dependent(plain, related=full)


@pytest.mark.parametrize("method", CLUSTERED)
def test_clusters_beside_a_covariance(paired, method):
    with refused("cluster 'Oslo' of 'site'.* leave out the sampling covariance"):
        method(paired, cluster="site")
    with refused("5,010 studies are tied by 'shifted' and the sampling covariance to 's0'"):
        method(paired, cluster="shifted")


def test_related_pairs_that_join_the_covariances_pairs(paired):
    with refused("5,010 studies are tied by related and the sampling covariance"):
        bm.Dependent(paired, related=neighbours(ROWS[1:-1:2]))


def test_clusters_alone_may_be_of_any_size(plain):
    result = bm.frequentist.multilevel(plain, cluster="site")
    # With equal variances, the pooled effect is a weighted average of the clusters' means.
    low, high = sorted(FRAME.groupby("site")["yi"].mean())
    assert low < result.mu < high
    assert bm.Dependent(plain, cluster="site").priors["rho"].parameters["lower"] == -1 / (K - 1)


@pytest.mark.parametrize("limit", ["LINKED_STUDIES", "LINKED_CELLS"])
def test_the_limits_themselves_are_allowed(schools, monkeypatch, limit):
    sizes = schools.frame["district"].value_counts()
    amount = sizes.max() if limit == "LINKED_STUDIES" else (sizes**2).sum()
    monkeypatch.setattr(limits, limit, amount)
    studies = schools.with_correlation(cluster="district", rho=0.5)
    bm.ThreeLevel(bm.read_studies(schools.frame, covariance=studies.covariance), cluster="district")
    monkeypatch.setattr(limits, limit, amount - 1)
    with pytest.raises(bm.InputError, match=f"the limit is {amount - 1}"):
        _ = schools.with_correlation(cluster="district", rho=0.5).covariance
