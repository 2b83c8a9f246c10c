"""The accelerator's program on whatever device JAX has, against truth from NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from support import HS71, HS71_RHS, HS71_START, distance, hs71_f, hs71_kkt_error, hs71_sides, lane

import jaxsqp
from jaxsqp import Options, Status

pytestmark = [pytest.mark.device, pytest.mark.slow("float64")]

IN_STEP = Options(tune_for_cpu=False)


@pytest.fixture(params=[("float32", 2e-3), ("float64", 1e-6)], ids=lambda pair: pair[0])
def error(request):
    """What an answer may be off by, in the precision that this sets."""
    with jax.enable_x64(request.param[0] == "float64"):
        yield request.param[1]


def test_one_solve_cold_and_then_warm(error):
    problem = {**HS71, "options": IN_STEP}
    results = [jaxsqp.initial_result(hs71_f, HS71_START, args=(HS71_RHS,), **problem)]
    for rhs in (HS71_RHS, HS71_RHS + 0.01):
        last = results[-1]
        results.append(jaxsqp.solve(hs71_f, last.x, args=(rhs,), warm_start=last, **problem))
        assert results[-1].success and hs71_kkt_error(results[-1], rhs) < error
    assert results[2].nit < results[1].nit
    assert results[2].x.devices() == {jax.devices()[0]}


@pytest.mark.slow
def test_vmap_of_a_solution_and_its_derivative(error):
    def first_of_nearest(target):
        ball = {"ineq": lambda x, _: x @ x - 1, "options": IN_STEP}
        x = jaxsqp.solve(distance, np.zeros(3), args=(target,), **ball).x
        return x[0], x

    targets = np.random.default_rng(0).normal(2, 0.5, (64, 3))
    slopes, xs = jax.jit(jax.vmap(jax.grad(first_of_nearest, has_aux=True)))(targets)
    lengths = np.linalg.norm(targets, axis=1, keepdims=True)
    units = targets / lengths
    np.testing.assert_allclose(xs, units, atol=error)
    np.testing.assert_allclose(slopes, ([1, 0, 0] - units[:, :1] * units) / lengths, atol=error)


@pytest.mark.slow
def test_a_batch_in_which_failures_touch_no_other_lane(error):
    sides = hs71_sides(300)
    sides[[3, 100]] = [np.nan, 40], [25, 200]
    problem = {**HS71, "options": IN_STEP, "batched": {"x0": False}}
    results = lane(jaxsqp.solve_batch(hs71_f, HS71_START, args=(sides,), **problem), slice(None))
    assert results.status[[3, 100]].tolist() == [Status.NONFINITE, Status.INFEASIBLE]
    assert results.success.sum() == 298
    for index in np.flatnonzero(results.success):
        assert hs71_kkt_error(lane(results, index), sides[index]) < error


def test_a_sparse_problem(error, capsys):
    goal = np.sin(np.arange(200) / 20)

    def follow(x):
        state, push = x
        gaps = state - 0.9 * jnp.pad(state[:-1], (1, 0)) - push / 10
        return jaxsqp.Outputs(distance(state, goal) + push @ push, eq=gaps)

    options = Options(tune_for_cpu=False, verbose=True)
    result = jaxsqp.solve(follow, np.zeros((2, 200)), options=options)
    assert result.success and 'structure="sparse"' in capsys.readouterr().out
    pushes = 10 * np.eye(200) - 9 * np.eye(200, k=-1)
    expected = np.linalg.solve(np.eye(200) + pushes.T @ pushes, goal)
    np.testing.assert_allclose(result.x[0], expected, atol=error)


@pytest.mark.slow
def test_a_limited_memory_problem(error):
    weights, wish = np.random.default_rng(0).uniform([1, -1], [4, 2], (500, 2)).T

    def at(price):
        return np.maximum(wish - price / weights, 0)

    result = jaxsqp.solve(
        lambda x: jaxsqp.Outputs(weights @ (x - wish) ** 2 / 2, eq=x.sum() - 100),
        np.zeros(500),
        bounds=(0, None),
        options=Options(tune_for_cpu=False, hessian="lbfgs"),
    )
    assert result.success
    price = scipy.optimize.brentq(lambda price: at(price).sum() - 100, -9, 9, xtol=1e-14)
    np.testing.assert_allclose(result.x, at(price), atol=error)
