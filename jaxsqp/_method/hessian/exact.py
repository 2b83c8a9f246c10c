"""The Hessian of the Lagrangian itself. The QP solver shifts it as far as it must."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsqp._arrays import when
from jaxsqp._linalg.matrices import Symmetric
from jaxsqp._method.hessian import Secant
from jaxsqp._method.state import Point
from jaxsqp._problem.flat import Problem
from jaxsqp._qp.linf import QPSolver

FADING = 1e-2  # of the damping, with each full step


class Lagrangian(NamedTuple):
    """The multipliers to take the Hessian with, and a diagonal that stands in until they come."""

    multipliers: Array
    damping: Array


@dataclasses.dataclass(frozen=True)
class Exact:
    """A `HessianModel` that asks JAX at each point."""

    qp: QPSolver

    def fresh(self, diagonal: Array, multipliers: Array) -> Lagrangian:
        return Lagrangian(multipliers, diagonal)

    def matrix(self, memory: Lagrangian, problem: Problem, x: Array, weight: Array) -> Symmetric:
        hessian: Any = problem.hessian(x, weight, memory.multipliers)
        # While f counts, `refit` gives multipliers from the start, and little need stand in.
        damping = jnp.where(weight > 0, FADING**2 * memory.damping, memory.damping)
        return hessian.plus_diagonal(damping) if problem.n_rows else hessian

    def update(self, memory: Lagrangian, secant: Secant) -> tuple[Lagrangian, Array]:
        # Multipliers that only echo μ would make H grow with it, and no penalty would be enough.
        share = jnp.where(secant.genuine, secant.alpha, 0)
        multipliers = memory.multipliers + share * (secant.multipliers - memory.multipliers)
        damping = memory.damping * jnp.where(secant.alpha == 1, FADING, 1)
        return Lagrangian(multipliers, damping), jnp.asarray(True)

    def refit(
        self,
        memory: Lagrangian,
        problem: Problem,
        point: Point,
        scale: Array,
        workspace: Any,
        stale: Array,
    ) -> Lagrangian:
        """Least squares for the equalities.

        A QP's multipliers also balance Hp. After a long step they can have the wrong sign, as if a
        hanging chain were in compression, and then they make the next H and step worse still.
        """

        def fitted(multipliers: Array) -> Array:
            others = jnp.where(problem.is_eq, 0, multipliers)
            pull = point.lagrangian_gradient(jnp.ones_like(point.f), others)
            found = self.qp.balance(workspace, point.jacobian, scale, pull)
            return jnp.where(problem.is_eq & jnp.isfinite(found), found, others)

        return memory._replace(
            multipliers=when(stale if problem.n_eq else False, fitted, memory.multipliers)
        )

    def bequeath(self, memory: Lagrangian) -> Array:
        return memory.damping[:0]

    def inherit(self, legacy: Array, n: int, multipliers: Array) -> tuple[Lagrangian, Array]:
        return Lagrangian(multipliers, jnp.zeros(n, legacy.dtype)), jnp.asarray(True)
