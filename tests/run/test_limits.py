"""The time limit and Ctrl-C. A clock that ticks once at each reading makes the limit exact."""

import dataclasses
import itertools
import time
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import (
    BARE,
    HS71,
    HS71_RHS,
    HS71_START,
    hs71_f,
    hs71_kkt_error,
    hs71_sides,
    run_python,
    solve,
    solve_hs71,
)

import jaxsqp
from jaxsqp import Options, Status
from jaxsqp._method import alarm


@pytest.fixture
def readings(monkeypatch):
    ticks = itertools.count(1.0)
    monkeypatch.setattr(alarm, "time", types.SimpleNamespace(monotonic=ticks.__next__))
    return ticks


@pytest.fixture(params=[jaxsqp.solve, solve], ids=["jax", "python"])
def limited(request):
    def run(seconds, **given):
        options = Options(time_limit=seconds, history=True, max_iter=30)
        return solve_hs71(options=options, solve=request.param, **given)

    return run


def test_it_ends_with_the_best_point_so_far_and_a_new_limit_compiles_nothing(
    limited, readings, compilations
):
    whole = limited(1e6)
    assert whole.success and hs71_kkt_error(whole, HS71_RHS) < 1e-6
    limits = np.arange(int(whole.nit)) + 0.5
    compilations.clear()
    results = list(map(limited, limits))
    assert not compilations
    assert [int(own.nit) for own in results] == sorted(int(own.nit) for own in results)
    assert results[0].nit == 0 < results[-1].nit
    for result in results:
        assert result.status == Status.TIME_LIMIT and "time limit" in result.message
        violations = np.asarray(result.history.violation)[: int(result.nit) + 1]
        assert result.violation == violations.min()
        np.testing.assert_allclose(result.fun, hs71_f(np.asarray(result.x), HS71_RHS))


def test_a_feasible_start_is_not_given_up_for_an_infeasible_iterate(limited, readings):
    x0 = np.array([2.5, 3.0, 3.5, 3.0])
    result = limited(2.5, rhs=np.array([25, x0 @ x0]), x0=x0)
    assert result.nit > 0 and result.history.violation[int(result.nit)] > 1e-3
    np.testing.assert_array_equal(result.x, x0)


def test_a_solve_that_ran_out_of_time_passes_on_what_it_learnt(limited, readings):
    cut = limited(5.5)
    forgotten = dataclasses.replace(cut, status=jnp.int32(Status.STOPPED))
    warm, cold = (limited(1e6, x0=cut.x, warm_start=own) for own in (cut, forgotten))
    assert cut.status == Status.TIME_LIMIT and warm.success and warm.nit < cold.nit


def test_the_real_clock_stops_a_slow_solve_in_float32():
    def slow(x):
        def wait(x):
            time.sleep(0.02)
            return x

        waited = jax.pure_callback(wait, x, jax.lax.stop_gradient(x))
        return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2) + 0 * waited[0]

    with jax.enable_x64(False):
        result = jaxsqp.solve(slow, -np.ones(12), options=Options(time_limit=0.1, qp="active-set"))
    assert result.status == Status.TIME_LIMIT and result.nfev <= 6


def test_each_solve_of_a_scan_and_each_problem_of_a_batch_has_its_own_time(readings):
    options, sides = dataclasses.replace(BARE, time_limit=30), hs71_sides(12)

    def in_turn(sides):
        return jax.lax.map(lambda rhs: solve_hs71(rhs, options=options).success, sides)

    assert jax.jit(jax.vmap(in_turn))(sides.reshape(3, 4, 2)).all()
    assert next(readings) > 60


@pytest.mark.slow("cpu")
def test_a_batch_in_step_or_in_turn_runs_out_of_time(program):
    options = dataclasses.replace(BARE, time_limit=1e-9, tune_for_cpu=program.tune_for_cpu)
    given = {"args": (hs71_sides(5),), "batched": {"x0": False}, "options": options, **HS71}
    results = jaxsqp.solve_batch(hs71_f, HS71_START, **given)
    assert np.all(results.status == Status.TIME_LIMIT) and np.all(results.x == HS71_START)


def test_a_large_qp_is_left_unfinished(readings):
    target = np.sin(np.arange(3000) / 40)

    def smooth(seconds):
        return jaxsqp.solve(
            lambda x: jnp.sum((x - target) ** 2) + 1e3 * jnp.sum(jnp.diff(x) ** 2),
            0 * target,
            bounds=(-0.5, 0.5),
            options=Options(time_limit=seconds),
        )

    cut = smooth(1.5)
    assert cut.status == Status.TIME_LIMIT and (cut.nit, cut.nfev) == (0, 1)
    assert next(readings) <= 8
    assert smooth(1e6).success


@pytest.mark.parametrize(
    ("entry", "shape", "seconds"),
    [("solve", 2000, None), ("solve", 2000, 1e6), ("solve_batch", (4, 2000), None)],
    ids=["solve", "timed", "batch"],
)
@pytest.mark.slow("timed|batch")
def test_ctrl_c_stops_an_eager_solve_or_batch(entry, shape, seconds):
    """It would run for hours, and the process cannot exit until it has stopped."""
    code = f"""
        import os, signal, threading, jax, jax.numpy as jnp, numpy as np, jaxsqp
        from dataclasses import replace
        from support import BARE
        signal.signal(signal.SIGINT, signal.default_int_handler)

        def slow(x):
            idle = jax.lax.fori_loop(0, 10**7, lambda _, a: jnp.cos(a), jax.lax.stop_gradient(x[0]))
            return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2) + 0 * idle

        def run(limit):
            options = replace(BARE, hessian="lbfgs", max_iter=limit, time_limit={seconds})
            return jaxsqp.{entry}(slow, -np.ones({shape}), options=options)

        run(0)
        threading.Timer(1, os.kill, (os.getpid(), signal.SIGINT)).start()
        try:
            run(10**6)
        except KeyboardInterrupt:
            print("interrupted")
        assert np.all(run(0).status == jaxsqp.Status.MAX_ITER), "the next solve must not be stopped"
    """
    assert run_python(code, timeout=120) == "interrupted\n"
