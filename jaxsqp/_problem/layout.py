"""The map between a user's pytree and the flat vector that the method works on."""

import itertools
import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np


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
        if self.shapes == (vector.shape[-1:],):
            return jax.tree.unflatten(self.tree, [vector])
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


def flatten(value: Any, dtype: Any, library: Any = jnp) -> Any:
    """A pytree's entries as one vector of JAX's or NumPy's."""
    parts = [library.asarray(leaf, dtype).ravel() for leaf in jax.tree.leaves(value)]
    if len(parts) == 1:
        return parts[0]
    return library.concatenate(parts) if parts else library.zeros(0, dtype)


def rebuild(template: Any, leaves: Iterable[Any]) -> Any:
    """`template` with other leaves. Unlike `jax.tree.unflatten`, it keeps dictionaries' order."""

    def fill(node: Any, source: Iterator[Any]) -> Any:
        children, tree = jax.tree.flatten(node, is_leaf=lambda child: child is not node)
        if len(children) == 1 and children[0] is node:
            return next(source)
        filled = jax.tree.unflatten(tree, [fill(child, source) for child in children])
        if isinstance(node, dict) and isinstance(filled, dict):
            for key in node:
                filled[key] = filled.pop(key)
        return filled

    return fill(template, iter(leaves))


class Variables(NamedTuple):
    """The shape of `x0`: its numbers, and the leaves that are held fixed."""

    template: Any
    layout: Layout  # with None for each fixed leaf
    dtype: np.dtype

    def whole(self, numbers: Any) -> Any:
        """A tree like `layout`'s, with the fixed leaves put back."""
        source, leaves = iter(jax.tree.leaves(numbers)), jax.tree.leaves(self.template)
        return rebuild(self.template, (next(source) if is_numeric(x) else x for x in leaves))


def is_numeric(leaf: Any) -> bool:
    """Whether a leaf is a number, or an array of them, or the type of one. A flag is not."""
    if isinstance(leaf, bool):
        return False
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind not in "OSUMm"
    return isinstance(leaf, jax.Array | jax.ShapeDtypeStruct | int | float | complex)
