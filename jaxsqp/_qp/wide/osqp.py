"""A first answer to a QP from jaxopt's BoxOSQP. Nothing else imports jaxopt."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsqp._arrays import repeat
from jaxsqp._linalg.systems import Factorise
from jaxsqp._qp.linf import LinfQP
from jaxsqp._qp.wide.iterate import ties_to_zeta
from jaxsqp._qp.wide.newton import Geometry, factorise, gradient_at

ITERATIONS = 25
ROW_RHO = 1.0  # in units of each constraint's own stiffness
EQUALITY_RHO = 1e3


@functools.cache
def _jaxopt() -> Any:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "JAXopt is no longer maintained", DeprecationWarning)
        import jaxopt
    return jaxopt


class _Factorised(NamedTuple):
    """Stands in for BoxOSQP's conjugate gradients, which would keep a host waiting."""

    solve: Callable[[Array], Array]

    def init_state(self, *_: Any) -> None:
        return None

    def update_stepsize(self, *_: Any) -> None:
        return None

    def run(self, right: Array, _: Any) -> tuple[Array, None]:
        return self.solve(right), None


def first_answer(
    qp: LinfQP, shape: Geometry, system: Factorise, multipliers: Array, iterations: int
) -> tuple[Array, Array]:
    """w and the multipliers after a fixed number of ADMM steps. H must be positive definite."""
    # BoxOSQP has one ρ and no equilibration, so each constraint's ρ goes into its units.
    firm = ties_to_zeta(qp, multipliers.size) | shape.fixed
    rho = jnp.where(shape.present, jnp.where(firm, EQUALITY_RHO, ROW_RHO) / shape.compliance, 0)
    units, origin = jnp.sqrt(rho), jnp.zeros(qp.gradient.size + 1, rho.dtype)
    linear, no_shift = gradient_at(qp, origin[0], origin), origin[0]
    solver = _jaxopt().BoxOSQP(
        matvec_Q=lambda _, w: gradient_at(qp, no_shift, w) - linear,
        matvec_A=lambda _, w: units * qp.apply(w),
        check_primal_dual_infeasability=False,
        rho_start=1.0,
        sigma=0.0,
        momentum=1.6,
    )
    solver._eq_qp_solve_impl = _Factorised(factorise(qp, system, rho, no_shift))
    upper = units * shape.limits
    problem = ((None, linear), None, (jnp.where(shape.fixed, upper, -jnp.inf), upper))
    params = solver.init_params(origin, *problem)
    params = params._replace(dual_eq=multipliers / jnp.where(shape.present, units, jnp.inf))
    # With `iter_num` held at 1, ρ stays fixed and nothing tests for an end.
    state = solver.init_state(params, *problem)._replace(iter_num=1)
    state = jax.tree.map(lambda a: jnp.asarray(a, rho.dtype) if isinstance(a, float) else a, state)
    params = repeat(iterations, lambda _, last: solver.update(last, state, *problem).params, params)
    return params.primal[0], units * params.dual_eq
