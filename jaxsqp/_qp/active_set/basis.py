"""A factorisation of independent constraint normals, updated one normal at a time.

It is plain array code, because at small sizes a LAPACK call costs more than the arithmetic.
Each update is O(n²).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsqp._arrays import each, entry, epsilon, length, position, read_apart

DEPENDENCE_ROUNDINGS = 32
REGISTER = 4  # numbers


class Basis(NamedTuple):
    """A basis of the whole space, one vector to a slot.

    The free slots hold an orthonormal basis of the admitted normals' null space. The
    taken slots hold their pseudo-inverse: the vector of a slot has product 1 with its
    owner's normal and 0 with every other admitted normal.
    """

    vectors: Array  # (slots, padded slots), one vector to a row
    owner: Array  # the constraint in each slot, or -1
    slot: Array  # the slot of each constraint, or -1
    size: Array  # of each owner's normal, which sets the level of rounding

    @property
    def taken(self) -> Array:
        return self.owner >= 0

    @property
    def admitted(self) -> Array:
        return self.slot >= 0

    def by_slot(self, per_constraint: Array) -> Array:
        return jnp.where(self.taken, jnp.take(per_constraint, self.owner, mode="clip"), 0)

    def by_constraint(self, per_slot: Array) -> Array:
        return jnp.where(self.admitted, jnp.take(per_slot, self.slot, mode="clip"), 0)


def padded(size: int) -> int:
    """The length of a vector with zeros up to a whole register, which halves a product's time."""
    return size if size < 4 * REGISTER else -(-size // REGISTER) * REGISTER


def empty_basis(slots: int, constraints: int, dtype: jnp.dtype) -> Basis:
    """The basis with nothing admitted."""
    owner, slot = (jnp.full(count, -1, jnp.int32) for count in (slots, constraints))
    return Basis(jnp.eye(slots, padded(slots), dtype=dtype), owner, slot, jnp.zeros(slots, dtype))


def admit(basis: Basis, constraint: Array, normal: Array, size: Array) -> tuple[Basis, Array]:
    """Add a normal by a Householder reflection of the free slots, unless it is dependent.

    The normal's coordinates in the old basis come back too.
    """
    coordinates, taken = basis.vectors @ normal, basis.taken
    outside = jnp.where(taken, 0, coordinates)
    distance, cancelled = length(outside), size + jnp.abs(coordinates) @ basis.size
    independent = distance > DEPENDENCE_ROUNDINGS * epsilon(normal) * cancelled
    # Pivoting on the largest entry keeps small entries accurate beside huge ones.
    slot = position(outside)
    pivot = entry(outside, slot)
    signed = jnp.where(independent, jnp.where(pivot < 0, -distance, distance), jnp.inf)
    here = independent & (jnp.arange(taken.size, dtype=slot.dtype) == slot)
    # An infinite `signed` makes both vectors zero, and so leaves the basis as it is.
    direction = (outside / signed) @ basis.vectors
    replaced = read_apart(basis.vectors, slot)
    dual, mirror = direction / signed, (direction + replaced) / (signed + pivot)
    vectors = basis.vectors - coordinates[:, None] * jnp.where(taken[:, None], dual, mirror)
    entered = independent & (jnp.arange(basis.slot.size, dtype=slot.dtype) == constraint)
    updated = Basis(
        vectors=jnp.where(here[:, None], dual, vectors),
        owner=jnp.where(here, constraint, basis.owner),
        slot=jnp.where(entered, slot, basis.slot),
        size=jnp.where(here, size, basis.size),
    )
    return updated, coordinates


def admit_all(
    basis: Basis, wanted: Array, normal_of: Callable[[Array], tuple[Array, Array]]
) -> tuple[Basis, Array]:
    """`admit` each wanted constraint in order, until full. `normal_of` gives a normal and size."""
    return each(
        wanted,
        lambda constraint, last: admit(last[0], constraint, *normal_of(constraint)),
        (basis, jnp.zeros_like(basis.size)),
        until=lambda last: jnp.all(last[0].taken),
    )


def release(constraint: Array, basis: Basis) -> Basis:
    """Remove an admitted normal, whose dual vector becomes a new free direction."""
    slot = entry(basis.slot, constraint)
    freed = read_apart(basis.vectors, slot)
    freed = freed / length(freed)
    overlap = jnp.where(basis.taken, basis.vectors @ freed, 0)
    here = basis.owner == constraint
    return Basis(
        vectors=jnp.where(here[:, None], freed, basis.vectors - overlap[:, None] * freed),
        owner=jnp.where(here, -1, basis.owner),
        slot=jnp.where(basis.slot == slot, -1, basis.slot),
        size=jnp.where(here, 0, basis.size),
    )


def release_all(basis: Basis, unwanted: Array) -> Basis:
    """`release` each unwanted constraint that is admitted."""
    return each(unwanted & basis.admitted, release, basis)


def active_basis(jacobian: Array, rows: Array) -> Basis:
    """The basis of the chosen rows.

    Rows that depend on each other at a solution only nearly do so beside it, so the test of
    dependence is widened here from rounding to its power 2/3.
    """

    def normal_of(row: Array) -> tuple[Array, Array]:
        normal = jnp.pad(entry(jacobian, row), (0, padded(n) - n))
        return normal, length(normal) * epsilon(normal) ** (-1 / 3) / DEPENDENCE_ROUNDINGS

    m, n = jacobian.shape
    return admit_all(empty_basis(n, m, jacobian.dtype), rows, normal_of)[0]
