"""Derivatives of a solution, against closed forms and central differences."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import BARE, HS71, HS71_START, QUICK, both_modes, distance, hs71_f

import jaxsqp

TIGHT = dataclasses.replace(BARE, tol=1e-12, feasibility_tol=1e-12)


def differences(function, p, h=1e-5):
    return np.stack(
        [(function(p + h * e) - function(p - h * e)) / (2 * h) for e in np.eye(p.size)], -1
    )


def every_kind(p):
    """An active and an inactive row, an equality, both bounds and a fixed variable."""
    result = jaxsqp.solve(
        lambda x, tilt: hs71_f(x, None) + tilt * x[1] * x[4] - x[5] * x[2],
        np.append(HS71_START, [0, 0]),
        ineq=lambda x, _: jnp.array([p[0] - x[:4].prod(), x[1] - 10 * p[0]]),
        eq=lambda x, _: x[:4] @ x[:4] - p[1],
        bounds=(jnp.array([p[2], 1, 1, 1, p[3], -1]), jnp.array([5, 5, 5, 5, p[3], p[4]])),
        args=(p[5],),
        options=dataclasses.replace(TIGHT, safeguards=True, scaling=True),
    )
    return jnp.hstack([result.fun, result.x, *result.multipliers])


def test_both_modes_match_differences_with_every_kind_of_constraint():
    p = np.array([25, 40, 1, 0.3, 0.2, 0.5])
    differentiated = both_modes(every_kind)
    value, *jacobians = differentiated(p)
    expected = differences(lambda p: differentiated(p)[0], p)
    np.testing.assert_allclose(jacobians, [expected] * 2, atol=1e-5)
    ineq, _, eq = value[7:10]
    np.testing.assert_allclose(expected[0, :2], [ineq, -eq], atol=1e-5)


def project(target, copies=1, x0=(0.1, 0.2), options=TIGHT):
    """The nearest point of the unit disc, with its constraint given several times."""

    def disc(x, _):
        return jnp.arange(1, copies + 1) * (x @ x - 1)

    return jaxsqp.solve(distance, x0, ineq=disc, args=(target,), options=options)


def projection_jacobian(target):
    norm = np.linalg.norm(target)
    return (np.eye(2) - np.outer(target, target) / norm**2) / norm if norm > 1 else np.eye(2)


TARGETS = np.array([[3.0, 4.0], [-1.0, 2.0], [0.3, 0.1]])


@pytest.mark.slow
def test_jit_of_vmap_of_hessian():
    hessians = jax.jit(jax.vmap(jax.hessian(lambda target: project(target).fun)))(TARGETS)
    expected = [2 * (np.eye(2) - projection_jacobian(target)) for target in TARGETS]
    np.testing.assert_allclose(hessians, expected, atol=1e-8)


def test_second_derivatives_of_x_in_reverse_mode():
    found = jax.jit(jax.jacrev(jax.jacrev(lambda target: project(target).x)))(TARGETS[0])
    np.testing.assert_allclose(found, differences(projection_jacobian, TARGETS[0]), atol=1e-7)


def test_dependent_rows_and_a_weakly_active_one():
    jacobian = jax.jit(jax.jacfwd(lambda target: project(target, copies=3).x))
    np.testing.assert_allclose(jacobian(TARGETS[0]), projection_jacobian(TARGETS[0]), atol=1e-8)
    np.testing.assert_allclose(jacobian(np.array([1.0, 0.0])), np.eye(2), atol=1e-8)


def test_a_constraint_with_no_multiplier_still_holds_x_if_x_cannot_leave_it():
    @jax.jit
    def slopes(target, rows, limits, upper):
        def solution(target):
            given = {"ineq": lambda x: rows @ x - limits, "bounds": (None, upper), "options": QUICK}
            return jaxsqp.solve(lambda x: distance(x, target), np.zeros(2), **given).x

        return jnp.stack([jax.jacfwd(solution)(target), jax.jacrev(solution)(target)])

    along_the_line, free = np.array([[1, -1], [-1, 1]]) / 2, [np.inf] * 2
    for *problem, expected in [
        ([3, 3], [[1, 1], [1, 0], [0, 1]], [2, 1, 1], free, np.zeros((2, 2))),
        ([3, 3], [[1, 1], [1, 0], [0, 1]], [2, 5, 5], [1, 1], np.zeros((2, 2))),
        ([0.3, 0.7], [[1, 1], [-1, -1], [1, 0]], [1, -1, 5], free, along_the_line),
        # x can leave the second row along the first, and is inside a narrow band.
        ([3, 3], [[1, 1], [1, 0], [0, 1]], [2, 1, 5], free, along_the_line),
        ([0.3, 0.7], [[1, 1], [-1, -1], [1, 0]], [1 + 1e-5, 1e-5 - 1, 5], free, np.eye(2)),
    ]:
        found = slopes(*(np.array(part, float) for part in problem))
        np.testing.assert_allclose(found, [expected] * 2, atol=1e-8, err_msg=str(problem))


def test_second_derivatives_through_a_loop_of_solves():
    def total(onto_the_disc, targets):
        return jax.lax.map(onto_the_disc, targets)[:, 0].sum()

    second, targets = jax.hessian(total, 1), np.array([[3.0, 4], [-1, 2]])
    found = jax.jit(second, static_argnums=0)(lambda target: project(target).x, targets)
    np.testing.assert_allclose(found, second(lambda t: t / jnp.linalg.norm(t), targets), atol=1e-7)


def test_dependent_equalities_in_float32():
    def solution(total):
        def rows(x):
            return jnp.array([x[0] - x[1], x.sum() - total, 2 * x[0] + x[2] - total])

        return jaxsqp.solve(lambda x: x @ x, np.zeros(3, np.float32), eq=rows, options=BARE).x

    np.testing.assert_allclose(jax.jit(jax.jacrev(solution))(np.float32(2)), 1 / 3, atol=1e-5)


def test_the_derivative_with_respect_to_x0_is_zero():
    gradient = jax.grad(lambda x0: project(TARGETS[0], x0=x0).x.sum())(jnp.array([0.1, 0.2]))
    np.testing.assert_array_equal(gradient, 0)


def root(shift, level):
    """Minimise (x - shift)² subject to x² = level, which fails for a negative level."""
    return jaxsqp.solve(
        lambda x: (x - shift) ** 2 + 0 * jnp.sqrt(level + 5 + 0 * x),
        1.0,
        eq=lambda x: x**2 - level,
        options=QUICK,
    )


def test_a_failed_solve_has_nan_derivatives():
    @both_modes
    def x_and_the_slope_of_fun(level):
        slope, result = jax.grad(lambda own: ((r := root(3.0, own)).fun, r), has_aux=True)(level)
        return jnp.array([result.x, slope])

    def derivatives(level):
        return np.array(x_and_the_slope_of_fun(level)[1:])

    np.testing.assert_allclose(derivatives(4.0), [[0.25, 3 / 16]] * 2, atol=1e-6)
    assert np.all(np.isnan(derivatives(-1.0)))


def test_a_masked_failure_does_not_poison_the_gradient():
    def loss(shift, levels):
        results = jax.vmap(root, (None, 0))(shift, levels)
        return jnp.where(results.success, results.fun + results.x, 0).sum()

    # The second lane is infeasible, and the third is NaN everywhere.
    shift, levels = jax.jit(jax.grad(loss, (0, 1)))(3.0, np.array([4.0, -1.0, -9.0]))
    np.testing.assert_allclose(shift, 2, atol=1e-6)
    np.testing.assert_allclose(levels, [-0.5 + 0.25, 0, 0], atol=1e-6)


def test_a_solution_that_is_not_unique_has_a_derivative_of_fun_alone():
    def outputs(level):
        result = jaxsqp.solve(
            lambda x: x.sum() ** 2, [1.0, 2.0], ineq=lambda x: level - x.sum(), options=QUICK
        )
        return result.fun, result.x

    fun, x = jax.jit(jax.jacrev(outputs))(2.0)
    assert fun == pytest.approx(4)
    assert np.all(np.isnan(x))


def test_through_a_scan_of_warm_starts():
    def total(sides):
        def step(last, rhs):
            result = jaxsqp.solve(
                hs71_f, last.x, args=(rhs,), warm_start=last, options=QUICK, **HS71
            )
            return result, (result.fun, result.multipliers)

        first = jaxsqp.initial_result(hs71_f, HS71_START, args=(sides[0],), options=QUICK, **HS71)
        values, multipliers = jax.lax.scan(step, first, sides)[1]
        return values.sum(), multipliers

    gradient, multipliers = jax.jit(jax.grad(total, has_aux=True))(np.array([[25.0, 40], [26, 41]]))
    np.testing.assert_allclose(
        gradient, np.stack([multipliers.ineq, -multipliers.eq], 1), atol=1e-7
    )
