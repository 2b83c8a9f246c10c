"""The Hessian of the Lagrangian itself. The QP solver shifts it as far as it must."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsqp._linalg.matrices import Symmetric
from jaxsqp._method.hessian import Secant
from jaxsqp._problem.flat import Problem

FADING = 1e-2  # of the damping, with each full step


class Lagrangian(NamedTuple):
    """The multipliers to take the Hessian with, and a diagonal that stands in until they come."""

    multipliers: Array
    damping: Array


@dataclasses.dataclass(frozen=True)
class Exact:
    """A `HessianModel` that asks JAX at each point."""

    definite: ClassVar[bool] = False

    def fresh(self, diagonal: Array, multipliers: Array) -> Lagrangian:
        return Lagrangian(multipliers, diagonal)

    def matrix(self, memory: Lagrangian, problem: Problem, x: Array, weight: Array) -> Symmetric:
        hessian: Any = problem.hessian(x, weight, memory.multipliers)
        return hessian.plus_diagonal(memory.damping) if problem.n_rows else hessian

    def update(self, memory: Lagrangian, secant: Secant) -> tuple[Lagrangian, Array]:
        # Multipliers that only echo μ would make H grow with it, and no penalty would be enough.
        share = jnp.where(secant.genuine, secant.alpha, 0)
        multipliers = memory.multipliers + share * (secant.multipliers - memory.multipliers)
        damping = memory.damping * jnp.where(secant.alpha == 1, FADING, 1)
        return Lagrangian(multipliers, damping), jnp.asarray(True)

    def bequeath(self, memory: Lagrangian) -> Array:
        return memory.damping[:0]

    def inherit(self, legacy: Array, n: int, multipliers: Array) -> tuple[Lagrangian, Array]:
        return Lagrangian(multipliers, jnp.zeros(n, legacy.dtype)), jnp.asarray(True)
