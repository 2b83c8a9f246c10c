"""NumPy arrays that JAX may keep."""

import math
from typing import Any

import jax
import numpy as np

from jaxsqp._arrays import T

ALIGNMENT = 64  # bytes; JAX on a CPU adopts an array so aligned, and copies any other


def aligned_empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An array that JAX need not copy."""
    size = math.prod(shape) * dtype.itemsize
    raw = np.empty(size + ALIGNMENT, np.uint8)
    offset = -raw.ctypes.data % ALIGNMENT
    return raw[offset : offset + size].view(dtype).reshape(shape)


def _copy(leaf: Any) -> Any:
    if isinstance(leaf, jax.Array | np.generic) or not hasattr(leaf, "__array__"):
        return leaf
    if getattr(leaf, "weak_type", False):  # JAX's own wrapper of a Python number
        return leaf
    array = np.asarray(leaf)
    np.copyto(copy := aligned_empty(array.shape, array.dtype), array)
    return copy


def detached(value: T) -> T:
    """A pytree with copies of its NumPy arrays.

    A solve runs on after its call returns, and the caller may by then be refilling them.
    """
    return jax.tree.map(_copy, value)
