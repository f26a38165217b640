"""The structured linear algebra against dense NumPy, and against exact fractions."""

import math
from fractions import Fraction

import numpy as np
import pytest
from scipy import sparse

from bayesmeta import covariance

K = 20
ROWS = np.arange(K)
CODES = np.random.default_rng(1).permutation(np.repeat(np.arange(7), [1, 2, 2, 3, 4, 4, 4]))
CROSSED = np.where(CODES < 4, ROWS % 2, 2 + ROWS % 3)
V = np.linspace(0.05, 0.4, K)
A, B = np.array([0.2, 0.0, 0.9, 0.2]), np.array([0.5, 0.3, -0.04, 0.1])


def same(codes):
    return (codes[:, None] == codes).astype(float)


def band(step):
    return np.eye(K, k=step) + np.eye(K, k=-step)


def assumed(errors, rho, codes):
    correlation = (1 - rho) * np.eye(K) + rho * same(errors)
    linked = 0 * np.eye(K) if codes is None else same(codes)
    return lambda v: covariance.Correlated(v, errors, rho, codes), correlation, linked


def given(correlation=None, codes=None, related=None):
    def make(v):
        matrix = None if correlation is None else correlation * np.sqrt(np.outer(v, v))
        options = {"sampling": matrix, "related": related}
        options = {name: sparse.csr_array(x) for name, x in options.items() if x is not None}
        return covariance.structure(v, codes=codes, **options)

    linked = same(codes) if codes is not None else 0 * np.eye(K) if related is None else related
    return make, np.eye(K) if correlation is None else correlation, linked


CHAIN, PAIRS = np.eye(K) + 0.4 * band(1), np.eye(K) + 0.3 * band(10)
#: How to make the structure from the variances, the errors' correlation, and G.
FORMS = {
    "independent": given(),
    "clustered": given(codes=CODES),
    "assumed": assumed(CODES, 0.6, None),
    "assumed in the clusters": assumed(CODES, 0.6, CODES),
    "assumed, negative": assumed(CODES, -0.3, CODES),
    "assumed within clusters": assumed(CODES, 0.9, CODES // 3),
    "assumed around clusters": assumed(CODES // 3, 0.5, CODES),
    "assumed around clusters, negative": assumed(CODES // 3, -0.09, CODES),
    "assumed across clusters": assumed(CODES, -0.2, CROSSED),
    "assumed across many clusters": assumed(CROSSED, 0.7, CODES),
    "related as clusters": given(related=same(CODES)),
    "related in a chain": given(related=np.eye(K) + band(1)),
    "known": given(PAIRS),
    "known, one cluster": given(CHAIN, codes=0 * ROWS),
    "known, few clusters": given(CHAIN, codes=CODES),
    "known, unequal blocks": given(PAIRS, codes=np.array([0, 0, 1, 1, 2, 3, 4, 5, 6, 7] * 2)),
    "known, spare columns": given(
        0.5 * (np.eye(K) + same(ROWS // 10)), codes=np.maximum(ROWS - 7, 0) // 3
    ),
    "known, many clusters": given(CHAIN, codes=ROWS * 3 // 4),
    "known and related": given(PAIRS, related=np.eye(K) + band(5)),
}
SCALES = {"both": (A, B), "own": (A, 0 * B), "shared": (0 * A, abs(B)), "none": (0 * A, 0 * B)}


def dense(name, v, a, b):
    """The structure, V, and the covariances of the effects."""
    make, correlation, linked = FORMS[name]
    effects = a[:, None, None] * np.eye(K) + b[:, None, None] * linked
    return make(v), correlation * np.sqrt(np.outer(v, v)), effects


def valid(name, a, b):
    """Pairs for which the effects have a covariance."""
    return a + abs(b) * np.ceil(-np.linalg.eigvalsh(FORMS[name][2])[0] - 1e-9).clip(0), b


@pytest.mark.parametrize("rows", [ROWS, np.array([19, 1, 2, 4, 6, 7, 12])])
@pytest.mark.parametrize("scales", SCALES)
@pytest.mark.parametrize("name", FORMS)
def test_solves_and_determinants(name, scales, rows):
    a, b = valid(name, *SCALES[scales])
    structure, sampling, effects = dense(name, V, a, b)
    structure, sampling = structure.take(rows), sampling[np.ix_(rows, rows)]
    total = sampling + effects[:, rows][:, :, rows]
    expected, z = np.linalg.inv(total), np.random.default_rng(0).normal(size=(len(rows), 4))
    (log_det, gram), inverse = structure.gram(z)(a, b), structure.inverse(a, b)
    for found, plain in (
        (log_det, np.linalg.slogdet(total)[1]),
        (gram, z.T @ expected @ z),
        (inverse.solve(z.T), np.einsum("nij,jn->ni", expected, z)),
        (inverse.solve(z.T[:1]), expected @ z[:, 0]),
        (inverse.diagonal(), np.einsum("nii->ni", expected)),
        (
            inverse.effect_variance(),
            np.einsum("nii->ni", sampling - sampling @ expected @ sampling),
        ),
        (structure.times_sampling(z.T), z.T @ sampling),
    ):
        np.testing.assert_allclose(found, plain, rtol=1e-9, atol=1e-11)
    solve, diagonal = structure.solver(a, b)
    np.testing.assert_array_equal(solve(z.T), inverse.solve(z.T))
    np.testing.assert_array_equal(diagonal, inverse.diagonal())


@pytest.mark.parametrize(
    ("name", "has_a", "has_b", "method"),
    [
        ("known, few clusters", True, False, "OneScale"),
        ("known, many clusters", False, True, "OneScale"),
        ("known, few clusters", True, True, "FewClusters"),
        ("related as clusters", True, True, "FewClusters"),
        ("known, many clusters", True, True, "Dense"),
        ("related in a chain", True, True, "Dense"),
    ],
)
def test_the_method_suits_the_blocks(name, has_a, has_b, method):
    assert {type(m).__name__ for _, m in FORMS[name][0](V).methods(has_a, has_b)} == {method}


@pytest.mark.parametrize("name", FORMS)
def test_many_columns(name):
    a, b = valid(name, A, B)
    structure, sampling, effects = dense(name, V, a, b)
    z = np.column_stack([np.ones(K), CODES, np.random.default_rng(0).normal(size=(K, 6))])
    expected = z.T @ np.linalg.inv(sampling + effects) @ z
    np.testing.assert_allclose(structure.gram(z)(a, b)[1], expected, rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize("name", ["assumed within clusters", "assumed around clusters"])
def test_nested_clusters_need_no_matrix(name):
    assert [q for q, _, _ in FORMS[name][0](V).crossing.groups] == [1]


@pytest.mark.parametrize("densely", [0, K])
@pytest.mark.parametrize("name", FORMS)
def test_draws_have_the_right_covariance(name, densely, monkeypatch):
    monkeypatch.setattr(covariance.correlated, "_DRAWN_DENSELY", densely)
    a, b = valid(name, A, B)
    structure, sampling, effects = dense(name, V, a, b)

    class Basis:
        """Its noise is the unit vectors, so the draws are a root of the covariance."""

        def standard_normal(self, shape):
            return np.eye(*shape)

    pairs = [(structure.draw_errors(K, Basis()), sampling)]
    pairs += [
        (structure.draw_effects(np.full(K, a[i]), np.full(K, b[i]), Basis()), effects[i])
        for i in range(len(a))
    ]
    for draws, expected in pairs:
        np.testing.assert_allclose(draws.T @ draws, expected, atol=1e-12)


def exactly(sampling, a, b, linked, z):
    """log|Σ| and ZᵀΣ⁻¹Z, by elimination in fractions."""
    whole = np.vectorize(Fraction, otypes=[object])
    total = whole(sampling) + Fraction(a) * whole(np.eye(len(z))) + Fraction(b) * whole(linked)
    table, log_det = np.block([[total, whole(z)], [whole(z.T), whole(0 * z.T @ z)]]), 0.0
    for _ in z:
        log_det += math.log(table[0, 0])
        table = table[1:, 1:] - np.outer(table[1:, 0], table[0, 1:] / table[0, 0])
    return log_det, -table.astype(float)


@pytest.mark.parametrize(
    ("v", "a", "b"),
    [
        (V * 1e-12, 0.0, 1e6),
        (V * 1e-12, 1e-12, 1e6),
        (V * 1e-12, 1e6, 1e-12),
        (V * 1e100, 1e99, 1e98),
        (10.0 ** -(ROWS * 7 % 13), 1e-11, 0.0),
        (10.0 ** -(ROWS * 7 % 13), 0.0, 1e-6),
        (10.0 ** -(ROWS * 7 % 13), 1e-9, 1e-4),
    ],
)
@pytest.mark.parametrize(
    "name",
    [
        "clustered",
        "assumed in the clusters",
        "assumed around clusters",
        "assumed across clusters",
        "assumed across many clusters",
        "known, one cluster",
        "known, spare columns",
    ],
)
def test_extreme_scales_lose_few_digits(name, v, a, b):
    rows = ROWS[4:14]
    structure, sampling, _ = dense(name, v, A, B)
    z, part = np.column_stack([np.ones(10), np.cos(rows)]), np.ix_(rows, rows)
    log_det, gram = structure.take(rows).gram(z)(np.array([a]), np.array([b]))
    expected, products = exactly(sampling[part], a, b, FORMS[name][2][part], z)
    scale = np.sqrt(np.outer(*[np.diag(products)] * 2))
    assert log_det[0] == pytest.approx(expected, abs=1e-7)
    np.testing.assert_allclose(gram[0] / scale, products / scale, atol=1e-7)
