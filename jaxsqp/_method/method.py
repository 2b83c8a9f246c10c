"""The parts that Algorithm A is run with, and the places where safeguards join it."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from jaxsqp._method.hessian import HessianModel
from jaxsqp._method.state import Merit, Scales
from jaxsqp._options import Options
from jaxsqp._qp.linf import QPSolver


class Scaling(NamedTuple):
    """How the method adapts to the problem's units. See `safeguards/scaling.py`."""

    reweigh: Callable[..., Merit]  # the rows, at each new point
    first_values: Callable[..., tuple[Array, Array]]  # H's diagonal, and the unit of μ and ν
    uses_scales: bool  # in the tolerances, in step 4's norm, and to tell when H must start afresh


class Safeguards(NamedTuple):
    """The places where a safeguard joins the paper's steps. See `safeguards/__init__.py`."""

    step_limit: Callable[[Scales], Any]  # step 2: the bound (14)
    margin: Callable[..., Any]  # step 2: how far inside each row to aim
    most_mu: Callable[..., Array]  # step 2: the largest μ that the QP may assume
    steer: Callable[..., tuple[Merit, Array]]  # step 2: other penalties, to solve again with
    excuses: Callable[..., Any]  # step 3: whether to accept a point that fails (15)
    miss: Callable[..., Array]  # step 4: what the correction removes
    shorten: Callable[..., Array]  # step 5: the next α
    relax: Callable[..., Merit]  # step 7: lower penalties
    tangency: Callable[..., Any]  # step 7: whether to start afresh along a tangent
    starved: Callable[..., Array]  # step 8: whether larger penalties are of no more use
    review: Callable[..., Any]  # step 8: whether the search failed
    remedy: Callable[..., Any]  # step 8: what to try before giving up


@dataclasses.dataclass(frozen=True)
class Method:
    """Everything static about the method."""

    options: Options
    hessian: HessianModel
    qp: QPSolver
    scaling: Scaling
    safeguards: Safeguards
