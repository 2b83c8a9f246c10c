"""Step 8: whether to halt at a point, and then whether to stop or try a remedy."""

import jax.numpy as jnp
from jax import Array

from jaxsqp._arrays import first_true, select, when
from jaxsqp._method.requests import Need, Request
from jaxsqp._method.safeguards import remedies, restoration, stall
from jaxsqp._method.state import Setup, State
from jaxsqp._method.stopping import is_better, is_upheld, judge
from jaxsqp._status import RUNNING, Fault, Status


def test(setup: Setup, state: State, proposed: Array) -> State:
    """Judge the point, which last only if step 2 has just `proposed` a step from it."""
    verdict, last = judge(setup, state), state.progress
    late = setup.tolerances.alarm.rings(state.clock, last.nfev)
    here, late = verdict.outcome, late & state.evaluated & (state.status == RUNNING)
    due = (proposed | late) & (last.nit >= last.reported)
    figures = (last.nit, here.f, here.violation, here.stationarity, last.length, last.alpha)
    report = Request(Need.REPORT, due, here.x, figures=(*figures, state.merit.mu, state.merit.nu))
    last = last._replace(reported=jnp.where(due, last.nit + 1, last.reported))
    return state._replace(request=report, tested=(verdict, proposed, late), progress=last)


def decide(setup: Setup, state: State, stop: Array) -> State:
    """At a halt, set the status or a remedy's step, and choose the point to end with."""
    (verdict, judged, late), saved = state.tested, state.best
    here, starved = verdict.outcome, restoration.is_starved(setup, state)
    interruption = first_true(
        (state.progress.nit >= setup.tolerances.max_iter, Status.MAX_ITER),
        (stop, Status.STOPPED),
        (late, Status.TIME_LIMIT),
        otherwise=jnp.int32(RUNNING),
    )
    restored = verdict.feasible & ~state.merit.optimising
    due = here.optimal | verdict.level | verdict.diverged | restored | state.stall.unanswered
    due |= (starved & ~verdict.feasible) | (interruption != RUNNING)

    def halt(state: State) -> State:
        respond = remedies.remedy if setup.options.safeguards else remedies.give_up
        state = respond(setup, state._replace(best=saved), verdict, starved)
        # The alarm does not wait for the point to have multipliers of its own.
        found = here._replace(optimal=here.optimal & judged)
        status = jnp.where(judged, state.status, RUNNING)
        interrupted = (status == RUNNING) & (interruption != RUNNING)
        status = jnp.where(interrupted, interruption, status)
        not_finite = (status == Status.STALLED) & (state.progress.fault != Fault.NONE)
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
        return state._replace(status=status, best=best)

    # A KKT point that was left for a jump gives way only to a lower point.
    better = is_better(here, saved)
    best = select(judged & jnp.where(saved.optimal, better, ~is_better(saved, here)), here, saved)
    record = select(judged, stall.credit(state.stall, verdict.error, better), state.stall)
    return when((judged & due) | late, halt, state._replace(tested=None, best=best, stall=record))
