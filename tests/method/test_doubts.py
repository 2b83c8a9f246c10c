"""Points that meet the KKT conditions to the tolerances, and are no minimum."""

import jax.numpy as jnp
import numpy as np
import pytest
from support import many_solves, solve

import jaxsqp
from jaxsqp import Options, Status

SETTINGS = {
    "default": (Options(), np.float64),
    "float32": (Options(), np.float32),
    "loose": (Options(tol=1e-4, feasibility_tol=1e-4), np.float64),
    "exact": (Options(hessian="exact"), np.float64),
    "accelerator": (Options(tune_for_cpu=False), np.float64),
    "published": (Options.price1993(), np.float64),
}


def on_a_parabola(start, **settings):
    problem = {"eq": lambda x: x[0] ** 2 + x[1] - 1, "bounds": (-1, 1)}
    return solve(lambda x: 3 * x[0] + x[1] ** 2, np.array(start), **problem, **settings)


def test_a_curve_that_touches_a_bound_is_followed_past_it():
    for start in ([0.9, -0.9], [0.5, 0.9], [0.9, 1.0], [1e-9, 1.0]):
        result = on_a_parabola(start)
        assert result.success
        np.testing.assert_allclose([*result.x, result.fun], [-1, 0, -3], atol=1e-7)


@pytest.mark.parametrize(("dtype", "size"), [(np.float64, 1e9), (np.float32, 2e4)])
def test_neither_a_large_f_nor_another_steep_variable_hides_the_touch(dtype, size):
    def f(x, offset, slope):
        return offset + 3 * x[0] + x[1] ** 2 + slope * x[2]

    problem = {"eq": lambda x, *_: x[0] ** 2 + x[1] - 1, "bounds": ([-1, -1, 0], 1)}
    for args in dtype([[size, 1], [0, size]]):
        for start in dtype([[0.9, -0.9, 0], [0.5, 0.9, 0], [0.9, 1, 0]]):
            result = solve(f, start, args=tuple(args), **problem)
            assert result.success
            np.testing.assert_allclose(result.x, [-1, 0, 0], atol=1e-3)


def test_an_iteration_limit_never_makes_the_touching_point_a_success():
    for limit in range(int(on_a_parabola([0.9, -0.9]).nit)):
        result = on_a_parabola([0.9, -0.9], options=Options(max_iter=limit))
        assert result.status == Status.MAX_ITER, limit


@pytest.mark.parametrize("name", SETTINGS)
@pytest.mark.slow("float32|loose|exact|accelerator|published")
def test_a_unit_vector_with_bounds_of_one(name):
    (options, dtype), rng = SETTINGS[name], np.random.default_rng(0)
    angles, starts = rng.uniform(0, 2 * np.pi, 100), rng.uniform(-1, 1, (100, 2)).astype(dtype)
    goals = np.stack([np.cos(angles), np.sin(angles)], axis=1).astype(dtype)
    circle = {"eq": lambda x, _: x @ x - 1, "bounds": (-1, 1), "options": options}
    furthest = many_solves(lambda x, goal: -goal @ x, **circle)
    for start, goal in zip(starts, goals, strict=True):
        result = furthest(start, goal)
        assert result.success
        assert result.fun == pytest.approx(-1, abs=1e-3)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.slow("float64")
def test_no_unit_vector_of_thousands_is_left_where_the_circle_touches_a_bound(dtype):
    """A few take that point for a valley too, or reach it with no curvature known."""
    rng = np.random.default_rng(0)
    angles, starts = rng.uniform(0, 2 * np.pi, 20_000), rng.uniform(-1, 1, (20_000, 2))
    goals = np.stack([np.cos(angles), np.sin(angles)], axis=1).astype(dtype)
    circle = {"eq": lambda x, _: x @ x - 1, "bounds": (-1, 1), "args": (goals,)}
    results = jaxsqp.solve_batch(lambda x, goal: -goal @ x, starts.astype(dtype), **circle)
    assert results.success.all()
    np.testing.assert_allclose(results.fun, -1, atol=1e-3)


def test_a_hundred_unit_vectors_at_once():
    rng = np.random.default_rng(0)
    angles = rng.uniform(0, 2 * np.pi, 100)
    goals = np.stack([np.cos(angles), np.sin(angles)], axis=1)
    circles = {"eq": lambda x: jnp.sum(x**2, axis=1) - 1, "bounds": (-1, 1)}
    result = solve(lambda x: -jnp.sum(goals * x), rng.uniform(-1, 1, (100, 2)), **circles)
    assert result.success and result.nit < 60
    np.testing.assert_allclose(result.x, goals, atol=1e-6)


def test_two_rows_that_pinch_the_feasible_set():
    def pinch(x):
        return jnp.array([x[1] - x[0] ** 2, -x[1] - x[0] ** 2])

    result = solve(lambda x: (x[0] + 1) ** 2 + x[1] ** 2, [0.8, 0.1], ineq=pinch)
    assert result.success
    np.testing.assert_allclose(result.x, [-1, 0], atol=1e-6)


@pytest.mark.parametrize(
    ("dtype", "origins"),
    [
        (np.float64, [1e4, 1e8, 1.7e9, 1.7e12]),
        (np.float32, [100, 2000, 3000, 4000, 5000, 7000, 1e4]),
    ],
)
def test_a_line_through_large_times_is_fitted_or_is_no_success(dtype, origins):
    steps = np.arange(6, dtype=dtype)

    def misfit(p, origin):
        return jnp.sum((p[0] + p[1] * (origin + steps) - 2 * steps) ** 2)

    fit, others = many_solves(misfit), np.random.default_rng(0).normal(0, 3, (40, 2))
    for origin in map(dtype, origins):
        for along, slope in [(1, 0), (0, 0), (0, 1), *others]:
            result = fit(dtype([-along * origin, slope]), origin)
            assert result.fun < 1e-3 or not result.success, (origin, along, slope)
            assert result.success or origin > origins[0]
