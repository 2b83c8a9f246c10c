"""The Hessian of the Lagrangian itself. The QP solver shifts it as far as it must."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsqp._arrays import Sizes
from jaxsqp._linalg.matrices import Symmetric
from jaxsqp._method.hessian import Secant
from jaxsqp._method.requests import AskHessian
from jaxsqp._method.setup import Setup
from jaxsqp._method.state import State

FADING = 1e-2  # of the damping, with each full step


class Lagrangian(NamedTuple):
    """The multipliers to take the Hessian with, and a diagonal that stands in until they come."""

    multipliers: Array
    damping: Array


@dataclasses.dataclass(frozen=True)
class Exact:
    """A `HessianModel` that asks for H at each point."""

    refits: bool  # there may be equalities, whose multipliers `fitted` gives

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


def ask(state: State) -> AskHessian:
    """The request that comes before step 2."""
    weights = jnp.append(state.merit.objective_weight, state.hessian.multipliers)
    return AskHessian(state.step.pending, state.point.x, weights)


def damped(sizes: Sizes, state: State, hessian: Any) -> Symmetric:
    """The reply as step 2's H. While f counts, `fitted` leaves little that need stand in."""
    damping = state.hessian.damping
    damping = jnp.where(state.merit.optimising, FADING**2 * damping, damping)
    return hessian.plus_diagonal(jnp.where(sizes.m > 0, damping, 0))


def fitted(setup: Setup, state: State) -> Lagrangian:
    """Step 6 by least squares, for the equalities.

    A QP's multipliers also balance Hp. After a long step they can have the wrong sign, as if a
    hanging chain were in compression, and then they make the next H and step worse still.
    """
    point, memory, is_eq = state.point, state.hessian, setup.sizes.is_eq(state.point.c)
    others = jnp.where(is_eq, 0, memory.multipliers)
    pull = point.lagrangian_gradient(jnp.ones_like(point.f), others)
    found = setup.qp.balance(state.workspace, point.jacobian, state.scales.variables, pull)
    return memory._replace(multipliers=jnp.where(is_eq & jnp.isfinite(found), found, others))
