"""Prevents steps that miss a row: by its rounding, or by correcting towards the wrong value."""

import jax.numpy as jnp
from jax import Array

from jaxsqp._method.state import Point, Setup

MARGIN_ROUNDINGS = 0.5  # within the QP's noise, so that opposed rows stay consistent


def margin(setup: Setup, rounding: Array) -> Array:
    """Aim inside each inequality that rounding alone could leave visibly violated."""
    coarse = (rounding > setup.tolerances.feasibility_tol) & ~setup.sizes.is_eq(rounding)
    return jnp.where(coarse, MARGIN_ROUNDINGS * rounding, 0)


def curvature_miss(point: Point, p: Array, c: Array) -> Array:
    """While ζ > 0 the QP aimed at ζ and not at 0, and only its miss is of second order."""
    return c - (point.c + point.jacobian.times(p))
