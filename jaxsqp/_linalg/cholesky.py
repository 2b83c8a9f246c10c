"""Dense Cholesky factors, held as inverses so that a solve is two matrix products.

A large batched LAPACK call can deadlock on a CPU in jaxlib 0.10, so none is made there.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxsqp._arrays import repeat

# Up to these orders, for one matrix and for many, a library call costs more than array code.
LARGEST_ALONE, LARGEST_IN_A_BATCH = 8, 24


def _by_library(matrices: Array) -> Array:
    factors = lax.linalg.cholesky(matrices, symmetrize_input=False)
    identity = jnp.broadcast_to(jnp.eye(matrices.shape[-1], dtype=matrices.dtype), matrices.shape)
    return lax.linalg.triangular_solve(factors, identity, left_side=True, lower=True)


def _by_array_code(matrices: Array) -> Array:
    """Gaussian elimination on [M, I], with the batch innermost so that it fills vector lanes."""
    order = matrices.shape[-1]
    index = jnp.arange(order)[:, None]
    lower = jnp.moveaxis(matrices, 0, -1)
    full = jnp.where((index >= index.T)[..., None], lower, lower.swapaxes(0, 1))
    identity = jnp.broadcast_to(jnp.eye(order, dtype=full.dtype)[..., None], full.shape)

    def eliminate(k: Array, table: Array) -> Array:
        row = lax.dynamic_index_in_dim(table, k, keepdims=False)
        row = row * lax.rsqrt(lax.dynamic_index_in_dim(row, k))
        below = jnp.where(index > k, row[:order], 0)
        return jnp.where((index == k)[..., None], row, table - below[:, None] * row)

    table = repeat(order, eliminate, jnp.concatenate([full, identity], axis=1))
    return jnp.moveaxis(table[:, order:], -1, 0)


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
