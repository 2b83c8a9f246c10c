"""The forms that a problem may take."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import (
    HS71_F,
    HS71_RHS,
    HS71_X,
    distance,
    hs71_kkt_error,
    run_python,
    solve,
    solve_hs71,
)

import jaxsqp


@pytest.mark.parametrize("settings", [{}, {"hessian": "exact"}, {"hessian": "lbfgs"}], ids=str)
def test_hs71(settings):
    result = solve_hs71(options=jaxsqp.Options(**settings))
    assert result.success
    assert result.status == jaxsqp.Status.SUCCESS
    np.testing.assert_allclose(result.x, HS71_X, atol=1e-6)
    np.testing.assert_allclose(result.fun, HS71_F, atol=1e-7)
    assert hs71_kkt_error(result, HS71_RHS) < 1e-6
    assert result.nit < result.njev <= result.nfev
    assert "SUCCESS" in repr(result)


def test_pytrees_under_strict_promotion():
    def f(x, target):
        return distance(x["w"], target) + (x["b"] - 3.0) ** 2

    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        result = jaxsqp.solve(
            f,
            {"w": jnp.zeros((2, 2)), "b": 0},
            ineq=lambda x, _: {"row": x["w"][:1] - 1.0, "b": x["b"] - 10.0},
            eq=lambda x, _: (x["w"][1, 0] - 5.0,),
            bounds=({"w": -1, "b": None}, {"w": None, "b": 2}),
            args=(jnp.array([[2.0, 0.5], [0.0, -4.0]]),),
        )
    multipliers = result.multipliers
    np.testing.assert_allclose(result.x["w"], [[1, 0.5], [5, -1]], atol=1e-7)
    np.testing.assert_allclose(multipliers.ineq["row"], [[2, 0]], atol=1e-6, strict=False)
    np.testing.assert_allclose(multipliers.eq[0], -10, atol=1e-6)
    np.testing.assert_allclose(multipliers.lower["w"], [[0, 0], [0, 6]], atol=1e-6)
    np.testing.assert_allclose([result.x["b"], multipliers.upper["b"]], [2, 2], atol=1e-6)
    assert multipliers.ineq["b"].shape == result.x["b"].shape == ()


@jax.custom_vjp
def cube(x):
    return x**3


cube.defvjp(lambda x: (cube(x), x), lambda x, cotangent: (3 * x**2 * cotangent,))


def square_by_loop(x):
    return jax.lax.while_loop(lambda c: c[0] < 1, lambda c: (c[0] + 1, c[1] * x), (0, x))[1]


def test_functions_with_only_one_mode_of_differentiation():
    result = solve(
        lambda x: square_by_loop(x - 3).sum(),
        [0.5, 0.5],
        ineq=lambda x: jnp.append(cube(x) - jnp.array([1, 8]), -x),
        options=jaxsqp.Options(hessian="exact"),
    )
    assert result.success
    np.testing.assert_allclose(result.x, [1, 2], atol=1e-7)


def test_functions_are_never_evaluated_outside_the_bounds():
    seen = []

    def f(x):
        jax.debug.callback(lambda x: seen.append(np.array(x)), x)
        return jnp.sum((x - jnp.array([-3, 0.2, 4])) ** 4)

    lower, upper = np.float32([0.1, 0.1, 0.3]), np.float32([0.7, 0.7, 0.9])
    for start in np.float32([[-5, 5, 0], [0.7, 0.1, 0.3]]):
        result = solve(f, start, ineq=lambda x: 1.2 - x @ x, bounds=(lower, upper))
        assert result.success
    jax.effects_barrier()
    assert len(seen) > 10
    assert np.all((lower <= np.array(seen)) & (np.array(seen) <= upper))


def test_functions_that_need_library_routines():
    """A linear solve, a scatter and a long sum cannot be part of a CPU kernel."""
    rng = np.random.default_rng(0)
    matrix, data = rng.normal(size=(5000, 3)), rng.normal(size=5000)

    def f(x):
        return distance(matrix @ jnp.linalg.solve(2 * jnp.eye(3), x.at[0].multiply(2)), data)

    expected = np.linalg.lstsq(matrix, data)[0] * [1, 2, 2]
    np.testing.assert_allclose(jaxsqp.solve(f, np.zeros(3)).x, expected, atol=1e-7)


@pytest.mark.parametrize("n", [62, 151])
@pytest.mark.slow("62")
def test_sizes_on_either_side_of_the_kernel_limit(n):
    target = np.random.default_rng(n).normal(size=n)
    result = jaxsqp.solve(
        distance, np.ones(n), eq=lambda x, _: x @ x - 1, bounds=(0, None), args=(target,)
    )
    positive = np.maximum(target, 0)
    np.testing.assert_allclose(result.x, positive / np.linalg.norm(positive), atol=1e-7)


def test_importing_changes_nothing_and_active_set_needs_no_jaxopt():
    code = """
        import sys, jax
        before = dict(jax.config.values)
        import jaxsqp
        assert jax.config.values == before
        result = jaxsqp.solve(lambda x: (x - 2) ** 2, 0, options=jaxsqp.Options(qp="active-set"))
        wide = jaxsqp.Options(qp="active-set", structure="dense", tune_for_cpu=False)
        jax.eval_shape(lambda: jaxsqp.solve(jax.numpy.sum, [0] * 200, ineq=abs, options=wide))
        assert not {"jaxopt", "matplotlib", "tqdm"} & set(sys.modules)
        print(result.x.dtype, round(float(result.x), 3))
    """
    assert run_python(code).split() == ["float32", "2.0"]


def test_a_solve_with_jit_disabled():
    with jax.disable_jit():
        result = jaxsqp.solve(lambda x: (x - 2) ** 2, 0.0, ineq=lambda x: x - 1)
    assert result.success
    assert result.x == pytest.approx(1)


def test_exact_hessians_of_an_unrolled_loop():
    points = np.random.default_rng(0).normal(size=(100, 2))

    def f(x):
        return sum((x[0] - a) ** 2 + (x[0] + x[1] - b) ** 2 for a, b in points)

    result = solve(f, np.zeros(2), options=jaxsqp.Options(hessian="exact"))
    assert result.nit <= 2, "one Newton step, and one for its slight shift"
    np.testing.assert_allclose(np.cumsum(result.x), points.mean(axis=0), atol=1e-7)
