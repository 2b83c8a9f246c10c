"""Iterative solvers of a KKT system, which go on from the factors of its neighbour.

Plain refinement crawls wherever regularisation has blurred a small singular value. There are
seldom many of those, so a method that minimises the residual, as GMRES does, soon removes them.
Conjugate gradients stand in for the factors where H is known only by its products.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsqp._arrays import Map, entry, epsilon, largest, select, tiny, with_entry
from jaxsqp._linalg.kkt import KKT, REGULARISATION, factorise
from jaxsqp._linalg.matrices import LowRank
from jaxsqp._linalg.pivots import PIVOT_ROUNDINGS

DIRECTIONS = 24  # that are kept between restarts
RESTARTS = 12
PROGRESS = 0.7  # the share of the residual that a restart may leave, and still earn another
AIM, ACCEPTED = 2, 16  # roundings
MOST_STEPS = 5000


def _term_sizes(kkt: KKT, units: Array, right: Array, vector: Array) -> Array:
    """For each equation, the size whose rounding its residual is entitled to.

    Large multipliers must not excuse a gap in the rows, so the two blocks are sized apart.
    """
    n, sizes, magnitudes = kkt.diagonal.size, jnp.abs(vector), kkt.jacobian.map(jnp.abs)
    scaled, force = jnp.where(units > 0, sizes / units, 0), largest(units * right)
    move = largest(scaled[:n])
    of_x = units[:n] * magnitudes.transposed_times(sizes[n:]) + DIRECTIONS**0.5 * move + force
    of_y = units[n:] * magnitudes.times(sizes[:n]) + move + epsilon(force) ** REGULARISATION * force
    return jnp.concatenate([of_x, of_y]) + units * jnp.abs(right) + tiny(force)


def least_residual(
    times: Map, solve: Map, weights: Array, right: Array, most: int
) -> tuple[Array, Array]:
    """Generalised conjugate residuals, until no weighted one is above 1, or `most` times.

    It gives the solution, and whether that was reached.
    """

    def extend(last: tuple[Array, ...]) -> tuple[Array, ...]:
        found, residual, _, directions, images, count = last

        def orthogonalise(k: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
            overlap = entry(images, k) @ pair[1]
            return pair[0] - overlap * entry(directions, k), pair[1] - overlap * entry(images, k)

        direction = solve(jnp.where(weights > 0, residual / weights, 0))
        pair = (direction, weights * times(direction))
        direction, image = lax.fori_loop(0 * count, count, orthogonalise, pair)
        square, overlap = image @ image, image @ residual
        inverse = 1 / jnp.maximum(jnp.sqrt(square), tiny(image))
        direction, image, share = inverse * direction, inverse * image, inverse * overlap
        kept = (with_entry(directions, count, direction), with_entry(images, count, image))
        residual -= share * image
        return found + share * direction, residual, size * largest(residual), *kept, count + 1

    size, zeros = largest(weights * right) + tiny(right) ** 1.5, jnp.zeros_like(right)
    room = jnp.zeros((most, right.size), right.dtype)
    first: tuple[Array, ...] = (zeros, weights * right / size, size, room, room, jnp.int32(0))
    last = lax.while_loop(lambda last: (last[2] > 1) & (last[-1] < most), extend, first)
    return size * last[0], last[2] <= 1


class _Attempt(NamedTuple):
    vector: Array
    left: Array
    weights: Array
    residual: Array


def refine(kkt: KKT, solve: Map, right: Array) -> tuple[Array, Array]:
    """The solution and whether it is accurate. `solve` is a rough inverse, linear or not."""
    n, units, eps = kkt.diagonal.size, kkt.units(), epsilon(right)
    # Squares of a tiny or huge right-hand side would leave the dtype's range.
    size = largest(units * right)
    right = jnp.where(units > 0, right / jnp.where(size == 0, 1, size), 0)

    def restart(last: tuple[_Attempt, Array, Array]) -> tuple[_Attempt, Array, Array]:
        old, _, count = last
        # The recurrence loses touch with the true residual, which each restart takes again.
        aim = jnp.maximum(eps**0.5 * jnp.minimum(old.residual, 1), eps)
        change, _ = least_residual(kkt.times, solve, old.weights / aim, old.left, DIRECTIONS)
        vector = old.vector + change
        left, weights = right - kkt.times(vector), units / _term_sizes(kkt, units, right, vector)
        new = _Attempt(vector, left, weights, largest(weights * left))
        going = (new.residual < PROGRESS * old.residual) & (new.residual > AIM * eps)
        return select(new.residual < old.residual, new, old), going & (count < RESTARTS), count + 1

    unsolved = _Attempt(jnp.zeros_like(right), right, units, jnp.where(size == 0, size, jnp.inf))
    found = lax.while_loop(lambda last: last[1], restart, (unsolved, size > 0, jnp.int32(1)))[0]
    scaled = jnp.where(units > 0, found.vector / units, 0)
    move = jnp.maximum(largest(scaled[:n]), 1)
    # The residual must be rounding, and the system not so near singular that this matters.
    error = jnp.maximum(found.residual, eps) * jnp.maximum(move, largest(scaled) / move)
    return size * found.vector, (found.residual <= ACCEPTED * eps) & (error <= eps**0.25)


class Descent(NamedTuple):
    """Conjugate gradients along some rows, preconditioned by a diagonal."""

    step: Array
    image: Array  # H times it
    residual: Array  # over the diagonal
    direction: Array
    square: Array  # of the residual
    curved: Array  # upwards, along the last direction

    @classmethod
    def of(cls, residual: Array) -> "Descent":
        zeros = jnp.zeros_like(residual)
        return cls(zeros, zeros, residual, zeros, zeros[0], jnp.asarray(True))


def descend(last: Descent, product: Array, diagonal: Array, project: Map) -> Descent:
    """From H times the direction. A residual along a downward curve shrinks only by meeting it."""
    curvature, size = last.direction @ product, last.direction @ (diagonal * last.direction)
    curved = curvature >= PIVOT_ROUNDINGS * epsilon(size) * size
    share = jnp.where(curved & (curvature > 0), last.square / curvature, 0)
    residual = project(last.residual - share * product / diagonal)
    square = residual @ (diagonal * residual)
    direction = residual + jnp.where(last.square > 0, square / last.square, 0) * last.direction
    step, image = last.step + share * last.direction, last.image + share * product
    return Descent(step, image, residual, direction, square, curved)


def conjugate_gradients(kkt: KKT) -> Map:
    """A solver by that method, which gives NaN unless H is positive definite along the rows."""
    n, eps, diagonal = kkt.diagonal.size, epsilon(kkt.damping), kkt.stiffness
    solve_model, _ = factorise(kkt._replace(hessian=LowRank.of_diagonal(diagonal)))

    def precondition(forces: Array) -> Array:
        return solve_model(jnp.pad(forces, (0, kkt.damping.size)))

    def step(last: Descent, product: Array) -> Descent:
        return descend(last, product, diagonal, lambda move: precondition(diagonal * move)[:n])

    def solve(right: Array) -> Array:
        vector = solve_model(right)
        left = jnp.where(kkt.kept, right - kkt.times(vector), 0)[:n]
        first = step(Descent.of(left / diagonal), 0 * left)
        aim = eps * jnp.maximum(first.square, eps * vector[:n] @ (diagonal * vector[:n]))
        found, _ = lax.while_loop(
            lambda last: last[0].curved & (last[0].square > aim) & (last[1] < MOST_STEPS),
            lambda last: (step(last[0], kkt.hessian.times(last[0].direction)), last[1] + 1),
            (first, 0),
        )
        # What is left lies across the rows, where the multipliers take it up.
        vector += precondition(left - found.image).at[:n].set(found.step)
        return jnp.where(found.square <= aim, vector, jnp.nan)

    return solve
