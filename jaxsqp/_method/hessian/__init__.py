"""The models of H. A new one implements `HessianModel` in a file of its own.

Its name then joins the choices of `Options.hessian`, and the table in `_run/planning.py`.
"""

from typing import Any, NamedTuple, Protocol

from jax import Array

from jaxsqp._linalg.matrices import Jacobian, Symmetric
from jaxsqp._method.state import Point
from jaxsqp._problem.flat import Problem


class Secant(NamedTuple):
    """What a step showed."""

    s: Array  # the change in x
    y: Array  # and in ∇L
    multipliers: Array  # of that L
    genuine: Array  # they come from a QP that met its rows, and are no mere echo of μ
    alpha: Array
    early: Array  # there have been fewer steps than there are variables
    scale: Array  # of the variables
    rows: Jacobian  # the active ones, weighted, at the new point
    mu: Array


class HessianModel(Protocol):
    """A model keeps what it has learnt in a pytree, its memory."""

    def fresh(self, diagonal: Array, multipliers: Array) -> Any:
        """Step 1: the memory of a model that knows only this diagonal and these multipliers."""

    def matrix(self, memory: Any, problem: Problem, x: Array, weight: Array) -> Symmetric:
        """Step 2: H, for a Lagrangian in which f has this weight."""

    def update(self, memory: Any, secant: Secant) -> tuple[Any, Array]:
        """Step 7: the memory after a step, and whether it is still sound."""

    def refit(
        self,
        memory: Any,
        problem: Problem,
        point: Point,
        scale: Array,
        workspace: Any,
        stale: Array,
    ) -> Any:
        """Step 6: the memory with multipliers that suit this point, if its own are `stale`."""

    def bequeath(self, memory: Any) -> Array:
        """The part of a memory that a warm start needs, as a vector."""

    def inherit(self, legacy: Array, n: int, multipliers: Array) -> tuple[Any, Array]:
        """The memory from such a vector, and whether it is fit to go on with."""
