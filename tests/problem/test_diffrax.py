"""A fit through `diffrax.diffeqsolve`, whose default adjoint has no second derivatives."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsqp

EXACT = jaxsqp.Options(hessian="exact")
STEPS = 8


def remaining(rate, **settings):
    """Euler's method for y' = -rate·y, which gives (1 - rate / STEPS) ** STEPS at t = 1."""
    term = diffrax.ODETerm(lambda t, y, rate: -rate * y)
    arguments = {"args": rate, "max_steps": 16, **settings}
    return diffrax.diffeqsolve(term, diffrax.Euler(), 0, 1, 1 / STEPS, 1.0, **arguments).ys[0]


def fit(level, options=jaxsqp.Options(), **settings):  # noqa: B008
    return jaxsqp.solve(
        lambda rate: (remaining(rate, **settings) - level) ** 2, 1.0, options=options
    )


def rate_for(level):
    return STEPS * (1 - level ** (1 / STEPS))


def test_a_second_fit_compiles_nothing(compilations):
    assert fit(np.array(0.5)).x == pytest.approx(rate_for(0.5))
    compilations.clear()
    assert fit(np.array(0.5)).success
    assert not compilations


def test_the_derivative_of_the_optimal_value_needs_no_second_derivatives():
    def value(floor):
        return jaxsqp.solve(remaining, 0.5, bounds=(0, floor)).fun

    assert jax.grad(value)(1.0) == pytest.approx(-((1 - 1 / STEPS) ** (STEPS - 1)))


def test_missing_second_derivatives_are_named_with_their_cure():
    words = "(?s)second derivatives of {}.*DirectAdjoint.*ForwardMode"
    with pytest.raises(TypeError, match=words.format("f")):
        jax.grad(lambda level: fit(level).x)(0.5)
    with pytest.raises(TypeError, match=words.format("eq")):
        jaxsqp.solve(jnp.square, 1.0, eq=lambda rate: remaining(rate) - 0.5, options=EXACT)


@pytest.mark.parametrize("adjoint", [diffrax.DirectAdjoint, diffrax.ForwardMode])
def test_the_cures(adjoint):
    def rate(level):
        return fit(level, EXACT, adjoint=adjoint()).x

    found, slope = jax.jit(jax.value_and_grad(rate))(0.5)
    np.testing.assert_allclose([found, slope], [rate_for(0.5), -(0.5 ** (1 / STEPS - 1))], 1e-6)


def test_a_large_problem_does_without_second_derivatives():
    def f(x):
        return (remaining(x[0]) - 0.5) ** 2 + jnp.sum((x[1:] - 1) ** 2)

    result = jaxsqp.solve(f, np.zeros(400))
    assert result.success
    np.testing.assert_allclose(result.x, [rate_for(0.5), *[1] * 399], atol=1e-6)
