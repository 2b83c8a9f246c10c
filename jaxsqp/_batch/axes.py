"""Which arrays differ from one problem of a batch to the next."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxsqp._problem.layout import is_numeric, rebuild

DEFAULT_BATCHED = {"x0": True, "args": True, "bounds": False}


def mark_batched(values: dict[str, Any], batched: Mapping[str, Any] | None) -> dict[str, Any]:
    """Whether each leaf of each argument has a batch axis."""
    batched = {} if batched is None else batched
    if not isinstance(batched, Mapping) or not batched.keys() <= DEFAULT_BATCHED.keys():
        raise ValueError(f"batched must be a dictionary like {DEFAULT_BATCHED}, not {batched!r}.")

    def spread(mark: Any, part: Any) -> Any:
        if not isinstance(mark, bool):
            raise ValueError(mark)
        return jax.tree.map(lambda leaf: mark and is_numeric(leaf), part)

    marks = {}
    for name, prefix in {**DEFAULT_BATCHED, **batched}.items():
        try:
            marks[name] = jax.tree.map(spread, prefix, values[name], is_leaf=lambda m: m is None)
        except ValueError as error:
            raise ValueError(
                f"batched[{name!r}] must be True, False, or a prefix of the tree of {name} that "
                f"holds them, not {prefix!r}."
            ) from error
    return marks


def batch_size(values: dict[str, Any], marks: dict[str, Any]) -> int:
    """The length that every batch axis has."""
    sizes = {}
    for name, value in values.items():
        leaves = zip(jax.tree.leaves_with_path(value), jax.tree.leaves(marks[name]), strict=True)
        for (path, leaf), mark in leaves:
            place = name + jax.tree_util.keystr(path)
            if mark and np.ndim(leaf) == 0:
                raise ValueError(
                    f"{place} is a scalar, with no batch axis. Give an array with one entry to "
                    f"each problem, or mark it as shared in batched={{{name!r}: ...}}."
                )
            if mark:
                sizes[place] = np.shape(leaf)[0]
    if not sizes:
        raise ValueError("Nothing is batched. For a single problem, use solve.")
    if len(set(sizes.values())) > 1:
        found = ", ".join(f"{place} has {size}" for place, size in sizes.items())
        raise ValueError(
            f"The leading axes disagree: {found}. Give each the same length, or mark what the "
            'problems share, as in batched={"x0": False}.'
        )
    return next(iter(sizes.values()))


def type_of(leaf: Any, skip_axes: int = 0) -> jax.ShapeDtypeStruct:
    """A leaf's type, without its leading axes."""
    kind = jax.typeof(leaf)
    return jax.ShapeDtypeStruct(kind.shape[skip_axes:], kind.dtype, weak_type=kind.weak_type)


def one_problem(value: Any, marks: Any) -> Any:
    """The value with each batched leaf replaced by the type of one of its entries."""
    pairs = zip(jax.tree.leaves(value), jax.tree.leaves(marks), strict=True)
    return rebuild(value, (type_of(leaf, skip_axes=1) if mark else leaf for leaf, mark in pairs))
