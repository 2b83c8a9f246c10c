"""A factorisation of independent constraint normals, updated one normal at a time.

It is plain array code, because batched LAPACK calls can deadlock on jaxlib 0.10 and
cost more than the arithmetic at small sizes. Each update is O(n²).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsqp._arrays import epsilon, length, position

DEPENDENCE_ROUNDINGS = 32


class Basis(NamedTuple):
    """A basis of the whole space, one vector to a slot.

    The free slots hold an orthonormal basis of the admitted normals' null space. The
    taken slots hold their pseudo-inverse: the vector of a slot has product 1 with its
    owner's normal and 0 with every other admitted normal.
    """

    vectors: Array  # (slots, slots), one vector to a row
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
        return jnp.where(self.taken, per_constraint[jnp.maximum(self.owner, 0)], 0)

    def by_constraint(self, per_slot: Array) -> Array:
        return jnp.where(self.admitted, per_slot[jnp.maximum(self.slot, 0)], 0)


def unit_basis(pinned: Array, constraints: int, dtype: jnp.dtype) -> Basis:
    """The basis in which constraint j has the normal eⱼ, admitted for each pinned j."""
    own = jnp.where(pinned, jnp.arange(pinned.size, dtype=jnp.int32), -1)
    others = jnp.full(constraints - pinned.size, -1, jnp.int32)
    identity = jnp.eye(pinned.size, dtype=dtype)
    return Basis(identity, own, jnp.concatenate([own, others]), pinned.astype(dtype))


def expand(basis: Basis, normal: Array, size: Array) -> tuple[Array, Array]:
    """A normal's coordinates, and whether it is independent of the admitted normals."""
    coordinates = basis.vectors @ normal
    outside = length(jnp.where(basis.taken, 0, coordinates))
    cancelled = size + jnp.abs(coordinates) @ basis.size
    return coordinates, outside > DEPENDENCE_ROUNDINGS * epsilon(normal) * cancelled


def admit(basis: Basis, constraint: Array, normal: Array, size: Array) -> Basis:
    """Add a normal by a Householder reflection of the free slots, unless it is dependent."""
    coordinates, independent = expand(basis, normal, size)
    coordinates = jnp.where(independent, coordinates, 0)
    outside = jnp.where(basis.taken, 0, coordinates)
    # Pivoting on the largest entry keeps small entries accurate beside huge ones.
    slot = position(jnp.abs(outside))
    signed = jnp.copysign(jnp.where(independent, length(outside), 1), outside[slot])
    dual = (outside / signed) @ basis.vectors / signed
    here = independent & (jnp.arange(basis.owner.size) == slot)
    # Reading the slot's vector through a product lets XLA update the basis in place.
    mirror = ((outside / signed + here) / (signed + outside[slot])) @ basis.vectors
    vectors = basis.vectors - coordinates[:, None] * jnp.where(basis.taken[:, None], dual, mirror)
    entered = independent & (jnp.arange(basis.slot.size) == constraint)
    return Basis(
        vectors=jnp.where(here[:, None], dual, vectors),
        owner=jnp.where(here, constraint, basis.owner),
        slot=jnp.where(entered, slot, basis.slot),
        size=jnp.where(here, size, basis.size),
    )


def admit_all(
    basis: Basis, wanted: Array, normal_of: Callable[[Array], tuple[Array, Array]]
) -> Basis:
    """Admit the wanted constraints in order. `normal_of` gives a normal and its size."""
    count = wanted.size
    labels = jnp.where(wanted, jnp.arange(count, dtype=jnp.int32), count)

    def admit_next(carry: tuple[Basis, Array]) -> tuple[Basis, Array]:
        basis, constraint = carry
        following = jnp.min(jnp.where(labels > constraint, labels, count))
        return admit(basis, constraint, *normal_of(constraint)), following

    return lax.while_loop(lambda carry: carry[1] < count, admit_next, (basis, jnp.min(labels)))[0]


def release(basis: Basis, constraint: Array) -> Basis:
    """Remove an admitted normal, whose dual vector becomes a new free direction."""
    slot = basis.slot[constraint]
    freed = basis.vectors[slot] / length(basis.vectors[slot])
    overlap = jnp.where(basis.taken, basis.vectors @ freed, 0)
    here = jnp.arange(basis.owner.size) == slot
    return Basis(
        vectors=jnp.where(here[:, None], freed, basis.vectors - overlap[:, None] * freed),
        owner=jnp.where(here, -1, basis.owner),
        slot=jnp.where(basis.slot == slot, -1, basis.slot),
        size=jnp.where(here, 0, basis.size),
    )


def active_basis(jacobian: Array, rows: Array, pinned: Array) -> Basis:
    """The basis of the pinned variables and the chosen rows, labelled in that order.

    Rows that depend on each other at a solution only nearly do so beside it, so the test of
    dependence is widened here from rounding to its power 2/3.
    """
    m, n = jacobian.shape
    basis = unit_basis(pinned, n + m, jacobian.dtype)
    if m == 0:
        return basis

    def normal_of(constraint: Array) -> tuple[Array, Array]:
        normal = jacobian[constraint - n]
        return normal, length(normal) * epsilon(normal) ** (-1 / 3) / DEPENDENCE_ROUNDINGS

    return admit_all(basis, jnp.concatenate([jnp.zeros(n, bool), rows]), normal_of)
