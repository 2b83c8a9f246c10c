"""Step 8's test, made on Newton's step: the QP's, with the Hessian of L at x as its H.

    feasible     each row is within its tolerance
    stationary   each entry of ∇L is within `tol` of its own terms and curvature, and of max(1, ∇f)
    short        the step is within √tol of each variable's scale, and would gain little
    regular      it is well inside the distance over which the last step bore out its model
    strict       H curves upwards wherever the constraints with clear multipliers allow a move

With all five, x is a minimum. Where Newton's method can get no further without them, x is in doubt,
and `remedies.py` leaves it to see. Without safeguards the test is the paper's, of first order.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsqp._arrays import epsilon, irregular, largest, position, tiny, when
from jaxsqp._method import subproblem
from jaxsqp._method.state import Outcome, Setup, State

ROUNDINGS = 4
STALLED_ROUNDINGS = 16
SHARED = 1e-3  # the share of the other free variables' terms that each one may use
CONTRACTION = 0.05  # Kantorovich's ratio, which is ⅛ or more on the way to a singular point
DOUBLING = 1.7  # of the multipliers at each step, on the way to where two constraints touch
SLOW_STEPS = 4  # in a row, that show such a way
HUGE = {"float64": 1e20, "float32": 1e12}


class Verdict(NamedTuple):
    """What holds at the current point."""

    outcome: Outcome
    feasible: Array
    level: Array  # while restoring, x is a first-order minimum of the violation
    diverged: Array
    error: Array  # the worst residual over its tolerance
    slow_steps: Array
    crawling: Array  # so slowly, as to a saddle, that it is time to jump
    unsure: Array  # x may be a minimum, but H was not the Hessian with its own multipliers
    binding: Array  # the variables and then the rows that a jump from x should keep to


def _worst(values: Array, limits: Array) -> Array:
    return largest(values / jnp.maximum(limits, tiny(values) ** 1.9))


def _has_diverged(setup: Setup, state: State) -> Array:
    point, scales, huge = state.point, state.scales, HUGE[state.point.x.dtype.name]
    open_side = jnp.isinf(jnp.where(point.x > 0, setup.upper, setup.lower))
    far = largest(jnp.where(open_side, point.x, 0)) > huge * jnp.sqrt(jnp.maximum(scales.start, 1))
    # In a closed box only a pole is unbounded, and exp(x) can be large without one.
    depth = jnp.where(jnp.any(open_side), huge, 1 / tiny(point.x))
    return far | (point.f / jnp.maximum(scales.f, 1) < -depth)


def _feasibility(setup: Setup, state: State) -> tuple[Array, Array]:
    """The worst violation over its tolerance, and each row's rounding."""
    point, scales, stalled = state.point, state.scales, state.stall.failures > 0
    # After a stall, a variable near zero is taken to round as if it were of its scale.
    coarse = epsilon(point.x) * (jnp.abs(point.x) + (STALLED_ROUNDINGS - 1) * scales.variables)
    blur = jnp.where(stalled, coarse, point.rounding(scales.variables, ROUNDINGS))
    size = jnp.where(stalled, scales.row_peaks, scales.rows)
    size, rounding = jnp.clip(size, 0 if setup.options.scaling else 1, 1), point.row_change(blur)
    limits = jnp.maximum(setup.tolerances.feasibility_tol * size, rounding)
    return _worst(setup.violations(point.c), limits), rounding


def _convergence(setup: Setup, state: State) -> tuple[Array, Array, Array]:
    """Whether the step is regular, how many of Newton's have been slow, and multipliers to suit."""
    point, step, last, scale = state.point, state.step, state.newton, state.scales.variables
    tol, multipliers, reach = setup.tolerances.tol, state.duals.multipliers, largest(step.p / scale)
    slight = step.decrease <= tol * jnp.abs(point.f)
    regular = (reach <= CONTRACTION * last.radius) | (slight & (last.radius == 0))
    regular |= jnp.all(jnp.abs(step.p) <= point.rounding(scale, ROUNDINGS))
    slow = largest(step.p) < jnp.where(step.nonconvex, 1, 0.9 * ~regular) * state.progress.length
    doubled = (step.zeta == 0) & (jnp.sum(jnp.abs(multipliers)) > DOUBLING * last.norm)
    slow = (doubled | (slow & step.is_short)) & state.merit.optimising & (state.progress.alpha == 1)
    slow_steps = slow * (last.slow_steps + last.due)
    # On the way into a cusp, the QP's multipliers also balance an Hp that never shrinks.
    forces = scale * point.jacobian.transposed_times(multipliers)
    forces *= (setup.lower < point.x) & (point.x < setup.upper)
    fitted = -(forces @ (scale * point.gradient)) / (forces @ forces)
    multipliers *= jnp.where((slow_steps > 0) & (fitted > 0.1) & (fitted < 10), fitted, 1)
    # Where ∇f vanishes, zero multipliers are exact and the QP's only come close.
    multipliers = jnp.where(state.merit.optimising & jnp.all(point.gradient == 0), 0, multipliers)
    return regular & (slight | (reach <= tol**0.75)), slow_steps, multipliers


def _levelness(setup: Setup, state: State, residual: Array, terms: Array) -> tuple[Array, Array]:
    """While restoring, whether x is a first-order minimum of θ, and θ's slope."""
    step, scale, tol = state.step, state.scales.variables, setup.tolerances.tol
    theta, left = state.merit.theta(setup, state.point.c), largest(residual * scale)
    slope = jnp.maximum(left / state.merit.slope(theta), theta - step.zeta)
    # A row that is very far away looks level too, so the QP's step must be short. The exception
    # is a flat valley of the violation, where the rows' slopes are not small, but cancel.
    near = (left < tol * largest(terms * scale)) | (largest(step.p / scale) < 1e-3)
    stalled = (state.stall.failures > 0) & (slope <= jnp.sqrt(tol) * jnp.maximum(theta, 1))
    return ((slope <= tol * theta) & near) | stalled, slope


def judge(setup: Setup, state: State, hessian: Any) -> Verdict:
    """Test a point with the step and the multipliers of the QP that had this H."""
    point, merit, step, newton = state.point, state.merit, state.step, state.newton
    scale, tol, eps = state.scales.variables, setup.tolerances.tol, epsilon(point.x)
    violation, rounding = _feasibility(setup, state)
    feasible, stuck, no = violation <= 1, newton.due & state.stall.unanswered, jnp.asarray(False)
    regular, slow_steps, multipliers = _convergence(setup, state)
    pull = point.lagrangian_gradient(merit.objective_weight, multipliers)
    terms, slopes = point.row_terms(multipliers), jnp.abs(point.gradient)
    # A bound holds a variable if going all the way to it would gain next to nothing.
    room = jnp.where(pull > 0, point.x - setup.lower, setup.upper - point.x)
    held = room <= jnp.maximum(eps * jnp.abs(point.x), tol * jnp.minimum(scale, 1))
    residual, steepest = jnp.where(held, 0, pull), jnp.maximum(largest(slopes), 1)
    gaps = jnp.abs(multipliers) * jnp.maximum(jnp.abs(point.c) - ROUNDINGS * rounding, 0)
    noise = ROUNDINGS * eps * terms + setup.tolerances.gradient_noise * jnp.abs(point.f) / scale

    def error_beside(limits: Array) -> Array:
        gap_limit = largest(setup.sizes.is_variable(scale) * limits * state.scales.widest)
        return jnp.maximum(_worst(residual, limits), _worst(gaps, gap_limit))

    # Multipliers so large that their terms swamp a free variable's gradient prove nothing. A bound
    # can take up more, but not so much that no one could find them again from x.
    cancellation = jnp.where(held, eps**0.75 * terms, eps ** (2 / 3) * terms)
    eligible = largest(jnp.where(setup.lower < setup.upper, cancellation, 0)) <= steepest
    eligible &= merit.optimising & feasible
    error = error_beside(tol * steepest + noise)

    def second_order(_: Any) -> Any:
        diagonal, blur = jnp.abs(hessian.diagonal()), point.rounding(scale, ROUNDINGS)
        blur = noise + jnp.maximum(diagonal * blur, jnp.abs(hessian.times(irregular(blur) * blur)))
        own = jnp.maximum(jnp.maximum(slopes, terms), diagonal * scale)
        own = jnp.maximum(own, SHARED * largest(~held * own * scale) / scale)
        error = error_beside(tol * jnp.minimum(own, steepest) + blur)
        converged = (error <= 1) & (regular | ~step.is_short)
        changed = point.row_terms(state.duals.multipliers - newton.multipliers)
        if setup.is_exact:  # whose damping hides a flat direction, until it has faded
            changed += (setup.sizes.m > 0) * state.hessian * scale / eps**0.75
        settled = newton.reviewed | (newton.krylov is None and jnp.all(10 * changed <= own))
        limited = (stuck | (slow_steps >= SLOW_STEPS)) & (error_beside(tol * steepest + blur) <= 1)
        # Huge multipliers make any step short, so only with modest ones is noise the limit.
        limited |= stuck & (largest(multipliers * state.scales.row_peaks) <= 1e3 * slopes @ scale)
        # Where constraints touch, a row's rounding moves x so far that H changes f's whole slope.
        most = 1e3 * largest(multipliers * state.scales.rows)  # that the rows can add to H
        bend = largest(~held * diagonal * scale**2).clip(0, most) * largest(multipliers * rounding)
        clear = step.is_short & (100 * bend <= largest(~held * slopes * scale) ** 2)
        strict, binding = when(converged & settled & clear, curvature, (no, none))
        optimal = limited & step.is_short
        # Unless it is strict, a step that is merely short says little of the distance.
        optimal |= converged & settled & (strict | spent | (reach <= tol))
        return optimal, strict, binding, converged & ~settled, error

    def curvature(_: Any) -> tuple[Array, Array]:
        if newton.krylov is not None:
            return newton.krylov.descent.curved, none
        return setup.qp.curvature(subproblem.posed(setup, hessian, state), state.workspace)

    optimal, reach = eligible & (error <= 1), largest(step.p / scale)
    theta, none = merit.theta(setup, point.c), jnp.zeros(scale.size + point.c.size, bool)
    if setup.options.safeguards:
        # Along a level valley the step may be long, and yet gain nothing beyond meeting the rows.
        price = multipliers @ jnp.where(setup.violations(point.c) > 0, point.c, 0)
        gain = step.decrease - merit.penalty(theta) + price
        balanced = jnp.minimum(slopes, terms) @ (~held * scale)  # any other slope is noise
        spent = gain <= eps**0.75 * (jnp.abs(point.f) + balanced)
        # Rows whose gradients vanish fix x only to the root of their tolerance.
        by_secant = eligible & (error <= jnp.where(state.stall.failures > 0, tol**-0.5, 1))
        by_secant &= newton.degenerate & step.is_short & ~newton.due
        unexamined = (by_secant, no, none, eligible & ~newton.due & (reach <= tol), error)
        due = eligible & newton.due & (step.is_short | spent)
        found, strict, binding, unsure, error = when(due, second_order, unexamined)
        optimal = found | (optimal & stuck & ~step.nonconvex)  # as a wrong Hessian ends
    else:
        optimal &= step.is_short | (not setup.options.scaling)
        strict, binding, unsure = ~no, none, no

    level, slope = _levelness(setup, state, residual, terms)
    level &= ~merit.optimising & ~feasible
    error = jnp.where(merit.optimising, jnp.maximum(error, violation), _worst(slope, theta))

    # Far out, rounding hides any violation. Only the rows themselves may lead some way there.
    credible = largest(point.x) < 1e3 * jnp.maximum(state.scales.start, 1)
    credible |= ~merit.optimising & ~state.scales.is_remote(point.x)
    violations = setup.violations(point.c)
    credible |= largest(violations) <= setup.tolerances.feasibility_tol
    unclear = slopes @ point.rounding(scale, 1) + jnp.abs(multipliers) @ jnp.abs(point.c)
    outcome = Outcome(
        x=point.x,
        f=point.f,
        gradient=point.gradient,
        multipliers=multipliers,
        bound_multipliers=jnp.where(held, -pull, 0),
        violation=largest(violations),
        stationarity=largest(residual),
        worst_row=position(jnp.pad(violations, (0, 1))),
        feasible=feasible & credible,
        optimal=optimal,
        doubt=~strict * (jnp.int32(1) + step.nonconvex),
        noise=ROUNDINGS * (unclear + eps * jnp.abs(point.f)),
        unspent=ROUNDINGS * step.is_short * step.decrease,
    )
    diverged = merit.optimising & _has_diverged(setup, state)
    # It may be a minimum, so each jump waits longer.
    crawling = slow_steps >= SLOW_STEPS << jnp.where(state.best.optimal, 0, state.jumps)
    crawling &= feasible | ~state.best.optimal
    return Verdict(outcome, feasible, level, diverged, error, slow_steps, crawling, unsure, binding)
