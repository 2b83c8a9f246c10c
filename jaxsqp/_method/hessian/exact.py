"""The Hessian of the Lagrangian itself. The QP solver shifts it as far as it must."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsqp._method.hessian import Secant
from jaxsqp._method.requests import Need, Request
from jaxsqp._method.state import Setup, State

FADING = 1e-2  # of the damping, with each full step


class Lagrangian(NamedTuple):
    """The multipliers to take the Hessian with, and a diagonal that stands in until they come."""

    multipliers: Array
    damping: Array


@dataclasses.dataclass(frozen=True)
class Exact:
    """A `HessianModel` that asks for H at each point."""

    refits: bool  # there may be equalities, whose multipliers are `refitted`

    def fresh(self, diagonal: Array, multipliers: Array) -> Lagrangian:
        return Lagrangian(multipliers, diagonal)

    def update(self, memory: Lagrangian, secant: Secant) -> tuple[Lagrangian, Array]:
        # Multipliers that only echo μ would make H grow with it, and no penalty would be enough.
        share = jnp.where(secant.inelastic, secant.alpha, 0)
        multipliers = memory.multipliers + share * (secant.multipliers - memory.multipliers)
        damping = memory.damping * jnp.where(secant.alpha == 1, FADING, 1)
        return Lagrangian(multipliers, damping), jnp.asarray(True)

    def resumed(self, memory: Lagrangian, multipliers: Array) -> tuple[Lagrangian, Array]:
        return Lagrangian(multipliers, 0 * memory.damping), jnp.asarray(True)


def asking(state: State) -> State:
    """With the request that comes before step 2."""
    weights = jnp.append(state.merit.objective_weight, state.hessian.multipliers)
    return state._replace(request=Request(Need.HESSIAN, state.step.pending, state.point.x, weights))


def damped(setup: Setup, state: State, hessian: Any) -> Any:
    """The reply as step 2's H. While f counts, `refitted` leaves little that need stand in."""
    damping = state.hessian.damping
    damping = jnp.where(state.merit.optimising, FADING**2 * damping, damping)
    return hessian.plus_diagonal(jnp.where(setup.sizes.m > 0, damping, 0))


def refitted(setup: Setup, state: State) -> State:
    """Step 6 by least squares, for the equalities.

    A QP's multipliers also balance Hp. After a long step they can have the wrong sign, as if a
    hanging chain were in compression, and then they make the next H and step worse still.
    """
    point, memory, is_eq = state.point, state.hessian, setup.sizes.is_eq(state.point.c)
    others = jnp.where(is_eq, 0, memory.multipliers)
    pull = point.lagrangian_gradient(jnp.ones_like(point.f), others)
    found = setup.qp.balance(state.workspace, point.jacobian, state.scales.variables, pull)
    found = jnp.where(is_eq & jnp.isfinite(found), found, others)
    return state._replace(hessian=memory._replace(multipliers=found))
