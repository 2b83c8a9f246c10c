"""A KKT system, and its factorisation.

    [ H + diag(diagonal)        Jᵀ     ] [x]
    [         J         −diag(damping) ] [y]  =  right

What is factorised is a quasi-definite neighbour, which exists even if rows are dependent.
`iterative.py` then solves the system itself, and says how well.
"""

from typing import Any, NamedTuple, cast

import jax.numpy as jnp
from jax import Array

from jaxsqp._arrays import Map, epsilon, irregular, length, repeat, tiny
from jaxsqp._linalg.factorisations import dense, low_rank, sparse, unblocked
from jaxsqp._linalg.matrices import Dense, Gram, Jacobian, LowRank, Symmetric, Tiny
from jaxsqp._linalg.pivots import PIVOT_ROUNDINGS, Floors

# A dense row is damped by ε to this power of its compliance. Less would let rounding swamp H where
# rows are eliminated first, and more would blur rows that are nearly dependent.
REGULARISATION = 2 / 3


class KKT(NamedTuple):
    """The system. An infinite `diagonal` holds xⱼ at 0, and an infinite `damping` holds yᵢ at 0."""

    hessian: Symmetric
    jacobian: Jacobian
    diagonal: Array
    damping: Array
    stiffness: Array  # of each variable: a positive stand-in for Hⱼⱼ, which sets its units

    @property
    def kept(self) -> Array:
        """The unknowns that are not held at 0."""
        return jnp.isfinite(jnp.concatenate([self.diagonal, self.damping]))

    def compliance(self) -> Array:
        """How far each row would yield to a unit multiplier, were H the diagonal `stiffness`."""
        squares = self.jacobian.map(jnp.square)
        least = epsilon(self.damping) ** REGULARISATION / self.stiffness
        found = squares.times(jnp.maximum(1 / (self.stiffness + self.diagonal), least))
        return jnp.where(found > 0, found, 1)

    def units(self) -> Array:
        """The units of x and y in which the entries are at most about 1. They are 0 if held."""
        sizes = [self.stiffness + self.diagonal, self.compliance() + self.damping]
        return jnp.concatenate([1 / jnp.sqrt(size) for size in sizes])

    def times(self, vector: Array) -> Array:
        """The product with a vector that is 0 where it is held."""
        n, kept = self.diagonal.size, self.kept
        x, y = vector[:n], vector[n:]
        forces = self.hessian.times(x) + self.jacobian.transposed_times(y) + self.diagonal * x
        return jnp.where(kept, jnp.append(forces, self.jacobian.times(x) - self.damping * y), 0)


def holding(hessian: Any, jacobian: Jacobian, pinned: Array, rows: Array, stiffness: Array) -> KKT:
    """The system in which just these variables and rows are held."""
    both = (jnp.where(off, jnp.inf, 0).astype(stiffness.dtype) for off in (pinned, ~rows))
    return KKT(hessian, jacobian, next(both), next(both), stiffness)


def factorise(kkt: KKT, sharp_rows: Array | bool = False) -> tuple[Map, Array]:
    """A solver of the neighbour, and whether H is convex along the rows as far as rounding tells.

    A sparse factorisation can keep either nearly dependent rows sharp, or the flat directions of H.
    """
    hessian, jacobian, eps, kept = kkt.hessian, kkt.jacobian, epsilon(kkt.damping), kkt.kept
    if isinstance(hessian, Gram):  # each row of its root is one more of J's, with unit damping
        rows, n = Dense(jnp.vstack([cast(Dense, jacobian).array, hessian.root])), len(hessian.root)
        damping = jnp.pad(kkt.damping, (0, n), constant_values=1)
        whole, convex = factorise(KKT(hessian.rest, rows, kkt.diagonal, damping, kkt.stiffness))
        return lambda right: whole(jnp.pad(right, (0, n)))[: kept.size], convex
    compliance, is_dense = kkt.compliance(), isinstance(jacobian, Dense)
    damping = jnp.where(jnp.isfinite(kkt.damping), kkt.damping, compliance / eps**2)
    damping += is_dense * eps**REGULARISATION * compliance
    diagonal = jnp.minimum(kkt.diagonal, kkt.stiffness / eps**2)
    if not isinstance(jacobian, Dense):
        floors = Floors.of(kkt.stiffness, compliance, sharp_rows)
        solve, convex = sparse(hessian, jacobian, diagonal, damping, floors)
    elif isinstance(jacobian, Tiny):
        solve, convex = unblocked(hessian, jacobian, diagonal, damping, kkt.units())
    elif isinstance(hessian, LowRank) and 2 * len(hessian.added) < diagonal.size - damping.size:
        solve, convex = low_rank(hessian, jacobian, diagonal, damping)
    else:
        solve, convex = dense(hessian, jacobian, diagonal, damping, kkt.units())
    return lambda right: jnp.where(kept, solve(jnp.where(kept, right, 0)), 0), convex


def project(jacobian: Jacobian, scale: Array, weights: Array, right: Array) -> Array:
    """Solve the system in which H is the identity in units of `scale`, with these weights."""
    (of_bounds, of_rows), stiffness = jnp.split(weights, [scale.size]), scale**-2
    damping = jnp.where(of_rows > 0, jacobian.row_sizes(scale) ** 2 / of_rows, jnp.inf)
    kkt = KKT(LowRank.of_diagonal(stiffness), jacobian, stiffness * of_bounds, damping, stiffness)
    solve, _ = factorise(kkt, sharp_rows=True)
    return repeat(2, lambda _, last: last + solve(right - kkt.times(last)), 0 * right)


def is_strict(kkt: KKT, solve: Map) -> Array:
    """Whether inverse iteration finds H to curve upwards even along its flattest free direction.

    The factors cannot tell zero, or a slightly negative curvature, from their own rounding.
    """
    root, eps = jnp.sqrt(kkt.stiffness), epsilon(kkt.stiffness)

    def iterate(_: Array, last: Array) -> Array:
        force = root * last / jnp.maximum(length(last), tiny(last))
        return root * solve(jnp.pad(force, (0, kkt.damping.size)))[: root.size]

    move = repeat(2, iterate, irregular(root))
    curvature, square = (move / root) @ kkt.hessian.times(move / root), move @ move
    # Where the rows leave no freedom, the move is only rounding.
    return (curvature > PIVOT_ROUNDINGS * eps * square) | (square < eps**0.25)
