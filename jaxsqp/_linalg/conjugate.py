"""An approximate inverse of a KKT system whose H is known only by its products."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxsqp._arrays import epsilon
from jaxsqp._linalg.kkt import KKT, factorise
from jaxsqp._linalg.matrices import LowRank
from jaxsqp._linalg.pivots import PIVOT_ROUNDINGS

MOST_STEPS = 5000


def conjugate_gradients(kkt: KKT) -> Callable[[Array], Array]:
    """Conjugate gradients along the rows. They damping NaN if H is not positive definite there.

    They cannot lessen the residual along a direction that curves downwards without finding one.
    """
    n, eps = kkt.diagonal.size, epsilon(kkt.damping)
    model = kkt._replace(hessian=LowRank.of_diagonal(kkt.stiffness))
    solve_model = factorise(model).solve

    def precondition(forces: Array) -> Array:
        return solve_model(jnp.pad(forces, (0, kkt.damping.size)))

    def step(last: tuple[Array, ...]) -> tuple[Array, ...]:
        vector, left, direction, size, count = last
        forces, moves = kkt.times(direction)[:n], direction[:n]
        curvature, least = moves @ forces, PIVOT_ROUNDINGS * eps * moves @ (kkt.stiffness * moves)
        share = jnp.where(curvature > least, size / curvature, jnp.nan)
        left = left - share * forces
        following = precondition(left)
        new_size = left @ following[:n]
        return (
            vector + share * direction,
            left,
            following + new_size / size * direction,
            new_size,
            count + 1,
        )

    def solve(right: Array) -> Array:
        vector = solve_model(right)
        left = jnp.where(kkt.kept, right - kkt.times(vector), 0)[:n]
        direction = precondition(left)
        size = left @ direction[:n]
        aim = eps * jnp.maximum(size, eps * vector[:n] @ (kkt.stiffness * vector[:n]))
        first: tuple[Array, ...] = (vector, left, direction, size, jnp.int32(0))
        vector, left, _, size, _ = lax.while_loop(
            lambda last: (last[3] > aim) & (last[4] < MOST_STEPS), step, first
        )
        # What is left lies across the rows, where the multipliers take it up.
        return jnp.where(size <= aim, vector + precondition(left).at[:n].set(0), jnp.nan)

    return solve
