"""Points that pass step 8's test and may be no minimum. The method leaves one to see if it is.

It is kept meanwhile, and gives way only to a point that is clearly lower.
"""

import jax.numpy as jnp
from jax import Array

from jaxsqp._arrays import epsilon, largest, tiny
from jaxsqp._method.state import Doubt, Outcome, Point, Scales, Setup, State

NOISE_ROUNDINGS = 4
OUTWEIGHS = 4.0  # how far a constraint's force must exceed f's slope, to be suspect
VALLEY_JUMP = 0.1  # of the widest scale that each variable has had


def may_touch(setup: Setup, state: State, found: Outcome, terms: Array) -> Array:
    """Whether constraints may be tangent close by, in which case they do not block the way.

    Curves with multipliers λ that miss each other by a gap c can hide a fall of about λ²c in f.
    """
    point, scales, tol = state.point, state.scales, setup.tolerances.tol
    scale, of_rows = scales.variables, jnp.abs(found.multipliers)
    of_bounds = jnp.minimum(jnp.abs(found.bound_multipliers), terms)
    of_bounds = jnp.where(setup.lower < setup.upper, of_bounds, 0)
    pushes = jnp.where(setup.sizes.is_eq(point.c), 0, of_rows * scales.row_slopes)
    force = largest(jnp.append(pushes, of_bounds * scale))
    slopes = point.balanced_slopes(terms) * scale
    slope = largest(slopes)
    gaps = of_rows * (jnp.abs(point.c) + point.row_change(point.rounding(scale, 1)))
    room = jnp.minimum(point.x - setup.lower, setup.upper - point.x)
    gap = largest(jnp.append(gaps, jnp.where(of_bounds > 0, of_bounds * room, 0)))
    return (force > OUTWEIGHS * slope) & (force / slope * gap > OUTWEIGHS * tol * jnp.sum(slopes))


def noise_in_f(point: Point, scales: Scales, multipliers: Array, residual: Array) -> Array:
    """By how much f may differ between two points that are both a minimum, but for rounding."""
    of_x = jnp.abs(point.gradient) @ point.rounding(scales.variables, 1)
    # Where no curvature is known, a slope is followed only as far as the variable's scale.
    stiffness = jnp.maximum(scales.curvature, jnp.abs(residual) + tiny(residual))
    unspent = residual**2 * scales.variables / stiffness
    of_f = epsilon(residual) * jnp.abs(point.f) + scales.jitter
    of_rows = jnp.abs(multipliers) @ jnp.abs(point.c)
    return NOISE_ROUNDINGS * (of_f + of_x + jnp.sum(unspent) + of_rows)


def is_better(one: Outcome, other: Outcome) -> Array:
    """Whether one point is clearly better than the other: feasible first, and then lower."""
    margin = epsilon(other.f) ** 0.5
    # Beside a cusp, a violation within the tolerance can buy a visible fall in f.
    bought = jnp.where(one.optimal, 0, jnp.sum(jnp.abs(other.multipliers)) * one.violation)
    unclear = other.noise + one.noise + bought
    unclear = jnp.where(other.doubt == Doubt.NONE, margin * jnp.abs(other.f), unclear)
    closer = one.violation < (1 - margin) * other.violation
    return jnp.where(
        other.feasible, one.feasible & (one.f < other.f - unclear), one.feasible | closer
    )


def is_new(here: Outcome, saved: Outcome) -> Array:
    """Whether this is a KKT point, and not merely the way back to one that was left."""
    return here.optimal & (~saved.optimal | is_better(here, saved))


def is_upheld(saved: Outcome, here: Outcome, interrupted: Array) -> Array:
    """Whether a KKT point stands, when leaving it has led no lower than `here`.

    A valley too narrow for the dtype passes for a minimum all along, with a different f each time.
    """
    same = here.feasible & (here.f - saved.f <= saved.noise + here.noise)
    elsewhere = here.optimal & (here.doubt != Doubt.ROUNDING)
    settled = ~interrupted & ((saved.doubt != Doubt.ROUNDING) | same | elsewhere)
    return saved.optimal & ((saved.doubt == Doubt.NONE) | settled)
