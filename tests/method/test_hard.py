"""Large problems that are badly conditioned, degenerate or infeasible, with default options."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from support import OPTIMISED

import jaxsqp
from benchmarks import hard_families, solvers
from benchmarks.verdict import measure_with_multipliers


def assert_kkt(problem, outcome, limit):
    assert outcome.claimed
    found = measure_with_multipliers(
        problem, outcome.x.astype(float), np.hstack(outcome.multipliers).astype(float)
    )
    assert max(found.violation, found.residual) <= limit


def test_a_slack_chain_of_rigid_links_hangs_as_statics_says():
    links = 1500
    found = solvers.ours(hard_families.chain(links))()
    assert found.claimed and found.nit <= 30
    # Each link carries the same pull across, and the weight of the joints below it.
    length, weights = hard_families.CHAIN_LENGTH / links, np.arange(links) - (links - 1) / 2
    pull = scipy.optimize.brentq(lambda h: np.sum(length * h / np.hypot(h, weights)) - 1, 1, links)
    heights = np.cumsum(length * weights / np.hypot(pull, weights))[:-1]
    np.testing.assert_allclose(found.x[links - 1 :], heights, atol=1e-6)


@pytest.mark.slow
def test_a_cam_opens_as_fast_as_convexity_and_its_slope_allow():
    n = 2000
    found, angle, radii = (
        solvers.ours(hard_families.camshape(n), compiler_options=OPTIMISED)(),
        hard_families.cam_angle(n),
        [1, 1],
    )
    for _ in range(n):
        straight = 1 / (2 * np.cos(angle) / radii[-1] - 1 / radii[-2])
        radii.append(min(straight, radii[-1] + hard_families.CAM_SLOPE * angle, 2))
    assert found.claimed
    np.testing.assert_allclose(found.x, radii[2:], atol=1e-5)


@pytest.mark.slow
def test_a_string_with_thousands_of_curved_rows_under_any_load():
    """It is convex, so a KKT point is its minimum."""
    problem = hard_families.string(5000)
    solve = solvers.ours(problem, compiler_options=OPTIMISED)
    for load in (3.0, 10.0, 30.0, 100.0, 300.0):
        loaded = problem.of(
            lambda ops, x, load=load: problem.model(ops, x, load), problem.x0, problem.lower
        )
        assert_kkt(loaded, solve(load), 1e-6)


@pytest.mark.slow
def test_a_plan_that_ends_near_its_bounds_and_whose_long_rows_barely_overlap():
    problem = hard_families.entropic(50**2)
    found = solvers.ours(problem)()
    assert_kkt(problem, found, 1e-6)
    assert found.nit <= 40


@pytest.mark.slow
def test_a_float32_network_goes_on_while_its_gains_are_below_the_worst_rounding():
    problem = hard_families.network(48)
    assert_kkt(problem, solvers.ours(problem, np.float32, compiler_options=OPTIMISED)(), 1e-3)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.slow("float64")
def test_a_loop_says_infeasible_past_a_limit_and_then_recovers(dtype):
    """A pendulum whose angle must stay within 1. Its start is a row, as in most controllers."""
    steps = 60

    def model(x, now):
        angle, spin, torque = x["angle"], x["spin"], x["torque"]
        rates = torque - jnp.sin(angle[:-1]) - spin[:-1] / 10
        rows = [
            jnp.diff(angle) - spin[:-1] / 10,
            jnp.diff(spin) - rates / 10,
            angle[0] - now,
            spin[0],
        ]
        return jaxsqp.Outputs(angle @ angle + torque @ torque / 10, eq=rows)

    x = {
        "angle": np.zeros(steps + 1, dtype),
        "spin": np.zeros(steps + 1, dtype),
        "torque": np.zeros(steps, dtype),
    }
    bounds = [{"angle": side, "spin": side * np.inf, "torque": 2 * side} for side in (-1, 1)]
    solve = jax.jit(lambda x, now: jaxsqp.solve(model, x, bounds=tuple(bounds), args=(now,)))
    before = solve(x, dtype(0.99))
    past = solve(before.x, dtype(1.002))
    after = solve(past.x, dtype(0.99))
    assert past.status == jaxsqp.Status.INFEASIBLE and past.nit <= 40
    np.testing.assert_allclose(past.violation, 0.002, rtol=1e-2)
    assert before.success and after.success and after.nit <= 10
    np.testing.assert_allclose(after.fun, before.fun, rtol=1e-4)
