"""Steps 3 to 5: the trial step, the second-order correction and the arc search."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsqp._arrays import all_finite, epsilon, largest, length, when
from jaxsqp._basis import active_basis
from jaxsqp._method.state import Kind, Point, Problem, State
from jaxsqp._options import Options
from jaxsqp._qp import members
from jaxsqp._status import RUNNING

SLACK_ROUNDINGS = 10
MAX_TRIALS = 100


class Move(NamedTuple):
    """The last point tried along the arc."""

    point: Point
    alpha: Array
    accepted: Array
    finite: Array
    descended: Array  # Φ fell by more than rounding
    nfev: Array
    njev: Array


class _Search(NamedTuple):
    move: Move
    alpha: Array
    correction: Array
    again: Array


def second_order_correction(
    problem: Problem, state: State, c_trial: Array, options: Options
) -> Array:
    """Step 4, with `= 0` as in section 3. Variables on an active bound stay there."""
    point, p = state.point, state.step.p
    at_lower, at_upper, rows = members(state.memory.working_set, p.size, c_trial.size)
    pinned = (at_lower & (p == problem.lower - point.x)) | (
        at_upper & (p == problem.upper - point.x)
    )
    basis = active_basis(point.jacobian, rows, pinned)
    # While ζ > 0 the QP aimed at ζ and not at 0, and only the miss is of second order.
    miss = c_trial - (point.c + point.jacobian @ p) if options.safeguards else c_trial
    t = -(basis.by_slot(jnp.concatenate([jnp.zeros_like(p), miss])) @ basis.vectors)
    # A correction of rounding size, as linear rows give, would only repeat the trial.
    worthwhile = length(t) > SLACK_ROUNDINGS * epsilon(p) * length(point.x + p)
    return jnp.where(worthwhile & (length(t) < length(p)), t, 0)


def _merit_rounding(state: State) -> Array:
    """How much of a change in Φ may be rounding alone."""
    point, memory, theta = state.point, state.memory, state.theta
    terms = jnp.abs(point.f) + jnp.abs(point.gradient) @ jnp.abs(point.x)
    rows = largest(jnp.where(memory.multipliers != 0, memory.weights * point.row_rounding, 0))
    # A function that cancels large terms is noisier than its value and gradient show.
    hidden = jnp.where(state.progress.probed, memory.curvature @ state.typical, 0)
    smooth = state.objective_weight * terms + hidden + memory.penalty.of(theta)
    return SLACK_ROUNDINGS * (epsilon(terms) * smooth + memory.penalty.slope(theta) * rows)


def _shorter(alpha: Array, decrease: Array, achieved: Array, options: Options) -> Array:
    """Half of α, or with the safeguards the minimum of a parabola through the trial."""
    if not options.safeguards:
        return alpha / 2
    share = 0.5 * alpha * decrease / (alpha * decrease - achieved)
    return alpha * jnp.where(jnp.isfinite(achieved) & (share > 0), jnp.clip(share, 0.1, 0.5), 0.25)


def search_arc(problem: Problem, state: State, options: Options) -> Move:
    """The first point of x + αp + α²t that passes (15) and has finite derivatives."""
    point, step, memory, theta = state.point, state.step, state.memory, state.theta
    slack = _merit_rounding(state)
    forced = step.kind >= Kind.STAY
    reach = largest(step.p / state.typical)

    def with_derivatives(trial: Point) -> Point:
        gradient, jacobian = problem.derivatives(trial.x)
        return trial._replace(gradient=gradient, jacobian=jacobian)

    def try_point(search: _Search) -> _Search:
        alpha, last = search.alpha, search.move
        arc = alpha * step.p + alpha**2 * search.correction
        # x + (bound − x) can miss the bound by a rounding, on either side.
        x = jnp.clip(point.x + arc, problem.lower, problem.upper)
        x = jnp.where(arc == problem.lower - point.x, problem.lower, x)
        x = jnp.where(arc == problem.upper - point.x, problem.upper, x)
        f, c = problem.values(x)

        new_theta = problem.theta(c, memory.weights)
        achieved = state.objective_weight * (point.f - f)
        achieved = achieved + (memory.penalty.of(theta) - memory.penalty.of(new_theta))
        passes = achieved >= options.rho * alpha * step.decrease - slack
        if options.hessian == "exact":
            escaped = achieved > options.rho * alpha**2 * step.decrease + slack
            passes = jnp.where(step.kind == Kind.ESCAPE, escaped, passes)
        finite = all_finite(x, f, c)
        passes = finite & (forced | (passes & (~step.guarded | (new_theta <= theta))))
        trial = when(passes, with_derivatives, last.point._replace(x=x, f=f, c=c))
        finite = finite & (~passes | all_finite(trial.gradient, trial.jacobian))
        accepted = passes & finite

        correct = (last.nfev == 0) & ~passes & finite
        t = search.correction
        if c.size:
            t = when(correct, lambda _: second_order_correction(problem, state, c, options), t)
        retry_unit_step = (correct & jnp.any(t != 0)) | (alpha == 0)
        next_alpha = jnp.where(
            retry_unit_step, 1, _shorter(alpha, step.decrease, achieved, options)
        )
        move = Move(
            trial, alpha, accepted, finite, achieved > slack, last.nfev + 1, last.njev + passes
        )
        return _Search(move, next_alpha, t, ~accepted & (next_alpha * reach > epsilon(x)))

    no, none = jnp.asarray(False), jnp.asarray(0, jnp.int32)
    first = _Search(
        move=Move(point, jnp.zeros_like(theta), no, no, no, none, none),
        alpha=(step.kind != Kind.STAY).astype(theta.dtype),
        correction=jnp.zeros_like(step.p),
        again=(state.status == RUNNING) & all_finite(step.p),
    )
    return lax.while_loop(lambda s: s.again & (s.move.nfev < MAX_TRIALS), try_point, first).move
