"""Prevents a long walk into a point where a curved row touches another constraint.

No linearised step can pass such a point. Each goes halfway to it, and the multipliers double,
until rounding decides what happens. With fresh penalties, a step along the tangent gets by.
"""

import jax.numpy as jnp
from jax import Array

from jaxsqp._method.state import Approach, Step

DOUBLING = 1.7
PATIENCE = 4  # steps in a row, which each look doubles, since the point may be a minimum


def watch(last: Approach, step: Step, norm: Array) -> tuple[Approach, Array]:
    """The record after a step whose multipliers have this 1-norm, and whether to look past."""
    doubled = step.genuine & (step.alpha == 1) & (norm > DOUBLING * last.norm)
    doublings = jnp.where(doubled, last.doublings + 1, 0)
    look = doublings >= PATIENCE << last.looks
    return Approach(norm, jnp.where(look, 0, doublings), last.looks + look), look
