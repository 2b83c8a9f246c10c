"""Prevents wild steps from a poor H, and long searches to take them back."""

import jax.numpy as jnp
from jax import Array

from jaxsqp._arrays import largest
from jaxsqp._method.state import Scales

FIRST_RADII = (2.0, 20.0)
RADIUS_RANGE = (1e-2, 1e3)
CUT_HARD = 1e-2  # α


def first_radius(n: int) -> float:
    """The more variables there are, the further the furthest of them has to move."""
    return min(max(n**0.5 / 2, FIRST_RADII[0]), FIRST_RADII[1])


def step_limit(scales: Scales) -> Array:
    """The bound (14), drawn in."""
    return scales.radius * scales.variables


def next_radius(radius: Array, alpha: Array, move: Array, unmet: Array) -> Array:
    """Widen the region after a full step, and narrow it towards a shortened one.

    If the QP left the rows `unmet`, a narrower region would only put them further out of reach.
    But a step that was cut hard shows that the linearised rows are not worth reaching.
    """
    reach = largest(move)
    least = jnp.where(unmet & (alpha > CUT_HARD), jnp.full_like(reach, first_radius(move.size)), 0)
    wider, narrower = jnp.maximum(radius, 4 * reach), jnp.maximum(radius / 4, 2 * reach)
    return jnp.clip(jnp.maximum(jnp.where(alpha == 1, wider, narrower), least), *RADIUS_RANGE)


def interpolate(alpha: Array, decrease: Array, achieved: Array) -> Array:
    """The next α: the minimum of a parabola through the trial, in place of half."""
    share = 0.5 * alpha * decrease / (alpha * decrease - achieved)
    return alpha * jnp.where(jnp.isfinite(achieved) & (share > 0), jnp.clip(share, 0.1, 0.5), 0.25)
