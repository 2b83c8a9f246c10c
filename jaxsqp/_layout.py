"""The map between a user's pytree and the flat vector that the method works on."""

import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


class Layout(NamedTuple):
    """The structure of a pytree of arrays, and the shape of each leaf."""

    tree: Any
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, value: Any) -> "Layout":
        leaves, tree = jax.tree.flatten(value)
        return cls(tree, tuple(getattr(leaf, "shape", ()) for leaf in leaves))

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def __str__(self) -> str:
        return str(jax.tree.unflatten(self.tree, map(str, self.shapes))).replace("'", "")

    def unflatten(self, vector: Any) -> Any:
        """The pytree in the last axis of a JAX or NumPy array."""
        ends = list(itertools.accumulate(map(math.prod, self.shapes), initial=0))
        leaves = [
            vector[..., start:end].reshape(vector.shape[:-1] + shape)
            for (start, end), shape in zip(itertools.pairwise(ends), self.shapes, strict=True)
        ]
        return jax.tree.unflatten(self.tree, leaves)

    def name(self, index: int) -> str:
        """How to write an entry of the vector as an index into the pytree."""
        places = jax.tree.unflatten(self.tree, range(len(self.shapes)))
        for path, place in jax.tree.leaves_with_path(places):
            shape = self.shapes[place]
            if index < math.prod(shape):
                within = ", ".join(map(str, np.unravel_index(index, shape)))
                return jax.tree_util.keystr(path) + (f"[{within}]" if shape else "")
            index -= math.prod(shape)
        raise IndexError(index)


def flatten(value: Any, dtype: Any) -> Array:
    """A pytree's entries as one vector."""
    parts = [jnp.asarray(leaf, dtype).ravel() for leaf in jax.tree.leaves(value)]
    return jnp.concatenate(parts) if parts else jnp.zeros(0, dtype)
