"""Step 8: whether to halt at a point, and then whether to stop or try a remedy."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsqp._arrays import first_true, select, when
from jaxsqp._method.doubts import is_better, is_upheld
from jaxsqp._method.method import Method
from jaxsqp._method.state import State, Tolerances
from jaxsqp._method.stopping import Verdict, judge
from jaxsqp._problem.flat import Problem
from jaxsqp._status import RUNNING, Fault, Status


class Halt(NamedTuple):
    """Whether the QP's step is to be left untried, and why."""

    due: Array
    verdict: Verdict
    judged: Array  # with multipliers of its own, which the alarm may not wait for
    interruption: Array  # MAX_ITER, STOPPED, TIME_LIMIT or RUNNING


def test(
    problem: Problem,
    method: Method,
    tolerances: Tolerances,
    watch: Callable[[State, Verdict, Array], tuple[Array, Any]],
    state: State,
    proposed: Array,
) -> tuple[State, Halt]:
    """Judge the point, which counts only if step 2 has just `proposed` a step from it."""
    point, merit, step, setbacks = state.point, state.merit, state.step, state.setbacks
    stalled = setbacks.probed & (setbacks.failures > 0)
    tight, multipliers = method.scaling.uses_scales, state.duals.multipliers
    verdict = judge(
        problem, tolerances, tight, point, merit, step, multipliers, state.scales, stalled
    )
    clock, late = tolerances.alarm.listen(state.clock, state.counts.nfev)
    late &= ~jnp.isnan(point.f)
    stop, log = watch(state, verdict, proposed | late)
    interruption = first_true(
        (state.counts.nit >= tolerances.max_iter, Status.MAX_ITER),
        (stop, Status.STOPPED),
        (late, Status.TIME_LIMIT),
        otherwise=jnp.int32(RUNNING),
    )
    starved = method.safeguards.starved(
        merit, merit.theta(problem, point.c), step, state.scales, setbacks
    )
    restored = verdict.feasible & (merit.objective_weight == 0)
    due = verdict.outcome.optimal | verdict.level | verdict.diverged | restored
    due |= (starved & ~verdict.feasible) | setbacks.unanswered | (interruption != RUNNING)

    # A smaller KKT error is progress too, when rounding hides the change in Φ.
    gained = proposed & (verdict.error < 0.9 * setbacks.best_error)
    better = is_better(verdict.outcome, state.best)
    setbacks = setbacks._replace(
        idle=jnp.where(gained, 0, setbacks.idle),
        kinked=setbacks.kinked & ~gained,
        best_error=jnp.where(gained, verdict.error, setbacks.best_error),
        fruitless=jnp.where(proposed & better, 0, setbacks.fruitless),
    )
    # A KKT point that was left for a jump gives way only to a lower point.
    keep = jnp.where(state.best.optimal, ~better, is_better(state.best, verdict.outcome))
    best = select(proposed & ~keep & ~due, verdict.outcome, state.best)
    halt = Halt((proposed & due) | late, verdict, proposed, interruption)
    return state._replace(setbacks=setbacks, best=best, clock=clock, log=log), halt


def decide(problem: Problem, method: Method, state: State, halt: Halt) -> State:
    """At a halt, set the status or a remedy's step, and choose the point to end with."""

    def at_halt(_: Any) -> tuple[Any, ...]:
        here, saved = halt.verdict.outcome, state.best
        status, step, merit, setbacks = method.safeguards.remedy(
            problem,
            state.point,
            state.merit,
            state.step,
            state.scales,
            state.setbacks,
            halt.verdict,
            saved,
        )
        here = here._replace(optimal=here.optimal & halt.judged)
        status = jnp.where(halt.judged, status, RUNNING)
        interrupted = (status == RUNNING) & (halt.interruption != RUNNING)
        status = jnp.where(interrupted, halt.interruption, status)
        not_finite = (status == Status.STALLED) & (state.last.fault != Fault.NONE)
        status = jnp.where(not_finite, jnp.int32(Status.NONFINITE), status)
        latest = here.optimal | (status == Status.UNBOUNDED)
        latest |= interrupted & (status != Status.TIME_LIMIT)
        keep = jnp.where(saved.optimal, ~is_better(here, saved), ~latest & is_better(saved, here))
        best = select(keep, saved, here)
        status = first_true(
            ((status != RUNNING) & is_upheld(best, here, interrupted), Status.SUCCESS),
            (best.optimal & (status != RUNNING) & ~interrupted, Status.STALLED),
            otherwise=status,
        )
        return status, step, merit, setbacks, best

    unchanged = (state.status, state.step, state.merit, state.setbacks, state.best)
    status, step, merit, setbacks, best = when(halt.due, at_halt, unchanged)
    return state._replace(status=status, step=step, merit=merit, setbacks=setbacks, best=best)
