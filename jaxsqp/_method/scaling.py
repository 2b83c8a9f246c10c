"""Prevents a solve from depending on the units of f, of a row or of a variable.

With H = I, μ = 1 and unweighted rows, a tiny objective looks solved and a large row hides
all the others in θ.
"""

import jax.numpy as jnp
from jax import Array

from jaxsqp._arrays import epsilon, largest, tiny
from jaxsqp._method.state import Merit, Phase, Setup, State

DRIFT = 10.0  # a row is weighted again when its size has changed by this factor
VANISHING = 1e-2  # the share of its largest size below which a row is weighted no further
FIRST_PENALTY = 10.0  # in units of f's slope: enough that the first steps meet the rows
FLAT = 1e-2  # a row's slope over its violation, below which restoration needs a weaker H


def reweigh(setup: Setup, state: State, restart: Array) -> Merit:
    """Give each row unit size at a restart, and again when its size has drifted far."""
    merit, point, scales, phase = state.merit, state.point, state.scales, state.merit.phase
    # A row whose gradient vanishes, as x·y = 0 does at the origin, must not grow ever heavier.
    least = jnp.minimum(VANISHING * scales.rows, 1)
    sizes, weights = jnp.maximum(point.row_sizes(scales.row_slopes), least), merit.row_weights
    # Under a ceiling, a growing violation must show as one.
    grown = (sizes * weights > DRIFT) & jnp.isinf(state.runaway.ceiling)
    # The violation being confirmed as a minimum must keep its meaning.
    free = (restart | grown | (sizes * weights < 1 / DRIFT)) & (phase <= Phase.RESTORE)
    merit = merit._replace(row_weights=jnp.where(free & (sizes > tiny(sizes)), 1 / sizes, weights))
    violation = jnp.maximum(largest(setup.violations(point.c)), tiny(sizes))
    uniform, settling = merit.theta(setup, point.c) / violation, restart & (phase == Phase.SETTLE)
    return merit._replace(row_weights=jnp.where(settling, uniform, merit.row_weights))


def first_values(setup: Setup, state: State, gradient: Array) -> tuple[Array, Array]:
    """Step 1's H, and the unit of its μ and ν, in proportion to f's slope along `gradient`."""
    point, scales, optimising = state.point, state.scales, state.merit.optimising
    if not setup.options.scaling:
        return jnp.ones_like(point.x), jnp.ones_like(point.f)
    slope = largest(gradient * scales.variables)
    slope = jnp.where(slope > tiny(slope), slope, 1)
    # Restoration starts with a weak H, so that its steps meet even a very distant row.
    slopes, gaps = scales.row_slopes, setup.violations(point.c)
    shares = jnp.where((slopes > 0) & (gaps > 0), slopes / (FLAT * gaps), 1)
    weak = 0.1 * jnp.maximum(jnp.min(shares, initial=1), epsilon(gaps))
    stiffness = jnp.where(optimising, slope, weak)
    return stiffness / scales.variables**2, FIRST_PENALTY * jnp.where(optimising, slope, 1)
