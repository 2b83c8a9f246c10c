"""The linear system of the wide QP's steps: H + Jᵀ·diag(d)·J + diag(e).

It is positive definite wherever H is so along the rows with a large d. So it needs no
pivoting, and a factorisation that fails says that H must be shifted.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsqp._arrays import epsilon
from jaxsqp._linalg.bordered import inner_products
from jaxsqp._linalg.cholesky import inverse_factor
from jaxsqp._linalg.matrices import Jacobian, LowRank
from jaxsqp._linalg.sparse import SparseJacobian
from jaxsqp._linalg.supernodal import factorise_sparse

Solve = Callable[[Array], Array]  # gives NaN if the factorisation failed
Factorise = Callable[[Array, Array], Solve]  # from d and e


def rigidity(jacobian: Jacobian, like: Array) -> float:
    """How much stiffer than H a row may be made, before H is lost in the row's rounding.

    A chain of sparse rows is only as stiff as their series, so the longer, the more it needs.
    """
    if not isinstance(jacobian, SparseJacobian):
        return epsilon(like) ** -0.58
    return epsilon(like) ** -float(np.interp(jacobian.pattern.m, [6_000, 30_000], [0.83, 0.92]))


def system(hessian: Any, jacobian: Jacobian) -> Factorise:
    """The factorisation that suits the way H and J are stored."""
    if isinstance(jacobian, SparseJacobian):
        return _sparse(hessian, jacobian)
    rows: Array = jacobian.array  # type: ignore[attr-defined]
    if isinstance(hessian, LowRank) and len(rows) + 2 * len(hessian.added) < rows.shape[1]:
        return _low_rank(hessian, rows)
    return _dense(hessian.in_full(), rows)


def _dense(hessian: Array, rows: Array) -> Factorise:
    def factorise(d: Array, e: Array) -> Solve:
        diagonal = jnp.eye(e.size, dtype=e.dtype) * e
        inverse = inverse_factor(hessian + (rows.T * d) @ rows + diagonal)
        return lambda right: (inverse @ right) @ inverse

    return factorise


def _low_rank(hessian: LowRank, rows: Array) -> Factorise:
    def factorise(d: Array, e: Array) -> Solve:
        inverse = 1 / (hessian.base + e)
        added = jnp.concatenate([jnp.sqrt(d)[:, None] * rows, hessian.added])
        return _woodbury(lambda right: inverse * right, added, hessian.removed)

    return factorise


def _sparse(hessian: Any, jacobian: SparseJacobian) -> Factorise:
    def factorise(d: Array, e: Array) -> Solve:
        rows = jnp.sqrt(d[jacobian.pattern.dense_rows])[:, None] * jacobian.dense
        if not isinstance(hessian, LowRank):
            return factorise_sparse(hessian.entries, jacobian, d, e, rows)
        solve = factorise_sparse(None, jacobian, d, hessian.base + e, rows[:0])
        return _woodbury(solve, jnp.concatenate([rows, hessian.added]), hessian.removed)

    return factorise


def _woodbury(solve_base: Solve, added: Array, removed: Array) -> Solve:
    """Solve with B + addedᵀ·added − removedᵀ·removed, by Woodbury's identity for each in turn."""
    rows, k = jnp.concatenate([added, removed]), len(added)
    if not len(rows):
        return solve_base
    solved = jax.vmap(solve_base)(rows)
    gram, identity = inner_products(rows, solved), jnp.eye(len(rows), dtype=rows.dtype)
    first = inverse_factor(identity[:k, :k] + gram[:k, :k]) @ identity[:k]
    coupling = first @ gram[:, k:]
    second = inverse_factor(identity[k:, k:] - gram[k:, k:] + coupling.T @ coupling)
    second = second @ (identity[k:] - coupling.T @ first)

    def solve(right: Array) -> Array:
        overlaps = solved @ right
        weights = (first @ overlaps) @ first - (second @ overlaps) @ second
        return solve_base(right) - weights @ solved

    return solve
