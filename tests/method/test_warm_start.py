import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import (
    HS71,
    HS71_RHS,
    HS71_START,
    hs71_f,
    hs71_kkt_error,
    hs71_sides,
    lane,
    solve,
    solve_hs71,
)

import jaxsqp


def test_a_small_change_takes_at_most_three_iterations():
    first = solve_hs71()
    for change in ([0.01, 0.01], [-0.01, 0.01], [0.01, -0.01], [-0.01, -0.01]):
        warm = solve_hs71(HS71_RHS + change, first.x, warm_start=first)
        assert warm.success
        assert warm.nit <= 3
        assert hs71_kkt_error(warm, HS71_RHS + change) < 1e-6


def test_a_failed_solve_passes_nothing_on():
    cold = solve_hs71()
    for rhs in ([np.nan, 40.0], [25.0, 200.0]):
        failed = solve_hs71(np.array(rhs))
        assert not failed.success
        warm = solve_hs71(warm_start=failed)
        assert warm.nit == cold.nit
        np.testing.assert_allclose(warm.x, cold.x, atol=1e-10)


def test_the_point_is_still_x0_and_any_old_solve_will_do():
    first = solve_hs71()
    for rhs in hs71_sides(30):
        warm = solve_hs71(rhs, HS71_START, warm_start=first)
        assert warm.nit > 1
        assert hs71_kkt_error(warm, rhs) < 1e-6


def test_the_wrong_shape_is_an_error():
    first = solve_hs71()
    with pytest.raises(ValueError, match=r"warm_start.*x0 has the shape \(4,\).*\(3,\)"):
        jaxsqp.solve(lambda x: x @ x, np.ones(3), warm_start=first)
    with pytest.raises(ValueError, match=r"warm_start.*ineq"):
        jaxsqp.solve(lambda x: x @ x, np.ones(4), warm_start=first)
    with pytest.raises(ValueError, match="batch shape"):
        solve_hs71(warm_start=jax.tree.map(lambda leaf: leaf[None], first))


def test_penalties_do_not_creep_over_a_long_scan_under_vmap():
    options = jaxsqp.Options(history=True, max_iter=40, qp="active-set")

    first = jaxsqp.initial_result(hs71_f, HS71_START, args=(HS71_RHS,), options=options, **HS71)

    def follow(path):
        def step(last, rhs):
            result = solve_hs71(rhs, last.x, warm_start=last, options=options)
            return result, result

        return jax.lax.scan(step, first, path)[1]

    paths = hs71_sides(7000).reshape(7, 1000, 2)
    results = jax.jit(jax.vmap(follow))(paths)
    assert np.all(results.success)
    assert hs71_kkt_error(lane(results, (1, -1)), paths[1, -1]) < 1e-6
    early, late = slice(10, 110), slice(-100, None)
    assert results.nit[:, late].mean() < results.nit[:, early].mean() + 0.5
    assert results.history.mu[:, :, 0].min() > results.history.mu[0, 0, 0] / 2
    for penalty in (results.history.mu, results.history.nu):
        assert penalty[:, late, 0].max() < 3 * penalty[:, early, 0].max()


def test_a_warm_start_does_not_override_the_options():
    first = solve_hs71()
    result = solve_hs71(warm_start=first, options=jaxsqp.Options(nu=0, history=True, max_iter=40))
    assert result.success
    assert np.all(result.history.nu[: result.nit + 1] == 0)


def test_the_published_method_starts_warm_too():
    options = jaxsqp.Options.price1993()
    first = solve_hs71(options=options)
    warm = solve_hs71(HS71_RHS + 0.01, first.x, warm_start=first, options=options)
    assert warm.success and warm.nit < first.nit
    assert hs71_kkt_error(warm, HS71_RHS + 0.01) < 1e-4


def test_initial_result_is_a_cold_start_and_a_loop_from_it_compiles_once(compilations):
    def f(x, rhs):
        return hs71_f(x, rhs), {"total": x.sum(), "name": "hs71"}

    problem = {**HS71, "has_aux": True}
    first = jaxsqp.initial_result(f, HS71_START, args=(HS71_RHS,), **problem)
    assert not first.success and first.nit == 0 and np.isnan(first.fun)
    assert "Nothing has been solved" in first.message
    np.testing.assert_array_equal(first.x, HS71_START)
    compilations.clear()
    results = [first]
    for rhs in (HS71_RHS, HS71_RHS + 0.01):
        last = results[-1]
        results.append(jaxsqp.solve(f, last.x, args=(rhs,), warm_start=last, **problem))
        assert hs71_kkt_error(results[-1], rhs) < 1e-6
    assert len(compilations) == 1
    assert results[1].nit == solve_hs71().nit > results[2].nit


def test_one_iteration_at_a_time_goes_on_from_what_was_learnt():
    def step(last, _):
        return (solve_hs71(x0=last.x, warm_start=last, options=jaxsqp.Options(max_iter=1)),) * 2

    first = jaxsqp.initial_result(hs71_f, HS71_START, args=(HS71_RHS,), **HS71)
    last, results = jax.lax.scan(step, first, length=solve_hs71().nit + 4)
    assert results.status[0] == jaxsqp.Status.MAX_ITER
    assert last.success and hs71_kkt_error(last, HS71_RHS) < 1e-6


def test_a_result_grows_only_linearly_and_still_saves_most_iterations():
    weights = np.geomspace(1, 1e3, 100)

    def f(x, shift):
        return weights @ jnp.cosh(jnp.cumsum(x) / 10 - shift)

    cold = solve(f, np.zeros(100), args=(1.0,))
    warm = solve(f, cold.x, args=(1.05,), warm_start=cold)
    np.testing.assert_allclose(warm.x, np.eye(100)[0] * 10.5, atol=1e-6)
    assert warm.success and 4 * warm.nit < cold.nit
    assert sum(leaf.size for leaf in jax.tree.leaves(warm)) < 10 * 100
