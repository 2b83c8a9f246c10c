"""Prevents wild steps from a poor H, and long searches to take them back."""

import jax.numpy as jnp
from jax import Array

from jaxsqp._arrays import largest
from jaxsqp._method.state import Setup, State, Trial

FIRST_RADII = (2.0, 20.0)
RADIUS_RANGE = (1e-2, 1e3)
CUT_HARD = 1e-2  # α


def first_radius(setup: Setup) -> Array:
    """The more variables there are, the further the furthest of them has to move."""
    return jnp.clip(jnp.sqrt(setup.sizes.n.astype(setup.lower.dtype)) / 2, *FIRST_RADII)


def next_radius(setup: Setup, state: State, s: Array) -> Array:
    """Widen the region after a full step, and narrow it towards a shortened one.

    If the QP left the rows unmet, a narrower region would only put them further out of reach.
    But a step that was cut hard shows that the linearised rows are not worth reaching.
    """
    radius, alpha, reach = state.trust_radius, state.step.alpha, largest(s / state.scales.variables)
    unmet = (state.step.zeta > 0) & state.merit.optimising
    least = jnp.where(unmet & (alpha > CUT_HARD), first_radius(setup), 0)
    wider, narrower = jnp.maximum(radius, 4 * reach), jnp.maximum(radius / 4, 2 * reach)
    return jnp.clip(jnp.maximum(jnp.where(alpha == 1, wider, narrower), least), *RADIUS_RANGE)


def interpolate(state: State, trial: Trial) -> Array:
    """The next α: the minimum of a parabola through the trial, in place of half."""
    alpha, decrease, achieved = state.step.alpha, state.step.decrease, trial.achieved
    share = 0.5 * alpha * decrease / (alpha * decrease - achieved)
    # Newton's model is right to second order, so what it has missed is a cubic.
    share = jnp.where(state.newton.due, jnp.sqrt(share / 2), share)
    return alpha * jnp.where(jnp.isfinite(achieved) & (share > 0), jnp.clip(share, 0.1, 0.5), 0.25)
