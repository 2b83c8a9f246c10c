"""Where tracing changes what NumPy code means, the call with NumPy arrays is the truth."""

import math

import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxsqp.scipy import minimize


def highest(x):
    ordered = x.copy()
    ordered.sort()
    return ordered[-1]


def guarded(function, otherwise):
    def call(value):
        try:
            return function(value)
        except Exception:
            return otherwise

    return call


def near(x, *target):
    return ((x - np.array(target)) ** 2).sum()


@pytest.mark.parametrize("x0", [[2, 0], [0, 2]], ids=["at the start", "at the answer"])
def test_a_sort_in_place(x0):
    found = minimize(lambda x: near(x, 3, 1) + highest(x), x0)
    assert found.success
    assert "fun, which ran on the host" in found.message
    np.testing.assert_allclose([*found.x, found.fun], [2.5, 1, 2.75], atol=1e-6)


def test_a_sort_in_a_constraint():
    found = minimize(
        lambda x: near(x, 3, 1),
        [0, 1],
        constraints={"type": "ineq", "fun": lambda x: 2 - highest(x)},
    )
    assert "trace Constraint 0, which" in found.message
    np.testing.assert_allclose(found.x, [2, 1], atol=1e-6)


def test_a_try_that_swallows_the_refusal():
    log = guarded(math.log, -1e6)
    found = minimize(lambda x: near(x, 0, 1) - log(x[0]), [2, 0])
    np.testing.assert_allclose(found.x, [0.5**0.5, 1], atol=1e-6)


def test_a_swallowed_term_that_is_zero_at_the_start_and_at_the_wrong_answer():
    term = guarded(float, 0)
    np.testing.assert_allclose(
        minimize(lambda x: near(x, 0, 1) + term(x[0]), [0, 0]).x, [-0.5, 1], atol=1e-6
    )


def test_an_index_past_the_end_raises_as_in_numpy():
    with pytest.raises(IndexError):
        minimize(lambda x: near(x, 1, 2) + x[2] ** 2, [0, 0])


@pytest.mark.parametrize(
    "fun",
    [
        lambda x: near(x.at[0].add(0), 1, 2),
        lambda x: lax.fori_loop(0, 2, lambda i, total: total + (x[i] - i - 1) ** 2, 0.0),
        lambda x: near(x, 1, 2) + jnp.sin(x[0].astype(np.float32) * 0 + 1),
        lambda x: x @ x - 2 * x @ np.array([1.0, 2]) + 5,
    ],
    ids=["at", "a traced index", "float32", "cancellation"],
)
def test_a_faithful_trace_stays_compiled(fun):
    found = minimize(fun, [0, 0])
    assert "host" not in found.message
    np.testing.assert_allclose(found.x, [1, 2], atol=1e-6)


def test_an_answer_near_zero_at_which_large_terms_cancel_stays_compiled():
    weights = np.random.default_rng(0).uniform(1, 2, 30)
    found = minimize(
        lambda x: (weights * (x + 1) ** 2).sum() - 2 * x @ weights - weights.sum(), np.ones(30)
    )
    assert "host" not in found.message
    np.testing.assert_allclose(found.x, 0, atol=1e-6)
