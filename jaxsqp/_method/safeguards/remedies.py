"""Prevents giving up too early, by choosing what to try where the method has halted.

A failed search is answered first by a probe of the curvature, which tells rounding from a
real stall, then by a fresh H, and then by restoration. No remedy can lose a better point,
because the best so far is kept, and is what a stalled solve returns.
"""

import jax.numpy as jnp
from jax import Array

from jaxsqp._arrays import epsilon, first_true
from jaxsqp._method.safeguards import PROBE, Runaway, restoration, stall
from jaxsqp._method.state import Doubt, Phase, Purpose, Setup, State, Step
from jaxsqp._method.stopping import VALLEY_JUMP, Verdict, is_new, is_remote
from jaxsqp._status import RUNNING, Status

JUMP_SIZE = 1e-2
SECOND_JUMP = 1e-1  # the other way, since a saddle of the violation can attract from one side
MOST_RETREATS = 2
MOST_FRUITLESS = 20  # remedies in a row, after which they are going round in a circle


def irregular(x: Array) -> Array:
    """Sizes from ½ to 1, of either sign, that have no symmetry."""
    golden = jnp.arange(1, x.size + 1, dtype=x.dtype) * 0.6180339887498949
    golden -= jnp.floor(golden)
    return jnp.where(golden > 0.5, golden, golden - 1)


def inward(setup: Setup, x: Array, shares: Array, size: Array) -> Array:
    """A move of about `shares` of `size` that stays inside the bounds."""
    size = jnp.maximum(size, stall.LEAST_ROUNDINGS * epsilon(x) * jnp.abs(x))
    room = (setup.upper - setup.lower) / 2
    move = jnp.clip(shares * size, -room, room)
    return jnp.where((x + move < setup.lower) | (x + move > setup.upper), -move, move)


def remedy(setup: Setup, state: State, verdict: Verdict, starved: Array) -> State:
    """Set the status, and the step to take in place of the QP's."""
    point, merit, scales, best = state.point, state.merit, state.scales, state.best
    (ceiling, retreats), optimal = state.runaway, verdict.outcome.optimal
    failed, exhausted = state.stall.unanswered, state.stall.exhausted
    phase, jump, infeasible, record = restoration.next_phase(setup, state, verdict, starved)
    # A KKT point at which H curves downwards may be a saddle, which a jump will leave.
    doubt = jnp.where(is_new(verdict.outcome, best), verdict.outcome.doubt, Doubt.NONE)
    valley = doubt == Doubt.ROUNDING
    saddle = (optimal & state.step.nonconvex & ~best.optimal) | valley
    # Fresh penalties are too small for huge multipliers, so the next step goes along the tangent.
    look = saddle | (doubt == Doubt.FRITZ_JOHN)
    # f may fall without limit only because the constraints were left behind. Then go back.
    unbounded = verdict.diverged & verdict.feasible & best.feasible
    stuck_far_out = (starved | exhausted) & ~(optimal | best.feasible) & is_remote(point.x, scales)
    ran_away = verdict.diverged | (stuck_far_out & merit.optimising)
    retreat = ran_away & ~unbounded & (retreats < MOST_RETREATS)
    phase = jnp.where(retreat, Phase.RESTORE, phase)
    afresh = jump | look | retreat | (phase != merit.phase)

    probe = failed & (state.stall.failures == PROBE) & ~afresh
    purpose = first_true(
        (jump | saddle | retreat, Purpose.JUMP),
        (look, Purpose.TANGENT),
        (probe, Purpose.PROBE),
        otherwise=jnp.int32(Purpose.RESTART),
    )
    second_jump = jump & record.returned
    size = jnp.where(second_jump, SECOND_JUMP, jnp.full_like(point.f, JUMP_SIZE))
    size = jnp.where(probe, 4 * epsilon(size) ** 0.5, size) * scales.variables
    size = jnp.where(valley, VALLEY_JUMP * scales.widest, size)
    # Going downhill, the jump from a valley also passes a point where constraints touch.
    shares = irregular(point.x)
    backwards = jnp.where(valley, shares * point.gradient > 0, second_jump)
    p = inward(setup, point.x, jnp.where(backwards, -shares, shares), size)
    nearby = best.feasible | ~is_remote(best.x, scales)
    circling = (state.stall.fruitless >= MOST_FRUITLESS) & (doubt == Doubt.NONE)
    status = first_true(
        (optimal & ~look, Status.SUCCESS),
        (unbounded, Status.UNBOUNDED),
        (infeasible & ~best.feasible, Status.INFEASIBLE),
        (infeasible | (exhausted & ~afresh) | circling, Status.STALLED),
        otherwise=jnp.int32(RUNNING),
    )
    ceiling = jnp.where(retreat, jnp.minimum(ceiling, 10) / 100, ceiling)
    return state._replace(
        status=status,
        step=Step.of(purpose, jnp.where(retreat, nearby * best.x - point.x, p)),
        merit=merit._replace(phase=phase),
        stall=stall.answered(state.stall, probe, afresh),
        restoration=record._replace(shortfall=jnp.where(afresh, jnp.inf, record.shortfall)),
        runaway=Runaway(ceiling, retreats + retreat),
    )


def give_up(_: Setup, state: State, verdict: Verdict, starved: Array) -> State:
    """Without safeguards a halt is the end, but for a doubtful KKT point, which starts afresh."""
    here = verdict.outcome
    status = first_true(
        (is_new(here, state.best) & (here.doubt != Doubt.NONE), RUNNING),
        (here.optimal, Status.SUCCESS),
        (verdict.diverged & verdict.feasible, Status.UNBOUNDED),
        (starved & ~verdict.feasible, Status.INFEASIBLE),
        (state.stall.unanswered | verdict.diverged, Status.STALLED),
        otherwise=jnp.int32(RUNNING),
    )
    record = state.stall._replace(unanswered=jnp.asarray(False))
    return state._replace(status=status, step=Step.of(Purpose.TANGENT, 0 * here.x), stall=record)
