"""Step 8's decision: stop, go on, or try a remedy before giving up.

A failed search is answered first by a probe of the curvature, which tells rounding from
a real stall, then by a fresh H, and then, at an infeasible point, by minimising the
violation alone. A stationary point of the violation is left by a small jump, and is
called a minimum only if the method comes back to it.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsqp._arrays import epsilon, largest, select
from jaxsqp._method.arc_search import Move
from jaxsqp._method.newton import Bend, Insight
from jaxsqp._method.optimality import judge
from jaxsqp._method.scaling import objective_unit
from jaxsqp._method.state import Kind, Phase, Problem, Progress, State, Step
from jaxsqp._options import Options
from jaxsqp._status import RUNNING, Status

IDLE_LIMIT = 5
JUMP_SIZE = 1e-2
PROBE, REPAIR, GIVE_UP = 1, 2, 3  # the remedy after each count of failures


def inward(problem: Problem, x: Array, size: Array) -> Array:
    """A move of about `size` that stays inside the bounds and has no symmetry."""
    golden = (np.arange(1, x.size + 1) * 0.6180339887498949) % 1
    pattern = jnp.asarray(np.where(golden > 0.5, golden, golden - 1), x.dtype) * size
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

    (forward, forward_loss), (back, back_loss) = map(within_bounds, (bend.direction, -bend.direction))
    return state.step._replace(
        kind=jnp.full_like(state.step.kind, Kind.ESCAPE),
        p=jnp.where(forward_loss <= back_loss, forward, back),
        decrease=-0.5 * bend.curvature,
        guarded=jnp.asarray(False),
    )


def decide(
    problem: Problem,
    state: State,
    last: Step,
    move: Move,
    insight: Insight | None,
    options: Options,
) -> State:
    """Set the status, and replace the QP's step by a remedy where one is due."""
    progress, point, step = state.progress, state.point, state.step
    phase, verdict = progress.phase, judge(problem, state, options)
    bend = None
    if insight is not None:
        bend, fitted = insight.bend, state.remember(multipliers=insight.multipliers)
        other = judge(problem, fitted, options)
        state, verdict = select(other.optimal & ~verdict.optimal, (fitted, other), (state, verdict))
    theta = problem.theta(point.c, state.memory.weights)

    searched = last.kind == Kind.DESCEND
    descended = move.accepted & move.descended & (last.kind <= Kind.ESCAPE)
    improved = verdict.error < 0.9 * progress.best_error
    idle = jnp.where(descended | improved | ~searched, 0, progress.idle + 1)
    negligible = move.alpha * largest(last.p / state.typical) <= 2 * epsilon(theta)
    failed = searched & (~move.accepted | (negligible & ~improved & ~descended) | (idle >= IDLE_LIMIT))
    failures = jnp.where(descended & ~failed, 0, progress.failures + failed)
    exhausted = failed & (failures >= (GIVE_UP if options.safeguards else 1))

    stationary = verdict.optimal | verdict.least_violation
    escaping = jnp.asarray(False)
    if bend is not None:
        blocked = (last.kind == Kind.ESCAPE) & ~move.accepted
        escaping = stationary & (bend.curvature < 0) & ~blocked
        step = select(escaping, _escape(problem, state, bend), step)
    stationary = stationary & ~escaping

    # The penalty dwarfs the objective and still the step stays infeasible.
    unit = jnp.maximum(objective_unit(state), largest(state.sizes.terms) * T.past)
    starved = (state.memory.penalty.slope(theta) > T.starve * unit) & (step.zeta > 0.5 * theta)
    to_restore = (phase == Phase.OPTIMISE) & ~verdict.feasible & (starved | exhausted | verdict.diverged)
    to_optimise = (phase != Phase.OPTIMISE) & verdict.feasible
    cornered = (phase != Phase.OPTIMISE) & ~verdict.feasible & (stationary | (exhausted & (phase == Phase.RESTORE)))
    returned = (phase == Phase.CONFIRM) & (theta > 0.99 * progress.stationary_theta)
    to_confirm = cornered & (phase != Phase.SETTLE) & ~returned
    to_settle = cornered & returned
    infeasible = (phase == Phase.SETTLE) & ~verdict.feasible & (stationary | exhausted)
    if not options.safeguards:
        infeasible = to_restore & starved
        to_restore = jnp.asarray(False)
    switch = to_restore | to_optimise | to_confirm | to_settle
    phase = jnp.select(
        [to_restore, to_optimise, to_confirm, to_settle],
        [Phase.RESTORE, Phase.OPTIMISE, Phase.CONFIRM, Phase.SETTLE],
        phase,
    ).astype(phase.dtype)

    probe = failed & (failures == PROBE) & ~switch & ~escaping
    restart = switch | (failed & (failures == REPAIR) & ~escaping)
    kind = jnp.select([to_confirm, restart, probe], [Kind.JUMP, Kind.STAY, Kind.PROBE], step.kind)
    size = jnp.where(probe, 4 * epsilon(theta) ** 0.5 * state.typical, JUMP_SIZE * point.extent)
    p = jnp.where(restart | probe, inward(problem, point.x, size), step.p)

    status = jnp.select(
        [
            verdict.optimal & (stationary | (state.nit >= options.max_iter)),
            verdict.diverged & verdict.feasible,
            infeasible,
            exhausted & ~switch & ~move.finite & (move.nfev > 0),
            exhausted & ~switch,
            state.nit >= options.max_iter,
        ],
        [int(s) for s in (Status.SUCCESS, Status.UNBOUNDED, Status.INFEASIBLE, Status.NONFINITE, Status.STALLED, Status.MAX_ITER)],
        RUNNING,
    )
    progress = Progress(
        phase=phase,
        restart=restart,
        failures=jnp.where(switch, 0, failures),
        idle=jnp.where(failed, 0, idle),
        best_error=jnp.where(switch, jnp.inf, jnp.where(descended | improved, verdict.error, progress.best_error)),
        probed=progress.probed | probe,
        stationary_theta=jnp.where(to_confirm, theta, progress.stationary_theta),
    )
    return state._replace(
        step=step._replace(kind=kind.astype(step.kind.dtype), p=p),
        progress=progress,
        status=jnp.where(state.status == RUNNING, status, state.status).astype(jnp.int32),
    )
from jaxsqp._tune import T
