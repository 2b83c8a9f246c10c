"""BoxOSQP's steps towards the working set, with the basis as their linear solver."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsqp._arrays import epsilon
from jaxsqp._qp.active_set.basis import Basis, admit_all, release_all
from jaxsqp._qp.active_set.whitened import WhitenedQP
from jaxsqp._qp.linf import LinfQP
from jaxsqp._qp.osqp import BoxQP, admm_step

MOST_STEPS = 6
SURPLUS = 10  # constraints
STIFFNESS = -0.4  # ρ on the working set, as a power of ε


class _Progress(NamedTuple):
    basis: Basis
    held: Array
    multipliers: Array
    steps: Array
    changed: Array


def _step(qp: WhitenedQP, basis: Basis, multipliers: Array) -> Array:
    """The multipliers after a step that is stiff on the basis' constraints."""
    vectors, taken, admitted = basis.vectors, basis.taken, basis.admitted
    rho = epsilon(vectors) ** STIFFNESS * jnp.sum(vectors**2, axis=1)
    inverse_rho = jnp.where(taken, 1 / rho, 0)

    def solve(right: Array) -> Array:
        """Exact along the free slots, and to second order in 1/ρ along the taken ones."""
        coordinates = vectors @ right
        first = inverse_rho * coordinates
        second = inverse_rho * (vectors @ (first @ vectors))
        return jnp.where(taken, first - second, coordinates) @ vectors

    upper = qp.limits + jnp.where(admitted, 0, qp.noise)
    linear, lower = qp.gradient @ qp.factor, jnp.full_like(upper, -jnp.inf)
    box = BoxQP(linear, lambda y: y, lambda y: qp.apply(qp.factor @ y), lower, upper)
    start = jnp.where(admitted, upper, 0), jnp.where(admitted, multipliers, 0)
    return admm_step(box, basis.by_constraint(rho), solve, *start)[1]


def _one_side_each(qp: LinfQP, found: Array, admitted: Array) -> Array:
    """While ζ = 0, an equality that stays held on one side is met on the other too."""
    stays = (found & admitted).reshape(2, -1) & (qp.columns >= qp.size)
    return found & ~(found[0] & stays[::-1].ravel())


def working_set(qp: WhitenedQP, held: Array, of_rows: Array, basis: Basis) -> tuple[Array, Basis]:
    """Step from the last QP's working set and rows' multipliers until the set stays as it is."""
    original = qp.original

    def step(last: _Progress) -> _Progress:
        basis, _ = admit_all(last.basis, last.held & ~last.basis.admitted, qp.normal)
        multipliers = _step(qp, basis, last.multipliers)
        held = _one_side_each(original, multipliers > 0, basis.admitted)
        # Far more than can be independent is no guess, and would only churn the basis.
        held = jnp.where(jnp.sum(held) > original.sizes.n + 1 + SURPLUS, last.held, held)
        changed = jnp.any(held != last.held)
        return _Progress(release_all(basis, ~held), held, multipliers, last.steps + 1, changed)

    # What the rows leave of μ is the multiplier of ζ ≥ 0.
    start = jnp.maximum(original.signs * jnp.pad(of_rows, (original.size, 0)), 0).ravel()
    start = jnp.where(jnp.arange(start.size) == 0, jnp.maximum(original.mu - start.sum(), 0), start)
    first = _Progress(basis, held & jnp.isfinite(qp.limits), start, jnp.int32(0), jnp.asarray(True))
    found = lax.while_loop(lambda last: last.changed & (last.steps < MOST_STEPS), step, first)
    return found.held, found.basis
