"""A fit through `diffrax.diffeqsolve`, whose default adjoint has no second derivatives."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import BARE, DEFAULT, solve

import jaxsqp

EXACT = jaxsqp.Options(hessian="exact")
EULER, STEPS = diffrax.Euler(), 8


def remaining(rate, solver=EULER, **settings):
    """Euler's method for y' = -rate·y, which gives (1 - rate / STEPS) ** STEPS at t = 1."""
    term = diffrax.ODETerm(lambda t, y, rate: -rate * y)
    arguments = {"args": rate, "max_steps": 16, **settings}
    return diffrax.diffeqsolve(term, solver, 0, 1, 1 / STEPS, 1.0, **arguments).ys[0]


def fit(level, options=DEFAULT, **settings):
    return solve(lambda rate: (remaining(rate, **settings) - level) ** 2, 1.0, options=options)


def rate_for(level):
    return STEPS * (1 - level ** (1 / STEPS))


def test_a_second_fit_compiles_nothing(compilations):
    assert fit(np.array(0.5)).x == pytest.approx(rate_for(0.5))
    compilations.clear()
    assert fit(np.array(0.5)).success
    assert not compilations


def adaptive(rate):
    return remaining(rate, diffrax.Heun(), stepsize_controller=diffrax.PIDController(1e-2, 1e-2))


def test_missing_second_derivatives_are_named_with_their_cure():
    words = "(?s)second derivatives of {}.*DirectAdjoint.*ForwardMode"
    # With fixed steps only reverse mode lacks them, and with adaptive ones both do.
    with pytest.raises(TypeError, match=words.format("f")):
        jax.eval_shape(jax.grad(lambda level: fit(level, BARE).x), 0.5)
    with pytest.raises(TypeError, match=words.format("eq")):
        jaxsqp.solve(jnp.square, 1.0, eq=lambda rate: adaptive(rate) - 0.5, options=EXACT)


@pytest.mark.parametrize("adjoint", [diffrax.DirectAdjoint, diffrax.ForwardMode])
@pytest.mark.slow("DirectAdjoint")
def test_the_cures(adjoint):
    def rate(level):
        return fit(level, BARE, adjoint=adjoint()).x

    found, slope = jax.jit(jax.value_and_grad(rate))(0.5)
    np.testing.assert_allclose([found, slope], [rate_for(0.5), -(0.5 ** (1 / STEPS - 1))], 1e-6)
