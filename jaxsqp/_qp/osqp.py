"""A guess at the QP's working set from jaxopt's BoxOSQP. Nothing else imports jaxopt."""

import functools
import warnings
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsqp._arrays import largest, tiny
from jaxsqp._qp.active_set import Vertex
from jaxsqp._qp.data import ConvexQP

# More iterations cost more than the active-set steps they save.
ITERATIONS = 8
RHO = 5.0  # suits a QP scaled as below


@functools.cache
def _jaxopt() -> Any:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "JAXopt is no longer maintained", DeprecationWarning)
        import jaxopt
    return jaxopt


def guess_working_set(qp: ConvexQP, start: Vertex, iterations: Array) -> Array:
    """The constraints with a positive multiplier after a few ADMM iterations from `start`."""
    size, dtype = qp.gradient.size, qp.gradient.dtype
    is_zeta = jnp.arange(size) == 0

    # BoxOSQP has no equilibration, one ρ and an absolute tolerance. So it gets p whitened,
    # ζ in the units of the rows, rows of about unit length, and a solution of about unit size.
    spread = jnp.sum(qp.factor**2, axis=1)
    zeta_unit = jnp.sqrt(largest(jnp.where(is_zeta, 0, spread)))
    shrink = jnp.where(is_zeta, zeta_unit / qp.factor[0, 0], 1)
    factor = qp.factor * shrink
    spread = jnp.where(is_zeta, zeta_unit**2, spread)
    norms = jnp.sqrt(jnp.concatenate([spread, qp.rows**2 @ spread]))
    unit = jnp.maximum(largest(start.y[1:]), tiny(norms))

    def constraints(_: None, y: Array) -> Array:
        w = factor @ y
        return jnp.concatenate([w, qp.rows @ w]) / norms

    lower = jnp.concatenate([-qp.limits[:size], jnp.full(norms.size - size, -jnp.inf, dtype)])
    box = (lower / (norms * unit), qp.limits[size:] / (norms * unit))
    problem = ((shrink**2, qp.gradient @ factor / unit), None, box)
    solver = _jaxopt().BoxOSQP(
        matvec_Q=jnp.multiply,
        matvec_A=constraints,
        check_primal_dual_infeasability=False,
        rho_start=RHO,
    )

    signed = start.multipliers[size:] - jnp.pad(start.multipliers[:size], (0, norms.size - size))
    params = solver.init_params(start.y / (shrink * unit), *problem)
    params = params._replace(dual_eq=signed * norms / unit)
    # `run` would trace the update twice. A few iterations also do without residuals: with
    # `iter_num` held at 1, ρ stays fixed and nothing tests for an end.
    state = solver.init_state(params, *problem)._replace(iter_num=1)
    state = jax.tree.map(lambda a: jnp.asarray(a, dtype) if isinstance(a, float) else a, state)

    def update(number: Array, carry: Any) -> Any:
        params, inner = carry
        # These set the tolerance of the inner solve. ADMM converges if its errors are summable.
        error = 1 / (1 + number.astype(dtype)) ** 2
        given = state._replace(solver_state=inner, primal_residuals=error, dual_residuals=error)
        params, updated = solver.update(params, given, *problem)
        return params, updated.solver_state

    first = (params, state.solver_state)
    params, _ = lax.fori_loop(jnp.zeros_like(iterations), iterations, update, first)
    # The projection puts an active row exactly on its limit. NaN fails both tests, and so
    # leaves an empty guess.
    projected = params.primal[1]
    at_lower = (projected <= box[0]) & (params.dual_eq < 0)
    guess = jnp.concatenate([at_lower[:size], (projected >= box[1]) & (params.dual_eq > 0)])
    # Something must hold ζ, which has next to no curvature when ν = 0.
    return guess | ((jnp.arange(guess.size) == 0) & ~guess[size])
