"""Large problems of several shapes, with default options, against SciPy or a closed form."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.optimize
import scipy.sparse
import scipy.sparse.linalg

import jaxsqp

N = 2000


def test_a_string_over_an_obstacle():
    t = np.linspace(-1, 1, N + 2)[1:-1]
    obstacle, touch = 1 - 4 * t**2, 1 - np.sqrt(0.75)

    def energy(u):
        return jnp.sum(jnp.diff(jnp.pad(u, 1)) ** 2) * N

    result = jaxsqp.solve(energy, np.ones(N), bounds=(obstacle, None))
    assert result.success, result
    tangents = 8 * touch * (1 - np.abs(t))
    np.testing.assert_allclose(result.x, np.where(np.abs(t) < touch, obstacle, tangents), atol=1e-5)


@pytest.mark.slow
def test_a_chain_of_equations_with_no_objective():
    def residuals(x, library=jnp):
        padded = library.pad(x, 1)
        return (3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1

    result = jaxsqp.solve(lambda x: 0.0, -np.ones(N), eq=residuals)
    assert result.success, result
    assert np.abs(residuals(np.asarray(result.x), np)).max() <= 1e-8


def test_a_degenerate_qp_with_every_row_given_twice():
    data = np.linspace(0, 3, N) + np.random.default_rng(0).normal(size=N).round(1)
    rising = {"ineq": lambda x: [-jnp.diff(x), -2 * jnp.diff(x)]}
    result = jaxsqp.solve(lambda x: jnp.sum((x - data) ** 2), np.zeros(N), **rising)
    assert result.success, result
    np.testing.assert_allclose(result.x, scipy.optimize.isotonic_regression(data).x, atol=1e-5)


def test_a_few_variables_under_thousands_of_rows():
    t, degree = np.linspace(-1, 1, N + 1), 5
    powers = np.vander(t, degree)

    def band(x):
        error = powers @ x[1:] - t**degree
        return [error - x[0], -error - x[0]]

    result = jaxsqp.solve(lambda x: x[0], np.zeros(degree + 1), ineq=band)
    assert result.success, result
    # Chebyshev's theorem, up to the spacing of the grid.
    np.testing.assert_allclose(result.fun, 2.0 ** (1 - degree), rtol=1e-4)


@pytest.mark.slow
def test_flows_on_an_irregular_graph_with_a_dependent_row():
    rng, nodes = np.random.default_rng(0), N // 2
    tails = np.tile(np.arange(nodes), 2)
    heads = (tails + np.append(np.ones(nodes, int), rng.integers(2, 30, nodes))) % nodes
    tails, heads = rng.permutation(nodes)[np.stack([tails, heads])]
    supply = rng.normal(size=nodes)
    supply -= supply.mean()

    def balance(flow):
        return jnp.zeros(nodes).at[tails].add(flow).at[heads].add(-flow) - supply

    result = jaxsqp.solve(lambda flow: flow @ flow, np.zeros(N), eq=balance)
    assert result.success, result
    ends = np.append(tails, heads), np.tile(np.arange(N), 2)
    incidence = scipy.sparse.csr_array((np.repeat([1.0, -1.0], N), ends))[1:]
    potentials = scipy.sparse.linalg.spsolve(incidence @ incidence.T, supply[1:])
    np.testing.assert_allclose(result.x, incidence.T @ potentials, atol=1e-6)


def test_one_concave_variable_does_not_slow_the_others():
    goal = np.linspace(1, 2, N)

    def cost(x):
        return 1e4 * jnp.cos(x[0]) + jnp.sum((x[1:] - goal) ** 2)

    result = jaxsqp.solve(cost, np.full(N + 1, 0.1), options=jaxsqp.Options(max_iter=1))
    # Newton's step ends the convex part at once, and a uniform shift of 10⁴ would barely move it.
    assert np.abs(result.x[1:] - goal).max() < 0.1


def test_a_hanging_chain_whose_length_is_one_dense_row():
    t, length = np.linspace(0, 1, N // 2 + 1), 2.0

    def chain(height):
        links = jnp.hypot(jnp.diff(jnp.pad(height, 1)), t[1])
        middles = (jnp.pad(height, (0, 1)) + jnp.pad(height, (1, 0))) / 2
        return jaxsqp.Outputs(middles @ links, eq=jnp.sum(links) - length)

    result = jaxsqp.solve(chain, (t * (t - 1))[1:-1])
    assert result.success, result
    a = scipy.optimize.brentq(lambda a: 2 * a * np.sinh(0.5 / a) - length, 0.1, 1)
    catenary = a * (np.cosh((t - 0.5) / a) - np.cosh(0.5 / a))
    np.testing.assert_allclose(result.x, catenary[1:-1], atol=1e-4)


@pytest.mark.slow
def test_steering_a_particle_from_a_start_whose_rows_are_out_of_reach():
    steps, thrust, height, speed = 800, 100, 5, 45

    def defects(z):
        (_, _, east, north), angle = z["state"], z["angle"]
        rates = jnp.stack([east, north, thrust * jnp.cos(angle), thrust * jnp.sin(angle)])
        return jnp.diff(z["state"]) - z["time"] / steps * (rates[:, 1:] + rates[:, :-1]) / 2

    t = np.linspace(0, 1, steps + 1)
    start = {"state": np.outer([0, height, speed, 0], t), "angle": 0 * t, "time": 1.0}
    lower, upper = (np.full((4, steps + 1), side) for side in (-np.inf, np.inf))
    for side in (lower, upper):
        side[:, 0], side[1:, -1] = 0, [height, speed, 0]
    bounds = (
        {"state": lower, "angle": -np.pi / 2, "time": 0},
        {"state": upper, "angle": np.pi / 2, "time": np.inf},
    )
    result = jaxsqp.solve(lambda z: z["time"], start, eq=defects, bounds=bounds)
    assert result.success, result
    assert result.nit < 40

    def misses(unknowns):
        """By Pontryagin's principle the angle's tangent is linear in time, and here symmetric."""
        time, first = unknowns
        angle = np.arctan(first * (1 - 2 * t))
        gains = scipy.integrate.simpson([np.cos(angle), time * (1 - t) * np.sin(angle)], x=t)
        return thrust * time * gains - [speed, height]

    np.testing.assert_allclose(result.fun, scipy.optimize.fsolve(misses, [0.5, 1])[0], atol=2e-6)
