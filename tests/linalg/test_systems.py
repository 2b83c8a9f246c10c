"""Every way of storing H and J solves the same system, and sparse ones stay sparse."""

import jax
import numpy as np
import pytest
from graphs import GRAPHS, NO_ROWS, differences, shuffled
from scipy import sparse

from jaxsqp._linalg.bordered import BLOCK
from jaxsqp._linalg.cholesky import inverse_factor
from jaxsqp._linalg.matrices import Dense, LowRank
from jaxsqp._linalg.pattern import Pattern
from jaxsqp._linalg.sparse import SparseHessian, SparseJacobian
from jaxsqp._linalg.systems import system


def assert_solves(hessian, jacobian, full_hessian, full_jacobian, rng):
    m, n = full_jacobian.shape
    d, e, right = rng.uniform(0, 100, m), rng.uniform(1, 2, n), rng.normal(size=n)
    found = jax.jit(lambda *matrices: system(*matrices)(d, e)(right))(hessian, jacobian)
    matrix = full_hessian + (full_jacobian.T * d) @ full_jacobian + np.diag(e)
    np.testing.assert_allclose(found, np.linalg.solve(matrix, right), atol=1e-9)


@pytest.mark.parametrize("graph", GRAPHS)
def test_a_sparse_system_with_a_dense_row(graph):
    rng, n = np.random.default_rng(0), 144
    rows, budget = shuffled(graph, n, rng), rng.normal(size=(1, n))
    square = (rows[::3].T @ rows[::3] + sparse.eye_array(n)).tocsr()
    mask = sparse.csr_array(sparse.vstack([rows, sparse.csr_array((1, n))]))
    pattern = Pattern(mask, np.array([rows.shape[0]]), square)
    below = square[pattern.below_diagonal]
    hessian = SparseHessian(np.concatenate([square.diagonal(), below]), pattern)
    jacobian, full = SparseJacobian(rows.data, budget, pattern), np.vstack([rows.toarray(), budget])
    assert_solves(hessian, jacobian, square.toarray(), full, rng)


@pytest.mark.parametrize("n", [4, 144], ids=["one block", "many levels"])
def test_a_dense_row_cancels_a_downward_curve_across_the_whole_problem(n):
    rng, rows = np.random.default_rng(0), sparse.csr_array(differences(n))
    square = (rows.T @ rows - sparse.eye_array(n) / n**2).tocsr()
    pattern = Pattern(sparse.csr_array((1, n)), np.array([0]), abs(square))
    below = square[pattern.below_diagonal]
    hessian = SparseHessian(np.concatenate([square.diagonal(), below]), pattern)
    factorise = system(hessian, SparseJacobian(np.zeros(0), np.ones((1, n)), pattern))
    solve, right = jax.jit(lambda d, b: factorise(d, np.zeros(n))(b)), rng.normal(size=n)
    assert np.isnan(solve(np.zeros(1), right)).any()
    expected = np.linalg.solve(square.toarray() + 1, right)
    np.testing.assert_allclose(solve(np.ones(1), right), expected, atol=1e-8)


@pytest.mark.parametrize("graph", GRAPHS)
def test_the_factor_stays_sparse_and_shallow(graph):
    n = 10_000
    plan = Pattern(shuffled(graph, n, np.random.default_rng(0)), NO_ROWS, None).elimination
    assert plan.size < n**2 / 50
    assert len(plan.levels) < 60


@pytest.mark.parametrize("rows", [0, 3, 50], ids=["no rows", "Woodbury", "in full"])
def test_a_limited_memory_system(rows):
    rng, n = np.random.default_rng(0), 40
    base, added, removed = rng.uniform(1, 2, n), *(rng.normal(size=(2, 4, n)) / [[[1]], [[20]]])
    jacobian, full = (
        rng.normal(size=(rows, n)),
        np.diag(base) + added.T @ added - removed.T @ removed,
    )
    assert_solves(LowRank(base, added, removed), Dense(jacobian), full, jacobian, rng)


def test_a_limited_memory_system_whose_rows_are_summed_in_blocks():
    rng, n = np.random.default_rng(0), 2 * BLOCK + 7
    added, removed = rng.normal(size=(2, 4, n)) / [[[n**0.5]], [[4 * n**0.5]]]
    rows, right = rng.normal(size=(2, n)) / n**0.5, rng.normal(size=n)
    factorise = system(LowRank(np.ones(n), added, removed), Dense(rows))
    x = np.asarray(jax.jit(lambda b: factorise(np.ones(2), np.ones(n))(b))(right))
    product = 2 * x + (added @ x) @ added - (removed @ x) @ removed + (rows @ x) @ rows
    np.testing.assert_allclose(product, right, atol=1e-10)


@pytest.mark.parametrize("shape", [(5, 5), (40, 40), (9, 20, 20), (3, 30, 30)])
def test_a_factor_inverts_a_positive_definite_matrix_and_is_nan_for_any_other(shape):
    root = np.random.default_rng(0).normal(size=shape)
    matrices, identity = root @ root.mT + np.eye(shape[-1]), np.eye(shape[-1])
    inverse = jax.jit(inverse_factor)(matrices)
    np.testing.assert_allclose(inverse @ matrices @ inverse.mT - identity, 0, atol=1e-10)
    assert np.isnan(jax.jit(inverse_factor)(matrices - 5 * identity)).any(axis=(-1, -2)).all()
