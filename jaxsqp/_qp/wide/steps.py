"""One wide step towards a QP's solution, and the choice of the next.

An active-set step holds the guessed constraints, then swaps every wrong guess at once.
It is exact when the guess is right, and it can cycle. So when the wrong guesses stop
getting fewer, interior-point steps take over, which need no guess.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsqp._arrays import all_finite, epsilon, largest, repeat, select
from jaxsqp._linalg.systems import Factorise
from jaxsqp._qp.linf import LinfQP
from jaxsqp._qp.wide.newton import Geometry, factorise, gradient_at

ROUNDINGS = 16
MOST_STEPS = 80
MOST_GUESSES = 12
PATIENCE = 2  # active-set steps that may fail to lessen the wrong guesses
BLOCKED = 0.1
TO_BOUNDARY = 0.995
SHIFT_GROWTH = 8.0


class Iterate(NamedTuple):
    """Where the steps have got to."""

    w: Array
    multipliers: Array
    slacks: Array  # of the interior-point steps
    held: Array
    interior: Array
    shift: Array  # added to H, in units of the variables' scales
    likely_shift: Array  # the first to try, if one is needed
    nonconvex: Array
    steps: Array
    wrong: Array  # the fewest wrong guesses so far
    setbacks: Array
    curvature: Array
    finished: Array


class _Direction(NamedTuple):
    w: Array
    multipliers: Array
    excess: Array
    target: Array  # for each product of a slack and its multiplier
    predicted: Array  # the constraints that the first solve drove towards holding


def _reach(changes: Array, counted: Array) -> Array:
    """The longest step, up to 1, in which no relative change passes −1."""
    return 1 / jnp.max(jnp.where(counted, -changes, 0), initial=1)


def _into_interior(qp: LinfQP, shape: Geometry, last: Iterate, guess: Array) -> Iterate:
    """A well-centred start, about as far inside as the active-set steps wanted to move."""
    barrier, size = shape.present & ~shape.fixed, last.w.size
    length = jnp.sqrt(jnp.mean((jnp.clip(last.w[1:], qp.lower, qp.upper) / qp.scale) ** 2))
    length = jnp.clip(jnp.where(length > 0, length, 1), epsilon(length), 1)
    product = length * (shape.slope + (shape.stiffness + last.shift) * length)
    slacks = jnp.maximum(shape.limits, length * shape.width)
    multipliers = jnp.maximum(guess, product / slacks)
    # ζ ≥ 0 and the equalities share out μ, so that the rows' multipliers have room to move.
    index = jnp.arange(slacks.size)
    sharing = (index == 0) | (index >= slacks.size - 2 * qp.n_eq)
    share = jnp.where(index == 0, qp.mu / 2, qp.mu / (4 * max(qp.n_eq, 1)))
    multipliers = jnp.where(sharing, jnp.where(index == 0, 0, guess) + share, multipliers)
    slacks = jnp.where(sharing | (index >= 2 * size) | True, product / multipliers, slacks)
    return last._replace(
        w=jnp.zeros_like(last.w),
        multipliers=jnp.where(barrier, multipliers, 0),
        slacks=jnp.where(barrier, slacks, 1),
        interior=jnp.asarray(True),
        setbacks=jnp.int32(PATIENCE),
    )


def _canonical(qp: LinfQP, multipliers: Array, held: Array) -> Array:
    """While ζ = 0 an equality is held on both sides, and only the difference means anything."""
    if not qp.n_eq:
        return multipliers
    others, sides = jnp.split(multipliers, [multipliers.size - 2 * qp.n_eq])
    common = jnp.where(held[0], jnp.min(sides.reshape(2, -1), axis=0), 0)
    others = others + jnp.where(jnp.arange(others.size) == 0, 2 * jnp.sum(common), 0)
    return jnp.concatenate([others, sides - jnp.tile(common, 2)])


def with_equalities(qp: LinfQP, shape: Geometry, held: Array) -> Array:
    """The guess, with all that must be held."""
    equalities = jnp.arange(held.size) >= held.size - 2 * qp.n_eq
    return shape.present & (held | shape.fixed | (equalities & held[0]))


def _direction(qp: LinfQP, shape: Geometry, system: Factorise, at: Iterate) -> _Direction:
    """Mehrotra's predictor and corrector. Each solve also refines the one before."""
    barrier = at.interior & shape.present & ~shape.fixed
    z, s = jnp.where(barrier, at.multipliers, 1), at.slacks
    softness = jnp.where(
        barrier, s / z, jnp.where(at.held & ~at.interior | shape.fixed, 0, jnp.inf)
    )
    d = 1 / (softness + shape.give)
    solve, count = factorise(qp, system, d, at.shift), jnp.maximum(jnp.sum(barrier), 1)

    def refine(number: Array, last: _Direction) -> _Direction:
        slack = jnp.where(barrier, (last.target - s * (last.multipliers - z)) / z, 0)
        pushed = last.multipliers + d * (last.excess + slack)
        dw = -solve(gradient_at(qp, at.shift, last.w) + qp.combine(pushed))
        moved = qp.apply(dw)
        multipliers = pushed + d * moved
        dz = multipliers - z
        ds = -s - s * dz / z
        reach = _reach(jnp.minimum(ds / s, dz / z), barrier)
        before, after = (
            jnp.sum(jnp.where(barrier, (s + t * ds) * (z + t * dz), 0)) for t in (0, reach)
        )
        target = (after / before) ** 3 * before / count - reach * ds * dz
        return _Direction(
            w=last.w + dw,
            multipliers=multipliers,
            excess=last.excess + moved,
            target=jnp.where(number == 0, target, last.target),
            predicted=jnp.where(number == 0, ds / s < dz / z, last.predicted),
        )

    start = jnp.where(d > 0, at.multipliers, 0)
    first = _Direction(at.w, start, qp.apply(at.w) - shape.limits, jnp.zeros_like(s), at.held)
    return repeat(2 if s.dtype == jnp.float64 else 3, refine, first)


def _is_solved(
    qp: LinfQP, shape: Geometry, at: Iterate, accuracy: float
) -> tuple[Array, Array, Array, Array]:
    """Whether what the residuals could cost in Ψ is a small share of what the step gains.

    Also the clearly violated constraints, pᵀHp, and whether Φ slopes upwards along p.
    """
    w, z, eps, size = at.w, at.multipliers, ROUNDINGS * epsilon(at.w), at.w.size
    excess, slopes = qp.apply(w) - shape.limits, gradient_at(qp, at.shift, w)
    noise = qp.per_constraint(jnp.zeros_like(w), qp.noise)
    noise += eps * (shape.width * largest(w / shape.width[:size]) + jnp.abs(shape.limits))
    noise += eps * jnp.abs(z) * shape.give
    beyond = jnp.where(shape.present, jnp.maximum(excess - noise, 0), 0)
    gaps = jnp.abs(z) @ jnp.maximum(jnp.abs(excess) - noise, 0)
    wrong_sign = jnp.where(shape.fixed, 0, jnp.minimum(z, 0))
    residual = slopes + qp.combine(z)
    of_w = shape.compliance[:size]
    error = gaps + wrong_sign**2 @ shape.compliance + residual**2 @ of_w
    error += slopes[0] * largest(beyond / shape.width) * shape.width[0]

    theta = largest(jnp.minimum(shape.limits[2 * size :], 0))
    curvature = (slopes[1:] - qp.gradient) @ w[1:]
    descent = (theta - w[0]) * (qp.mu + qp.nu * (theta + w[0]) / 2) - qp.gradient @ w[1:]
    work = jnp.abs(curvature) + jnp.abs(z) @ jnp.abs(shape.limits)
    rounding = eps * slopes[0] * jnp.abs(w[0]) + eps**2 * (
        z**2 @ shape.compliance + slopes**2 @ of_w
    )
    solved = error <= accuracy * jnp.minimum(work, jnp.abs(descent)) + rounding
    uphill = (curvature < 0) & (descent < -curvature / 2)
    return solved, beyond > 0, curvature, uphill


def step(
    qp: LinfQP, shape: Geometry, system: Factorise, guess: Array, accuracy: float, at: Iterate
) -> Iterate:
    """One factorisation. `guess` has the multipliers that the QP began with."""
    found = _direction(qp, shape, system, at)
    barrier = at.interior & shape.present & ~shape.fixed
    z, s = jnp.where(barrier, at.multipliers, 1), at.slacks
    dz = found.multipliers - at.multipliers
    ds = (found.target - s * dz) / z - s
    reach = _reach(jnp.minimum(ds / s, dz / z) / TO_BOUNDARY, barrier)
    blocked = at.interior & (reach < BLOCKED) & (at.setbacks < PATIENCE + 3)
    moved = at._replace(
        w=jnp.where(at.interior, at.w + reach * (found.w - at.w), found.w),
        multipliers=jnp.where(
            at.interior, at.multipliers + reach * dz, _canonical(qp, found.multipliers, at.held)
        ),
        slacks=jnp.where(barrier, jnp.where(blocked, jnp.maximum(s, -(s + ds)), s + reach * ds), 1),
    )
    solved, violated, curvature, uphill = _is_solved(qp, shape, moved, accuracy)

    kept = jnp.where(at.held, moved.multipliers > 0, violated)
    held = jnp.where(at.interior, found.predicted, jnp.where(solved, at.held, kept))
    held = with_equalities(qp, shape, held)
    wrong = jnp.sum(held != at.held, dtype=at.wrong.dtype)
    moved = moved._replace(
        held=held,
        wrong=jnp.minimum(wrong, at.wrong),
        setbacks=at.setbacks + ((wrong >= at.wrong) | at.interior),
        curvature=curvature,
        finished=solved & ~uphill,
    )
    cycling = (moved.setbacks >= PATIENCE) | (at.steps >= MOST_GUESSES)
    restart = jnp.where(at.interior, solved & uphill, cycling & ~solved)
    failed = ~all_finite(found.w, found.multipliers)
    moved = select(failed, at, select(restart, _into_interior(qp, shape, moved, guess), moved))

    least = epsilon(s) ** 0.5 * shape.stiffness
    shifted = jnp.maximum(SHIFT_GROWTH * at.shift, jnp.maximum(at.likely_shift, 100 * least))
    return moved._replace(
        shift=jnp.where(failed | (solved & uphill), shifted, at.shift),
        nonconvex=at.nonconvex | (failed & (at.shift > 10 * least)),
        steps=at.steps + 1,
        finished=moved.finished | (at.steps >= MOST_STEPS),
    )
