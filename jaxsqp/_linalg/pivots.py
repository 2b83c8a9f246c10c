"""What a factorisation in a fixed order does with a pivot that is too small."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsqp._arrays import epsilon

# A pivot's floor is ε to one of these powers, in its own units. A high floor blurs rows that are
# nearly dependent. With a low one, their rounding swamps the flat directions of H.
HIGH_FLOOR, LOW_FLOOR = 0.575, 0.83
PIVOT_ROUNDINGS = 8


class Floors(NamedTuple):
    """The least pivots, with the signs that they should have."""

    each: Array
    noise: Array  # how many floors rounding can take from a pivot

    @classmethod
    def of(cls, stiffness: Array, compliance: Array, sharp_rows: Array | bool) -> "Floors":
        eps = epsilon(stiffness)
        high = jnp.asarray(eps**HIGH_FLOOR, stiffness.dtype)
        of_rows = jnp.where(sharp_rows, eps**LOW_FLOOR, high)
        noise = PIVOT_ROUNDINGS * eps / (high * of_rows)
        return cls(jnp.append(high * stiffness, -of_rows * compliance), noise)


def floored(pivot: Array, floor: Array, noise: Array) -> Array:
    """No smaller than its floor, and of the same sign unless rounding cannot explain the other."""
    sign, least = jnp.where(floor < 0, -1, 1), jnp.abs(floor)
    raised = sign * jnp.maximum(jnp.abs(pivot), least)
    return jnp.where(sign * pivot > -noise * least, raised, pivot)
