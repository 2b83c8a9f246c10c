"""jaxopt's BoxOSQP, run to its end or stepped on the caller's factors. Only this imports jaxopt.

ADMM is quickest with a large ρ on the active constraints and a small one on the others. Its
linear system is then that of the working set, which the polish needs anyway.
"""

import functools
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import jaxpr_as_fun

from jaxsqp._arrays import Map, all_finite, select, tiny
from jaxsqp._qp.linf import Duals, LinfQP
from jaxsqp._traces import restricted
from jaxsqp._unofficial import set_linear_solver


class BoxQP(NamedTuple):
    """Minimise linear·w + ½w·hessian(w) subject to lower ≤ rows(w) ≤ upper."""

    linear: Array
    hessian: Map
    rows: Map
    lower: Array
    upper: Array


@functools.cache
def _jaxopt() -> Any:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "JAXopt is no longer maintained", DeprecationWarning)
        try:
            import jaxopt
        except Exception as error:  # it is unmaintained, so a newer JAX can break it in any way
            raise ImportError('jaxopt failed to import. Pass Options(qp="active-set").') from error
    return jaxopt


@jax.disable_jit(False)
def run(qp: LinfQP, last: Duals) -> Duals:
    """What BoxOSQP ends with, by its own linear solver, ρ and stopping test, if that is finite."""
    solver = _jaxopt().BoxOSQP(
        matvec_Q=lambda _, w: jnp.append(qp.nu * w[0], qp.hessian.times(w[1:])),
        matvec_A=lambda _, w: qp.apply(w),
        check_primal_dual_infeasability=False,  # the ℓ∞ QP always has a solution
    )
    linear, limits = jnp.append(qp.mu, qp.gradient), qp.limits()
    problem = ((None, linear), None, (jnp.full_like(limits, -jnp.inf), limits))
    (_, z), duals, _ = solver.run(solver.init_params(0 * linear, *problem), *problem).params
    held = (z == limits) & (duals > 0)
    return select(all_finite(duals), Duals(qp.of_rows(held * duals), held), last)


def admm_step(qp: BoxQP, rho: Array, solve: Map, values: Array, multipliers: Array) -> Any:
    """w and the multipliers after one step. The constraints that it leaves slack get exactly 0.

    `solve` inverts H + Aᵀ·diag(rho)·A. The step starts from these `values` of the constraints.
    """
    # BoxOSQP has one ρ, so each constraint's own goes into its units.
    units, origin = jnp.sqrt(jnp.maximum(rho, tiny(rho))), jnp.zeros_like(qp.linear)
    solver = _jaxopt().BoxOSQP(
        matvec_Q=lambda _, w: qp.hessian(w),
        matvec_A=lambda _, w: units * qp.rows(w),
        check_primal_dual_infeasability=False,
        rho_start=1.0,
        sigma=0.0,
        momentum=1.0,
    )
    set_linear_solver(solver, solve)
    lower, upper, duals = units * qp.lower, units * qp.upper, multipliers / units
    problem = ((None, qp.linear), None, (lower, upper))
    start = solver.init_params(origin, *problem)
    start = start._replace(primal=(origin, units * values), dual_eq=duals)
    # With `iter_num` at 1, ρ stays as it is and nothing tests for an end.
    one = jnp.ones((), rho.dtype)
    state = solver.init_state(start, *problem)._replace(iter_num=1, error=0 * one, rho_bar=one)
    # Its own branches are dead here. Dropped, they cannot keep an accelerator's host waiting.
    traced = jax.make_jaxpr(lambda: solver.update(start, state, *problem).params[:2])()
    w, z, duals = jaxpr_as_fun(restricted(traced, slice(None)))()
    return w, jnp.where((z == lower) | (z == upper), units * duals, 0)
