"""Seeded random problems, built around a KKT point that is known beforehand."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsqp

N, N_INEQ, N_EQ = 7, 6, 2


def offset(z, p):
    """From the solution, in the problem's natural units. The solver sees z."""
    return (z - p["origin"]) / p["unit"] - p["x"]


def f(z, p):
    d = offset(z, p)
    return p["scale"] * (p["g"] @ d + 0.5 * d @ p["H"] @ d + 0.1 * jnp.sum(d**4))


def ineq(z, p):
    d = offset(z, p)
    return p["ineq_scale"] * (p["A"] @ d + p["bend"] * (d @ d) - p["slack"])


def eq(z, p):
    return p["eq_scale"] * jnp.sinh(p["B"] @ offset(z, p) / 2) * 2


def random_problem(seed, spread=0):
    """The problem is convex in effect, so its KKT point is its one solution."""
    rng = np.random.default_rng(seed)
    x, root = rng.normal(size=N), rng.normal(size=(N, N))
    a, b = rng.normal(size=(N_INEQ, N)), rng.normal(size=(N_EQ, N)) / 2
    active = np.arange(N_INEQ) < rng.integers(0, 3)
    on_ineq, on_eq = active * rng.uniform(0.5, 2, N_INEQ), rng.normal(size=N_EQ)
    on_bounds = np.array([-1, 1] + [0] * (N - 2)) * rng.uniform(0.5, 2, N)
    lower = np.where(on_bounds < 0, x, x - rng.uniform(0.5, 5, N))
    upper = np.where(on_bounds > 0, x, np.inf)
    p = {"x": x, "A": a, "B": b, "H": root @ root.T + np.eye(N)}
    p["origin"], p["unit"] = np.zeros(N), np.ones(N)
    p["g"] = -(on_ineq @ a + on_eq @ b + on_bounds)
    p["bend"], p["slack"] = rng.uniform(0, 0.5, N_INEQ), ~active * rng.uniform(0.1, 2, N_INEQ)
    start = x + 2 * rng.normal(size=N)
    for name, shape in (("scale", ()), ("ineq_scale", N_INEQ), ("eq_scale", N_EQ)):
        p[name] = np.asarray(10 ** (spread * rng.uniform(-1, 1, shape)))
    return p, start, (lower, upper), np.hstack([on_ineq, on_eq, on_bounds])


@pytest.fixture(scope="module", params=[{}, {"tune_for_cpu": False}, {"hessian": "exact"}], ids=str)
def solver(request):
    problem = {"ineq": ineq, "eq": eq, "options": jaxsqp.Options(**request.param)}
    return jax.jit(lambda z, bounds, p: jaxsqp.solve(f, z, bounds=bounds, args=(p,), **problem))


@pytest.mark.slow("exact")
def test_the_known_point_is_recovered_with_any_weights(solver):
    for seed in range(60):
        for spread in (0, 8):
            p, start, bounds, expected = random_problem(seed, spread)
            result = solver(start, bounds, p)
            assert result.success, (seed, spread, result)
            np.testing.assert_allclose(result.x, p["x"], atol=1e-6)
            found = result.multipliers
            rows = found.ineq * p["ineq_scale"], found.eq * p["eq_scale"]
            unscaled = np.hstack([*rows, found.upper - found.lower]) / p["scale"]
            np.testing.assert_allclose(unscaled, expected, atol=1e-4)


@pytest.mark.parametrize("disguise", ["origin", "unit"])
@pytest.mark.slow("exact")
def test_the_known_point_is_recovered_from_any_origin_and_in_any_units(disguise, solver):
    for seed in range(60):
        p, start, bounds, _ = random_problem(seed)
        rng = np.random.default_rng([seed, 1])
        if disguise == "origin":
            p["origin"] = 10 ** rng.uniform(3, 9, N) * rng.choice([-1, 0, 0, 1], N)
        else:
            p["unit"] = 10 ** rng.uniform(-5, 5, N)
        z0, lower, upper = (p["origin"] + p["unit"] * x for x in (start, *bounds))
        result = solver(z0, (lower, upper), p)
        assert result.success, (seed, result)
        # An origin of 1e9 rounds x to 1e-7.
        np.testing.assert_allclose(offset(result.x, p), 0, atol=1e-5, err_msg=str(seed))
