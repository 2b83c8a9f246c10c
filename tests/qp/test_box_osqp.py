"""BoxOSQP works on every QP of a default solve, and its answer is used."""

import dataclasses
import functools
import sys

import jax
import numpy as np
import pytest
from support import HS71_X, hs71_sides, solve_hs71

import jaxsqp
from jaxsqp._qp import active_set, osqp
from jaxsqp._qp.wide import newton

pytestmark = pytest.mark.usefixtures("fresh_programs")


@pytest.fixture
def events(monkeypatch):
    """Gains "step" whenever a compiled program runs a step of jaxopt's BoxOSQP."""
    found, solver = [], osqp._jaxopt().BoxOSQP
    update = solver.update

    def noted(*args):
        jax.debug.callback(lambda: found.append("step"), ordered=True)
        return update(*args)

    monkeypatch.setattr(solver, "update", noted)
    return found


def assert_in_every_iteration(event, events, result):
    jax.effects_barrier()
    *iterations, _ = " ".join(events).split("iteration")
    assert len(iterations) == result.nit > 3
    assert all(event in own for own in iterations)


@pytest.mark.parametrize(
    "choice",
    [
        {},
        {"tune_for_cpu": False},
        {"hessian": "exact"},
        {"hessian": "lbfgs"},
        {"hessian": "exact", "structure": "sparse"},
        {"hessian": "lbfgs", "structure": "sparse"},
    ],
    ids=str,
)
@pytest.mark.slow("lbfgs|'exact'}")
def test_its_steps_run_in_every_iteration(choice, events):
    watch = {"options": jaxsqp.Options(**choice), "callback": lambda _: events.append("iteration")}
    result = solve_hs71(**watch)
    np.testing.assert_allclose(result.x, HS71_X, atol=1e-6)
    assert_in_every_iteration("step", events, result)


@pytest.mark.slow("accelerator")
def test_the_published_method_runs_it_to_its_end(program, events, monkeypatch):
    solver = osqp._jaxopt().BoxOSQP
    run = solver.run

    def noted(*args):
        found = run(*args)
        tell = functools.partial(jax.debug.callback, ordered=True)
        ended = (found.state.error <= args[0].tol) | (found.state.iter_num == args[0].maxiter)
        tell(lambda ended: events.append("ended" * bool(ended)), ended)
        return found

    monkeypatch.setattr(solver, "run", noted)
    options = jaxsqp.Options.price1993(tune_for_cpu=program.tune_for_cpu)
    result = solve_hs71(options=options, callback=lambda _: events.append("iteration"))
    np.testing.assert_allclose(result.x, HS71_X, atol=1e-6)
    assert_in_every_iteration("ended", events, result)


def test_its_answer_is_what_a_wide_step_goes_on_from(monkeypatch):
    step, factors = newton.admm_step, [1.0]

    def spoilt(*args):
        factor = jax.pure_callback(lambda _: np.float32(factors[-1]), np.float32(0), args[1])
        return [factor * part for part in step(*args)]

    monkeypatch.setattr(newton, "admm_step", spoilt)
    options = jaxsqp.Options(hessian="lbfgs", safeguards=False, max_iter=30)
    assert solve_hs71(options=options).success
    factors.append(np.nan)
    assert not solve_hs71(options=options).success


def test_without_jaxopt_the_error_names_the_cure(monkeypatch):
    monkeypatch.setitem(sys.modules, "jaxopt", None)
    monkeypatch.setattr(osqp, "_jaxopt", osqp._jaxopt.__wrapped__)
    with pytest.raises(ImportError, match='qp="active-set"'):
        solve_hs71()


@pytest.mark.slow("accelerator")
def test_active_set_does_without_it(program, events):
    assert solve_hs71(options=dataclasses.replace(program, qp="active-set")).success
    jax.effects_barrier()
    assert not events


def test_the_polish_seldom_has_to_change_its_working_set(monkeypatch):
    polish, unchanged = active_set.solve_from, []

    def noted(qp, guess, basis):
        vertex, held = polish(qp, guess, basis)
        jax.debug.callback(lambda same: unchanged.append(bool(same)), (held == guess).all())
        return vertex, held

    def share(qp):
        unchanged.clear()
        for rhs in hs71_sides(20):
            assert solve_hs71(rhs, options=jaxsqp.Options(qp=qp)).success
        jax.effects_barrier()
        return np.mean(unchanged)

    monkeypatch.setattr(active_set, "solve_from", noted)
    assert share("osqp") > 0.8 > share("active-set")
