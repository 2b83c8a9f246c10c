"""Step 8: whether to halt at a point, and then whether to stop or try a remedy."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsqp._arrays import first_true, select, when
from jaxsqp._method.doubts import is_better, is_upheld
from jaxsqp._method.requests import Report
from jaxsqp._method.safeguards import remedies, restoration, stall
from jaxsqp._method.setup import Setup
from jaxsqp._method.state import State
from jaxsqp._method.stopping import Verdict, judge
from jaxsqp._status import RUNNING, Fault, Status


class Halt(NamedTuple):
    """The grounds for leaving the QP's step untried."""

    verdict: Verdict
    judged: Array  # with multipliers of its own, which the alarm may not wait for
    late: Array


def test(setup: Setup, state: State, proposed: Array) -> tuple[State, Report]:
    """Judge the point, which counts only if step 2 has just `proposed` a step from it."""
    verdict, counts, last = judge(setup, state), state.counts, state.last
    clock, late = setup.tolerances.alarm.listen(state.clock, counts.nfev)
    halt, here = (
        Halt(verdict, proposed, late & state.evaluated & (state.status == RUNNING)),
        verdict.outcome,
    )
    due = (proposed | halt.late) & (counts.nit >= counts.reported)
    counts = counts._replace(reported=jnp.where(due, counts.nit + 1, counts.reported))
    figures = (here.f, here.violation, here.stationarity, last.length, last.alpha, *state.merit[:2])
    report = Report(due, counts.nit, here.x, figures)
    return state._replace(halt=halt, counts=counts, clock=clock), report


def decide(setup: Setup, state: State, stop: Array) -> State:
    """At a halt, set the status or a remedy's step, and choose the point to end with."""
    (verdict, judged, late), state = state.halt, state._replace(halt=None)
    here, saved = verdict.outcome, state.best
    interruption = first_true(
        (state.counts.nit >= setup.tolerances.max_iter, Status.MAX_ITER),
        (stop, Status.STOPPED),
        (late, Status.TIME_LIMIT),
        otherwise=jnp.int32(RUNNING),
    )
    starved = restoration.is_starved(setup, state)
    restored = verdict.feasible & ~state.merit.optimising
    due = here.optimal | verdict.level | verdict.diverged | restored | state.stall.unanswered
    due |= (starved & ~verdict.feasible) | (interruption != RUNNING)
    better = is_better(here, saved)
    state = state._replace(
        stall=select(judged, stall.credit(state.stall, verdict.error, better), state.stall)
    )

    def at_halt(_: Any) -> tuple[Any, ...]:
        respond = remedies.remedy if setup.options.safeguards else remedies.give_up
        remedy, found = (
            respond(setup, state, verdict, starved),
            here._replace(optimal=here.optimal & judged),
        )
        status = jnp.where(judged, remedy.status, RUNNING)
        interrupted = (status == RUNNING) & (interruption != RUNNING)
        status = jnp.where(interrupted, interruption, status)
        not_finite = (status == Status.STALLED) & (state.last.fault != Fault.NONE)
        status = jnp.where(not_finite, jnp.int32(Status.NONFINITE), status)
        latest = found.optimal | (status == Status.UNBOUNDED)
        latest |= interrupted & (status != Status.TIME_LIMIT)
        keep = jnp.where(saved.optimal, ~is_better(found, saved), ~latest & is_better(saved, found))
        best = select(keep, saved, found)
        status = first_true(
            ((status != RUNNING) & is_upheld(best, found, interrupted), Status.SUCCESS),
            (best.optimal & (status != RUNNING) & ~interrupted, Status.STALLED),
            otherwise=status,
        )
        return remedy._replace(status=status), best

    # A KKT point that was left for a jump gives way only to a lower point.
    best = select(judged & jnp.where(saved.optimal, better, ~is_better(saved, here)), here, saved)
    remedy, best = when((judged & due) | late, at_halt, (remedies.Remedy.none(state), best))
    return state._replace(best=best, **remedy._asdict())
