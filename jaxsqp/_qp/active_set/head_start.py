"""A basis of the guessed bounds, by whichever of three ways takes the fewest updates.

It can grow from no bound, shrink from all of them, or carry on from the last QP's. A BFGS update
leaves a row of the factor alone, but for a common scale, when its variable has not moved.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxsqp._arrays import epsilon, largest, tiny, when
from jaxsqp._qp.active_set.basis import Basis, admit_all, empty_basis, padded, release_all
from jaxsqp._qp.active_set.whitened import WhitenedQP
from jaxsqp._qp.linf import Duals

FEWEST_VARIABLES = 16  # with fewer, the saving does not repay the longer compilation
STALE_ROUNDINGS = 1024
CARRY, SHRINK, GROW, DONE = range(4)


def with_zeta(qp: WhitenedQP, guess: Array, bounds: Basis) -> Basis:
    """A basis of bounds on p, and of ζ ≥ 0 if that is guessed. It has slot 0 to itself."""
    of_zeta = qp.factor[0, 0]

    def first(array: Array, value: Array | int) -> Array:
        corner = jnp.where(guess[0], value, array[(0,) * array.ndim]).astype(array.dtype)
        return lax.dynamic_update_slice(array, corner[(None,) * array.ndim], (0,) * array.ndim)

    values: list[Array | int] = [-1 / of_zeta, 0, 0, jnp.minimum(of_zeta, qp.row_size)]
    return Basis(*map(first, bounds, values))


def _on_bounds(qp: WhitenedQP, duals: Array, taken: Array, working_set: Array) -> Basis:
    """The `taken` variables on their bound in the working set, or else on their lower one.

    `duals` has their rows of the inverse of the factor, and the other rows of the identity.
    """
    size, width, taken = qp.gradient.size, working_set.size // 2, jnp.pad(taken, (1, 0))
    index, upper = jnp.arange(size, dtype=jnp.int32), working_set[width : width + size]
    vectors = jnp.where(upper[:, None], 1, -1) * jnp.pad(duals, ((1, 0), (1, padded(size) - size)))
    slots = jnp.where(jnp.stack([~upper, upper]) & taken, index, -1)
    return Basis(
        vectors=jnp.where((index[:, None] == 0) & (jnp.arange(padded(size)) == 0), 1, vectors),
        owner=jnp.where(taken, jnp.where(upper, index + width, index), -1),
        slot=jnp.pad(slots, ((0, 0), (0, width - size)), constant_values=-1).ravel(),
        size=jnp.where(taken, jnp.pad(qp.bound_sizes, (1, 0)), 0),
    )


def cut_off(qp: WhitenedQP, guess: Duals, pinned: Array) -> Basis:
    """The basis of the guessed bounds on variables that the factor couples to no other."""
    pinned &= jnp.logical_or(*guess.members()[:2])
    duals = jnp.diag(jnp.where(pinned, 1 / jnp.diagonal(qp.factor)[1:], 1))
    return _on_bounds(qp, duals, pinned, guess.working_set.ravel())


def _rescaled(qp: WhitenedQP, basis: Basis) -> tuple[Basis, Array]:
    """The basis for a multiple of its old normals, and whether that is what they now are."""
    expected = jnp.where(basis.taken, 1 / jnp.maximum(basis.size, tiny(basis.size)), 0)
    found = basis.vectors @ (qp.combine(basis.by_constraint(expected)) @ qp.factor)
    units = jnp.where(basis.taken, basis.size, 1)
    scale = (found @ basis.size) / jnp.maximum(jnp.sum(basis.taken), 1)
    error = largest((found - scale * expected) * units)
    fits = error < STALE_ROUNDINGS * epsilon(found) * scale
    vectors = basis.vectors * jnp.where(basis.taken, 1 / scale, 1)[:, None]
    return basis._replace(vectors=vectors, size=basis.size * scale), fits


def refresh(qp: WhitenedQP, root: Array, guess: Array, last: Basis) -> Basis:
    """The basis of the guessed bounds that x is on, or of them all if many are not yet reached."""
    size, guessed = last.owner.size, guess & jnp.isfinite(qp.limits) & qp.is_bound

    def count(mask: Array) -> Array:
        return jnp.sum(mask, dtype=jnp.int32)

    # To admit a constraint costs twice as much as to release one.
    reached = guessed & (qp.limits == 0)
    wanted = jnp.where(2 * count(guessed & ~reached) > size - count(guessed), guessed, reached)
    shrinking, growing = size - count(wanted), 2 * count(wanted)
    carrying = count(last.admitted & ~wanted) + 2 * count(wanted & ~last.admitted)
    afresh = jnp.where(shrinking < growing, jnp.int32(SHRINK), GROW)
    every = jnp.ones(size - 1, bool)

    def attempt(carry: tuple[Basis, Array]) -> tuple[Basis, Array]:
        basis, way = carry
        basis = when(way == SHRINK, lambda _: _on_bounds(qp, root.T, every, wanted), basis)
        basis, fits = _rescaled(qp, release_all(basis, ~wanted))
        return basis, jnp.where(fits, DONE, jnp.where(way == CARRY, afresh, GROW))

    first = jnp.where(carrying < jnp.minimum(shrinking, growing), CARRY, afresh)
    basis, way = lax.while_loop(lambda carry: carry[1] < GROW, attempt, (last, first))
    spent = (way == GROW) & (jnp.any(last.taken) | (first < GROW))
    basis = when(spent, lambda _: empty_basis(size, guess.size, qp.factor.dtype), basis)
    return admit_all(basis, wanted & ~basis.admitted, qp.normal)[0]
