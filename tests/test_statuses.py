"""Each failing status, with the point and the advice that go with it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import prepared, rosenbrock, solve

import jaxsqp
from jaxsqp import Status


def two_discs(x, gap):
    return jnp.hypot(x[0] - jnp.array([-1, 1]) * (1 + gap), x[1]) ** 2 - 1


def height(x, _):
    return x[1]


def test_infeasible_returns_the_least_violation_however_small_the_gap():
    for gap in (1, 1e-2, 1e-4):
        result = solve(height, [0.5, 2.0], ineq=two_discs, args=(float(gap),))
        assert result.status == Status.INFEASIBLE, gap
        np.testing.assert_allclose(result.x, 0, atol=1e-3)
        assert result.violation == pytest.approx((1 + gap) ** 2 - 1, rel=1e-3)
    overlapping = solve(height, [0.5, 2.0], ineq=two_discs, args=(-1e-4,))
    assert overlapping.success


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_unbounded(dtype):
    result = solve(lambda x: -2 * x[0] - x[1], np.zeros(2, dtype), ineq=lambda x: x[0] - x[1])
    assert result.status == Status.UNBOUNDED
    assert np.all(np.isfinite(result.x))
    assert "bounds" in result.message


ramp = prepared(lambda x: -x, 0.0, bounds=(0, 1e25))
logarithm = prepared(jnp.log, 1.0)
kink = prepared(lambda x: jnp.where(x > 0.3, x - 0.3, 2 * (0.3 - x)), 2.0)
misleading = prepared(lambda x: (x - 1) ** 2 + 5 * (x - jax.lax.stop_gradient(x)), 3.0)


def test_a_distant_minimum_is_not_unbounded():
    result = ramp()
    assert result.success
    assert result.x == 1e25


def test_nonfinite_at_the_start():
    for start in (-2.0, np.nan, np.inf):
        result = logarithm(start)
        assert result.status == Status.NONFINITE
        np.testing.assert_array_equal(result.x, start)
        assert ("The value of f" if start == -2 else "x0 is") in result.message


def test_a_kink_stalls_and_is_not_a_success():
    result = kink()
    assert result.status == Status.STALLED
    assert result.x == pytest.approx(0.3)
    assert "smooth" in result.message


def test_a_wrong_gradient_is_not_a_success():
    assert misleading().status == Status.STALLED


def test_a_status_is_looked_up_by_its_array():
    assert Status(jnp.int32(2)) is Status(np.array(2)) is Status.INFEASIBLE
    with pytest.raises(ValueError, match="not a valid Status"):
        Status(jnp.int32(99))


def test_max_iter():
    result = solve(rosenbrock, [-1.2, 1], options=jaxsqp.Options(max_iter=3))
    assert (result.status, result.nit) == (Status.MAX_ITER, 3)
    assert not result.success
    assert result.fun == pytest.approx(rosenbrock(np.asarray(result.x)))
    assert "max_iter" in result.message


def spoilt(x, shifts):
    """A negative shift makes one function's value NaN, and a zero makes its slope infinite."""
    f, ineq, eq = (jnp.sqrt(x[0] - jax.lax.stop_gradient(x[0]) + shifts[i]) for i in range(3))
    return jaxsqp.Outputs(f, ineq={"a": x, "b": jnp.stack([x[1], ineq])}, eq=eq - 1)


@pytest.mark.parametrize(
    ("shifts", "words"),
    [
        ([-1, 1, 1], "The value of f is"),
        ([1, -1, 1], "The value of ineq['b'][1] is"),
        ([1, 1, -1], "The value of eq is"),
        ([0, 1, 1], "The derivative of f is"),
        ([1, 0, 1], "The derivative of ineq['b'][1] is"),
        ([1, 1, 0], "The derivative of eq is"),
    ],
)
def test_nonfinite_names_the_function_the_row_and_the_part(shifts, words):
    result = solve(spoilt, np.zeros(2), args=(np.array(shifts, float),))
    assert result.status == Status.NONFINITE
    assert words in result.message


def test_a_portfolio_with_a_cost_of_trading_stalls_soon():
    def cost(weights, risks, held):
        return weights @ risks @ weights + 0.5 * jnp.abs(weights - held).sum()

    for seed in range(10):
        rng = np.random.default_rng(seed)
        root, held = rng.normal(size=(8, 8)) / 2, rng.dirichlet(np.ones(8))
        problem = {"eq": lambda w, *_: w.sum() - 1, "bounds": (0, 1), "args": (root @ root.T, held)}
        result = solve(cost, np.full(8, 1 / 8), **problem)
        assert result.status == Status.STALLED, seed
        assert result.nit < 100, seed
