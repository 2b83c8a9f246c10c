"""The linearised KKT conditions at a solution, solved through the QP's linear algebra.

The unknowns are the change in x, and those in the signed multipliers of the bounds and of
the rows. A constraint that is not active has the equation "no change".
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsqp._arrays import all_finite, epsilon, largest, tiny
from jaxsqp._linalg.matrices import Jacobian, LowRank, Symmetric
from jaxsqp._linalg.systems import rigidity, system

MOST_REFINEMENTS = 50
MOST_CONJUGATE_STEPS = 2000
MARGIN_ROUNDINGS = 16  # by which H must be positive definite along the active constraints


class KKT(NamedTuple):
    """The system's parts."""

    bend: Callable[[Array], Array]  # the Hessian's product, from the user's functions
    hessian: Symmetric | None  # unless it is too large to store
    jacobian: Jacobian
    pinned: Array
    active: Array


def _curvatures(kkt: KKT, generic: Array) -> Array:
    """H's diagonal, or a guess at it, with no entry far below the others."""
    sizes = jnp.abs(kkt.bend(generic) if kkt.hessian is None else kkt.hessian.diagonal())
    sizes = jnp.where(kkt.pinned, 0, sizes)
    mean = jnp.sum(sizes) / jnp.maximum(jnp.sum(sizes > 0), 1)
    mean = jnp.where(mean > 0, mean, 1)
    return jnp.full_like(sizes, mean) if kkt.hessian is None else jnp.where(sizes > 0, sizes, mean)


def solver(kkt: KKT, dtype: jnp.dtype) -> tuple[Callable[[Array], Array], Array]:
    """A solver of the system, and whether the minimum is strict, so that there is one answer."""
    n, jacobian, free = kkt.pinned.size, kkt.jacobian, ~kkt.pinned
    generic = jnp.where(free, jnp.cos(jnp.arange(n, dtype=dtype) ** 2), 0)
    eps, stiffness = epsilon(generic), _curvatures(kkt, generic)
    compliance = jacobian.map(jnp.square).times(free / stiffness)
    d = jnp.where(
        kkt.active & (compliance > 0), rigidity(jacobian, generic) ** 0.75 / compliance, 0
    )
    model = LowRank.of_diagonal(stiffness) if kkt.hessian is None else kkt.hessian
    margin = MARGIN_ROUNDINGS * eps * (stiffness + jacobian.map(jnp.square).transposed_times(d))
    factored = system(model, jacobian)(d, jnp.where(free, -margin, stiffness / eps**2))

    def precondition(force: Array) -> Array:
        return jnp.where(free, factored(jnp.where(free, force, 0)), 0)

    def penalised(dx: Array) -> Array:
        return jnp.where(free, kkt.bend(dx) + jacobian.transposed_times(d * jacobian.times(dx)), 0)

    @jax.jit
    def refined(force: Array, moves: Array, gaps: Array) -> tuple[Array, Array, Array]:
        """The method of multipliers, which removes the error of treating rows as stiff springs."""

        def refine(last: tuple[Array, ...]) -> tuple[Array, ...]:
            dx, signed, _, change, count = last
            pushed = signed + d * (jacobian.times(dx) - gaps)
            left = jnp.where(free, force - kkt.bend(dx) - jacobian.transposed_times(pushed), 0)
            more, _ = jax.scipy.sparse.linalg.cg(
                penalised, left, M=precondition, tol=eps**0.5, maxiter=MOST_CONJUGATE_STEPS
            )
            dx, root = dx + more, jnp.sqrt(stiffness)
            size = jnp.maximum(largest(dx * root), eps**0.5 * largest(force / root)) + tiny(dx)
            return (
                dx,
                pushed + d * jacobian.times(more),
                change,
                largest(more * root) / size,
                count + 1,
            )

        def improving(last: tuple[Array, ...]) -> Array:
            _, _, before, change, count = last
            return (count < 3) | (
                (change > 4 * eps) & (change < before) & (count < MOST_REFINEMENTS)
            )

        one = jnp.ones((), dtype)
        first: tuple[Any, ...] = (jnp.where(free, 0, moves), jnp.zeros_like(d), one, one, 0)
        dx, signed, _, change, _ = lax.while_loop(improving, refine, first)
        return dx, signed, change < eps ** (1 / 3)

    def solve(right: Array) -> Array:
        # The squares of a tiny right-hand side would underflow in the conjugate gradients.
        size = lax.stop_gradient(jnp.where(largest(right) > 0, largest(right), 1))
        force, moves, gaps = jnp.split(right / size, [n, 2 * n])
        dx, signed, settled = refined(force, moves, jnp.where(kkt.active, gaps, 0))
        on_bounds = force - kkt.bend(dx) - jacobian.transposed_times(signed)
        parts = [dx, jnp.where(free, moves, on_bounds), jnp.where(kkt.active, signed, gaps)]
        return jnp.where(settled, size * jnp.concatenate(parts), jnp.nan)

    # Without a stored H, a singular one shows as a failure to balance a generic force.
    dx, _, settled = refined(stiffness * generic, jnp.zeros_like(generic), jnp.zeros_like(d))
    return solve, settled & all_finite(dx, precondition(generic)) & (
        dx @ (stiffness * generic) >= -(eps**0.5) * (generic @ (stiffness * generic))
    )
