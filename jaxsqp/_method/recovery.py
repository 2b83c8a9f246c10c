"""Step 8's decision: stop, go on, or try a remedy before giving up.

A failed search is answered first by a probe of the curvature, which tells rounding from
a real stall, then by a fresh H, and then, at an infeasible point, by minimising the
violation alone. A stationary point of the violation is left by a small jump to each
side, and is called a minimum only if the method comes back both times.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsqp._arrays import epsilon, first_true, largest, select
from jaxsqp._method.arc_search import Move
from jaxsqp._method.newton import Bend, Insight
from jaxsqp._method.optimality import Verdict, judge
from jaxsqp._method.state import Kind, Phase, Problem, Progress, State, Step
from jaxsqp._options import Options
from jaxsqp._status import RUNNING, Status

IDLE_LIMIT = 5
JUMP_SIZE = 1e-2
SECOND_JUMP = -1e-1  # a saddle of the violation can attract from one side
SUSPECT_ALPHA = 1e-2
STARVATION = 1e9  # the ratio of the penalty's slope to f's, past which f is ignored anyway
PROBE, REPAIR, GIVE_UP = 1, 2, 3  # the remedy after each count of failures


class _Setback(NamedTuple):
    """What the last search says of the method's progress."""

    failed: Array
    exhausted: Array  # it failed, and no remedy is left in this phase
    progress: Progress


class _Turn(NamedTuple):
    """The next phase, and how it begins."""

    phase: Array
    jump: Array
    returned: Array  # the last jump led back to the same violation
    infeasible: Array


def inward(problem: Problem, x: Array, size: Array) -> Array:
    """A move of about `size` that stays inside the bounds and has no symmetry."""
    golden = (np.arange(1, x.size + 1) * 0.6180339887498949) % 1
    pattern = np.where(golden > 0.5, golden, golden - 1).astype(x.dtype) * size
    room = (problem.upper - problem.lower) / 2
    move = jnp.clip(pattern, -room, room)
    return jnp.where((x + move < problem.lower) | (x + move > problem.upper), -move, move)


def _escape(problem: Problem, state: State, bend: Bend) -> Step:
    """A step along negative curvature, in whichever sense the constraints allow more of."""
    point = state.point

    def within_bounds(p: Array) -> tuple[Array, Array]:
        kept = jnp.clip(p, problem.lower - point.x, problem.upper - point.x)
        theta = problem.theta(point.c + point.jacobian @ kept, state.memory.weights)
        return kept, theta + largest((p - kept) / point.extent)

    forward, forward_loss = within_bounds(bend.direction)
    back, back_loss = within_bounds(-bend.direction)
    return state.step._replace(
        kind=jnp.full_like(state.step.kind, Kind.ESCAPE),
        p=jnp.where(forward_loss <= back_loss, forward, back),
        decrease=-0.5 * bend.curvature,
        guarded=jnp.asarray(False),
    )


def _review(state: State, last: Step, move: Move, error: Array, options: Options) -> _Setback:
    """A search fails if it finds no point, or if its points keep improving nothing."""
    progress, eps = state.progress, epsilon(error)
    searched = last.kind == Kind.DESCEND
    descended = move.accepted & move.descended & (last.kind <= Kind.ESCAPE)
    gained = descended | (error < 0.9 * progress.best_error)
    idle = jnp.where(gained | ~searched, 0, progress.idle + 1)
    reach = move.alpha * largest(last.p / state.typical)
    failed = ~move.accepted | ((reach <= 2 * eps) & ~gained)
    if options.safeguards:
        # A tiny step that was cut hard suggests noise in f, which the probe will measure.
        noisy = ~progress.probed & (move.alpha < SUSPECT_ALPHA) & (reach < eps**0.5)
        failed = searched & (failed | noisy | (idle >= IDLE_LIMIT * (1 + progress.failures)))
    else:
        # At an infeasible critical point of Φ the step vanishes until step 7 has raised μ.
        failed = searched & failed & ~(last.zeta > eps**0.5)
    # At a kink, a repaired H gains a little each time and never arrives.
    recovered = descended & ~failed & ((progress.failures < REPAIR) | (reach > eps ** (1 / 3)))
    progress = progress._replace(
        failures=jnp.where(recovered, 0, progress.failures + failed),
        idle=jnp.where(failed, 0, idle),
        best_error=jnp.where(gained, error, progress.best_error),
    )
    exhausted = failed & (progress.failures >= (GIVE_UP if options.safeguards else 1))
    return _Setback(failed, exhausted, progress)


def _is_starved(state: State) -> Array:
    """Whether the penalty dwarfs the objective, and still the step stays infeasible."""
    theta, unit = state.theta, jnp.where(state.sizes.slope > 0, state.sizes.slope, 1)
    return (state.memory.penalty.slope(theta) > STARVATION * unit) & (state.step.zeta > theta / 2)


def _next_phase(state: State, verdict: Verdict, stationary: Array, exhausted: Array) -> _Turn:
    phase, stuck = state.progress.phase, ~verdict.feasible & (stationary | exhausted)
    lost = _is_starved(state) | exhausted | verdict.diverged
    cornered = stuck & ((phase == Phase.RESTORE) | ((phase == Phase.CONFIRM) & stationary))
    returned = (phase == Phase.CONFIRM) & (state.theta > 0.99 * state.progress.stationary_theta)
    confirmed = returned & state.progress.returned
    following = first_true(
        (verdict.feasible, Phase.OPTIMISE),
        ((phase == Phase.OPTIMISE) & lost, Phase.RESTORE),
        (cornered & confirmed, Phase.SETTLE),
        (cornered, Phase.CONFIRM),
        otherwise=phase,
    )
    return _Turn(following, cornered & ~confirmed, returned, stuck & (phase == Phase.SETTLE))


def decide(
    problem: Problem,
    state: State,
    last: Step,
    move: Move,
    insight: Insight | None,
    options: Options,
) -> State:
    """Set the status, and replace the QP's step by a remedy where one is due."""
    verdict, escaping = judge(problem, state, options), jnp.asarray(False)
    if insight is not None:
        # The QP's multipliers lag a step behind where the Hessian was made convex.
        fitted = state.remember(multipliers=insight.multipliers)
        other = judge(problem, fitted, options)
        state, verdict = select(other.optimal & ~verdict.optimal, (fitted, other), (state, verdict))
        blocked = (last.kind == Kind.ESCAPE) & ~move.accepted
        escaping = verdict.stationary & (insight.bend.curvature < 0) & ~blocked
        state = state._replace(
            step=select(escaping, _escape(problem, state, insight.bend), state.step)
        )
    point, step, stationary = state.point, state.step, verdict.stationary & ~escaping
    failed, exhausted, progress = _review(state, last, move, verdict.error, options)

    if options.safeguards:
        turn = _next_phase(state, verdict, stationary, exhausted)
    else:
        no = jnp.asarray(False)
        turn = _Turn(progress.phase, no, no, ~verdict.feasible & _is_starved(state))
    phase, jump, returned, infeasible = turn
    switch = jump | (phase != progress.phase)
    probe = failed & (progress.failures == PROBE) & ~switch & ~escaping
    restart = switch | (failed & (progress.failures == REPAIR) & ~escaping)
    kind = first_true(
        (jump, Kind.JUMP), (restart, Kind.STAY), (probe, Kind.PROBE), otherwise=step.kind
    )
    size = point.extent * jnp.where(jump & returned, SECOND_JUMP, JUMP_SIZE)
    size = jnp.where(probe, 4 * epsilon(size) ** 0.5 * state.typical, size)
    p = jnp.where(restart | probe, inward(problem, point.x, size), step.p)

    out_of_time = state.nit >= options.max_iter
    status = first_true(
        (state.status != RUNNING, state.status),
        (verdict.optimal & (stationary | out_of_time), Status.SUCCESS),
        (verdict.diverged & verdict.feasible, Status.UNBOUNDED),
        (infeasible, Status.INFEASIBLE),
        (exhausted & ~switch & ~move.finite & (move.nfev > 0), Status.NONFINITE),
        (exhausted & ~switch, Status.STALLED),
        (out_of_time, Status.MAX_ITER),
        otherwise=state.status,
    )
    progress = progress._replace(
        phase=phase,
        restart=restart,
        failures=jnp.where(switch, 0, progress.failures),
        best_error=jnp.where(switch, jnp.inf, progress.best_error),
        probed=progress.probed | probe,
        stationary_theta=jnp.where(jump, state.theta, progress.stationary_theta),
        returned=jnp.where(jump, returned, progress.returned),
    )
    return state._replace(step=step._replace(kind=kind, p=p), progress=progress, status=status)
