"""Step 8's tests: the KKT conditions of the user's own problem, and those of min θ."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsqp._arrays import epsilon, largest, tiny
from jaxsqp._method.scaling import row_sizes
from jaxsqp._method.state import Point, Problem, State
from jaxsqp._options import Options, tolerance

ROUNDINGS = 4
STALLED_ROUNDINGS = 16
PAST = 1e-3  # the share of a gradient met earlier that still sets the scale


class Residuals(NamedTuple):
    """What the multipliers leave of the gradient."""

    multipliers: Array
    bound_multipliers: Array  # upper minus lower
    gradient: Array


class Verdict(NamedTuple):
    """What holds at the current point."""

    residuals: Residuals
    feasible: Array
    optimal: Array
    least_violation: Array  # to first order, while restoring
    diverged: Array
    error: Array  # the worst residual over its tolerance


def residuals_at(problem: Problem, state: State) -> Residuals:
    """The Lagrangian's gradient, with the best multipliers for the bounds that x is on."""
    point, weight = state.point, state.objective_weight
    # Where ∇f vanishes, zero multipliers are exact and the QP's only come close.
    flat = (weight > 0) & jnp.all(point.gradient == 0)
    multipliers = jnp.where(flat, 0, state.memory.multipliers)
    pull = point.lagrangian_gradient(weight, multipliers)
    room = jnp.where(pull > 0, point.x - problem.lower, problem.upper - point.x)
    held = room <= epsilon(room) * state.typical
    return Residuals(multipliers, jnp.where(held, -pull, 0), jnp.where(held, 0, pull))


def _row_tolerances(state: State, stalled: Array, options: Options) -> Array:
    """`feasibility_tol`, tighter for a small row and never below the row's rounding."""
    point = state.point
    limit = tolerance(options, "feasibility_tol", point.x.dtype)
    if not options.scaling:
        return jnp.maximum(limit, ROUNDINGS * point.row_rounding)
    size = jnp.maximum(row_sizes(point), jnp.where(stalled, 1, PAST) * state.sizes.rows)
    generous = STALLED_ROUNDINGS * epsilon(size) * (jnp.abs(point.jacobian) @ state.typical)
    rounding = jnp.where(stalled, generous, ROUNDINGS * point.row_rounding)
    return jnp.maximum(limit * jnp.minimum(size, 1), rounding)


def _most_rounding(point: Point) -> Array:
    """A gradient of the Lagrangian that is noisier than this certifies nothing."""
    return epsilon(point.x) ** (1 / 3) * jnp.maximum(largest(point.gradient), 1)


def _gradient_tolerances(state: State, multipliers: Array, stalled: Array, options: Options) -> Array:
    """At most tol·max(1, |∇f|) plus rounding, and less wherever the problem is small.

    Each entry is judged against its own gradient and curvature, so a tiny objective, or a
    huge gradient held by a bound, hides nothing. Only after a stall do the entries share
    one scale.
    """
    point, typical, curvature = state.point, state.typical, state.memory.curvature
    tol = tolerance(options, "tol", point.x.dtype)
    ceiling = jnp.maximum(largest(point.gradient), 1)
    terms = jnp.abs(multipliers) @ jnp.abs(point.jacobian)
    rounding = jnp.where(stalled, STALLED_ROUNDINGS * (terms + curvature), ROUNDINGS * terms)
    rounding = jnp.minimum(epsilon(terms) * rounding, _most_rounding(point))
    if not options.scaling:
        return tol * ceiling + rounding
    own = jnp.maximum(curvature, PAST * state.sizes.terms / typical)
    shared = largest(jnp.maximum(state.sizes.terms, curvature * typical)) / typical
    present = largest(jnp.maximum(jnp.abs(point.gradient), curvature) * typical) / typical
    own = jnp.maximum(jnp.abs(point.gradient), jnp.minimum(jnp.maximum(own, T.share * present), 1))
    return tol * jnp.where(stalled, jnp.minimum(shared, ceiling), own) + rounding


def judge(problem: Problem, state: State, options: Options) -> Verdict:
    """Test the current point, with the multipliers of the QP solved there."""
    point, memory, weight = state.point, state.memory, state.objective_weight
    stalled = state.progress.probed & (state.progress.failures > 0)
    violations = problem.violations(point.c)
    row_limits = _row_tolerances(state, stalled, options)
    feasible = jnp.all(violations <= row_limits)

    residuals = residuals_at(problem, state)
    limits = _gradient_tolerances(state, residuals.multipliers, stalled, options)
    rounding = STALLED_ROUNDINGS * jnp.where(stalled, epsilon(limits) * (jnp.abs(point.jacobian) @ state.typical), point.row_rounding)
    gaps = jnp.abs(residuals.multipliers) * jnp.maximum(jnp.abs(point.c) - rounding, 0)
    gap_limit = largest(limits * point.extent)

    def worst(values: Array, limit: Array) -> Array:
        return largest(values / jnp.maximum(limit, tiny(limits) ** 1.5))

    error = jnp.maximum(worst(residuals.gradient, limits), worst(gaps, gap_limit))
    error = jnp.maximum(error, worst(violations, row_limits))

    noise = epsilon(limits) * largest(jnp.abs(residuals.multipliers) @ jnp.abs(point.jacobian))
    certain = noise <= _most_rounding(point)

    theta = problem.theta(point.c, memory.weights)
    slope = largest(residuals.gradient * point.extent) / memory.penalty.slope(theta)
    slope = jnp.maximum(slope, theta - state.step.zeta)
    tol = tolerance(options, "tol", point.x.dtype)
    error = jnp.where(weight > 0, error, slope / jnp.maximum(theta, tiny(theta)))
    least_violation = (slope <= tol * theta) | (stalled & (slope <= tol**0.5 * jnp.maximum(theta, 1)))

    huge = 1e20 if point.x.dtype == jnp.float64 else 1e12
    open_side = jnp.isinf(jnp.where(point.x > 0, problem.upper, problem.lower))
    far = jnp.any(open_side & (jnp.abs(point.x) > huge * jnp.maximum(state.sizes.start, 1) ** 0.5))
    # In a closed box only a pole is unbounded, and exp(x) can be large without one.
    depth = jnp.where(jnp.any(open_side), huge, float(jnp.finfo(point.x.dtype).max) ** 0.5)
    return Verdict(
        residuals=residuals,
        feasible=feasible,
        optimal=(weight > 0) & feasible & certain & (error <= 1),
        least_violation=(weight == 0) & ~feasible & least_violation,
        diverged=(weight > 0) & (far | (point.f / state.sizes.f < -depth)),
        error=error,
    )
from jaxsqp._tune import T
