"""The factorisation of a large KKT system: a sparse or diagonal core, with a thin dense border.

The border has J's dense rows and the low-rank terms of H, and joins by Woodbury's identity.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsqp._arrays import repeat
from jaxsqp._linalg import lapack, ldl
from jaxsqp._linalg.indexing import put, take
from jaxsqp._linalg.matrices import LowRank
from jaxsqp._linalg.sparse import SparseJacobian

BLOCK = 16_000  # columns

Solve = Callable[[Array], Array]


def _inner_products(first: Array, second: Array) -> Array:
    """first·secondᵀ. Very long rows go in blocks that fit a cache, which is 3 times as fast."""
    blocks = first.shape[1] // BLOCK
    if blocks < 2:
        return first @ second.T

    def add_block(number: Array, total: Array) -> Array:
        a, b = (lax.dynamic_slice_in_dim(x, number * BLOCK, BLOCK, 1) for x in (first, second))
        return total + a @ b.T

    return repeat(blocks, add_block, first[:, blocks * BLOCK :] @ second[:, blocks * BLOCK :].T)


def _with_border(
    solve_core: Solve, border: Array, corner: Array
) -> tuple[Callable[[Array, Array], tuple[Array, Array]], Array]:
    """A solver of [K Bᵀ; B −diag(corner)], and the negative eigenvalues in its Schur complement."""
    solved = jax.vmap(solve_core)(border)
    gram = _inner_products(border, solved)
    units = (jnp.abs(jnp.diagonal(gram)) + jnp.abs(corner)) ** -0.5
    vectors, values = lapack.eigh(units[:, None] * (gram + jnp.diag(corner)) * units)
    vectors = units[:, None] * vectors

    def solve(right: Array, of_border: Array) -> tuple[Array, Array]:
        weights = vectors @ ((solved @ right - of_border) @ vectors / values)
        return solve_core(right) - weights @ solved, weights

    return solve, jnp.sum(values < 0)


def factorise_bordered(
    hessian: Any, jacobian: Any, diagonal: Array, give: Array, rounding: Array
) -> tuple[Solve, Array]:
    """A solver, and whether H is convex along the rows."""
    n, m, nothing = diagonal.size, give.size, jnp.zeros((0, diagonal.size), give.dtype)
    base, added, removed = hessian if isinstance(hessian, LowRank) else (None, nothing, nothing)
    if not isinstance(jacobian, SparseJacobian):
        inverse, border = 1 / (base + diagonal), jnp.concatenate([jacobian.array, added, removed])
        if not len(border):
            return lambda right: inverse * right, jnp.asarray(True)
        corner = jnp.concatenate([give, jnp.ones_like(added[:, 0]), -jnp.ones_like(removed[:, 0])])
        whole, _ = _with_border(lambda right: inverse * right, border, corner)

        def solve_low_rank(right: Array) -> Array:
            x, weights = whole(right[:n], jnp.pad(right[n:], (0, 2 * len(added))))
            return jnp.concatenate([x, weights[:m]])

        return solve_low_rank, jnp.asarray(True)

    pattern, of_hessian = jacobian.pattern, hessian.entries if base is None else base
    entries = jnp.concatenate([diagonal + rounding, -give, jacobian.entries, of_hessian])
    factors = ldl.factorise(pattern.fronts, pattern.kkt_places[: entries.size], entries)
    # By Sylvester's law, H is convex if there are no more negative pivots than rows.
    excess = jnp.sum(~(factors.inverse_pivots > 0)) - m

    def solve_core(right: Array) -> Array:
        return ldl.solve(pattern.fronts, factors, right)

    border, dense = jnp.concatenate([jacobian.dense, added, removed]), pattern.dense_rows
    if not len(border):
        return solve_core, excess == 0
    signs = [jnp.ones_like(added[:, 0]), -jnp.ones_like(removed[:, 0])]
    corner = jnp.concatenate([take(give, dense), *signs])
    whole, negative = _with_border(solve_core, jnp.pad(border, ((0, 0), (0, m))), corner)

    def solve(right: Array) -> Array:
        found, weights = whole(right, jnp.pad(take(right, n + dense), (0, 2 * len(added))))
        return put(found, n + dense, weights[: dense.size], lax.scatter)

    return solve, (excess == negative) | (base is not None)
