"""Dense factorisations and triangular solves.

A large batched LAPACK call can deadlock on a CPU in jaxlib 0.10, so none is made there for a batch.
On a GPU an error in one lane ends them all, so what is not finite is factorised as 0.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap
from jax.scipy.linalg import solve_triangular

from jaxsqp._arrays import finite
from jaxsqp._traces import with_vmap

ROUTINES = {"cholesky", "eig", "eigh", "lu", "qr", "svd", "triangular_solve"}


def unbatched_on_cpu(routine: Callable[..., Any]) -> Callable[..., Any]:
    def many(mapping: Any, *arrays: Any) -> Any:
        cpu, others = (jax.vmap(way, **mapping) for way in (sequential_vmap(routine), routine))
        with jax.disable_jit(False):
            return lax.platform_dependent(*arrays, cpu=cpu, default=others)

    return with_vmap(routine, many)


@unbatched_on_cpu
def cholesky(matrix: Array) -> Array:
    """L for M = LLᵀ, from its lower triangle. It holds NaN unless `finite(M)` is definite."""
    return lax.linalg.cholesky(finite(matrix), symmetrize_input=False)


@unbatched_on_cpu
def inverse_factor(matrix: Array) -> Array:
    """The inverse of that L."""
    return solve_triangular(cholesky(matrix), jnp.eye(len(matrix), dtype=matrix.dtype), lower=True)


@unbatched_on_cpu
def lu(matrix: Array) -> tuple[Array, Array]:
    """The packed factors, with partial pivoting, and the order of the rows."""
    return lax.linalg.lu(finite(matrix))[::2]


@unbatched_on_cpu
def solve_lu(packed: Array, order: Array, right: Array) -> Array:
    """M⁻¹·right, from what `lu` gave."""
    right = jnp.take(right, order, mode="clip")
    return solve_triangular(packed, solve_triangular(packed, right, lower=True, unit_diagonal=True))


@unbatched_on_cpu
def qr(matrix: Array) -> Array:
    """R for M = QR, with no more rows than M has."""
    return jnp.linalg.qr(finite(matrix), mode="r")


@unbatched_on_cpu
def svd(matrix: Array) -> Any:
    """The singular values, and the right singular vectors as rows."""
    return jnp.linalg.svd(finite(matrix), False)[1:]


@unbatched_on_cpu
def negatives(matrix: Array) -> Array:
    """How many eigenvalues of a symmetric matrix are negative."""
    return jnp.sum(lax.linalg.eigh(finite(matrix), symmetrize_input=False)[1] < 0)
