"""Powell's damped BFGS update (step 7), applied to the factors of H in O(n²)."""

import jax.numpy as jnp
from jax import Array

from jaxsqp._arrays import all_finite, largest, select, tiny
from jaxsqp._method.state import Hessian
from jaxsqp._options import Options

DAMPING = 0.2
DRIFT = 0.1


def diagonal_hessian(diagonal: Array) -> Hessian:
    """A model that has learnt nothing yet."""
    root = jnp.sqrt(diagonal)
    return Hessian(jnp.diag(root), jnp.diag(1 / root), jnp.asarray(0, jnp.int32), jnp.zeros_like(root[0]))


def update_bfgs(hessian: Hessian, s: Array, y: Array, options: Options) -> tuple[Hessian, Array]:
    """The model after a step `s` that changed ∇L by `y`, and whether it is still sound."""
    u = hessian.root @ s
    sound = largest(hessian.inverse_root @ u - s) <= DRIFT * largest(s)
    ratio = (s @ y) / (u @ u)
    resize = jnp.ones_like(ratio)
    if options.scaling:
        resize = jnp.where((hessian.updates == 0) & (ratio > 0), jnp.sqrt(jnp.clip(ratio, T.first_lo, T.first_hi)), 1)
        resize = jnp.where((hessian.updates > 0) & (ratio > 0) & (ratio < 1), jnp.sqrt(jnp.maximum(ratio, T.self)), resize)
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
        updates=hessian.updates + 1,
    )
    return select(usable, updated, hessian), sound
from jaxsqp._tune import T
