"""Powell's damped BFGS update (step 7), applied to the factors of H in O(n²)."""

import jax.numpy as jnp
from jax import Array

from jaxsqp._arrays import all_finite, epsilon, largest, length, select, tiny
from jaxsqp._method.state import Age, Hessian, State
from jaxsqp._options import Options

DAMPING = 0.2
DRIFT = 0.1  # between the two factors, beyond which the model is started afresh
FIRST_SCALING = (1e-2, 1e8)  # the range of the first update's rescaling of H
LATER_SCALING = 4.0  # the most that a later update rescales H by
LEAST_COSINE = 0.5  # between s and y, that augmentation aims at


def diagonal_hessian(diagonal: Array) -> Hessian:
    """A model that has learnt nothing yet."""
    root, eye = jnp.sqrt(diagonal), jnp.eye(diagonal.size, dtype=diagonal.dtype)
    return Hessian(eye * root, eye / root, jnp.int32(Age.NEW), jnp.zeros((), root.dtype))


def augmented(state: State, s: Array, y: Array) -> Array:
    """`y` for an augmented Lagrangian that curves upwards along `s`, if a mild one does.

    Across the active rows L may curve downwards, and damping that in solve after solve ruins
    an inherited model. Curvature added there leaves the QP's step as it is.
    """
    point, memory = state.point, state.memory
    weights = jnp.where(memory.multipliers != 0, memory.weights, 0)
    moved = weights * (point.jacobian @ s)
    lacking = LEAST_COSINE * length(s / point.extent) * length(y * point.extent) - s @ y
    omega = jnp.clip(lacking / jnp.maximum(moved @ moved, tiny(s)), 0, memory.penalty.mu)
    return y + (omega * weights * moved) @ point.jacobian


def _rescaling(age: Array, ratio: Array, may_grow: Array) -> Array:
    """What to multiply H by, when the curvature met is `ratio` times that modelled.

    BFGS corrects one direction at a time, so a new model is also rescaled as a whole.
    """
    first, later = (
        jnp.clip(ratio, *FIRST_SCALING),
        jnp.clip(ratio, 1 / LATER_SCALING, jnp.where(may_grow, LATER_SCALING, 1)),
    )
    return jnp.where(
        (ratio > 0) & (age != Age.INHERITED), jnp.where(age == Age.NEW, first, later), 1
    )


def update_bfgs(
    hessian: Hessian, s: Array, y: Array, may_grow: Array, options: Options
) -> tuple[Hessian, Array]:
    """The model after a step `s` that changed ∇L by `y`, and whether it is still sound."""
    u = hessian.root @ s
    sound = largest(hessian.inverse_root @ u - s) <= DRIFT * largest(s)
    ratio = (s @ y) / (u @ u)
    resize = jnp.sqrt(_rescaling(hessian.age, ratio, may_grow)) if options.scaling else 1
    u, ratio = resize * u, ratio / resize**2
    modelled = u @ u

    blend = jnp.where(ratio >= DAMPING, 1, (1 - DAMPING) / (1 - ratio))
    hs = resize * (u @ hessian.root)
    damped = blend * y + (1 - blend) * hs
    stretch = jnp.sqrt(jnp.maximum(ratio, DAMPING))
    root_change = (damped / stretch - hs) / modelled
    inverse_change = (u - damped @ hessian.inverse_root / (resize * stretch)) / (stretch * modelled)

    usable = (modelled > tiny(u) ** 1.5) & all_finite(u, root_change, inverse_change)
    updated = hessian._replace(
        root=resize * hessian.root + u[:, None] * root_change,
        inverse_root=hessian.inverse_root / resize + s[:, None] * inverse_change,
        age=jnp.where(hessian.age == Age.NEW, Age.LEARNING, hessian.age),
    )
    return select(usable, updated, hessian), sound


def inherit(hessian: Hessian) -> tuple[Hessian, Array]:
    """An earlier solve's model, and whether it is well enough conditioned to go on with."""
    condition = largest(jnp.sum(hessian.root**2, axis=0) * jnp.sum(hessian.inverse_root**2, axis=1))
    age = jnp.where(hessian.age == Age.NEW, hessian.age, Age.INHERITED)
    return hessian._replace(age=age), (hessian.age == Age.NEW) | (
        condition < epsilon(condition) ** -0.75
    )
