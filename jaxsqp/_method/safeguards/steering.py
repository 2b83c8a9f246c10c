"""Prevents steps that leave the constraints behind, and penalties that only ever grow.

Step 7 raises the penalties after a step, which is too late if that step ran to an
infeasible point. And a penalty far too large forces short steps along curved constraints.
"""

import jax.numpy as jnp
from jax import Array

from jaxsqp._arrays import largest, tiny
from jaxsqp._method.state import Merit, Phase, Setup, State, Step

SHARE_LEFT = 0.01  # of θ, that a step may leave in the linearised rows
FACTOR = 10.0
MOST_RAISES = 3  # in one iteration
EXCESSIVE = 10.0
LEAST_NEEDED = 1e-2  # of f's slope, when no constraint is active


def most_mu(setup: Setup, state: State) -> Array:
    """As far as steering could raise μ. Along a chain of m rows, ‖λ‖₁ may be m² times as large."""
    merit, rows = state.merit, jnp.maximum(setup.sizes.m, 1).astype(state.merit.mu.dtype)
    may_raise = state.step.steerable & (state.step.solves == 0) & (merit.phase <= Phase.RESTORE)
    return merit.mu * jnp.where(may_raise, FACTOR**MOST_RAISES * rows**2, 1)


def is_futile(state: State, zeta: Array, p: Array) -> Array:
    """Whether degenerate rows keep a violation below what linearising misses, whatever μ is."""
    missed = jnp.minimum(largest(p / state.scales.variables) ** 2, 1e-3)
    return state.newton.degenerate & (zeta > 0) & (zeta < missed)


def steer(merit: Merit, theta: Array, zeta: Array, last: Step, noise: Array) -> tuple[Merit, Array]:
    """Larger penalties, and whether the rows are left violated and they may do better."""
    violated = zeta > SHARE_LEFT * theta + largest(noise)
    helped = (last.solves == 0) | (zeta > theta) | (theta - zeta > 2 * (theta - last.zeta))
    steered = merit._replace(mu=FACTOR * merit.mu, nu=FACTOR * merit.nu)
    return steered, violated & helped & last.steerable & (last.solves < MOST_RAISES)


def relax(state: State, merit: Merit, norm: Array) -> Merit:
    """Bring a parameter far above the multipliers' need halfway back, on a logarithmic scale."""
    slope = largest(state.point.gradient * state.scales.variables)
    needed = jnp.maximum(norm, LEAST_NEEDED * slope)

    def relaxed(value: Array) -> Array:
        excessive = state.step.inelastic & (value > EXCESSIVE * needed) & (needed > tiny(needed))
        return jnp.where(excessive, jnp.sqrt(value) * jnp.sqrt(needed), value)

    return merit._replace(mu=relaxed(merit.mu), nu=relaxed(merit.nu))
