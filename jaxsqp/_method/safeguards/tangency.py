"""Prevents a long walk into a point where a curved row touches another constraint.

No linearised step can pass such a point. Each goes halfway to it, and the multipliers double,
until rounding decides what happens. With fresh penalties, a step along the tangent gets by.
With a secant model the point passes step 8's test, and `stopping.py` takes it from there.
"""

import jax.numpy as jnp
from jax import Array

from jaxsqp._method.safeguards import Approach
from jaxsqp._method.state import State

DOUBLING = 1.7
PATIENCE = 4  # steps in a row, which each look doubles, since the point may be a minimum


def watch(state: State) -> tuple[Approach, Array]:
    """The record after a step, and whether to look past the point."""
    last, step, optimising = state.approach, state.step, state.merit.optimising
    norm = jnp.where(optimising, jnp.sum(jnp.abs(state.duals.multipliers)), jnp.inf)
    doubled = step.inelastic & (step.alpha == 1) & (norm > DOUBLING * last.norm)
    doublings = jnp.where(doubled, last.doublings + 1, 0)
    look = doublings >= PATIENCE << last.looks
    return Approach(norm, jnp.where(look, 0, doublings), last.looks + look), look & optimising
