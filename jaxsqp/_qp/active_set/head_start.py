"""A basis of the active bounds that lasts from one QP to the next.

A BFGS update leaves a row of the factor alone, but for a common scale, when its variable
has not moved. So the bounds that stay active need not be admitted again each iteration.
"""

import jax.numpy as jnp
from jax import Array

from jaxsqp._arrays import epsilon, largest, select, tiny
from jaxsqp._qp.active_set.basis import Basis, admit_all, empty_basis
from jaxsqp._qp.active_set.whitened import WhitenedQP

FEWEST_VARIABLES = 16  # with fewer, the saving does not repay the longer compilation
STALE_ROUNDINGS = 1024


def within(guess: Array, basis: Basis) -> Basis:
    """The basis if the guess keeps all its members, and otherwise an empty one."""
    empty = empty_basis(basis.owner.size, guess.size, basis.vectors.dtype)
    return select(jnp.all(guess | ~basis.admitted), basis, empty)


def _rescaled(qp: WhitenedQP, basis: Basis) -> tuple[Basis, Array]:
    """The basis for a multiple of its old normals, and whether that is what they now are."""
    expected = jnp.where(basis.taken, 1 / jnp.maximum(basis.size, tiny(basis.size)), 0)
    found = basis.vectors @ (qp.combine(basis.by_constraint(expected)) @ qp.factor)
    units = jnp.where(basis.taken, basis.size, 1)
    scale = (found @ basis.size) / jnp.maximum(jnp.sum(basis.taken), 1)
    error = largest((found - scale * expected) * units)
    fits = error < STALE_ROUNDINGS * epsilon(found) * scale
    vectors = basis.vectors / jnp.where(basis.taken, scale, 1)[:, None]
    return basis._replace(vectors=vectors, size=basis.size * scale), fits


def refresh(qp: WhitenedQP, guess: Array, last: Basis) -> Basis:
    """The basis of the guessed bounds that x is on, built from `last` where that still holds."""
    size, index = last.owner.size, jnp.arange(guess.size)
    wanted = guess & (qp.limits == 0) & (index < 2 * size) & (index % size > 0)
    basis, fits = _rescaled(qp, last)
    basis = within(wanted & fits, basis)
    return admit_all(basis, wanted & ~basis.admitted, qp.normal)[0]
