"""A sparse Cholesky factorisation in plain JAX, with one batch of dense blocks to a level."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsqp._linalg.cholesky import inverse_factor
from jaxsqp._linalg.elimination import Level
from jaxsqp._linalg.indexing import put, take
from jaxsqp._linalg.sparse import SparseJacobian


def _product(left: Array, right: Array) -> Array:
    """left·rightᵀ for each of a stack of blocks."""
    return lax.dot_general(left, right, (((2,), (2,)), ((0,), (0,))))


def _assemble(hessian: Array | None, jacobian: SparseJacobian, d: Array, e: Array) -> Array:
    pattern, weighted = jacobian.pattern, jacobian.scaled(d).entries
    parts = [e, take(weighted, pattern.pairs[0]) * take(jacobian.entries, pattern.pairs[1])]
    terms = jnp.concatenate(parts if hessian is None else [*parts, hessian])
    return put(jnp.zeros(pattern.elimination.size, e.dtype), pattern.places(terms.size), terms)


def _eliminate(levels: Sequence[Level], storage: Array) -> tuple[list[Array], Array]:
    """Each level's columns of L⁻¹, and the storage with what is left to eliminate."""
    panels = []
    for level in levels:
        count, pivots, border = level.shape
        block = storage[level.start : level.start + count * (pivots + border) * pivots]
        block = block.reshape(count, pivots + border, pivots)
        padding = level.is_padding[:, None] * jnp.eye(pivots, dtype=storage.dtype)
        inverse = inverse_factor(block[:, :pivots] + padding)
        below = _product(block[:, pivots:], inverse)
        update = take(_product(below, below).ravel(), level.sources)
        storage = put(storage, level.targets, -update)
        panels.append(jnp.concatenate([inverse, -_product(below, inverse.mT)], axis=1))
    return panels, storage


def factorise_sparse(
    hessian: Array | None, jacobian: SparseJacobian, d: Array, e: Array, rows: Array
) -> Callable[[Array], Array]:
    """Factorise H + Jᵀ·diag(d)·J + diag(e) over J's sparse rows, plus rowsᵀ·rows.

    The dense `rows` would fill the factor, so they join only just before the root block.
    That is soon enough for them to cancel a downward curve across the whole problem, as
    a hanging chain's length does.
    """
    levels, root = jacobian.pattern.elimination.levels, np.zeros(0, np.int32)
    if levels[-1].shape[0] == 1:
        levels, root = levels[:-1], levels[-1].pivots[0]
    panels, storage = _eliminate(levels, _assemble(hessian, jacobian, d, e))
    remaining = storage[storage.size - root.size**2 :].reshape(root.size, root.size)

    def forward(right: Array) -> tuple[list[Array], Array]:
        # The entry past the end stays zero, for the padding to point to.
        work, parts = jnp.pad(right, (0, 1)), []
        for level, panel in zip(levels, panels, strict=True):
            found = jnp.sum(panel * take(work, level.pivots)[:, None], axis=2)
            parts.append(found[:, : level.shape[1]])
            work = put(work, level.border, found[:, level.shape[1] :])
        return parts, take(work, root)

    def backward(parts: list[Array], at_root: Array) -> Array:
        work = put(jnp.zeros(e.size + 1, e.dtype), root, at_root, lax.scatter)
        for level, panel, part in reversed(list(zip(levels, panels, parts, strict=True))):
            known = jnp.concatenate([part, take(work, level.border)], axis=1)
            work = put(work, level.pivots, jnp.sum(panel * known[..., None], axis=1), lax.scatter)
        return work[:-1]

    if not len(rows):
        last = inverse_factor(remaining)

        def solve_plain(right: Array) -> Array:
            parts, at_root = forward(right)
            return backward(parts, (last @ at_root) @ last)

        return solve_plain

    row_parts, row_roots = jax.vmap(forward)(rows)
    gram = sum(jnp.tensordot(part, part, ((1, 2), (1, 2))) for part in row_parts)
    inverse = inverse_factor(jnp.eye(len(rows), dtype=e.dtype) + gram)
    coupling = inverse @ row_roots
    last = inverse_factor(remaining + coupling.T @ coupling)

    def solve(right: Array) -> Array:
        parts, at_root = forward(right)
        pairs = list(zip(row_parts, parts, strict=True))
        overlaps = inverse @ sum(
            (jnp.tensordot(*pair) for pair in pairs), jnp.zeros_like(rows[:, 0])
        )
        at_root = (last @ (at_root - overlaps @ coupling)) @ last
        weights = (overlaps + coupling @ at_root) @ inverse
        return backward([part - jnp.tensordot(weights, own, 1) for own, part in pairs], at_root)

    return solve
