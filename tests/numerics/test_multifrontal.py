"""The sparse Cholesky factor beside NumPy's dense algebra."""

import dataclasses

import jax
import numpy as np
import pytest
from scipy import sparse

from stjax.numerics import multifrontal
from stjax.numerics.dissection import Tree


def lattice(side):
    line = sparse.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(side, side))
    return sparse.kronsum(line, line).toarray(), np.mgrid[:side, :side].reshape(2, -1).T


def with_dense_rows(links, where):
    links = links.copy()
    links[:3], links[:, :3] = 1, 1
    return links, where


def scattered(size, chance):
    rng = np.random.default_rng(0)
    return rng.random((size, size)) < chance, rng.random((size, 2))


PATTERNS = {
    "one unknown": (np.ones((1, 1)), np.zeros((1, 2))),
    "no links, and one place": (np.zeros((150, 150)), np.zeros((150, 2))),
    "a lattice": lattice(45),
    "dense rows": with_dense_rows(*lattice(14)),
    "links that ignore the places": scattered(300, 0.01),
}


@pytest.mark.parametrize("name", PATTERNS)
def test_the_factor_solves_inverts_and_draws(name, monkeypatch):
    monkeypatch.setattr("stjax.numerics.dissection._LEVEL", 0)
    (links, where), rng = PATTERNS[name], np.random.default_rng(1)
    lower = np.tril(links * rng.uniform(-1, 1, links.shape), -1)
    matrix = lower + lower.T + np.diag(abs(lower + lower.T).sum(axis=1) + 0.1)
    rows, columns = np.nonzero(np.tril(matrix))
    inverse, sides = np.linalg.inv(matrix), rng.normal(size=(len(matrix), 3))
    order = Tree.of(rows, columns, 1.0 * where).dissection()
    assert len(order.levels) > 2 or name != "a lattice"
    for upper in {1, len(order.levels)}:
        order = dataclasses.replace(order, upper=upper)
        factor = multifrontal.factor(order, matrix[rows, columns])
        assert factor.logdet == pytest.approx(np.linalg.slogdet(matrix)[1], abs=1e-9)
        found = multifrontal.selected_inverse(order, factor)
        np.testing.assert_allclose(found, inverse[rows, columns], atol=1e-11)
    found = multifrontal.solve(order, factor, sides)
    np.testing.assert_allclose(found, inverse @ sides, atol=1e-10)
    coloured = multifrontal.colour(order, factor, sides)
    np.testing.assert_allclose(coloured.T @ matrix @ coloured, sides.T @ sides, atol=1e-8)


def test_the_log_determinant_has_two_derivatives_and_batches():
    links, where = lattice(9)
    rows, columns = np.nonzero(np.tril(links + np.eye(81)))
    order, off = Tree.of(rows, columns, 1.0 * where).dissection(), rows != columns

    def logdet(link):
        return multifrontal.logdet(1.0 * ~off - link * off, order, 1.0 + off)

    eigenvalues = np.linalg.eigvalsh(links)
    ratios = eigenvalues / (1 - 0.2 * eigenvalues)
    assert jax.grad(logdet)(0.2) == pytest.approx(-ratios.sum())
    assert jax.hessian(logdet)(0.2) == pytest.approx(-(ratios**2).sum())
    valid, indefinite = jax.vmap(logdet)(np.array([0.2, 0.9]))
    assert valid == pytest.approx(np.log(1 - 0.2 * eigenvalues).sum()) and np.isnan(indefinite)


def test_four_times_the_nodes_of_a_plane_cost_under_eight_times_the_work():
    def tree(side):
        line = sparse.diags_array([1.0, 1.0], offsets=[0, -1], shape=(side, side))
        rows, columns = sparse.kronsum(line, line).nonzero()
        return Tree.of(rows, columns, 1.0 * np.mgrid[:side, :side].reshape(2, -1).T)

    small, large = tree(100), tree(200)
    assert large.work < 8 * small.work and large.stored < 6 * small.stored
