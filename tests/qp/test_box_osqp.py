"""BoxOSQP works on every QP of a default solve, and the polish takes its working set."""

import dataclasses

import jax
import numpy as np
import pytest
from support import HS71_X, hs71_sides, solve_hs71

import jaxsqp
from jaxsqp._qp import active_set, osqp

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


@pytest.mark.parametrize("preset", [jaxsqp.Options, jaxsqp.Options.price1993])
def test_its_steps_run_in_every_iteration(preset, program, events):
    options = preset(tune_for_cpu=program.tune_for_cpu)
    result = solve_hs71(options=options, callback=lambda _: events.append("iteration"))
    np.testing.assert_allclose(result.x, HS71_X, atol=1e-6)
    jax.effects_barrier()
    *iterations, _ = " ".join(events).split("iteration")
    assert len(iterations) == result.nit > 3
    assert all("step" in own for own in iterations)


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
