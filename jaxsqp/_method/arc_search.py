"""Steps 3 to 5: the trial step, the second-order correction and the arc search."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsqp._arrays import all_finite, epsilon, largest, length, position, when
from jaxsqp._method.method import Method
from jaxsqp._method.state import Merit, Point, Purpose, Scales, Step
from jaxsqp._problem.flat import Problem
from jaxsqp._qp.linf import Duals
from jaxsqp._status import Fault

SLACK_ROUNDINGS = 10
MAX_TRIALS = 100  # the paper has no limit, but with NaN or rounding no α need pass


class Trial(NamedTuple):
    """A point on the arc, and what became of it."""

    point: Point  # with derivatives only if it passed the test
    made: Array
    passed: Array
    excused: Array  # by a safeguard, and not by (15)
    accepted: Array  # it passed, and all is finite there
    achieved: Array  # the decrease in Φ
    descended: Array  # by more than rounding
    fault: Array


def _merit_rounding(
    point: Point, merit: Merit, theta: Array, multipliers: Array, scales: Scales
) -> Array:
    """How much of a change in Φ may be rounding alone."""
    blur = point.rounding(scales.variables, SLACK_ROUNDINGS)
    rows = largest(jnp.where(multipliers != 0, merit.row_weights * point.row_change(blur), 0))
    # A function that cancels large terms is noisier than its value and gradient show.
    values = merit.objective_weight * jnp.abs(point.f) + merit.penalty(theta) + scales.hidden
    # However coarse x is, a large rise in f is real.
    most = epsilon(blur) ** (1 / 3) * jnp.maximum(jnp.abs(point.f), scales.f)
    of_f = jnp.minimum(jnp.abs(point.gradient) @ blur, most)
    slopes = merit.objective_weight * of_f + merit.slope(theta) * rows
    return SLACK_ROUNDINGS * epsilon(blur) * values + slopes


def _fault(values: Array, slopes: Array, sound: Array) -> Array:
    """The first of f and the rows that is not finite.

    In reverse mode an infinite slope spreads as NaN to other rows, so it is named first.
    """
    sizes = jnp.concatenate([values, slopes])
    blame = jnp.where(jnp.isinf(sizes), 2, jnp.isnan(sizes).astype(jnp.int32))
    blame = jnp.where((jnp.arange(sizes.size) < values.size) & (blame > 0), 3, blame)
    found = jnp.where(jnp.any(blame > 0), position(blame), Fault.NONE)
    return jnp.where(sound, found, Fault.PATTERN)


def attempt_step(
    problem: Problem,
    method: Method,
    point: Point,
    merit: Merit,
    step: Step,
    multipliers: Array,
    scales: Scales,
) -> Trial:
    """Evaluate x + αp + α²t, and test it by (15). With α = 1 and t = 0 this is step 3."""
    arc = step.alpha * step.p + step.alpha**2 * step.correction
    # x + (bound − x) can miss the bound by a rounding, on either side.
    x = jnp.clip(point.x + arc, problem.lower, problem.upper)
    x = jnp.where(arc == problem.lower - point.x, problem.lower, x)
    x = jnp.where(arc == problem.upper - point.x, problem.upper, x)
    x = jnp.where(jnp.isfinite(x), x, point.x)
    f, c = problem.values(x)

    theta, new_theta = merit.theta(problem, point.c), merit.theta(problem, c)
    achieved = merit.objective_weight * (point.f - f)
    achieved = achieved + (merit.penalty(theta) - merit.penalty(new_theta))
    slack = _merit_rounding(point, merit, theta, multipliers, scales)
    sufficient = achieved >= method.options.rho * step.alpha * step.decrease - slack
    new = point._replace(x=x, f=f, c=c)
    excused = ~sufficient & method.safeguards.excuses(
        merit, step, multipliers, point, new, new_theta
    )
    allowed = new_theta <= jnp.where(step.guarded, theta, jnp.maximum(theta, merit.ceiling))
    passed = all_finite(arc, f, c) & (
        (step.purpose != Purpose.DESCEND) | ((sufficient | excused) & allowed)
    )

    gradient, jacobian, sound = when(
        passed,
        lambda _: problem.derivatives(x),
        (point.gradient, point.jacobian, jnp.asarray(True)),
    )
    slopes = jnp.append(jnp.sum(jnp.abs(gradient)), jacobian.map(jnp.abs).times(jnp.ones_like(x)))
    fault = _fault(jnp.append(f, c), slopes, sound)
    new, accepted = Point(x, f, c, gradient, jacobian), passed & (fault == Fault.NONE)
    # The slack allows for the worst. Rounding seldom gives the very decrease that was predicted.
    foreseen = jnp.abs(achieved - step.alpha * step.decrease) < achieved / 2
    foreseen &= point.f - f > SLACK_ROUNDINGS * epsilon(f) * jnp.abs(f)
    return Trial(
        new,
        jnp.asarray(True),
        passed,
        excused,
        accepted,
        achieved,
        excused | (achieved > slack) | foreseen,
        fault,
    )


def no_trial(point: Point, fault: Array) -> Trial:
    """What stands for a trial in a pass that makes none."""
    no = jnp.asarray(False)
    return Trial(point, no, no, no, no, jnp.zeros_like(point.f), no, fault)


def second_order_correction(
    problem: Problem,
    method: Method,
    point: Point,
    step: Step,
    duals: Duals,
    scales: Scales,
    c: Array,
) -> Array:
    """Step 4 for c at x + p, with `= 0` as in section 3. Variables on an active bound stay."""
    p = step.p
    at_lower, at_upper, rows = duals.members(p.size)
    near = 1e-3 * scales.variables
    pinned = at_lower & (point.x + p - problem.lower <= near)
    pinned |= at_upper & (problem.upper - point.x - p <= near)
    scale = scales.variables if method.scaling.uses_scales else jnp.ones_like(p)
    miss = method.safeguards.miss(point, p, c)
    t = method.qp.shortest(point.jacobian, rows, jnp.where(pinned, 0, scale), -miss)
    # A correction of rounding size, as linear rows give, would only repeat the trial.
    rounding = SLACK_ROUNDINGS * epsilon(p) * jnp.minimum(jnp.abs(point.x + p), scale)
    worthwhile = length(t / scale) > length(rounding / scale)
    return jnp.where(worthwhile & (length(t / scale) < length(p / scale)), t, 0)


def wants_correction(step: Step, trial: Trial) -> Array:
    """Whether step 3 has just failed."""
    return trial.made & ~trial.passed & (step.trials == 0) & (trial.fault == Fault.NONE)


def next_on_arc(
    method: Method, point: Point, step: Step, trial: Trial, t: Array, scales: Scales
) -> tuple[Step, Array]:
    """Step 5: the next α, and whether the search has ended, with a point or without one."""
    retry_unit_step = (wants_correction(step, trial) & jnp.any(t != 0)) | (step.alpha == 0)
    shorter = method.safeguards.shorten(step.alpha, step.decrease, trial.achieved)
    alpha = jnp.where(retry_unit_step, 1, shorter)
    eps = epsilon(alpha)
    moves = jnp.any(alpha * jnp.abs(step.p) > eps * (jnp.abs(point.x) / 4 + eps * scales.variables))
    hopeless = ~moves | (step.trials >= MAX_TRIALS) | (trial.fault == Fault.PATTERN)
    following = step._replace(
        correction=t,
        alpha=jnp.where(trial.made, alpha, step.alpha),
        trials=step.trials + trial.made,
    )
    return following, trial.made & (trial.accepted | hopeless)
