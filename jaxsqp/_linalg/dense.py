"""The factorisation of a dense KKT system, by LU with pivoting."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxsqp._arrays import all_finite
from jaxsqp._linalg import lapack
from jaxsqp._linalg.matrices import Dense


def factorise_dense(
    hessian: Any, jacobian: Dense, diagonal: Array, damping: Array, rounding: Array, units: Array
) -> tuple[Callable[[Array], Array], Array]:
    """A solver, and whether H is convex along the rows. `units` scales the system for pivoting."""
    m, n = jacobian.array.shape
    of_x, of_y = units[:n], units[n:]
    rows, damping = of_y[:, None] * jacobian.array * of_x, jnp.where(of_y > 0, damping * of_y**2, 1)
    diagonal = jnp.where(of_x > 0, diagonal * of_x**2, 1)
    corner = of_x[:, None] * hessian.in_full() * of_x + jnp.eye(n, dtype=rows.dtype) * diagonal
    convex = jnp.asarray(True)
    if isinstance(hessian, Dense):  # the other models of H are positive definite
        margin = jnp.eye(n, dtype=rows.dtype) * (rounding * of_x**2)
        convex = all_finite(lapack.cholesky(corner + margin + (rows.T / damping) @ rows))

    # Only n rows can be independent. All but the stiffest are folded into H, to keep the order low.
    stiffest, folded = jnp.arange(m), jnp.zeros_like(damping)
    if m > n:
        stiffest = lax.top_k(-damping, n)[1]
        folded = (1 / damping).at[stiffest].set(0)
        corner += (rows.T * folded) @ rows
    kept, kept_damping = (rows[stiffest], damping[stiffest]) if m > n else (rows, damping)
    factors = lapack.lu(jnp.block([[corner, kept.T], [kept, -jnp.diag(kept_damping)]]))

    def solve(right: Array) -> Array:
        if m <= n:
            return units * lapack.solve_lu(*factors, units * right)
        forces, gaps = jnp.split(units * right, [n])
        forces += (folded * gaps) @ rows
        x, y = jnp.split(lapack.solve_lu(*factors, jnp.append(forces, gaps[stiffest])), [n])
        return units * jnp.append(x, (folded * (rows @ x - gaps)).at[stiffest].set(y))

    return solve, convex
