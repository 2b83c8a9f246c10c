"""All that the core knows of a problem before it asks, and the parts that it is run with."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsqp._arrays import Sizes
from jaxsqp._method.alarm import Alarm
from jaxsqp._method.hessian import HessianModel
from jaxsqp._options import Options
from jaxsqp._qp.linf import QPSolver


class Tolerances(NamedTuple):
    """When to stop. These are data, so new values compile nothing."""

    tol: Any
    feasibility_tol: Any
    max_iter: Any
    gradient_noise: Any  # of finite differences, as a share of |f| over a variable's scale
    alarm: Alarm


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Setup:
    """Minimise f(x) over lower ≤ x ≤ upper, with each row of c(x) at most 0, or equal to it."""

    lower: Array
    upper: Array
    sizes: Sizes
    tolerances: Tolerances
    options: Options = dataclasses.field(metadata={"static": True})
    model: HessianModel = dataclasses.field(metadata={"static": True})
    qp: QPSolver = dataclasses.field(metadata={"static": True})

    def violations(self, c: Array) -> Array:
        return jnp.where(self.sizes.is_eq(c), jnp.abs(c), jnp.maximum(c, 0))
