"""The sparse algebra of several groupings, against dense matrices."""

import numpy as np
import pytest
from designs import crossed, dense, kernel, sampling, species_of

from bayesmeta.data.groupings import plan
from bayesmeta.grouped.covariance import GroupedCovariance

DESIGNS = {
    "one": ([], False),
    "nested": (["paper/experiment"], False),
    "crossed": (["species", "paper/experiment", "side"], False),
    "related": (["species", "paper/experiment"], True),
}


@pytest.fixture(params=[0.0, 0.5], ids=["independent", "correlated"])
def studies(request):
    found = crossed(150, 25, 40)
    return found.with_correlation(cluster="paper", rho=request.param) if request.param else found


def build(studies, design, sets=()):
    groups, is_related = DESIGNS[design]
    related = {"species": species_of(studies)} if is_related else {}
    groupings = plan(studies, "paper", groups, related).matched(studies).of(studies)
    variances = np.random.default_rng(1).uniform(0, 0.3, (4, len(groupings) + 1))
    variances[1, 0] = variances[2, -1] = variances[3] = 0
    kernels = [kernel(studies, g.name, related.get(g.name)) for g in groupings]
    matrices = np.array([dense(studies, kernels, row) for row in variances])
    found = GroupedCovariance(studies.v, studies.sparse_covariance, groupings, sets)
    return found, variances, matrices


@pytest.mark.parametrize("design", DESIGNS)
def test_it_agrees_with_dense_algebra(studies, design):
    found, variances, matrices = build(studies, design)
    z, inverses = np.random.default_rng(2).normal(size=(150, 3)), np.linalg.inv(matrices)
    log_det, gram = found.gram(z)(variances)
    assert log_det == pytest.approx(np.linalg.slogdet(matrices)[1], abs=1e-8)
    assert gram == pytest.approx(z.T @ inverses @ z, abs=1e-7)
    inverse, v = found.at(variances), sampling(studies)
    assert inverse.solve(z[None]) == pytest.approx(inverses @ z, abs=1e-8)
    plain, scaled = inverse.diagonal(), inverse.diagonal(scaled=True)
    assert plain == pytest.approx(np.einsum("nii->ni", inverses), rel=1e-9)
    assert scaled == pytest.approx(np.einsum("nii->ni", v @ inverses @ v), rel=1e-9)


@pytest.mark.parametrize("design", ["nested", "related"])
def test_blocks_of_the_inverse_may_cut_across_every_grouping(studies, design):
    sets = np.split(np.random.default_rng(3).permutation(150), [1, 3, 5, 40])
    found, variances, matrices = build(studies, design, sets)
    inverses, seen = np.linalg.inv(matrices), []
    for own, blocks in found.at(variances).blocks():
        for number, rows, block in zip(own.numbers, own.rows, blocks.swapaxes(0, 1), strict=True):
            assert set(rows) == set(sets[number])
            assert block == pytest.approx(inverses[:, rows][:, :, rows], abs=1e-8)
            seen.append(number)
    assert sorted(seen) == list(range(len(sets)))


def test_draws_have_the_covariance(studies):
    found, variances, matrices = build(studies, "related")
    rng, n = np.random.default_rng(4), 5000
    draws = found.draw_effects(np.tile(variances[0], (n, 1)), rng) + found.draw_errors(n, rng)
    white = np.linalg.solve(np.linalg.cholesky(matrices[0]), draws.T)
    errors = (white @ white.T / n - np.eye(150)) / np.sqrt((1 + np.eye(150)) / n)
    assert abs(errors).max() < 5.5  # the largest of 11,325 standard normals


def test_nested_levels_leave_no_large_dense_part():
    studies = crossed(2000, 400, 5)
    assert build(studies.take(np.arange(150)), "nested")[0].pattern.late == 0
    groupings = plan(studies, "paper", ["paper/experiment", "species"], None).of(studies)
    assert GroupedCovariance(studies.v, None, groupings).pattern.late <= 5
