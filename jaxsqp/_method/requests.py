"""What the core asks of the loop that drives it, and the replies.

The kind of each request is fixed when the core is traced. Whether it is `wanted` is known only as
the solve runs, and the reply to one that is not may be all zeros.
"""

from typing import Any, NamedTuple

from jax import Array

from jaxsqp._linalg.matrices import Jacobian, Symmetric


class AskValues(NamedTuple):
    wanted: Any
    x: Array


class Values(NamedTuple):
    f: Array
    c: Array


class AskDerivatives(NamedTuple):
    wanted: Any
    x: Array
    scale: Array  # of each variable, for finite differences


class Derivatives(NamedTuple):
    gradient: Array
    jacobian: Jacobian
    off_pattern: Array  # J has entries that its sparsity pattern leaves out


class AskHessian(NamedTuple):
    wanted: Any
    x: Array
    weights: Array  # of f and of each row, in the Lagrangian


class Hessian(NamedTuple):
    matrix: Symmetric


class AskGradient(NamedTuple):
    """For ∇L itself, whatever pattern J is thought to have. The reply is that array."""

    wanted: Any
    x: Array
    weights: Array
    scale: Array


class Report(NamedTuple):
    """An iterate to show. Each is wanted once."""

    wanted: Any
    nit: Array
    x: Array
    figures: tuple[Array, ...]  # the other fields of a `History`


class Stop(NamedTuple):
    requested: Any


Request = AskValues | AskDerivatives | AskHessian | Report
Reply = Values | Derivatives | Hessian | Stop
