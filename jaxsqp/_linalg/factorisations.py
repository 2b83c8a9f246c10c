"""The factorisations of a KKT system. A small one is dense, by LU with pivoting.

A large one has a sparse or diagonal core with a thin dense border. That holds J's dense rows and
the low-rank terms of H, and joins by Woodbury's identity.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsqp._arrays import Map, all_finite, each, entry, epsilon, position, read_apart, repeat
from jaxsqp._linalg import lapack, ldl, tiled_ldl
from jaxsqp._linalg.indexing import replaced, take
from jaxsqp._linalg.matrices import Dense, LowRank
from jaxsqp._linalg.pivots import PIVOT_ROUNDINGS, Floors
from jaxsqp._linalg.tiles import Tiles

BLOCK = 16_000  # columns


def _gauss_jordan(matrix: Array, kept: Array, pivoting: bool) -> tuple[Map, Array]:
    """A solver for the kept unknowns in plain array code, and whether every pivot was positive."""
    index = jnp.arange(kept.size, dtype=jnp.int32)

    def eliminate(k: Array, last: Any) -> Any:
        (table, rows, left, positive), column = last, read_apart(last[0], k, 1)
        chosen = position(left * column) if pivoting else k
        pivot, here = entry(column, chosen), index == chosen
        row = jnp.where(index == k, 1, read_apart(table, chosen)) / pivot
        table = jnp.where(here[:, None], row, (index != k) * table - column[:, None] * row)
        return table, jnp.where(index == k, chosen, rows), left & ~here, positive & (pivot > 0)

    table, rows, _, positive = each(kept, eliminate, (matrix, index, kept, jnp.asarray(True)))

    def inverse(right: Array) -> Array:
        return take(table @ take(right, rows), rows)

    # The product with an inverse is not backward stable until it is refined.
    return lambda right: (x := inverse(right)) + inverse(right - matrix @ x), positive


def _in_units(hessian: Any, jacobian: Dense, diagonal: Array, damping: Array, units: Array) -> Any:
    """The blocks H, J and damping, and a matrix that is definite if H is convex along the rows."""
    (of_x, of_y), eps = jnp.split(units, [diagonal.size]), epsilon(units)
    rows, damping = of_y[:, None] * jacobian.array * of_x, jnp.where(of_y > 0, damping * of_y**2, 1)
    diagonal, eye = jnp.where(of_x > 0, diagonal * of_x**2, 1), jnp.eye(of_x.size, dtype=rows.dtype)
    corner = of_x[:, None] * hessian.in_full() * of_x + eye * diagonal
    # Rounding must not pass for a downward curve, and that of stiffer rows would hide one.
    added = (rows.T / jnp.maximum(damping, eps**0.5)) @ rows
    return corner, rows, damping, corner + PIVOT_ROUNDINGS * eps * eye * (1 + added) + added


def unblocked(
    hessian: Any, jacobian: Dense, diagonal: Array, damping: Array, units: Array
) -> tuple[Map, Array]:
    """As `dense`, in plain array code."""
    corner, rows, damping, stiffened = _in_units(hessian, jacobian, diagonal, damping, units)
    whole = jnp.block([[corner, rows.T], [rows, -jnp.diag(damping)]])
    inverse, _ = _gauss_jordan(whole, units > 0, pivoting=True)
    free = units[: len(corner)] > 0
    convex = not isinstance(hessian, Dense) or _gauss_jordan(stiffened, free, pivoting=False)[1]
    return lambda right: units * inverse(units * right), jnp.asarray(convex)


def dense(
    hessian: Any, jacobian: Dense, diagonal: Array, damping: Array, units: Array
) -> tuple[Map, Array]:
    """A solver, and whether H is convex along the rows. `units` scales the system for pivoting."""
    corner, rows, damping, stiffened = _in_units(hessian, jacobian, diagonal, damping, units)
    (m, n), convex = rows.shape, jnp.asarray(True)
    if isinstance(hessian, Dense):  # the other models of H are positive definite
        convex = all_finite(lapack.cholesky(stiffened))
    # Only n rows can be independent. All but the stiffest are folded into H, to keep the order low.
    stiffest, folded = jnp.arange(m), jnp.zeros_like(damping)
    if m > n:
        stiffest = lax.top_k(-damping, n)[1]
        folded = (1 / damping).at[stiffest].set(0)
        corner += (rows.T * folded) @ rows
    kept, kept_damping = (rows[stiffest], damping[stiffest]) if m > n else (rows, damping)
    # The LU waits for that test, since two batched calls of LAPACK at once can deadlock.
    corner = jnp.where(convex, corner, jnp.eye(n, dtype=rows.dtype))
    factors = lapack.lu(jnp.block([[corner, kept.T], [kept, -jnp.diag(kept_damping)]]))

    def solve(right: Array) -> Array:
        if m <= n:
            return units * lapack.solve_lu(*factors, units * right)
        forces, gaps = jnp.split(units * right, [n])
        forces += (folded * gaps) @ rows
        x, y = jnp.split(lapack.solve_lu(*factors, jnp.append(forces, gaps[stiffest])), [n])
        return units * jnp.append(x, (folded * (rows @ x - gaps)).at[stiffest].set(y))

    return solve, convex


def inner_products(first: Array, second: Array) -> Array:
    """first·secondᵀ. Very long rows go in blocks that fit a cache, which is 3 times as fast."""
    blocks = first.shape[1] // BLOCK
    if blocks < 2:
        return first @ second.T

    def add_block(number: Array, total: Array) -> Array:
        a, b = (lax.dynamic_slice_in_dim(x, number * BLOCK, BLOCK, 1) for x in (first, second))
        return total + a @ b.T

    return repeat(blocks, add_block, first[:, blocks * BLOCK :] @ second[:, blocks * BLOCK :].T)


def _with_border(
    solve_core: Map, border: Array, corner: Array
) -> tuple[Callable[[Array, Array], tuple[Array, Array]], Array]:
    """A solver of [K Bᵀ; B −diag(corner)], and its Schur complement in some units."""
    solved = jax.vmap(solve_core)(border)
    gram = inner_products(border, solved)
    units = (jnp.abs(jnp.diagonal(gram)) + jnp.abs(corner)) ** -0.5
    schur = units[:, None] * (gram + jnp.diag(corner)) * units
    factors = lapack.lu(schur)

    def solve(right: Array, of_border: Array) -> tuple[Array, Array]:
        weights = units * lapack.solve_lu(*factors, units * (solved @ right - of_border))
        return solve_core(right) - weights @ solved, weights

    return solve, schur


def _low_rank_border(hessian: LowRank, rows: Array, damping: Array) -> tuple[Array, Array]:
    """The border and its corner: the dense rows, and then the two low-rank terms of H."""
    signs = [jnp.ones_like(hessian.added[:, 0]), -jnp.ones_like(hessian.removed[:, 0])]
    return jnp.vstack([rows, hessian.added, hessian.removed]), jnp.concatenate([damping, *signs])


def low_rank(
    hessian: LowRank, jacobian: Dense, diagonal: Array, damping: Array
) -> tuple[Map, Array]:
    """A solver for a few dense rows, and that H is convex."""
    n, m, inverse = diagonal.size, damping.size, 1 / (hessian.base + diagonal)
    border, corner = _low_rank_border(hessian, jacobian.array, damping)
    if not len(border):
        return lambda right: inverse * right, jnp.asarray(True)
    whole, _ = _with_border(lambda right: inverse * right, border, corner)

    def solve(right: Array) -> Array:
        x, weights = whole(right[:n], jnp.pad(right[n:], (0, corner.size - m)))
        return jnp.concatenate([x, weights[:m]])

    return solve, jnp.asarray(True)


def sparse(
    hessian: Any, jacobian: Any, diagonal: Array, damping: Array, floors: Floors
) -> tuple[Map, Array]:
    """A solver for sparse rows, and whether H is convex along them."""
    n, m, pattern = diagonal.size, damping.size, jacobian.pattern
    dense, is_low_rank = pattern.dense_rows, isinstance(hessian, LowRank)
    border, corner = jacobian.dense, take(damping - floors.each[n:], dense)
    if is_low_rank:
        border, corner = _low_rank_border(hessian, border, corner)
    of_hessian = hessian.base if is_low_rank else hessian.entries
    entries = jnp.concatenate([diagonal, -damping, jacobian.entries, of_hessian])
    plan = pattern.plan
    factorise: Any = tiled_ldl.factorise if isinstance(plan, Tiles) else ldl.factorise
    solve_core, negative = factorise(plan, pattern.places(plan)[: entries.size], entries, floors)
    # By Sylvester's law, H is convex if the whole has no more negative eigenvalues than rows.
    excess = negative - m
    if not len(border):
        return solve_core, excess <= 0
    whole, schur = _with_border(solve_core, jnp.pad(border, ((0, 0), (0, m))), corner)

    def solve(right: Array) -> Array:
        of_border = jnp.pad(take(right, n + dense), (0, corner.size - dense.size))
        found, weights = whole(right, of_border)
        return replaced(found, n + dense, weights[: dense.size])

    return solve, jnp.asarray(is_low_rank or excess <= lapack.negatives(schur))
