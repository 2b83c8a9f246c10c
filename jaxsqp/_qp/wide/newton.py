"""Newton's step on the QP's KKT conditions, which both kinds of wide step take.

Each constraint has a softness, by which it gives way to a change in its multiplier: s/z in
an interior-point step, and in an active-set step zero if it is held and infinite if not.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsqp._arrays import epsilon, largest, tiny
from jaxsqp._linalg.systems import Factorise, rigidity
from jaxsqp._qp.linf import LinfQP

LEAST_STIFFNESS = 1e-3  # of a variable, as a share of the mean
LINEAR = 1e-2  # and as a share of the slope, which is all that a linear problem has
FLATTENING = 1e-3  # the shift, as a share of the stiffness, that cancels H's negative diagonal
PIVOT_ROUNDINGS = 64  # below zero, at which H curves downwards along ζ


class Geometry(NamedTuple):
    """What the steps need to know of a QP's constraints."""

    limits: Array
    present: Array  # the finite ones, without the upper bounds of fixed variables
    fixed: Array  # the lower bounds of fixed variables, whose multipliers take either sign
    width: Array  # how far each moves when p moves by its scale
    compliance: Array  # how far each would give way to a unit multiplier, were H diagonal
    give: Array  # how far it does when held. None is quite rigid, so dependent ones do no harm
    theta: Array  # the violation at p = 0
    slope: Array  # the mean change in g·p when one variable moves by its scale
    stiffness: Array  # and the mean curvature, in the same units
    concavity: Array | None  # each −Hⱼⱼ that is positive, unless H is known to be definite


def geometry(qp: LinfQP, definite: bool) -> Geometry:
    """The measures of a QP, which make every step independent of its units."""
    limits, eps = qp.limits(), epsilon(qp.gradient)
    slope = jnp.mean(jnp.abs(qp.gradient * qp.scale))
    diagonal = qp.hessian.diagonal()
    curvature = jnp.abs(diagonal) * qp.scale**2
    stiffness = jnp.maximum(jnp.mean(curvature), LINEAR * slope)
    stiffness = jnp.where(stiffness > 0, stiffness, LINEAR * qp.mu)
    of_p = qp.scale**2 / jnp.maximum(
        curvature, jnp.maximum(LEAST_STIFFNESS * stiffness, LINEAR * slope)
    )
    of_rows = qp.jacobian.map(jnp.square).times(of_p)
    of_zeta = jnp.maximum(jnp.sum(of_rows) / max(of_rows.size, 1), eps / qp.mu)
    of_w, of_rows = jnp.append(of_zeta, of_p), jnp.maximum(of_rows, eps**0.5 * of_zeta)
    widths = qp.jacobian.row_sizes(qp.scale)
    widest = jnp.maximum(largest(widths), eps)
    pinned, finite = qp.lower == qp.upper, limits < 1 / tiny(limits)

    def pinned_from(start: int) -> Array:
        return jnp.pad(pinned, (start, limits.size - pinned.size - start))

    return Geometry(
        limits=jnp.where(finite, limits, 0),
        present=finite & ~pinned_from(pinned.size + 2),
        fixed=pinned_from(1),
        width=qp.per_constraint(
            jnp.append(widest, qp.scale), jnp.maximum(widths, eps**0.5 * widest)
        ),
        compliance=qp.per_constraint(of_w, of_rows),
        give=qp.per_constraint(LEAST_STIFFNESS * of_w, of_rows) / rigidity(qp.jacobian, of_w),
        theta=jnp.max(qp.sides(qp.values, -1), initial=0),
        slope=slope,
        stiffness=stiffness,
        concavity=None if definite else jnp.maximum(-diagonal, 0),
    )


def added_diagonal(qp: LinfQP, shape: Geometry, shift: Array) -> Array:
    """What a shift adds to H. A few concave variables must not make it damp all the others."""
    if shape.concavity is None:
        return shift / qp.scale**2
    share = jnp.minimum(shift / (FLATTENING * shape.stiffness), 1)
    return shift / qp.scale**2 + share * shape.concavity


def gradient_at(qp: LinfQP, added: Array, w: Array) -> Array:
    """The gradient of the QP's objective, with a diagonal added to H."""
    of_p = qp.gradient + qp.hessian.times(w[1:]) + added * w[1:]
    return jnp.append(qp.mu + qp.nu * w[0], of_p)


def factorise(qp: LinfQP, system: Factorise, d: Array, added: Array) -> Callable[[Array], Array]:
    """A solver for the QP's Hessian plus Aᵀ·diag(d)·A: the one system, bordered by ζ."""
    size, (first, second) = qp.gradient.size + 1, qp.fold(d)
    on_w = d[:size] + d[size : 2 * size]
    # The rows' rounding must not pass for negative curvature. Refinement undoes this addition.
    rounding = 4 * epsilon(d) * qp.jacobian.map(jnp.square).transposed_times(first + second)
    solve_p = system(first + second, on_w[1:] + added + rounding)
    border = qp.jacobian.transposed_times(second - first)
    following, corner = solve_p(border), qp.nu + on_w[0] + jnp.sum(first + second)
    pivot, least = corner - border @ following, epsilon(d) * corner + tiny(d)
    pivot = jnp.where(pivot < -PIVOT_ROUNDINGS * least, jnp.nan, jnp.maximum(pivot, least))

    def solve(right: Array) -> Array:
        zeta = (right[0] - following @ right[1:]) / pivot
        return jnp.append(zeta, solve_p(right[1:]) - zeta * following)

    return solve
