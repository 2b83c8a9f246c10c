"""Step 8's tests: the KKT conditions of the user's own problem, and those of min θ."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsqp._arrays import epsilon, largest, tiny
from jaxsqp._method.scaling import row_sizes
from jaxsqp._method.state import Phase, Point, Problem, State
from jaxsqp._options import Options, tolerance

ROUNDINGS = 4
STALLED_ROUNDINGS = 16
PAST = 1e-3  # the share of a gradient met earlier that still sets the scale
SHARED = 1e-3  # the share of the other variables' scale that each one may use
SHORT_STEP = 1e-3  # relative to `Point.extent`, and well below a jump
HUGE = {"float64": 1e20, "float32": 1e12}


class Residuals(NamedTuple):
    """What the multipliers leave of the gradient."""

    multipliers: Array
    bound_multipliers: Array  # upper minus lower
    gradient: Array


class Verdict(NamedTuple):
    """What holds at the current point."""

    feasible: Array
    optimal: Array
    stationary: Array  # optimal, or while restoring a first-order minimum of the violation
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


def _worst(values: Array, limits: Array) -> Array:
    return largest(values / jnp.maximum(limits, tiny(values) ** 1.5))


def _row_rounding(state: State, stalled: Array) -> Array:
    """After a stall, a variable near zero is taken to round at its typical size."""
    point = state.point
    return epsilon(point.x) * (
        jnp.abs(point.jacobian) @ jnp.where(stalled, state.typical, jnp.abs(point.x))
    )


def _row_tolerances(state: State, stalled: Array, options: Options) -> Array:
    """`feasibility_tol`, tighter for a small row and never below the row's rounding."""
    point = state.point
    limit = tolerance(options, "feasibility_tol", point.x.dtype)
    if not options.scaling:
        return jnp.maximum(limit, ROUNDINGS * point.row_rounding)
    size = jnp.maximum(row_sizes(point), jnp.where(stalled, 1, PAST) * state.sizes.rows)
    rounding = jnp.where(stalled, STALLED_ROUNDINGS, ROUNDINGS) * _row_rounding(state, stalled)
    return jnp.maximum(limit * jnp.minimum(size, 1), rounding)


def _most_rounding(point: Point) -> Array:
    """A gradient of the Lagrangian that is noisier than this certifies nothing."""
    return epsilon(point.x) ** (1 / 3) * jnp.maximum(largest(point.gradient), 1)


def _gradient_tolerances(
    state: State, multipliers: Array, stalled: Array, options: Options
) -> Array:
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
    # A poor start must not excuse a gradient that a large variable turns into a large gain.
    past = jnp.minimum(PAST * state.sizes.terms / typical, 1 / point.extent)
    own = jnp.maximum(curvature, past)
    shared = largest(jnp.maximum(state.sizes.terms, curvature * typical)) / typical
    present = largest(jnp.maximum(jnp.abs(point.gradient), curvature) * typical) / typical
    own = jnp.maximum(jnp.abs(point.gradient), jnp.minimum(jnp.maximum(own, SHARED * present), 1))
    return tol * jnp.where(stalled, jnp.minimum(shared, ceiling), own) + rounding


def _kkt_error(state: State, residuals: Residuals, stalled: Array, options: Options) -> Array:
    """The worst residual of stationarity and complementarity, over its tolerance."""
    point = state.point
    limits = _gradient_tolerances(state, residuals.multipliers, stalled, options)
    rounding = STALLED_ROUNDINGS * _row_rounding(state, stalled)
    gaps = jnp.abs(residuals.multipliers) * jnp.maximum(jnp.abs(point.c) - rounding, 0)
    return jnp.maximum(
        _worst(residuals.gradient, limits), _worst(gaps, largest(limits * point.extent))
    )


def _has_diverged(problem: Problem, state: State) -> Array:
    point, sizes = state.point, state.sizes
    huge = HUGE[point.x.dtype.name]
    open_side = jnp.isinf(jnp.where(point.x > 0, problem.upper, problem.lower))
    far = jnp.any(open_side & (jnp.abs(point.x) > huge * jnp.sqrt(jnp.maximum(sizes.start, 1))))
    # In a closed box only a pole is unbounded, and exp(x) can be large without one.
    depth = jnp.where(jnp.any(open_side), huge, 1 / tiny(point.x))
    return far | (point.f / sizes.f < -depth)


def judge(problem: Problem, state: State, options: Options) -> Verdict:
    """Test the current point, with the multipliers of the QP solved there."""
    point, memory, optimising = state.point, state.memory, state.progress.phase == Phase.OPTIMISE
    stalled = state.progress.probed & (state.progress.failures > 0)
    violation = _worst(problem.violations(point.c), _row_tolerances(state, stalled, options))
    feasible = violation <= 1

    residuals = residuals_at(problem, state)
    error = jnp.maximum(_kkt_error(state, residuals, stalled, options), violation)
    noise = epsilon(error) * largest(jnp.abs(residuals.multipliers) @ jnp.abs(point.jacobian))
    optimal = optimising & (error <= 1) & (noise <= _most_rounding(point))

    # While restoring, the gradient is that of the penalty alone.
    theta, tol = state.theta, tolerance(options, "tol", point.x.dtype)
    slope = largest(residuals.gradient * point.extent) / memory.penalty.slope(theta)
    slope = jnp.maximum(slope, theta - state.step.zeta)
    # A row that is very far away looks level too, but then the QP still takes a long step.
    short = largest(state.step.p / point.extent) < SHORT_STEP
    level = ((slope <= tol * theta) & short) | (
        stalled & (slope <= tol**0.5 * jnp.maximum(theta, 1))
    )
    return Verdict(
        feasible=feasible,
        optimal=optimal,
        stationary=optimal | (~optimising & ~feasible & level),
        diverged=optimising & _has_diverged(problem, state),
        error=jnp.where(optimising, error, slope / jnp.maximum(theta, tiny(theta))),
    )
