"""An exact H, made positive definite in ways that leave Newton's step as it is.

A variable that is pressed against its bound is cut off from the others, and then costs nothing.
Curvature is added across the held rows. Only what still curves downwards is shifted.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsqp._arrays import each, entry, epsilon, largest, read_apart, tiny, with_entry
from jaxsqp._linalg.pivots import PIVOT_ROUNDINGS
from jaxsqp._qp.active_set.basis import padded
from jaxsqp._qp.linf import FLATTENING, Duals, LinfQP

LEAST_ACROSS = 0.4  # ε to this power of f's slope. A flatter H would magnify the QP's rounding
CROSSING = 0.1  # the share of a direction that must cross the rows, far from a solution
GROWTH = 4.0
MOST_ATTEMPTS = 60


class Convex(NamedTuple):
    """The changed H."""

    inverse_root: Array
    pinned: Array  # the variables that are cut off
    stiffening: Array  # the multiple of each row's JᵢᵀJᵢ that was added
    nonconvex: Array


class _Elimination(NamedTuple):
    matrix: Array  # above the diagonal: the rest of H, and L⁻ᵀ in the rows that are done
    pivots: Array
    failure: Array  # the first variable whose pivot was not positive, or n


def _eliminate(matrix: Array, free: Array) -> _Elimination:
    """H = LDLᵀ, with L inverted as it is found. Each pivot is H's curvature along its column."""
    n = len(matrix)
    rows, columns = (jnp.arange(size, dtype=jnp.int32) for size in matrix.shape)
    diagonal = jnp.diagonal(matrix)
    rounding = PIVOT_ROUNDINGS * epsilon(matrix) * jnp.abs(diagonal)

    def one_pivot(k: Array, last: _Elimination) -> _Elimination:
        row, above = read_apart(last.matrix, k), read_apart(last.matrix, k, axis=1)
        pivot = entry(row, k)
        sound = pivot > entry(rounding, k)
        ratios = jnp.where(sound & (columns > k), row / pivot, 0)
        column = jnp.where(rows < k, above, jnp.where(rows == k, 1, row[:n]))
        cleared = jnp.where(rows[:, None] == k, 0, last.matrix)
        pivots = with_entry(last.pivots, k, pivot)
        return _Elimination(cleared - column[:, None] * ratios, pivots, jnp.where(sound, n, k))

    first = _Elimination(matrix, diagonal, jnp.int32(n))
    return each(free, one_pivot, first, until=lambda last: last.failure < n)


class _Model(NamedTuple):
    """The QP's curvature in units of the variables' scales, without the pinned variables."""

    hessian: Array
    normals: Array
    weights: Array  # that give each held row unit length, and 0 for the others
    pinned: Array
    slope: Array  # of f
    pull: Array  # the largest free entry of ∇L, which vanishes at a solution


def _model(qp: Any, guess: Duals) -> _Model:
    n, scale, eps = qp.gradient.size, qp.scale, epsilon(qp.gradient)
    at_lower, at_upper, held = guess.members()
    # Where f is flat or does not count, the rows' slope stands in for its own.
    slope, of_rows = largest(qp.gradient * scale), largest(qp.jacobian.row_sizes(scale))
    slope = jnp.where(slope > tiny(slope), slope, qp.mu * jnp.maximum(of_rows, eps))
    pull = (qp.gradient + qp.jacobian.transposed_times(guess.multipliers)) * scale
    pressed = jnp.where(pull > 0, at_lower & (qp.lower == 0), at_upper & (qp.upper == 0))
    pinned = (pressed & (jnp.abs(pull) > eps**0.5 * slope)) | (qp.lower == qp.upper)
    scale, margin = jnp.where(pinned, 0, scale), ((0, 0), (0, padded(n) - n))
    normals = qp.jacobian.array * scale
    squares = jnp.sum(normals**2, axis=1)
    return _Model(
        hessian=jnp.pad(scale[:, None] * qp.hessian.array * scale, margin),
        normals=jnp.pad(normals, margin),
        weights=jnp.where(held & (squares > tiny(squares)), 1 / squares, 0),
        pinned=pinned,
        slope=slope,
        pull=largest(jnp.where(pinned, 0, pull)),
    )


def _across_rows(model: _Model) -> Array:
    """Unit curvature across each held row. As a product of matrices it would split a kernel."""

    def add_row(i: Array, total: Array) -> Array:
        normal = entry(model.normals, i)
        return total + (entry(model.weights, i) * normal[: len(total)])[:, None] * normal

    return each(model.weights > 0, add_row, jnp.zeros_like(model.hessian))


class _Attempt(NamedTuple):
    done: _Elimination
    across: Array  # the curvature that is added across the rows
    shift: Array  # and in every direction
    number: Array


def _stiffer(model: _Model, last: _Attempt, flattening: Array) -> _Attempt:
    """Enough curvature to turn the failed pivot round, across the rows if they can supply it."""
    (matrix, pivots, k), n, eps = last.done, model.pinned.size, epsilon(model.slope)
    index = jnp.arange(n, dtype=k.dtype)
    direction = jnp.where(index < k, entry(matrix, k, axis=1), index == k)
    square = direction @ direction
    crossing = model.weights @ (model.normals[:, :n] @ direction) ** 2
    # A stiff row is slow to let go. Near a solution, that matters less than a shift would.
    crosses = crossing > jnp.clip(CROSSING * model.pull / model.slope, eps**0.5, CROSSING) * square
    lacking = 2 * jnp.abs(entry(pivots, k))
    across = jnp.maximum(GROWTH * last.across, lacking / crossing)
    shift = jnp.maximum(GROWTH * last.shift, lacking / square)
    shift = jnp.where(last.shift < flattening, jnp.minimum(shift, flattening), shift)
    return last._replace(
        across=jnp.where((k < n) & crosses, across, last.across),
        shift=jnp.where((k < n) & ~crosses, shift, last.shift),
    )


def convexify(qp: LinfQP, guess: Duals) -> Convex:
    """For a QP whose H and J are `Dense`."""
    model, n, eps = _model(qp, guess), qp.gradient.size, epsilon(qp.gradient)
    diagonal, least_across = qp.hessian.diagonal() * qp.scale**2, eps**LEAST_ACROSS * model.slope
    stiffness, across_rows = jnp.maximum(jnp.abs(diagonal), least_across), _across_rows(model)
    # As in the wide QP, a few concave variables must not make the shift damp all the others.
    concavity, flattening = jnp.maximum(-diagonal, 0), FLATTENING * qp.sizes.mean(stiffness)
    identity = jnp.eye(n, padded(n), dtype=bool)

    def attempt(last: _Attempt) -> _Attempt:
        added = last.shift + jnp.minimum(last.shift / flattening, 1) * concavity
        added = jnp.where(identity, jnp.where(model.pinned, stiffness, added)[:, None], 0)
        done = _eliminate(model.hessian + last.across * across_rows + added, ~model.pinned)
        return _stiffer(model, last._replace(done=done, number=last.number + 1), flattening)

    none, least = jnp.int32(0), jnp.maximum(eps**0.5 * model.pull, eps * model.slope)
    done, across, shift, _ = lax.while_loop(
        lambda last: (last.done.failure < n) & (last.number < MOST_ATTEMPTS),
        attempt,
        _Attempt(_Elimination(model.hessian, stiffness, none), least_across, least, none),
    )
    triangle = jnp.where(identity, 1, jnp.triu(done.matrix))[:, :n]
    return Convex(
        inverse_root=qp.scale[:, None] * triangle * lax.rsqrt(done.pivots),
        pinned=model.pinned,
        stiffening=across * model.weights,
        nonconvex=shift > 10 * eps**0.5 * jnp.maximum(qp.sizes.mean(stiffness), model.slope),
    )
