"""The models of H. A new one implements `HessianModel` in a file of its own.

Its name then joins the choices of `Options.hessian`, and the table in `_run/planning.py`.
"""

from typing import Any, NamedTuple, Protocol

from jax import Array

from jaxsqp._linalg.matrices import Jacobian


class Secant(NamedTuple):
    """What a step showed."""

    s: Array  # the change in x
    y: Array  # and in ∇L
    multipliers: Array  # of that L
    inelastic: Array  # they come from a QP that met its rows, and are no mere echo of μ
    alpha: Array
    early: Array  # there have been fewer steps than there are variables
    scale: Array  # of the variables
    rows: Jacobian  # the active ones, weighted, at the new point
    mu: Array
    is_variable: Array  # and not padding, which must not drift as H is rescaled


class HessianModel(Protocol):
    """What a model has learnt is a pytree, its memory. That of a secant model has a `matrix`."""

    def fresh(self, diagonal: Array, multipliers: Array) -> Any:
        """Step 1: the memory of a model that knows only this diagonal and these multipliers."""

    def update(self, memory: Any, secant: Secant) -> tuple[Any, Array]:
        """Step 7: the memory after a step, and whether it is still sound."""

    def resumed(self, memory: Any, multipliers: Array) -> tuple[Any, Array]:
        """The memory to go on with from an earlier solve's, and whether it is fit for that."""
