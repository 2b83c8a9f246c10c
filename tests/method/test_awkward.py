"""The kinds of small problem on which solvers fail. Every answer is a closed form."""

import jax.numpy as jnp
import numpy as np
import pytest
from support import distance, many_solves, prepared, rosenbrock, solve

import jaxsqp
from jaxsqp import Status

INF = np.inf
EXACT = jaxsqp.Options(hessian="exact")
TIMES = np.linspace(0, 1, 20)


def outside_circle(x):
    return 1 - x[0] ** 2 - x[1] ** 2 / 4


def flat_entropy(p):
    return jnp.sum(p * jnp.log(p))


def junction(p):
    """A diode's voltages, from its leakage, its ideality and its resistance."""
    currents = np.geomspace(1e-6, 0.1, 12)
    return 0.026 * p[1] * jnp.log1p(currents / p[0]) + p[2] * currents


# Each case is (f, x0, the other arguments, the solution).
SOLVABLE = {
    "small gradient, large variables, integer start": (
        lambda x: -(x[0] ** 0.25) * x[1] ** 0.5 / 1000,
        [4000, 5000],
        {"eq": lambda x: x.sum() - 9000, "bounds": (0, 9000)},
        [3000, 6000],
    ),
    "large objective": (
        lambda x: 1e7 * distance(x[0] + x[1] * TIMES, 1 + 0.5 * TIMES),
        [0.2, 0.1],
        {"ineq": lambda x: x[1] - x[0], "bounds": ([0, 0], [4, 1])},
        [1, 0.5],
    ),
    "tiny objective, mixed scales": (
        lambda x: distance(x[0] * jnp.exp(-x[1] * TIMES), 2e-8 * np.exp(-3 * TIMES)),
        [1e-8, 2.0],
        {},
        [2e-8, 3],
    ),
    "tiny gradient at the start": (lambda x: -jnp.exp(-((x - 6) ** 2)), 0.0, {}, 6),
    "more equalities than variables": (
        rosenbrock,
        [0.0, 0.0],
        {"eq": lambda x: jnp.array([x[0] - 2, x[0] + x[1] - 5, x[0] * x[1] - 6])},
        [2, 3],
    ),
    "every equality twice": (
        lambda x: 3 * x[0] + 4 * x[1],
        [1.0, 2.0],
        {"eq": lambda x: jnp.repeat(x @ x - 25, 2)},
        [-3, -4],
    ),
    "inconsistent linearisation": (
        lambda x: x @ x,
        [0.1, 1.0],
        {"eq": lambda x: x.sum() - 3, "ineq": lambda x: 4 - x[0] ** 2, "bounds": (0, INF)},
        [2, 1],
    ),
    "a feasible set of one point": (
        lambda x: x[0] - 2 * x[1],
        [3.0, -1.0],
        {"ineq": lambda x: jnp.array([1 - x[0], 2 - x[1], x.sum() - 3])},
        [1, 2],
    ),
    "one variable fixed, with an infinite slope": (
        lambda x: jnp.sqrt(x[0]) + (x[1] - 3) ** 2,
        [1, 1],
        {"bounds": ([0, -INF], [0, INF])},
        [0, 3],
    ),
    "every variable fixed": (jnp.prod, [1, 2, 3], {"bounds": (4, 4)}, [4, 4, 4]),
    "start outside the bounds": (rosenbrock, [-7, 9], {"bounds": (0, 0.5)}, [0.5, 0.25]),
    "NaN at a trial point": (
        flat_entropy,
        [0.9, 0.05, 0.03, 0.02],
        {"eq": lambda p: p.sum() - 1},
        [0.25] * 4,
    ),
    "infinite gradient on a bound": (
        lambda x: jnp.sqrt(x[1]),
        [-1.0, 6.0],
        {"ineq": lambda x: jnp.array([x[0], 2 - x[0]]) ** 3 - x[1], "bounds": ([-INF, 0], INF)},
        [1, 1],
    ),
    "start on a bound where the gradient is infinite": (
        lambda x: x - 2 * jnp.sqrt(x),
        0.0,
        {"bounds": (0, None)},
        1,
    ),
    "an inequality with an infinite limit": (
        lambda x: distance(x, 3),
        [0.0, 0.0],
        {"ineq": lambda x: x - jnp.array([1, INF])},
        [1, 3],
    ),
    "a parameter that must shrink 40,000 times": (
        lambda p: distance(junction(p), junction([2e-12, 1.5, 0.5])),
        [8e-8, 1.15, 0.6],
        {"bounds": ([1e-18, 1, 0], [1e-3, 3, 100])},
        [2e-12, 1.5, 0.5],
    ),
    "no constraints, integer start": (rosenbrock, [-4, 7], {}, [1, 1]),
}
SOLVERS = {name: prepared(f, x0, **rest) for name, (f, x0, rest, _) in SOLVABLE.items()}


@pytest.mark.parametrize("name", SOLVABLE)
def test_solvable(name, program):
    result, expected = SOLVERS[name](options=program), SOLVABLE[name][-1]
    assert result.success, result
    np.testing.assert_allclose(
        result.x, expected, rtol=1e-4, atol=1e-12 * (0 in np.ravel(expected))
    )


def test_a_start_with_rounding_noise_in_place_of_zeros():
    def balance(x):
        return [x[0] * (2 * x[1] - x[2]), x[0] * (x[2] - x[1]) - 1]

    for noise in np.random.default_rng(0).normal(0, 1e-15, (8, 2)):
        problem = {"eq": balance, "bounds": ([0, -INF, -INF], [1, INF, INF])}
        result = solve(lambda x: x[2], np.append(0.1, noise), **problem)
        assert result.success, result
        np.testing.assert_allclose(result.x, [1, 1, 2], rtol=1e-6)


CUSP = {"ineq": lambda x: x[1] - (1 - x[0]) ** 3, "bounds": (0, None)}


def beyond_the_cusp(x):
    return (x[0] - 2) ** 2 + x[1] ** 2


@pytest.mark.slow("accelerator")
def test_a_cusp_that_has_no_multipliers(program):
    """The wide steps cannot tell its two constraints apart, and must then say so in good time."""
    result = many_solves(beyond_the_cusp, options=program, **CUSP)(np.array([-2.0, -2.0]))
    assert result.success or (result.status == Status.STALLED and not program.tune_for_cpu)
    assert result.violation <= 1e-8
    # That violation allows x₀ to pass 1 by its cube root.
    np.testing.assert_allclose(result.x, [1, 0], atol=1e-4 if program.tune_for_cpu else 2.2e-3)


def test_a_success_beside_a_cusp_has_multipliers_that_can_be_found_again():
    cusp = many_solves(beyond_the_cusp, **CUSP)
    for start in np.random.default_rng(0).uniform(0, 0.01, (10, 2)):
        result = cusp(start)
        np.testing.assert_allclose(result.x, [1, 0], atol=1e-4)
        # The row and the bound on x₁ have normals that differ by this angle.
        assert not result.success or 3 * (1 - result.x[0]) ** 2 > 1e-12


OFFSETS, HEIGHTS = np.array([-1.0, 0, 1]), np.array([0.3, 1, 0.4])
pulse = prepared(
    lambda centre, origin: distance(jnp.exp(-((origin + OFFSETS - centre) ** 2)), HEIGHTS),
    0.0,
    level=0,
)


def test_a_pulse_at_a_unix_time(program):
    grid = np.linspace(-0.5, 0.5, 100_001)
    misfits = np.sum((np.exp(-((OFFSETS - grid[:, None]) ** 2)) - HEIGHTS) ** 2, axis=1)
    for origin in (0.0, 1e3, 1.7e9):
        result = pulse(origin, level=origin, options=program)
        assert result.success, origin
        assert result.x - origin == pytest.approx(grid[misfits.argmin()], abs=2e-5)


HOURS, READINGS = np.arange(4.0), np.array([0, 1.2, 1.9, 3.1])
hourly = prepared(lambda p: distance(p[0] + p[1] * (1.7e9 + 3600 * HOURS), READINGS), [0, 0])


def test_a_line_through_hourly_timestamps(program):
    slope, intercept = np.polyfit(HOURS, READINGS, 1)
    result = hourly(options=program)
    assert result.success, result
    assert result.fun == pytest.approx(
        np.sum((intercept + slope * HOURS - READINGS) ** 2), abs=1e-6
    )


species = prepared(
    lambda x, cost: flat_entropy(x) + cost * x[1], [0.5, 0.5], eq=lambda x, _: x.sum() - 1, level=0
)


def test_a_trace_species_beside_a_bound_at_or_near_zero(program):
    for cost, least in [(35.0, 1e-20), (40.0, 0.0), (10.0, 0.0)]:
        result = species(level=cost, bounds=(least, None), options=program)
        assert result.success, (cost, result)
        np.testing.assert_allclose(result.x, [1, np.exp(-cost)] / (1 + np.exp(-cost)), atol=1e-8)


@pytest.mark.slow("accelerator")
def test_infeasible_with_an_objective_that_falls_for_ever_along_the_valley(program):
    rows = {"ineq": lambda x: (x[0] - 2 * x[1]) ** 2 + 0.01}
    valley = many_solves(lambda x: x[0], options=program, **rows)
    for start in 1 + np.random.default_rng(0).normal(size=(30, 2)) * np.linspace(0, 1, 30)[:, None]:
        result = valley(start)
        assert result.status == Status.INFEASIBLE, start
        assert result.violation == pytest.approx(0.01, rel=1e-3)


ellipse = prepared(lambda x: x @ x, [0.0, 0.0], eq=outside_circle)


@pytest.mark.parametrize("options", [jaxsqp.Options(), EXACT], ids=["bfgs", "exact"])
def test_constraint_gradient_zero_at_the_start(options):
    result = ellipse(options=options)
    assert result.success
    np.testing.assert_allclose(np.abs(result.x), [1, 0], atol=1e-6)


FLOORS = {1: lambda x, size: size - x.mean(), 2: lambda x, size: size**2 - x.prod()}
ABOVE = {
    degree: prepared(lambda x, _: x @ x, [1.0, 1.0], ineq=floor, bounds=(0, None), level=0)
    for degree, floor in FLOORS.items()
}


@pytest.mark.parametrize("hessian", ["bfgs", "exact"])
@pytest.mark.parametrize("degree", ABOVE)
def test_a_very_distant_constraint_is_not_infeasible(degree, hessian):
    for size in (1e9, 1e12, 1e16):
        root = size ** (1 / degree)
        result = ABOVE[degree](level=root, options=jaxsqp.Options(hessian=hessian))
        assert result.success, size
        np.testing.assert_allclose(result.x, root, rtol=1e-6)


def test_a_poor_start_does_not_excuse_a_small_slope_in_a_large_variable():
    sample = np.random.default_rng(0).normal(1e6, 2e5, 200)

    def surprise(x):
        return jnp.sum((sample - x[0]) ** 2 / x[1] + jnp.log(x[1])) / 2

    result = solve(surprise, [0.0, 1.0], bounds=([-INF, 1e-6], INF), options=EXACT)
    assert result.success
    np.testing.assert_allclose(result.x, [sample.mean(), sample.var()], rtol=1e-6)


product = prepared(jnp.prod, [0.0, 0.0], eq=lambda x: x.sum() - 2, bounds=(0, 9))


def test_exact_hessians_leave_a_constrained_maximum():
    result = product(options=EXACT)
    assert result.success
    np.testing.assert_allclose(np.sort(result.x), [0, 2], atol=1e-8)


def test_exact_hessians_leave_a_saddle_and_converge_quadratically():
    options = jaxsqp.Options(hessian="exact", history=True)
    result = solve(lambda x: x[0] ** 2 + (x[1] ** 2 - 3) ** 2, [0.0, 0.0], options=options)
    np.testing.assert_allclose(np.abs(result.x), [0, np.sqrt(3)], atol=1e-8)
    errors = np.abs(np.abs(result.history.x[: result.nit + 1, 1]) - np.sqrt(3))[-3:]
    assert np.all(errors[1:] <= 2 * errors[:-1] ** 2 + 1e-15)


def test_a_saddle_of_the_violation_that_attracts_from_one_side():
    """CUTEst's FLETCHER, from a start on its plane of symmetry."""

    def touches(x):
        return (x[:2] @ x[2:]) ** 2 / (x[:2] @ x[:2]) - x[2:] @ x[2:] + 1

    def inside(x):
        return jnp.hstack([x[2:] + 1 - x[:2], x[3] - x[2]])

    problem = {"ineq": inside, "eq": touches, "bounds": ([-INF, -INF, -INF, 1], INF)}
    result = solve(lambda x: x[0] * x[1], np.ones(4), options=EXACT, **problem)
    assert result.success, result
    assert abs(touches(result.x)) < 1e-8
    assert inside(result.x).max() < 1e-8


vertex = prepared(lambda x: 2 * x[1], [0.0, 0.0], eq=lambda x: x[1] - x[0] ** 2)


def test_start_already_optimal_with_a_negative_multiplier():
    result = vertex()
    assert result.success
    assert result.nit == 0
    assert result.multipliers.eq == pytest.approx(-2)


conflict = prepared(
    lambda x: x @ x, [2.0, 2.0], eq=lambda x: x.sum() - 1, ineq=lambda x: 4 - x[0], bounds=(0, None)
)


def test_equality_against_an_inequality_and_a_bound(program):
    result = conflict(options=program)
    assert result.status == Status.INFEASIBLE
    np.testing.assert_allclose([*result.x, result.violation], [2.5, 0, 1.5], atol=1e-6)


def test_constant_objective_and_infeasible(program):
    rows = {"ineq": lambda x: {"low": -x, "high": jnp.array([[-9, 5 - x.sum()]])}}
    result = solve(lambda x: 1.0, [0.3, -0.4], bounds=(-1, 1), options=program, **rows)
    assert result.status == Status.INFEASIBLE
    assert "ineq['high'][0, 1], by 3" in result.message


def test_an_objective_whose_last_digits_cancel_seldom_stalls():
    # Steps along the flat valley must not make the solver forget how noisy f is.
    rng = np.random.default_rng(0)
    axes, best = np.linalg.qr(rng.normal(size=(5, 5)))[0], np.array([1.0, 2, -1, 3, -4])
    matrix = axes * np.logspace(-1.5, 4.5, 5) @ axes.T

    def expanded(x):
        return x @ matrix @ x - 2 * (matrix @ best) @ x + best @ matrix @ best

    results = jaxsqp.solve_batch(expanded, rng.normal(size=(2000, 5)))
    assert np.mean(results.success) > 0.98
    np.testing.assert_allclose(results.x, np.broadcast_to(best, (2000, 5)), atol=1e-3)
