"""When an iterate is close enough to a QP's solution."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsqp._arrays import epsilon, largest
from jaxsqp._qp.linf import LinfQP
from jaxsqp._qp.wide.iterate import Iterate, equalities, give
from jaxsqp._qp.wide.newton import Geometry, added_diagonal, gradient_at

ROUNDINGS = 16
LONG_STEP = 0.1  # in units of the variables' scales
EXACT, ROUGH, LOOSE = 1e-8, 0.1, 0.3  # the share of its gain that a solution may miss
PROMPT_STEPS = 12  # after which each step doubles that share
FAR = 0.1  # the share of its duality gap that a constraint costs when it does not hold


class Assessment(NamedTuple):
    """What holds at an iterate."""

    solved: Array
    uphill: Array  # H curves down so far along p that Φ slopes upwards
    violated: Array  # each constraint, beyond rounding
    curvature: Array
    gain: Array


def assess(qp: LinfQP, shape: Geometry, at: Iterate, loose: bool) -> Assessment:
    """It is solved when what the residuals could cost is a small share of what the step gains."""
    w, z, eps, size = at.w, at.multipliers, ROUNDINGS * epsilon(at.w), at.w.size
    reach = largest(w / shape.width[:size])
    # A long step is far from the solution, where exactness would be wasted.
    accuracy = jnp.where(at.interior & (reach > LONG_STEP), ROUGH, jnp.full_like(reach, EXACT))
    # Nearly dependent rows can put any fixed accuracy out of reach.
    overdue = jnp.maximum(at.steps - PROMPT_STEPS, 0).astype(w.dtype)
    accuracy = jnp.clip(EXACT * 2**overdue, LOOSE if loose else accuracy, LOOSE)
    excess, slopes = (
        qp.apply(w) - shape.limits,
        gradient_at(qp, added_diagonal(qp, shape, at.shift), w),
    )
    noise = qp.per_constraint(jnp.zeros_like(w), qp.noise)
    noise += eps * (shape.width * reach + jnp.abs(shape.limits))
    noise += eps * jnp.abs(z) * give(qp, shape, at)
    beyond = jnp.where(shape.present, jnp.maximum(excess - noise, 0), 0)
    wrong_sign = jnp.where(equalities(qp, shape, at.firm), 0, jnp.minimum(z, 0))
    of_w = shape.compliance[:size]
    shares = jnp.where(at.held, 1, jnp.full_like(z, FAR))
    gaps = shares * jnp.abs(z) * jnp.maximum(jnp.abs(excess) - noise, 0)
    error = jnp.sum(gaps + wrong_sign**2 * shape.compliance + beyond**2 / shape.compliance)
    error += (slopes + qp.combine(z)) ** 2 @ of_w

    mu = qp.mu - jnp.where(at.firm, jnp.minimum(z[0], 0), 0)
    theta, price = shape.theta, mu + qp.nu * jnp.abs(w[0])
    curvature, slope = (slopes[1:] - qp.gradient) @ w[1:], qp.gradient @ w[1:]
    descent = (theta - w[0]) * (mu + qp.nu * (theta + w[0]) / 2) - slope
    first, second = qp.fold(z)
    gain = jnp.minimum(2 * jnp.abs(first - second) @ jnp.abs(qp.values) - slope, descent)
    gain = jnp.maximum(gain, jnp.maximum(-curvature, 0))
    rounding = eps * price * jnp.abs(w[0]) + eps**2 * (z**2 @ shape.compliance + slopes**2 @ of_w)
    violation = price * largest(beyond / shape.width) * shape.width[0]
    if loose:  # the step will be clipped to its bounds, and a dense row adds up all the cuts
        cuts = qp.jacobian.times(jnp.clip(w[1:], qp.lower, qp.upper) - w[1:])
        broken = (excess - noise)[2 * size :] + qp.sides(cuts, -1)
        violation = jnp.maximum(violation, price * jnp.max(broken, initial=0))
    missed = jnp.maximum(error - accuracy * gain, violation - accuracy * jnp.abs(descent))
    uphill = (curvature < 0) & (descent < -curvature / 2)
    if loose:  # the next QP's warm start shares the gain out among the constraints
        count = jnp.sum(shares, where=shape.present & ~equalities(qp, shape, at.firm))
        gain /= jnp.maximum(count, 1)
    return Assessment(missed <= rounding, uphill, beyond > 0, curvature, gain)
