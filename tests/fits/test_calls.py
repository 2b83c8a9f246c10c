"""A fit takes what `solve` takes, and goes wherever that goes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from fitting import DATA, TIMES, decay, decay_by_scipy, fit
from support import lane

import jaxsqp
from jaxsqp import Options, Outputs, Status

START = np.array([1, 0.5, 0.1])


def test_pytrees_outputs_and_aux():
    def residuals(p, first, second):
        gaps = {"a": p["u"] - first, "b": [p["v"] - second]}
        return Outputs(gaps, eq=p["u"].sum() + p["v"] - 3), p["v"] ** 2

    result = fit(residuals, {"u": np.zeros(2), "v": 0}, args=(np.array([1, 2]), 3), has_aux=True)
    assert result.success
    found = [*result.x["u"], result.x["v"], result.fun, result.multipliers.eq, result.aux]
    np.testing.assert_allclose(found, [0, 1, 2, 1.5, 1, 4], atol=1e-8)


@pytest.mark.parametrize("loop", ["python", "jax"])
def test_nan_in_the_data_is_named(loop):
    def residuals(p, data):
        return {"curve": decay(p, data).reshape(5, 8), "prior": p}

    data, options = np.where(np.arange(40) == 19, np.nan, DATA), Options(loop=loop)
    rows = {"ineq": lambda p, _: p - 9}
    result = jaxsqp.least_squares(residuals, START, args=(data,), options=options, **rows)
    assert result.status == Status.NONFINITE
    assert result.message.startswith("residuals['curve'][2, 3] is NaN")


@pytest.mark.parametrize(
    ("residuals", "error", "words"),
    [
        (DATA, TypeError, "residuals must be a function"),
        (lambda p: None, TypeError, "residuals returned None"),
        (lambda p: [], ValueError, "nothing to fit"),
        (lambda p: p * 1j, TypeError, "residuals holds complex"),
        (np.sin, TypeError, "cannot trace residuals"),
    ],
)
def test_mistakes_are_named(residuals, error, words):
    with pytest.raises(error, match=words):
        jaxsqp.least_squares(residuals, START)


def test_a_jacobian_that_would_not_fit_is_refused():
    with pytest.raises(ValueError, match=r"GB.*lbfgs"):
        jaxsqp.least_squares(lambda x: x.sum() - jnp.arange(2.0**31 - 1), np.zeros(100))


def test_a_batch(program):
    data = DATA + np.random.default_rng(0).normal(0, 0.05, (12, 40))
    data[5, 7], box = np.nan, (0, [5, 0.8, 5])
    problem = {"bounds": box, "options": program, "batched": {"x0": False}}
    results = jaxsqp.solve_batch(decay, START, args=(data,), least_squares=True, **problem)
    assert "residuals[7] is NaN" in results.message and results.success.sum() == 11
    for index in np.flatnonzero(results.success):
        truth = decay_by_scipy(data[index], bounds=box)
        np.testing.assert_allclose(lane(results, index).x, truth.x, rtol=1e-6)


def test_derivatives_have_the_true_hessian():
    """Here JᵀJ alone would be a few percent off."""
    data = DATA + np.sin(3 * TIMES) / 2

    def rate(push):
        return fit(decay, START, args=(data + push * TIMES,)).x[1]

    pushes = np.array([0, 0.1])
    ahead, behind = (
        np.array([decay_by_scipy(data + push * TIMES).x[1] for push in pushes + step])
        for step in (1e-3, -1e-3)
    )
    slopes = jax.jit(jax.vmap(jax.grad(rate)))(pushes)
    np.testing.assert_allclose(slopes, (ahead - behind) / 2e-3, rtol=1e-3)


def test_warm_starts_in_a_scan():
    series = DATA + np.linspace(0, 0.01, 4)[:, None] * TIMES

    def refit(last, data):
        result = fit(decay, last.x, args=(data,), warm_start=last)
        return result, (result.x, result.nit)

    first = jaxsqp.initial_result(decay, START, args=(DATA,), least_squares=True)
    xs, counts = jax.lax.scan(refit, first, series)[1]
    np.testing.assert_allclose(xs, [decay_by_scipy(data).x for data in series], rtol=1e-6)
    assert counts[1:].max() < counts[0]


@jax.custom_vjp
def reverse_exp(x):
    return jnp.exp(x)


reverse_exp.defvjp(lambda x: (jnp.exp(x),) * 2, lambda value, weight: (value * weight,))


def forward_exp(x):
    first = (0, jnp.exp(x / 8))
    return jax.lax.while_loop(lambda at: at[0] < 3, lambda at: (at[0] + 1, at[1] ** 2), first)[1]


@jax.custom_jvp
def once_exp(x):
    return jnp.exp(x)


@once_exp.defjvp
def _(primals, tangents):
    value = jax.pure_callback(np.exp, primals[0], primals[0], vmap_method="expand_dims")
    return value, value * tangents[0]


@pytest.mark.parametrize("exp", [reverse_exp, forward_exp, once_exp])
def test_first_derivatives_in_one_mode_are_enough(exp):
    result = fit(lambda p: decay(p, exp=exp), START)
    assert result.success and result.nfev <= 10
    np.testing.assert_allclose(result.x, decay_by_scipy().x, rtol=1e-7)
