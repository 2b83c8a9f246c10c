"""The first half of every wide step, which is a step of BoxOSQP from each constraint's limit.

Its ρ is each side's weight. Huge on a working set and zero off it, that gives the polish's step.
With z/s from an interior point, it gives Mehrotra's predictor.
"""

import jax.numpy as jnp
from jax import Array

from jaxsqp._arrays import epsilon
from jaxsqp._qp.osqp import BoxQP, admm_step
from jaxsqp._qp.wide.newton import Newton
from jaxsqp._qp.wide.state import Iterate, Sides


def box_osqp(
    sides: Sides, at: Iterate, system: Newton, forces: Array, room: Array
) -> tuple[Array, Array, Array]:
    """The changes in w and in the multipliers, and the multipliers after BoxOSQP's projection.

    Each constraint's excess is an unknown too, which the linear solver ties to w. The rows then
    reach the KKT system unsquared.
    """
    size, eps, weighted = sides.qp.size, epsilon(room), system.weights > 0
    rho = jnp.clip(system.weights * sides.compliance, eps**2, 1 / eps) / sides.compliance

    def solve(right: Array) -> Array:
        dw, dz, _ = system.solve(right[:size], room, None)
        return jnp.append(dw, jnp.where(weighted, dz / rho, sides.qp.apply(dw) - room))

    def bend(moves: Array) -> Array:
        found = jnp.append(sides.qp.nu * moves[0], sides.bend(moves[1:size], at.shift))
        return jnp.pad(found, (0, room.size))

    box = BoxQP(
        linear=-jnp.append(forces, at.multipliers),
        hessian=bend,
        rows=lambda moves: moves[size:],
        lower=jnp.where(weighted & sides.equations(at.elastic), 0 * room, -jnp.inf).ravel(),
        upper=jnp.where(sides.present, ~weighted * sides.noise, jnp.inf).ravel(),
    )
    found, projected = admm_step(box, rho.ravel(), solve, 0 * rho.ravel(), at.multipliers.ravel())
    dz = jnp.where(weighted, rho * found[size:].reshape(rho.shape), 0)
    return found[:size], dz, projected.reshape(rho.shape)
