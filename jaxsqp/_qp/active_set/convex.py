"""An exact H, made positive definite in ways that leave Newton's step as it is.

A variable that is pressed against its bound is cut off from the others. Each binding row then takes
one direction of a basis, and leaves the rest along it. Those are eliminated first, as in Gill and
Murray's modified Cholesky factorisation. A pivot that is raised after them only stiffens a row.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsqp._arrays import each, entry, epsilon, largest, position, read_apart, tiny
from jaxsqp._linalg.matrices import Dense, Gram
from jaxsqp._linalg.pivots import PIVOT_ROUNDINGS
from jaxsqp._qp.active_set.basis import padded
from jaxsqp._qp.linf import Duals

LEAST_ACROSS = 0.4  # ε to this power of f's slope. A flatter H would magnify the QP's rounding


class Convex(NamedTuple):
    """The changed H."""

    inverse_root: Any
    pinned: Array  # the variables that are cut off
    stiffening: Array  # the multiple of each row's JᵢᵀJᵢ that was added
    nonconvex: Array
    strict: Array  # no pivot along the rows was raised


def convexify(qp: Any, guess: Duals) -> Convex:
    """For a `LinfQP` with a dense J and a `Dense` or `Gram` H, in units of the scales."""
    n, eps, (pinned, held) = qp.scale.size, epsilon(qp.scale), qp.binding(guess)
    pull = qp.gradient + qp.jacobian.transposed_times(guess.multipliers)
    pinned &= jnp.where(pull > 0, qp.lower, qp.upper) == 0
    scale, index = jnp.where(pinned, 0, qp.scale), jnp.arange(n, dtype=jnp.int32)
    # Where f is flat or does not count, the rows' slope stands in for its own.
    slope, of_rows = largest(qp.gradient * scale), largest(qp.jacobian.row_sizes(qp.scale))
    slope = jnp.where(slope > tiny(slope) ** 1.5, slope, qp.mu * jnp.maximum(of_rows, eps))
    pull, sizes = largest(pull * scale), jnp.abs(qp.hessian.diagonal()) * qp.scale**2
    is_gram = isinstance(qp.hessian, Gram)
    root, rest, blur = qp.hessian if is_gram else (jnp.zeros((0, n), scale.dtype), qp.hessian, None)

    def changed_basis(table: Array, k: Array, row: Array, ratios: Array) -> Array:
        """The table after these multiples of vector k, which has this row, are taken away."""
        wide = jnp.pad(ratios, (0, row.size - n))
        return table - (row[:n, None] * wide + ratios[:, None] * (row - entry(row, k) * wide))

    def take_direction(i: Array, last: Any) -> Any:
        table, owners, rates = last
        normal = entry(qp.jacobian.array, i) * scale
        along = table[:, n : 2 * n] @ normal
        k = position(jnp.where(owners < 0, along, 0))
        rate, row = entry(along, k), read_apart(table, k)
        least = jnp.maximum(eps ** (2 / 3) * largest(normal), 0.1 * slope / qp.mu)  # to hold x
        taken = (entry(owners, k) < 0) & (jnp.abs(rate) > least)
        ratios, here = jnp.where(taken & (index != k), along / rate, 0), taken & (index == k)
        table = changed_basis(table, k, row, ratios)
        return table, jnp.where(here, i, owners), jnp.where(here, rate, rates)

    # A row of the table has one of `rest` in the basis, that vector, and its image under `root`.
    width = padded(2 * n + len(root))
    table = jnp.pad(scale[:, None] * rest.array * scale, ((0, 0), (0, width - n)))
    table += jnp.eye(n, width, n, dtype=table.dtype)
    if is_gram:
        table += jnp.pad((root * scale).T, ((0, 0), (2 * n, width - 3 * n)))
    table, owners, rates = each(held, take_direction, (table, 0 * index - 1, jnp.ones_like(scale)))
    free, biggest = ~pinned & (owners < 0), largest(table[:, :n]) + tiny(slope) ** 1.5
    squares = jnp.sum(table[:, 2 * n :] ** 2, axis=1) if is_gram else 0 * scale
    biggest += largest(squares)
    rounding = table[:, n : 2 * n] ** 2 @ (blur * qp.scale**2 if is_gram else sizes)
    rounding *= PIVOT_ROUNDINGS * eps
    floors = jnp.where(free, jnp.maximum(eps**0.5 * pull, eps * slope), eps**LEAST_ACROSS * slope)
    floors = jnp.maximum(floors, rounding)
    # A stiff row is slow to let go. Near a solution, that matters less than a changed step would.
    coupling = jnp.where(free, 1, jnp.sqrt(jnp.clip(0.1 * pull / slope, eps**0.5, 0.1)))

    def eliminate(_: Array, last: Any) -> Any:
        table, found, pivots, left = last
        # The largest first. An early pivot that is raised makes the later ones very negative.
        k = position(jnp.where(left, jnp.where(free, 3 + (found / biggest).clip(-1, 1), 1), 0))
        row, left = read_apart(table, k), left & (index != k)
        entries = row[:n] + table[:, 2 * n :] @ row[2 * n :] if is_gram else row[:n]
        later = jnp.where(left, entries, 0)
        most = largest(later * jnp.where(entry(free, k), coupling, 1))
        pivot = largest(jnp.stack([entry(entries, k), most * (most / biggest), entry(floors, k)]))
        if is_gram:  # this is the modified Gram-Schmidt process, so no digit is lost
            row += jnp.where(jnp.arange(width) == k, pivot - entry(entries, k), 0)
            table = changed_basis(table, k, row, later / pivot)
        else:
            table -= (later / pivot)[:, None] * row
        found = jnp.where(index == k, entries, found - later**2 / pivot)
        return table, found, jnp.where(index == k, pivot, pivots), left

    first = (table, Dense(table[:, :n]).diagonal() + squares, jnp.maximum(sizes, floors), ~pinned)
    table, found, pivots, _ = lax.fori_loop(0, jnp.sum(~pinned), eliminate, first)
    owned = owners == jnp.arange(held.size)[:, None]
    return Convex(
        inverse_root=qp.scale[:, None] * table[:, n : 2 * n].T * lax.rsqrt(pivots),
        pinned=pinned,
        stiffening=jnp.sum(jnp.where(owned, (pivots - found) / rates**2, 0), axis=1),
        nonconvex=jnp.any(free & (found < -(eps**-0.5) * floors.clip(max=rounding + eps * slope))),
        strict=~jnp.any(free & (pivots > found)),
    )
