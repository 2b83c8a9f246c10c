"""Step 8: whether to halt at a point, and then whether to stop or try a remedy."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsqp._arrays import epsilon, first_true, largest, select, when
from jaxsqp._method.hessian import newton
from jaxsqp._method.requests import Need, Request
from jaxsqp._method.safeguards import remedies, restoration, stall
from jaxsqp._method.state import Outcome, Setup, State
from jaxsqp._method.stopping import judge
from jaxsqp._status import RUNNING, Fault, Status


def test(setup: Setup, state: State, hessian: Any, proposed: Array) -> State:
    """Judge the point, which lasts only if step 2 has just `proposed` a step from it."""
    verdict, last = judge(setup, state, hessian), state.progress
    late = setup.tolerances.alarm.rings(state.clock, last.nfev)
    here, late = verdict.outcome, late & state.evaluated & (state.status == RUNNING)
    due = (proposed | late) & (last.nit >= last.reported)
    figures = (last.nit, here.f, here.violation, here.stationarity, last.length, last.alpha)
    report = Request(Need.REPORT, due, here.x, figures=(*figures, state.merit.mu, state.merit.nu))
    last = last._replace(reported=jnp.where(due, last.nit + 1, last.reported))
    return state._replace(request=report, tested=(verdict, proposed, late), progress=last)


def _is_better(one: Outcome, other: Outcome, near: Array) -> Array:
    """Whether one point is clearly better than the other: feasible first, and then lower."""
    margin = epsilon(other.f) ** 0.5
    # Beside a cusp, a violation within the tolerance can buy a visible fall in f.
    bought = jnp.where(one.optimal, 0, jnp.sum(jnp.abs(other.multipliers)) * one.violation)
    # Only points that are near each other may be on their way to the same minimum.
    unclear = other.noise + one.noise + bought + near * (other.unspent + one.unspent)
    unclear = jnp.where(other.optimal, unclear, margin * jnp.abs(other.f))
    lower = one.feasible & (one.f < other.f - unclear)
    closer = one.feasible | (one.violation < (1 - margin) * other.violation)
    return jnp.where(other.feasible, lower, closer)


def decide(setup: Setup, state: State, stop: Array) -> State:
    """At a halt, set the status or a remedy's step, and choose the point to end with."""
    (verdict, judged, late), saved = state.tested, state.best
    # The alarm does not wait for the point to have multipliers of its own.
    here = verdict.outcome._replace(optimal=verdict.outcome.optimal & judged)
    near = largest((here.x - saved.x) / state.scales.widest) ** 2 <= setup.tolerances.tol
    better, worse = _is_better(here, saved, near), _is_better(saved, here, near)
    interruption = first_true(
        ((state.progress.nit >= setup.tolerances.max_iter) & ~verdict.unsure, Status.MAX_ITER),
        (stop, Status.STOPPED),
        (late, Status.TIME_LIMIT),
        otherwise=jnp.int32(RUNNING),
    )
    starved, restored = restoration.is_starved(setup, state), ~state.merit.optimising
    due = here.optimal | verdict.level | verdict.diverged | state.stall.unanswered
    due |= jnp.where(verdict.feasible, restored, starved) | verdict.crawling
    respond = remedies.remedy if setup.options.safeguards else remedies.give_up

    def halt(state: State) -> State:
        # A point in doubt gives way to a lower one, or to one as low that is in less doubt.
        new = jnp.where(saved.optimal, better, here.optimal)
        surer = here.optimal & (here.doubt < saved.doubt) & ~worse
        best, jumps = select(new | surer, here, state.best), jnp.where(new, 0, state.jumps)
        state = respond(setup, state._replace(best=best, jumps=jumps), verdict, starved)
        status = jnp.where(judged, state.status, RUNNING)
        status = first_true(
            (status == RUNNING, interruption),
            (best.optimal, Status.SUCCESS),
            ((status == Status.STALLED) & (state.progress.fault != Fault.NONE), Status.NONFINITE),
            otherwise=status,
        )
        latest = jnp.isin(status, jnp.array([Status.UNBOUNDED, Status.MAX_ITER, Status.STOPPED]))
        return state._replace(status=status, best=select(latest & ~best.optimal, here, best))

    counted = state.newton._replace(slow_steps=verdict.slow_steps)
    records = stall.credit(state.stall, verdict.error, better), counted
    record, counted = select(judged, records, (state.stall, state.newton))
    best = select((judged | late) & ~saved.optimal & ~worse, here, saved)
    state = state._replace(tested=None, best=best, stall=record, newton=counted)
    state = select(judged & verdict.unsure & ~here.optimal, newton.review(state), state)
    return when((judged & (due | (interruption != RUNNING))) | late, halt, state)
