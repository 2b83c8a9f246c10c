"""Where the wide steps have got to, and the two ways in which they begin."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsqp._arrays import epsilon, largest
from jaxsqp._qp.linf import LinfQP
from jaxsqp._qp.wide.newton import LINEAR, Geometry

WARM_GAP = 0.3  # of the last QP's gain, that is the first duality gap of the next
LONGEST = 1e3  # step that a trust region allows, in units of the variables' scales


class Iterate(NamedTuple):
    """The workspace of the wide solver."""

    w: Array
    multipliers: Array
    slacks: Array  # of the interior-point steps
    held: Array
    interior: Array
    firm: Array  # ζ is held at 0, whatever μ that takes
    shift: Array  # added to H, in units of the variables' scales
    likely_shift: Array  # the first to try, if one is needed
    nonconvex: Array
    steps: Array
    wrong: Array  # the fewest wrong guesses so far
    setbacks: Array
    curvature: Array  # pᵀHp
    gain: Array  # about how much a solution lowers the Lagrangian
    solved: Array
    finished: Array

    @classmethod
    def before_any(cls, held: Array, x: Array) -> "Iterate":
        none, no, zero = jnp.int32(0), jnp.asarray(False), jnp.zeros((), x.dtype)
        w, zeros = jnp.zeros(x.size + 1, x.dtype), jnp.zeros(held.size, x.dtype)
        return cls(
            w, zeros, zeros, held, no, no, zero, zero, no, none, none, none, zero, zero, no, ~no
        )


def ties_to_zeta(qp: LinfQP, count: int) -> Array:
    """ζ ≥ 0 and both sides of each equality, which all hold when one of them does."""
    index = jnp.arange(count)
    return (index == 0) | (index >= count - 2 * qp.n_eq)


def equalities(qp: LinfQP, shape: Geometry, firm: Array) -> Array:
    """The constraints that are always held, and whose multipliers take either sign."""
    return shape.fixed | (firm & ties_to_zeta(qp, shape.fixed.size))


def completed(qp: LinfQP, shape: Geometry, held: Array, firm: Array) -> Array:
    """A guess, with all that must be held. ζ would fall for ever if no row held it up."""
    of_rows = held[2 * qp.gradient.size + 2 :]
    held |= (jnp.arange(held.size) == 0) & ~jnp.any(of_rows)
    return shape.present & (held | equalities(qp, shape, firm | held[0]))


def give(qp: LinfQP, shape: Geometry, at: Iterate) -> Array:
    """Rows that pull against each other with forces far beyond H's must be stiffer to match."""
    first, second = qp.fold(at.multipliers * shape.width)
    force = jnp.where(at.firm, 0, LINEAR * largest(first - second))
    return shape.give * shape.stiffness / jnp.maximum(force, shape.stiffness)


def inside(qp: LinfQP, shape: Geometry, last: Iterate, guess: Array, warm: Array) -> Iterate:
    """A well-centred start for interior-point steps, from guessed multipliers.

    A `warm` one is as far inside as the last QP gained, and a cold one as far as `last` moved.
    """
    barrier = shape.present & ~equalities(qp, shape, last.firm)
    length = jnp.sqrt(jnp.mean((jnp.clip(last.w[1:], qp.lower, qp.upper) / qp.scale) ** 2))
    length = jnp.clip(jnp.where(length > 0, length, 1), epsilon(length), 1)
    cold = length * (shape.slope + (shape.stiffness + last.shift) * length)
    # While ζ is free, the gap includes the penalty that a step can remove, which may be huge.
    removable = jnp.minimum(shape.theta, LONGEST * shape.width[0])
    cold += jnp.where(last.firm, 0, qp.mu * removable / jnp.sum(barrier))
    product = jnp.where(warm, WARM_GAP * last.gain, cold)
    least = jnp.where(warm, product / (shape.slope + jnp.sqrt(product * shape.stiffness)), length)
    multipliers = jnp.maximum(guess, product / jnp.maximum(shape.limits, least * shape.width))
    # ζ ≥ 0 and the equalities share out μ, so that the rows' multipliers have room to move.
    of_zeta = jnp.arange(guess.size) == 0
    shared = jnp.where(of_zeta, qp.mu / 2, guess + qp.mu / (4 * max(qp.n_eq, 1)))
    multipliers = jnp.where(ties_to_zeta(qp, guess.size), shared, multipliers)
    slacks = product / multipliers
    slacks = jnp.where(
        warm & ~ties_to_zeta(qp, guess.size), jnp.maximum(slacks, shape.limits), slacks
    )
    return last._replace(
        w=jnp.zeros_like(last.w),
        multipliers=jnp.where(barrier, multipliers, jnp.where(shape.present, guess, 0)),
        slacks=jnp.where(barrier, slacks, 1),
        interior=jnp.asarray(True),
        setbacks=jnp.int32(0),
        gain=jnp.zeros_like(last.gain),
    )
