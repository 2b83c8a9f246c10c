"""When an iterate is close enough to a QP's solution."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsqp._arrays import epsilon, highest, largest
from jaxsqp._qp.wide.state import Iterate, Sides

ROUNDINGS = 16
FAR = 0.1  # the share of its duality gap that a constraint costs when it does not hold
WARM_GAP = (1e-3, 0.3)  # the share of one QP's gain that is the next one's first duality gap


class Assessment(NamedTuple):
    """What holds at an iterate."""

    finite: Array
    solved: Array
    met: Array  # as far as the violation goes
    uphill: Array  # H curves down so far along p that Φ slopes upwards
    violated: Array  # each side, beyond rounding
    left: Array  # the violation of the rows, once p is clipped to its bounds
    norm: Array  # ‖λ‖₁
    gap: Array  # the sum of each slack times its multiplier
    next_gap: Array  # for each inequality, that suits the next QP


def assess(sides: Sides, at: Iterate, accuracy: Array) -> Assessment:
    """It is solved when what the residuals could cost is a small share of what the step gains."""
    qp, w, z, size, eps = sides.qp, at.w, at.multipliers, sides.qp.size, ROUNDINGS * epsilon(at.w)
    equations, barrier = sides.equations(at.elastic), sides.inequalities(at.elastic)
    slopes, compliance = sides.gradient_at(w, at.mu, at.shift), sides.compliance
    free = jnp.where(equations[:size], 0, compliance[:size])
    residual, blur = (slopes + qp.combine(z)) ** 2 @ free, slopes**2 @ free
    slope, curvature = qp.gradient @ w[1:], (slopes[1:] - qp.gradient) @ w[1:]
    reach = largest(w / sides.width[:size])

    excess = -sides.room(w, at.elastic)
    # Rows that the step aimed at may be dependent, and then only ζ can make up for their rounding.
    aimed = (at.held | at.interior | equations) & ~at.elastic
    noise = jnp.where(aimed, epsilon(w) ** -0.25 * sides.noise, sides.noise)
    noise += eps * (sides.width * reach + jnp.abs(sides.limits))
    beyond = jnp.where(sides.present, jnp.maximum(excess - noise, 0), 0)
    shares = jnp.where(at.held, 1, jnp.full_like(z, FAR))
    costs = shares * jnp.abs(z) * jnp.maximum(jnp.abs(excess) - noise, 0) + beyond**2 / compliance
    costs += jnp.where(equations, 0, jnp.minimum(z, 0)) ** 2 * compliance
    error, forces = jnp.sum(costs), jnp.sum(z**2 * compliance)
    gap = jnp.sum(at.slacks * z, where=barrier & at.interior)
    count, weighted = jnp.sum(barrier, dtype=z.dtype), jnp.sum(barrier * shares)
    worst = largest(beyond / sides.width)

    # The step will be clipped to its bounds, and a dense row adds up all the cuts.
    rows = qp.values + qp.jacobian.times(jnp.clip(w[1:], qp.lower, qp.upper))
    rows = jnp.where(qp.is_eq, jnp.abs(rows), rows)
    left, broken = highest(rows), highest(rows - w[0] - noise[1, size:])
    of_rows = jnp.abs(qp.of_rows(z))
    norm, stake = jnp.sum(of_rows), of_rows @ jnp.maximum(jnp.abs(qp.values) - qp.noise, 0)

    theta, mu = sides.theta, jnp.where(at.elastic, at.mu, jnp.maximum(at.mu, norm))
    price = mu + qp.nu * jnp.abs(w[0])
    descent = (theta - w[0]) * (mu + qp.nu * (theta + w[0]) / 2) - slope
    gain = jnp.maximum(jnp.minimum(2 * stake - slope, descent), jnp.maximum(-curvature, 0))
    rounding = eps**2 * (forces + blur) + eps * price * jnp.abs(w[0])
    rounding += at.interior * (qp.sizes.n + 1) * (epsilon(w) * sides.slope)  # a gap that Φ misses
    at_stake = price * jnp.maximum(worst * sides.width[0], broken)
    met = at_stake <= accuracy * jnp.abs(descent) + rounding
    warm = jnp.clip(10 * reach, *WARM_GAP) * gain  # a short step leaves the next QP much alike
    return Assessment(
        finite=~jnp.isnan(error + residual) & jnp.isfinite(reach + norm),
        solved=met & (error + residual <= accuracy * gain + rounding),
        met=met,
        uphill=(curvature < 0) & (descent < -curvature / 2),
        violated=beyond > 0,
        left=left,
        norm=norm,
        gap=gap,
        next_gap=jnp.maximum(warm / jnp.maximum(weighted, 1), gap / jnp.maximum(count, 1)),
    )
