"""`vmap` of `solve`, both as a CPU runs it and vectorised as an accelerator does."""

import jax
import numpy as np
import pytest
from support import BARE, HS71_START, hs71_kkt_error, hs71_sides, lane, run_python, solve_hs71

import jaxsqp
from jaxsqp import Status


@pytest.mark.slow("accelerator")
def test_lanes_agree_with_a_loop_and_failures_touch_no_other(program):
    solve = jax.jit(jax.vmap(lambda rhs: solve_hs71(rhs, options=program)))
    sides = hs71_sides(12)
    healthy = solve(sides)
    for index, rhs in enumerate(sides):
        np.testing.assert_allclose(healthy.x[index], solve_hs71(rhs).x, atol=1e-7)
        assert hs71_kkt_error(lane(healthy, index), rhs) < 1e-6

    sides[:2] = [np.nan, 40], [25, 200]
    mixed = solve(sides)
    assert mixed.status.tolist() == [Status.NONFINITE, Status.INFEASIBLE] + [Status.SUCCESS] * 10
    np.testing.assert_array_equal(mixed.x[2:], healthy.x[2:])
    assert "10 of 12 SUCCESS" in repr(mixed)
    assert "1 of 12 INFEASIBLE, first at [1]" in mixed.message


def test_float32_solves_nearly_every_problem():
    sides = hs71_sides(512).astype(np.float32)
    with jax.enable_x64(False):
        results = jax.jit(jax.vmap(lambda rhs: solve_hs71(rhs, HS71_START)))(sides)
    assert results.x.dtype == np.float32
    assert np.mean(results.success) >= 0.995
    for index in np.flatnonzero(results.success):
        assert hs71_kkt_error(lane(results, index), sides[index]) < 2e-3


def test_nested_vmap_over_a_closure_and_traced_bounds():
    def solve(centre, upper):
        return jaxsqp.solve(lambda x: (x - centre) ** 2, 0.0, bounds=(0, upper), options=BARE)

    results = jax.vmap(jax.vmap(solve, (0, None)), (None, 0))(
        np.array([-1.0, 0.5, 3.0]), np.array([1.0, 2.0, -1.0, np.nan])
    )
    np.testing.assert_allclose(results.x[:2], [[0, 0.5, 1], [0, 0.5, 2]], atol=1e-7)
    assert np.all(results.status[2:] == Status.INVALID_BOUNDS)


def test_a_wide_batch_of_mid_sized_problems_does_not_deadlock():
    code = """
        import jax, numpy as np, jaxsqp
        from support import distance
        options = jaxsqp.Options(tune_for_cpu=False, safeguards=False, qp="active-set")
        def solve(target):
            ball = lambda x, _: x @ x - 1
            return jaxsqp.solve(distance, np.zeros(30), ineq=ball, args=(target,), options=options)
        targets = np.random.default_rng(0).normal(size=(256, 30))
        results = jax.jit(jax.vmap(solve))(targets)
        print(np.abs(results.x - targets / np.linalg.norm(targets, axis=1)[:, None]).max())
    """
    assert float(run_python(code, timeout=240)) < 1e-3
