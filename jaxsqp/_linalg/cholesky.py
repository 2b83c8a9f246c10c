"""Dense Cholesky factors, held as inverses so that a solve is two matrix products.

A large batched LAPACK call can deadlock on a CPU in jaxlib 0.10, so none is made there.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxsqp._arrays import entry, repeat

# Up to these orders, for one matrix and for many, a library call costs more than array code.
LARGEST_ALONE, LARGEST_IN_A_BATCH = 8, 24


def _by_library(matrices: Array) -> Array:
    factors = lax.linalg.cholesky(matrices, symmetrize_input=False)
    identity = jnp.broadcast_to(jnp.eye(matrices.shape[-1], dtype=matrices.dtype), matrices.shape)
    return lax.linalg.triangular_solve(factors, identity, left_side=True, lower=True)


def _by_array_code(matrices: Array) -> Array:
    """Gaussian elimination, with the batch innermost so that it fills vector lanes.

    It works in place: the table holds what is left of M above its diagonal, and L⁻¹ below.
    """
    order = matrices.shape[-1]
    column = jnp.arange(order)[:, None]
    row = column[:, None]

    # This is carried from step to step, or XLA would work it out again for every entry.
    def pivot(table: Array, k: Array | int) -> tuple[Array, Array, Array]:
        entries = entry(table, k)
        scaled = jnp.where(column == k, 1, entries) * lax.rsqrt(entry(entries, k))
        multiples = jnp.where(column > k, scaled, jnp.where(column == k, -1, 0))
        kept = (row < k) | ((row > k) & (column != k))
        return kept.astype(table.dtype), multiples[:, None], scaled

    def eliminate(k: Array, last: tuple[Array, ...]) -> tuple[Array, ...]:
        table, kept, multiples, scaled = last
        table = kept * table - multiples * scaled
        return table, *pivot(table, k + 1)

    first: tuple[Array, ...] = (matrices.T, *pivot(matrices.T, 0))
    table, *_ = repeat(order, eliminate, first)
    return jnp.tril(jnp.moveaxis(table, -1, 0))


def _on_cpu(matrices: Array) -> Array:
    count, order, _ = matrices.shape
    if order <= (LARGEST_IN_A_BATCH if count >= 8 else LARGEST_ALONE):
        return _by_array_code(matrices)
    if count == 1:
        return _by_library(matrices[0])[None]
    with jax.disable_jit(False):
        return lax.map(_by_library, matrices)


@custom_vmap
def _inverse_factors(matrices: Array) -> Array:
    stack = matrices.reshape(-1, *matrices.shape[-2:])
    return lax.platform_dependent(stack, cpu=_on_cpu, default=_by_library).reshape(matrices.shape)


_inverse_factors.def_vmap(lambda _size, _batched, matrices: (_inverse_factors(matrices), True))


def inverse_factor(matrices: Array) -> Array:
    """L⁻¹ for each M = LLᵀ, from its lower triangle. It holds NaN unless M is positive definite."""
    return _inverse_factors(matrices) if matrices.size else matrices
