"""Solve a KKT system itself, given the factors of its neighbour, and say how well.

Plain refinement crawls wherever regularisation has blurred a small singular value. There are
seldom many of those, so a method that minimises the residual, as GMRES does, soon removes them.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsqp._arrays import epsilon, largest, length, select, tiny
from jaxsqp._linalg.kkt import KKT, REGULARISATION

DIRECTIONS = 24  # that are kept between restarts
RESTARTS = 12
PROGRESS = 0.7  # the share of the residual that a restart may leave, and still earn another
AIM, ACCEPTED = 2, 16  # roundings


class Solution(NamedTuple):
    """x and y, and how far they can be trusted."""

    vector: Array
    residual: Array  # the largest, as a share of the terms of its equation
    amplification: Array  # of the right-hand side, which is at most the condition number

    @property
    def is_accurate(self) -> Array:
        """The residual is rounding, and the system is not so near singular that this matters."""
        eps = epsilon(self.vector)
        error = jnp.maximum(self.residual, eps) * self.amplification
        return (self.residual <= ACCEPTED * eps) & (error <= eps**0.25)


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


def _least_residual(
    times: Callable[[Array], Array], solve: Callable[[Array], Array], weights: Array, left: Array
) -> Array:
    """A correction for the residual `left`, by the generalised conjugate residual method."""

    def extend(last: tuple[Array, ...]) -> tuple[Array, ...]:
        correction, residual, directions, images, count = last
        direction = solve(jnp.where(weights > 0, residual / weights, 0))
        image = weights * times(direction)
        for _ in range(2):  # Gram and Schmidt's method needs a second pass
            overlaps = images @ image
            direction, image = direction - overlaps @ directions, image - overlaps @ images
        size = jnp.maximum(length(image), tiny(image))
        direction, image = direction / size, image / size
        share = image @ residual
        kept = (
            lax.dynamic_update_index_in_dim(old, new, count, 0)
            for old, new in ((directions, direction), (images, image))
        )
        return correction + share * direction, residual - share * image, *kept, count + 1

    size, room = largest(weights * left), jnp.zeros((DIRECTIONS, left.size), left.dtype)
    # The recurrence loses touch with the true residual, which the next restart takes again.
    aim = jnp.maximum(epsilon(left) ** 0.5, epsilon(left) / size)
    first: tuple[Array, ...] = (
        jnp.zeros_like(left),
        weights * left / size,
        room,
        room,
        jnp.int32(0),
    )
    return (
        size
        * lax.while_loop(
            lambda last: (largest(last[1]) > aim) & (last[-1] < DIRECTIONS), extend, first
        )[0]
    )


class _Attempt(NamedTuple):
    vector: Array
    left: Array
    weights: Array
    residual: Array


def refine(kkt: KKT, solve: Callable[[Array], Array], right: Array) -> Solution:
    """The solution, with `solve` as an approximate inverse. It need not be linear."""
    n, units, eps = kkt.diagonal.size, kkt.units(), epsilon(right)
    # Squares of a tiny or huge right-hand side would leave the dtype's range.
    size = largest(units * right)
    right = jnp.where(units > 0, right / jnp.where(size == 0, 1, size), 0)

    def restart(last: tuple[_Attempt, Array, Array]) -> tuple[_Attempt, Array, Array]:
        old, _, count = last
        vector = old.vector + _least_residual(kkt.times, solve, old.weights, old.left)
        left, weights = right - kkt.times(vector), units / _term_sizes(kkt, units, right, vector)
        new = _Attempt(vector, left, weights, largest(weights * left))
        going = (new.residual < PROGRESS * old.residual) & (new.residual > AIM * eps)
        return select(new.residual < old.residual, new, old), going & (count < RESTARTS), count + 1

    unsolved = _Attempt(jnp.zeros_like(right), right, units, jnp.where(size == 0, size, jnp.inf))
    found = lax.while_loop(lambda last: last[1], restart, (unsolved, size > 0, jnp.int32(1)))[0]
    scaled = jnp.where(units > 0, found.vector / units, 0)
    move = jnp.maximum(largest(scaled[:n]), 1)
    return Solution(size * found.vector, found.residual, jnp.maximum(move, largest(scaled) / move))
