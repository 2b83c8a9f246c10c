"""The exact Hessian of the Lagrangian, made convex without spoiling Newton's step.

In a basis that puts the null space of the active constraints first, only that block
shapes the step. It is shifted if it is not positive definite, and otherwise left alone;
the remaining pivots are made positive one by one.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsqp._arrays import all_finite, epsilon, largest, length, position, tiny
from jaxsqp._basis import active_basis
from jaxsqp._method.scaling import objective_unit
from jaxsqp._method.state import Problem, State
from jaxsqp._qp import members
from jaxsqp._status import RUNNING

PIVOT_ROUNDINGS = 16
SHIFT_GROWTH = 4.0
MAX_SHIFTS = 60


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


class _Attempt(NamedTuple):
    vectors: Array
    shift: Array
    bend: Bend
    count: Array
    again: Array


def use_exact_hessian(problem: Problem, state: State) -> tuple[State, Insight]:
    """Replace H by the convex model at the current point."""
    point, memory = state.point, state.memory
    n, m = point.x.size, point.c.size
    scale, unit = point.extent, objective_unit(state)
    gradient = state.objective_weight * point.gradient
    at_lower, at_upper, rows = members(memory.working_set, n, m)
    pull = point.lagrangian_gradient(state.objective_weight, memory.multipliers)
    weak = epsilon(scale) ** 0.5 * largest(gradient * scale)
    pinned = (at_lower & (point.x == problem.lower)) | (at_upper & (point.x == problem.upper))
    pinned = (pinned & (jnp.abs(pull) * scale > weak)) | (problem.lower == problem.upper)
    rows = (rows & (jnp.abs(memory.multipliers) > weak * memory.weights)) | problem.is_eq
    relaxed = state.step.zeta > T.rz * problem.theta(point.c, memory.weights) + tiny(scale)
    if T.ez == 1: rows = rows & ~relaxed
    if T.ez == 2: rows = rows & (~relaxed | (memory.multipliers != 0))
    jacobian = memory.weights[:, None] * point.jacobian * scale
    basis = active_basis(jacobian, rows, pinned, T.dep)

    # The QP's multipliers belong to the last point, and feel the raised pivots. Least-squares
    # ones keep convergence quadratic, but can be wild far from a solution.
    fitted = -basis.by_constraint(basis.vectors @ (gradient * scale))[n:]
    fitted = jnp.where(problem.is_eq, fitted, jnp.maximum(fitted, 0))
    carried = memory.multipliers / memory.weights
    close = largest(fitted - carried) <= T.ls * 0.5 * largest(carried)
    fresh = (largest(carried) == 0) & (largest(fitted) <= 100 * unit)
    multipliers = jnp.where(close | fresh, memory.weights * fitted, memory.multipliers)

    hessian = problem.hessian(point.x, state.objective_weight, multipliers)
    # Finite gradients can have an infinite Hessian, as x^1.5 does at 0.
    hessian = jnp.where(jnp.isfinite(hessian), hessian, 0)
    norms = jnp.sqrt(jnp.sum(basis.vectors**2, axis=1))
    vectors = basis.vectors / norms[:, None] * scale
    projected = vectors @ hessian @ vectors.T
    null = ~basis.taken
    # Curvature this slight cannot stop a step inside the trust region.
    floor = jnp.maximum(epsilon(scale) ** 0.5 * largest(pull * scale * ~pinned), epsilon(scale) * unit * T.floor) / memory.radius
    repair = jnp.where(state.progress.failures >= 2, unit, 0)

    def attempt(last: _Attempt) -> _Attempt:
        shifted = projected + jnp.diag(jnp.where(null, last.shift, 0))
        done = conjugate(shifted, vectors, null, jnp.maximum(floor, T.rfloor * unit / memory.radius))
        failed = done.failed >= 0
        direction = done.vectors[done.failed]
        direction = direction / length(direction / scale)
        curvature = direction @ hessian @ direction
        clear = curvature < -(epsilon(scale) ** 0.5) * (jnp.abs(direction) @ jnp.abs(hessian) @ jnp.abs(direction))
        better = failed & clear & (curvature < last.bend.curvature)
        bend = Bend(
            jnp.where(better, direction, last.bend.direction),
            jnp.where(better, curvature, last.bend.curvature),
        )
        grown = jnp.maximum(SHIFT_GROWTH * last.shift, memory.hessian.shift / SHIFT_GROWTH**2)
        grown = jnp.maximum(grown, jnp.where(jnp.isfinite(curvature), -2 * curvature, 0))
        return _Attempt(done.vectors, jnp.where(failed, grown, last.shift), bend, last.count + 1, failed)

    least = jnp.maximum(floor, repair)
    straight = Bend(jnp.zeros_like(scale), jnp.zeros_like(unit))
    first = _Attempt(vectors, least, straight, jnp.asarray(0, jnp.int32), state.status == RUNNING)
    end = lax.while_loop(lambda a: a.again & (a.count <= MAX_SHIFTS), attempt, first)
    shift = jnp.where(end.count > 1, end.shift, 0)
    model = memory.hessian._replace(inverse_root=end.vectors.T, shift=shift)
    return state.remember(hessian=model), Insight(end.bend, memory.weights * fitted)
from jaxsqp._tune import T
