"""What the paper does at each place where a safeguard can join."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsqp._arrays import epsilon, first_true
from jaxsqp._method.arc_search import Trial
from jaxsqp._method.doubts import is_new
from jaxsqp._method.safeguards import restoration
from jaxsqp._method.safeguards.stall import IDLE_LIMIT, Remedy
from jaxsqp._method.state import Doubt, Merit, Outcome, Point, Purpose, Scales, Setbacks, Step
from jaxsqp._method.stopping import Verdict
from jaxsqp._problem.flat import Problem
from jaxsqp._status import RUNNING, Status


def first_values(_: Problem, point: Point, *__: Any) -> tuple[Array, Array]:
    """H = I, and μ and ν as given."""
    return jnp.ones_like(point.x), jnp.ones_like(point.f)


def halve(alpha: Array, *_: Any) -> Array:
    """Step 5's sequence 1, ½, ¼, ..."""
    return alpha / 2


def is_starved(merit: Merit, theta: Array, step: Step, scales: Scales, setbacks: Setbacks) -> Array:
    """μ starts at 1 whatever f is, so it must dwarf that as well as f's slope."""
    at_least_one = scales._replace(slope=jnp.maximum(scales.slope, 1))
    return restoration.is_starved(merit, theta, step, at_least_one, setbacks)


def review(setbacks: Setbacks, step: Step, trial: Trial, s: Array, *_: Any) -> Setbacks:
    """A search fails if it does not move, or stays within rounding for long."""
    idle = jnp.where(trial.accepted & trial.descended, 0, setbacks.idle + 1)
    # At an infeasible critical point of Φ the step vanishes until step 7 has raised μ.
    failed = (jnp.all(s == 0) | (idle >= 10 * IDLE_LIMIT)) & ~(step.zeta > epsilon(s) ** 0.5)
    return setbacks._replace(unanswered=failed, idle=idle)


def give_up(
    problem: Problem,
    point: Point,
    merit: Merit,
    step: Step,
    scales: Scales,
    setbacks: Setbacks,
    verdict: Verdict,
    best: Outcome,
) -> Remedy:
    """Whatever halts the method ends it, but for a doubtful KKT point, where it starts afresh."""
    look = is_new(verdict.outcome, best) & (verdict.outcome.doubt != Doubt.NONE)
    starved = is_starved(merit, merit.theta(problem, point.c), step, scales, setbacks)
    status = first_true(
        (look, RUNNING),
        (verdict.outcome.optimal, Status.SUCCESS),
        (verdict.diverged & verdict.feasible, Status.UNBOUNDED),
        (starved & ~verdict.feasible, Status.INFEASIBLE),
        (setbacks.unanswered | verdict.diverged, Status.STALLED),
        otherwise=jnp.int32(RUNNING),
    )
    return Remedy(
        status,
        Step.of(Purpose.TANGENT, 0 * step.p),
        merit,
        setbacks._replace(unanswered=jnp.asarray(False)),
    )
