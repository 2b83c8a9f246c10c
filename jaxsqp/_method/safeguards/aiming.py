"""Prevents steps that miss a row: by its rounding, or by correcting towards the wrong value."""

import jax.numpy as jnp
from jax import Array

from jaxsqp._method.state import Point, Tolerances
from jaxsqp._problem.flat import Problem

MARGIN_ROUNDINGS = 0.5  # within the QP's noise, so that opposed rows stay consistent


def margin(problem: Problem, rounding: Array, tolerances: Tolerances) -> Array:
    """Aim inside each inequality that rounding alone could leave visibly violated."""
    coarse = (rounding > tolerances.feasibility_tol) & ~problem.is_eq
    return jnp.where(coarse, MARGIN_ROUNDINGS * rounding, 0)


def curvature_miss(point: Point, p: Array, c: Array) -> Array:
    """While ζ > 0 the QP aimed at ζ and not at 0, and only its miss is of second order."""
    return c - (point.c + point.jacobian.times(p))
