"""Everything that works on a small problem works on the two kinds of large one."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from programs import calls_the_host, holds_a_square, operations
from scipy.optimize import LinearConstraint
from support import BARE, distance

import jaxsqp
from jaxsqp import Options, Status
from jaxsqp._sparsity.detection import Detector
from jaxsqp.scipy import minimize

STEPS, ASSETS = 301, 1999
RATE = 0.1


def effort(x, goal):
    return jnp.sum((x["state"] - goal) ** 2) + jnp.sum(x["push"] ** 2)


def dynamics(x, goal):
    before = jnp.concatenate([jnp.zeros(1, x["state"].dtype), x["state"][:-1]])
    return x["state"] - 0.9 * before - RATE * x["push"]


def control(goal, dtype=float, **settings):
    """Many sparse rows: a linear system follows a goal."""
    start = {"state": np.zeros(STEPS, dtype), "push": np.zeros(STEPS, dtype)}
    return jaxsqp.solve(effort, start, eq=dynamics, args=(goal,), **settings)


PUSHES = (np.eye(STEPS) - 0.9 * np.eye(STEPS, k=-1)) / RATE
STATES = np.linalg.inv(np.eye(STEPS) + PUSHES.T @ PUSHES)  # from the goal
GOALS = np.sin(np.outer([0.02, 0.05], np.arange(STEPS)))

WEIGHTS = np.random.default_rng(0).uniform(1, 4, ASSETS)
WISHES = np.random.default_rng(1).normal(size=(2, ASSETS))


def regret(x, wish):
    return jnp.sum(WEIGHTS.astype(x.dtype) * (x - wish) ** 2) / 2


def spent(x, wish):
    return x.sum() - 100


def allocate(wish):
    """Many variables, one dense row and many active bounds."""
    problem = {"eq": spent, "bounds": (0, None), "options": replace(BARE, hessian="lbfgs")}
    return jaxsqp.solve(regret, np.zeros(ASSETS), args=(wish,), **problem)


def allocation(wish):
    def at(price):
        return np.maximum(wish - price / WEIGHTS, 0)

    return at(scipy.optimize.brentq(lambda price: at(price).sum() - 100, -99, 99, xtol=1e-14))


def test_a_sparse_solve_cold_and_then_warm_with_another_model(capsys):
    options = Options(verbose=True)
    cold = control(GOALS[0], options=options)
    assert 'hessian="exact", structure="sparse"' in capsys.readouterr().out
    warm = control(GOALS[0], options=Options(hessian="lbfgs"), warm_start=cold)
    for result in (cold, warm):
        assert result.success
        np.testing.assert_allclose(result.x["state"], STATES @ GOALS[0], atol=1e-6)
        assert max(leaf.size for leaf in jax.tree.leaves(result)) < 100 * STEPS

    bounds = ({"state": 1, "push": None}, {"state": None, "push": 5})
    infeasible = control(GOALS[0], options=options, bounds=bounds)
    assert infeasible.status == Status.INFEASIBLE
    assert "eq[0], by 0.5" in infeasible.message


def test_a_limited_memory_solve_cold_and_warm():
    wish = WISHES[0] + 1e-3 * WISHES[1]
    problem = {"eq": spent, "bounds": (0, None), "options": Options(hessian="lbfgs")}
    blank = jaxsqp.initial_result(regret, 0 * wish, args=(wish,), **problem)
    cold = jaxsqp.solve(regret, blank.x, args=(WISHES[0],), warm_start=blank, **problem)
    warm = jaxsqp.solve(regret, cold.x, args=(wish,), warm_start=cold, **problem)
    for result, own in ((cold, WISHES[0]), (warm, wish)):
        assert result.success
        np.testing.assert_allclose(result.x, allocation(own), atol=1e-6)
        assert max(leaf.size for leaf in jax.tree.leaves(result)) < 100 * ASSETS
    assert warm.nit < cold.nit


def test_jit_of_vmap_of_the_gradient_of_a_sparse_solution():
    def total(goal):
        result = control(goal, options=BARE)
        return result.x["state"] @ GOALS[0], result.success

    traced = jax.jit(jax.vmap(jax.grad(total, has_aux=True))).trace(GOALS)
    assert not holds_a_square(traced, STEPS)
    assert not calls_the_host(operations(traced.jaxpr))
    gradients, success = traced.lower().compile()(GOALS)
    assert np.all(success)
    np.testing.assert_allclose(gradients, [STATES @ GOALS[0]] * 2, atol=1e-6)


@pytest.mark.slow
def test_jit_of_vmap_of_the_tangent_of_a_limited_memory_solution():
    def tangent(wish):
        return jax.jvp(lambda wish: allocate(wish).x, (wish,), (WISHES[1],))

    traced = jax.jit(jax.vmap(tangent)).trace(WISHES)
    assert not holds_a_square(traced, ASSETS)
    for wish, x, found in zip(WISHES, *traced.lower().compile()(WISHES), strict=True):
        np.testing.assert_allclose(x, allocation(wish), atol=1e-6)
        expected = (allocation(wish + 1e-6 * WISHES[1]) - allocation(wish)) / 1e-6
        np.testing.assert_allclose(found, expected, atol=1e-6)


@pytest.mark.slow
def test_a_float32_batch_of_sparse_problems_in_step():
    program = Options(tune_for_cpu=False)
    goals = np.vstack([GOALS, np.full(STEPS, np.nan)]).astype(np.float32)
    start = {"state": 0 * goals[0], "push": 0 * goals[0]}
    with jax.enable_x64(False):
        results = jaxsqp.solve_batch(
            effort, start, eq=dynamics, args=(goals,), batched={"x0": False}, options=program
        )
    assert results.status.tolist() == [Status.SUCCESS, Status.SUCCESS, Status.NONFINITE]
    np.testing.assert_allclose(np.asarray(results.x["state"])[:2], GOALS @ STATES, atol=1e-3)


@pytest.mark.slow
def test_a_float32_batch_of_limited_memory_problems():
    wishes = WISHES.astype(np.float32)
    problem = {"eq": spent, "bounds": (0, None), "options": Options(hessian="lbfgs")}
    results = jaxsqp.solve_batch(regret, 0 * wishes, args=(wishes,), **problem)
    assert np.all(results.success)
    np.testing.assert_allclose(results.x, [allocation(wish) for wish in WISHES], atol=1e-3)


def test_a_matrix_that_was_dense_in_an_earlier_call_is_found_to_be_sparse():
    def project(matrix):
        problem = {"eq": lambda x, matrix: matrix @ x - 1, "args": (matrix,)}
        return jax.jit(lambda x: jaxsqp.solve(lambda x, _: x @ x, x, **problem).x)

    start, banded = np.zeros(400), np.eye(300, 400) + np.eye(300, 400, 1)
    assert holds_a_square(project(banded + 1).trace(start), 400)
    assert not holds_a_square(project(banded).trace(start), 400)


def test_auto_does_without_second_derivatives(capsys):
    @jax.custom_vjp
    def square(x):
        return x * x

    def doubled(x):
        return jax.pure_callback(lambda x: 2 * x, x, x, vmap_method="sequential")

    square.defvjp(lambda x: (x * x, x), lambda x, cotangent: (doubled(x) * cotangent,))
    start, options = np.zeros(400, np.float32), Options(verbose=True)
    result = jaxsqp.solve(lambda x: square(x - 2).sum(), start, options=options)
    assert 'hessian="lbfgs"' in capsys.readouterr().out
    np.testing.assert_allclose(result.x, 2, atol=1e-3)


def test_a_sparse_linear_constraint_stays_sparse(monkeypatch):
    n = 2000
    steps = scipy.sparse.csr_array(
        scipy.sparse.eye_array(n // 2, n, k=1) - scipy.sparse.eye_array(n // 2, n)
    )
    target = np.random.default_rng(0).normal(size=n)
    monkeypatch.delattr(scipy.sparse._compressed._cs_matrix, "toarray")
    found = minimize(
        distance, np.zeros(n), args=(target,), constraints=LinearConstraint(steps, 0, 0)
    )
    assert found.success
    expected = np.where(np.arange(n) <= n // 2, target[: n // 2 + 1].mean(), target)
    np.testing.assert_allclose(found.x, expected, atol=1e-6)


@pytest.mark.parametrize(
    ("problem", "words"),
    [
        ({"options": Options(hessian="bfgs")}, r'1,000,000 variables.*"bfgs".*GB.*"lbfgs"'),
        ({"options": Options(history=True, max_iter=10**6)}, "history would need.*max_iter"),
        ({"eq": lambda x: x - x.mean() * x}, "1,000,000 rows.*GB.*a few hundred rows, or sparse"),
    ],
    ids=["bfgs", "history", "dense rows"],
)
def test_what_cannot_fit_is_refused_before_it_is_allocated(problem, words):
    with pytest.raises(ValueError, match=words):
        jaxsqp.solve(lambda x: x @ x, np.zeros(10**6), **problem)


def test_a_wrong_pattern_is_never_a_success(monkeypatch):
    """Detection is made to miss each row's first entry."""
    detect = Detector.rows

    def careless(*args):
        found = detect(*args)
        found.data[found.indptr[1:-1]] = 0
        found.eliminate_zeros()
        return found

    monkeypatch.setattr(Detector, "rows", careless)
    start = {"state": np.zeros(20), "push": np.zeros(20)}
    result = jaxsqp.solve(
        effort, start, eq=dynamics, args=(1.0,), options=Options(structure="sparse")
    )
    assert not result.success
    assert "pattern" in result.message
