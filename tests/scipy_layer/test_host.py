"""Functions that JAX cannot trace run on the host, as SciPy would run them."""

import math

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from scipy.optimize import NonlinearConstraint
from support import HS71_F, HS71_START, HS71_X, hs71_f

from jaxsqp.scipy import minimize


def valley(x):
    return float(scipy.optimize.rosen(np.asarray(x)))


@pytest.mark.parametrize("on_host", ["all", "one"])
def test_numpy_and_jax_functions_mix_and_stay_inside_the_bounds(on_host):
    seen = []

    def product(x):
        seen.append(np.array(x))
        return math.prod(map(float, x))

    plain = np.asarray if on_host == "all" else jnp.asarray
    found = minimize(
        lambda x: hs71_f(plain(x), None),
        HS71_START,
        bounds=[(1, 5)] * 4,
        constraints=[
            NonlinearConstraint(product, 25, np.inf),
            {"type": "eq", "fun": lambda x: plain(x) @ x - 40},
        ],
    )
    assert found.success
    np.testing.assert_allclose([*found.x, found.fun], [*HS71_X, HS71_F], atol=1e-6)
    np.testing.assert_allclose(found.multipliers, [-0.1614686, 0.5522937], atol=1e-5)
    assert 1 == np.min(seen) < np.max(seen) == 5
    names = "fun, Constraint 0, Constraint 1" if on_host == "all" else "Constraint 0"
    assert f"could not trace {names}, which" in found.message
    assert "jax.numpy" in found.message


def test_problems_of_one_shape_share_a_solver_with_or_without_a_gradient(compilations):
    calls = []

    def counted(x):
        calls.append(valley(x))
        return calls[-1]

    by_differences = minimize(counted, [-1.2, 1])
    assert by_differences.nfev == len(calls)
    compilations.clear()
    given = minimize(valley, [-1.2, 1], jac=scipy.optimize.rosen_der)
    together = minimize(lambda x: (valley(x), scipy.optimize.rosen_der(x)), [0, 0], jac=True)
    other = minimize(lambda x, a: math.hypot(x[0] - a, x[1] - a, 1), [5, -5], args=1)
    assert not compilations
    for found in (by_differences, given, together, other):
        assert found.success
        np.testing.assert_allclose(found.x, 1, atol=1e-5)
    assert 3 * given.nfev < by_differences.nfev


@pytest.mark.parametrize(
    ("fun", "x0", "expected", "unit"),
    [
        (lambda x: 1e6 + valley(x), [-1.2, 1], 1, 1),
        (lambda x: 1e-9 * valley(x), [-1.2, 1], 1, 1),
        (lambda x: valley(x - 1e6), [1e6, 1e6], 1e6 + 1, 1),
        (lambda x: valley(x * [1e6, 1e-6]), [2e-6, 3e6], [1e-6, 1e6], [1e-6, 1e6]),
        (lambda x: math.exp(x[0] - 1) - x[0] + math.cosh(x[1] - 1), [1e-12, 0], 1, 1),
    ],
    ids=["offset", "tiny", "distant origin", "units", "a start that is nearly zero"],
)
def test_differences_allow_for_their_own_noise(fun, x0, expected, unit):
    found = minimize(fun, x0)
    assert found.success, found
    np.testing.assert_allclose((found.x - expected) / unit, 0, atol=1e-3)


def test_an_exception_reaches_the_caller_as_itself():
    error, calls = ZeroDivisionError("mine"), []

    def fails_later(x):
        calls.append(valley(x))
        if len(calls) > 20:
            raise error
        return calls[-1]

    def fails_at_once(x):
        raise error

    for call in ({"fun": fails_later}, {"fun": fails_at_once}, {"jac": fails_at_once}):
        with pytest.raises(ZeroDivisionError) as caught:
            minimize(**{"fun": valley, "x0": [-1.2, 1], **call})
        assert caught.value is error


def test_a_minimize_nested_in_an_objective():
    def least(x):
        """The least of (y₀ - x₀)² + (y₁ - x₁)² + |y - 2|² is half of |x - 2|²."""
        return minimize(lambda y: float(np.sum((y - x) ** 2 + (y - 2) ** 2)), [0, 0]).fun

    found = minimize(least, [5, -1])
    assert found.success
    np.testing.assert_allclose(found.x, 2, atol=1e-5)


@pytest.mark.parametrize("plain", [np.asarray, jnp.asarray], ids=["numpy", "jax"])
def test_args_are_untouched_and_nan_is_no_limit(plain):
    sizes, array = {"z": 1.0, "a": 2.0}, np.zeros(2)

    def fun(x, own, flag, data):
        assert own is sizes and flag is True and data is array
        return sum((a - b) ** 2 for a, b in zip(plain(x), own.values(), strict=True))

    found = minimize(
        fun,
        [0, 0],
        args=(sizes, True, array),
        bounds=[(np.nan, np.nan), (0, np.nan)],
        constraints={"type": "ineq", "fun": lambda x, k: 10**-k - plain(x)[0], "args": (1,)},
    )
    assert found.success
    np.testing.assert_allclose(found.x, [0.1, 2], atol=1e-6)


def test_a_function_that_alters_x_or_catches_the_refusal():
    def shifts(x):
        x -= np.array([1.0, 2.0])
        x[0] *= 2
        return x @ x

    def guarded(x):
        try:
            return math.hypot(x[0] - 1, x[1] - 2, 1)
        except Exception:
            return 1e9

    for fun in (shifts, guarded):
        np.testing.assert_allclose(minimize(fun, [0, 0]).x, [1, 2], atol=1e-5)


def test_failures_are_statuses():
    assert minimize(valley, [-1.2, 1], options={"maxiter": 3}).status == 9
    found = minimize(lambda x: math.nan * float(x[0]), [0, 0])
    assert not found.success
    assert "value of f is NaN" in found.message


def test_exact_hessians_need_jax():
    with pytest.raises(ValueError, match="JAX can trace, and fun is not"):
        minimize(valley, [0, 0], options={"hessian": "exact"})
