"""The exact Hessian of the Lagrangian, made convex without spoiling Newton's step.

In a basis that puts the null space of the active constraints first, only that block
shapes the step. It is shifted if it is not positive definite, and otherwise left alone;
the remaining pivots are made positive one by one.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsqp._arrays import epsilon, largest, length, position, select, tiny
from jaxsqp._basis import Basis, active_basis
from jaxsqp._method.scaling import objective_unit
from jaxsqp._method.state import Hessian, Problem, State
from jaxsqp._options import Options
from jaxsqp._qp import members
from jaxsqp._status import RUNNING

PIVOT_ROUNDINGS = 16
SHIFT_GROWTH = 4.0
MAX_SHIFTS = 60
NULL_FLOOR = 1e-4  # the least curvature in the null space, in roundings of f's slope
RANGE_FLOOR = 1e-6  # the least curvature across the constraints, as a share of f's slope
RELAXED = 1e-3  # the share of θ above which ζ counts as positive
TAME = 100.0  # first multipliers are believed up to this many times f's slope


class Bend(NamedTuple):
    """A direction that keeps the active constraints, and the curvature along it."""

    direction: Array
    curvature: Array  # zero unless clearly negative


class Insight(NamedTuple):
    """What the Hessian's factorisation shows besides, for step 8."""

    bend: Bend
    multipliers: Array  # by least squares, at the current point


class _Elimination(NamedTuple):
    matrix: Array
    vectors: Array
    pending: Array
    failed: Array  # the slot whose pivot was not positive, or -1


def conjugate(matrix: Array, vectors: Array, null: Array, floor: Array) -> _Elimination:
    """Cholesky's elimination, applied to `vectors` to make them conjugate and of unit energy.

    `matrix` is the Hessian in the basis `vectors`. A `null` slot whose pivot is not positive
    ends the elimination; any other slot with an unstable pivot is cut off from the rest.
    """
    index = jnp.arange(null.size)
    rounding = PIVOT_ROUNDINGS * epsilon(matrix) * jnp.abs(jnp.diagonal(matrix))

    def eliminate(last: _Elimination) -> _Elimination:
        slot = position(last.pending * (1 + null))
        pending = last.pending & (index != slot)
        column = jnp.where(pending, last.matrix[slot], 0)
        pivot = last.matrix[slot, slot]
        bad = null[slot] & ~(pivot > rounding[slot])
        others = jnp.maximum(jnp.abs(jnp.diagonal(last.matrix)), jnp.abs(column))
        stable = largest(column * (column / jnp.maximum(others, tiny(pivot))))
        least = jnp.maximum(rounding, floor)[slot]
        sound = ~bad & (null[slot] | (pivot >= jnp.maximum(stable, least)))
        ratios = jnp.where(sound, column / pivot, 0)
        pivot = jnp.where(sound, pivot, jnp.where(bad, 1, jnp.maximum(jnp.abs(pivot), least)))
        vector = last.vectors[slot]
        vectors = last.vectors - ratios[:, None] * vector
        return _Elimination(
            matrix=last.matrix - ratios[:, None] * column,
            vectors=jnp.where((index == slot)[:, None], vector / jnp.sqrt(pivot), vectors),
            pending=pending,
            failed=jnp.where(bad, slot, -1),
        )

    first = _Elimination(matrix, vectors, jnp.ones_like(null), jnp.asarray(-1, jnp.int32))
    return lax.while_loop(lambda e: jnp.any(e.pending) & (e.failed < 0), eliminate, first)


class _Aim(NamedTuple):
    """Where the Hessian is taken, and the basis in which it is made convex."""

    vectors: Array
    null: Array  # which of them keep the active constraints
    slope: Array
    unit: Array
    fitted: Array
    multipliers: Array


class _Attempt(NamedTuple):
    vectors: Array
    shift: Array
    bend: Bend
    number: Array
    again: Array


def _held(problem: Problem, state: State) -> tuple[Basis, Array]:
    """The basis of the constraints that clearly hold x, and the slope that they leave.

    Both are in units of `Point.extent`, with weighted rows.
    """
    point, memory, scale = state.point, state.memory, state.point.extent
    at_lower, at_upper, rows = members(memory.working_set, point.x.size, point.c.size)
    pull = point.lagrangian_gradient(state.objective_weight, memory.multipliers) * scale
    weak = epsilon(scale) ** 0.5 * state.objective_weight * largest(point.gradient * scale)
    pinned = (at_lower & (point.x == problem.lower)) | (at_upper & (point.x == problem.upper))
    pinned = (pinned & (jnp.abs(pull) > weak)) | (problem.lower == problem.upper)
    # While ζ > 0 an equality has room on both sides, unless it is among the worst.
    relaxed = state.step.zeta > RELAXED * state.theta + tiny(scale)
    rows = rows & (jnp.abs(memory.multipliers) > weak * memory.weights)
    rows = rows | (problem.is_eq & (~relaxed | (memory.multipliers != 0)))
    jacobian = memory.weights[:, None] * point.jacobian * scale
    return active_basis(jacobian, rows, pinned), largest(jnp.where(pinned, 0, pull))


def _fitted_multipliers(problem: Problem, state: State, basis: Basis) -> Array:
    """The multipliers of the weighted rows that best cancel the gradient here."""
    point = state.point
    gradient = state.objective_weight * point.gradient * point.extent
    fitted = -basis.by_constraint(basis.vectors @ gradient)[point.x.size :]
    return jnp.where(problem.is_eq, fitted, jnp.maximum(fitted, 0))


def _aim(problem: Problem, state: State) -> _Aim:
    memory, scale = state.memory, state.point.extent
    basis, slope = _held(problem, state)
    unit = objective_unit(problem, state)
    # The QP's multipliers belong to the last point, and feel the changed pivots. Fitted ones
    # keep convergence quadratic, but can be wild far from a solution.
    fitted = _fitted_multipliers(problem, state, basis)
    carried = memory.multipliers / memory.weights
    close = largest(fitted - carried) <= largest(carried) / 2
    fresh = (largest(carried) == 0) & (largest(fitted) <= TAME * unit)
    return _Aim(
        vectors=basis.vectors / jnp.sqrt(jnp.sum(basis.vectors**2, axis=1))[:, None] * scale,
        null=~basis.taken,
        slope=slope,
        unit=unit,
        fitted=memory.weights * fitted,
        multipliers=jnp.where(close | fresh, memory.weights * fitted, memory.multipliers),
    )


def _project(problem: Problem, state: State, aim: _Aim) -> tuple[Array, Array]:
    """The Hessian, as it is and in the basis."""
    hessian = problem.hessian(state.point.x, state.objective_weight, aim.multipliers)
    # Finite gradients can have an infinite Hessian, as x^1.5 does at 0.
    hessian = jnp.where(jnp.isfinite(hessian), hessian, 0)
    return hessian, aim.vectors @ hessian @ aim.vectors.T


def _convexify(state: State, aim: _Aim, hessian: Array, projected: Array) -> tuple[Hessian, Bend]:
    """Shift the null-space block until it is positive definite, noting how it bent."""
    scale, unit, memory = state.point.extent, aim.unit, state.memory
    root_eps, null, vectors = epsilon(scale) ** 0.5, aim.null, aim.vectors
    # Curvature this slight cannot stop a step inside the trust region.
    floor = jnp.maximum(root_eps * aim.slope, epsilon(scale) * NULL_FLOOR * unit) / memory.radius
    range_floor = jnp.maximum(floor, RANGE_FLOOR * unit / memory.radius)

    def attempt(last: _Attempt) -> _Attempt:
        shifted = projected + jnp.diag(jnp.where(null, last.shift, 0))
        done = conjugate(shifted, vectors, null, range_floor)
        failed, direction = done.failed >= 0, done.vectors[done.failed]
        direction = direction / length(direction / scale)
        curvature = direction @ hessian @ direction
        rounding = root_eps * (jnp.abs(direction) @ jnp.abs(hessian) @ jnp.abs(direction))
        sharper = failed & (curvature < jnp.minimum(-rounding, last.bend.curvature))
        grown = jnp.maximum(SHIFT_GROWTH * last.shift, memory.hessian.shift / SHIFT_GROWTH**2)
        grown = jnp.maximum(grown, jnp.where(jnp.isfinite(curvature), -2 * curvature, 0))
        bend = select(sharper, Bend(direction, curvature), last.bend)
        return _Attempt(
            done.vectors, jnp.where(failed, grown, last.shift), bend, last.number + 1, failed
        )

    # After repeated failures, a heavy shift turns the step towards steepest descent.
    least = jnp.maximum(floor, jnp.where(state.progress.failures >= 2, unit, 0))
    straight = Bend(jnp.zeros_like(scale), jnp.zeros_like(unit))
    first = _Attempt(vectors, least, straight, jnp.asarray(0, jnp.int32), state.status == RUNNING)
    end = lax.while_loop(lambda a: a.again & (a.number <= MAX_SHIFTS), attempt, first)
    shift = jnp.where(end.number > 1, end.shift, 0)
    return memory.hessian._replace(inverse_root=end.vectors.T, shift=shift), end.bend


def use_exact_hessian(problem: Problem, state: State, options: Options) -> tuple[State, Insight]:
    """Replace H by the convex model at the current point."""
    aim = _aim(problem, state)
    model, bend = _convexify(state, aim, *_project(problem, state, aim))
    return state.remember(hessian=model), Insight(bend, aim.fitted)
