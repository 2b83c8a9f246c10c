"""Every way of storing H and J solves the same KKT system, and sparse ones stay sparse."""

import jax
import numpy as np
import pytest
from graphs import GRAPHS, NO_ROWS, differences, shuffled
from scipy import sparse

from jaxsqp._devices import ACCELERATOR, CPU
from jaxsqp._linalg.factorisations import BLOCK
from jaxsqp._linalg.iterative import refine
from jaxsqp._linalg.kkt import KKT, factorise
from jaxsqp._linalg.matrices import Dense, LowRank, Tiny
from jaxsqp._linalg.pattern import Pattern
from jaxsqp._linalg.sparse import SparseHessian, SparseJacobian
from jaxsqp._linalg.tiles import SIDE


def stored(square, rows, dense, for_cpu=True):
    """H and J on their pattern. J is the sparse `rows` and then the `dense` ones."""
    mask = sparse.csr_array(sparse.vstack([rows, sparse.csr_array(dense.shape)]))
    pattern = Pattern(
        abs(mask),
        rows.shape[0] + np.arange(len(dense)),
        abs(square),
        CPU if for_cpu else ACCELERATOR,
    )
    below = square.toarray()[pattern.below_diagonal]
    hessian = SparseHessian.of(np.concatenate([square.diagonal(), below]), pattern)
    return hessian, SparseJacobian.of(rows.data, dense, pattern)


@jax.jit
def solved(kkt, right):
    solve, convex = factorise(kkt)
    return *refine(kkt, solve, right), convex


def assert_solves(hessian, jacobian, full_hessian, full_jacobian, rng):
    """Some variables are held, and the rows are rigid, soft or dropped."""
    m, n = full_jacobian.shape
    diagonal = rng.choice([0, 1, np.inf], n, p=[0.6, 0.35, 0.05])
    damping = rng.choice([0, 0.1, np.inf], m, p=[0.1, 0.7, 0.2])
    right, kept = rng.normal(size=n + m), np.isfinite(np.append(diagonal, damping))
    found, accurate, convex = solved(KKT(hessian, jacobian, diagonal, damping, np.ones(n)), right)
    blocks = [
        [full_hessian + np.diag(diagonal), full_jacobian.T],
        [full_jacobian, -np.diag(damping)],
    ]
    expected = np.zeros(n + m)
    expected[kept] = np.linalg.solve(np.block(blocks)[kept][:, kept], right[kept])
    assert accurate and convex
    np.testing.assert_allclose(found, expected, atol=1e-9)


@pytest.mark.parametrize("for_cpu", [True, False], ids=["tiles", "fronts"])
@pytest.mark.parametrize("graph", GRAPHS)
@pytest.mark.slow("(grid|islands)-fronts")
def test_a_sparse_system_with_a_dense_row(graph, for_cpu):
    rng, n = np.random.default_rng(0), 400
    rows, budget = shuffled(graph, n, rng), rng.normal(size=(1, n))
    square = (rows[::3].T @ rows[::3] + sparse.eye_array(n)).tocsr()
    full = np.vstack([rows.toarray(), budget])
    assert_solves(*stored(square, rows, budget, for_cpu), square.toarray(), full, rng)


@pytest.mark.parametrize("rows", [0, 3, 90], ids=["no rows", "Woodbury", "in full"])
def test_a_limited_memory_system(rows):
    rng, n = np.random.default_rng(0), 40
    base, added, removed = rng.uniform(1, 2, n), *(rng.normal(size=(2, 4, n)) / [[[1]], [[20]]])
    jacobian, full = rng.normal(size=(rows, n)), added.T @ added - removed.T @ removed
    hessian = LowRank(base, added, removed)
    assert_solves(hessian, Dense(jacobian), np.diag(base) + full, jacobian, rng)


@pytest.mark.parametrize("rows", [0, 3, 30])
def test_a_tiny_system(rows):
    rng = np.random.default_rng(0)
    root, jacobian = rng.normal(size=(20, 20)), rng.normal(size=(rows, 20))
    for _ in range(10):
        assert_solves(Dense(root @ root.T), Tiny(jacobian), root @ root.T, jacobian, rng)


def test_a_tiny_system_may_be_nearly_singular_and_knows_when_it_is_not_convex():
    rng, held = np.random.default_rng(0), (np.zeros(12), np.zeros(6), np.ones(12))
    for _ in range(20):
        axes, rows = np.linalg.qr(rng.normal(size=(12, 12)))[0], rng.normal(size=(6, 12))
        hessian = axes * np.repeat([1e-10, 1], [7, 5]) @ axes.T
        rows[1], right = rows[0] + 1e-12 * rows[1], np.pad(rng.normal(size=12), (0, 6))
        found, accurate, convex = solved(KKT(Dense(hessian), Tiny(rows), *held), right)
        free = np.linalg.svd(np.vstack([1e12 * (rows[1] - rows[0]), rows[0], rows[2:]]))[2][6:]
        expected = np.linalg.solve(free @ hessian @ free.T, free @ right[:12]) @ free
        assert accurate and convex
        np.testing.assert_allclose(found[:12], expected, atol=0.05 * np.abs(expected).max())
        assert not solved(KKT(Dense(hessian - 1e-3 * np.eye(12)), Tiny(rows), *held), right)[2]


def test_a_limited_memory_system_whose_rows_are_summed_in_blocks():
    rng, n = np.random.default_rng(0), 2 * BLOCK + 7
    added, removed = rng.normal(size=(2, 4, n)) / [[[n**0.5]], [[4 * n**0.5]]]
    rows, right, ones = rng.normal(size=(2, n)) / n**0.5, rng.normal(size=n + 2), np.ones(n)
    kkt = KKT(LowRank(ones, added, removed), Dense(rows), ones, np.zeros(2), ones)
    x, y = np.split(np.asarray(jax.jit(lambda b: factorise(kkt)[0](b))(right)), [n])
    forces = 2 * x + (added @ x) @ added - (removed @ x) @ removed + y @ rows
    np.testing.assert_allclose(np.append(forces, rows @ x), right, atol=1e-8)


@pytest.mark.parametrize("storage", ["dense", "tiles", "fronts"])
def test_a_dense_row_cancels_a_downward_curve_across_the_whole_problem(storage):
    n, steps = 144, sparse.csr_array(differences(144))
    square, ones = (steps.T @ steps - sparse.eye_array(n) / n**2).tocsr(), np.ones((1, n))
    matrices = stored(square, steps[:0], ones, storage == "tiles")
    matrices = matrices if storage != "dense" else (Dense(square.toarray()), Dense(ones))
    for damping, expected in [(0.0, True), (np.inf, False)]:
        kkt = KKT(*matrices, np.zeros(n), np.array([damping]), np.ones(n))
        assert solved(kkt, np.ones(n + 1))[2] == expected


def test_rows_whose_squares_are_singular_to_rounding():
    """The second differences of 3,000 points have a condition number near 10⁶."""
    n, rng = 3000, np.random.default_rng(0)
    rows = sparse.csr_array(differences(n - 1) @ differences(n))
    rows.sort_indices()
    matrices = stored(sparse.eye_array(n, format="csr"), rows, np.zeros((0, n)))
    data, t = rng.normal(size=n), np.linspace(0, 1, n)
    kkt = KKT(*matrices, np.zeros(n), np.zeros(n - 2), np.ones(n))
    found, accurate, _ = solved(kkt, np.pad(data, (0, n - 2)))
    assert accurate
    np.testing.assert_allclose(found[:n], np.polyval(np.polyfit(t, data, 1), t), atol=1e-8)


def test_a_system_with_no_solution_is_not_called_accurate():
    kkt = KKT(Dense(np.eye(3)), Dense(np.ones((2, 3))), np.zeros(3), np.zeros(2), np.ones(3))
    found, accurate, _ = solved(kkt, np.array([0, 0, 0, 3.0, 3]))
    assert accurate
    np.testing.assert_allclose(found[:3], 1)
    assert not solved(kkt, np.array([0, 0, 0, 3, 3.001]))[1]


@pytest.mark.parametrize("graph", GRAPHS)
def test_the_factor_stays_sparse_and_its_program_short(graph):
    n = 10_000
    pattern = Pattern(shuffled(graph, n, np.random.default_rng(0)), NO_ROWS, None, CPU)
    assert max(pattern.fronts.size, pattern.tiles.rows.size * SIDE**2) < n**2 / 40
    assert len(pattern.fronts.stages) <= 12


def test_a_row_whose_gradient_all_but_vanishes_keeps_its_damping():
    rows = Dense(np.array([[1.0, 1.0], [1e-20, 0.0]]))
    kkt = KKT(Dense(np.eye(2)), rows, np.zeros(2), np.array([1.0, 4.0]), np.ones(2))
    np.testing.assert_allclose(factorise(kkt)[0](np.array([0, 0, 3, 2.0])), [1, 1, -1, -0.5])


def test_variables_with_many_rows_of_their_own_make_no_dense_block():
    """Each link of a tree has 30 rows, so most vertices have only two neighbours."""
    n = 2000
    ends = np.repeat([np.arange(1, n), np.arange(n - 1) // 2], 30, axis=1)
    rows = sparse.csr_array(
        (np.ones(ends.size), (np.tile(np.arange(len(ends.T)), 2), ends.ravel()))
    )
    assert Pattern(rows, NO_ROWS, None, CPU).tiles.targets.size < 3 * rows.shape[0]
