"""Checks of `x0`, the bounds and the other arguments, with errors that name the cure."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsqp._layout import Layout, flatten
from jaxsqp._options import Options

MAX_VARIABLES = 20_000
MAX_JACOBIAN_ENTRIES = MAX_VARIABLES**2
SCIPY_CURE = "For SciPy's conventions, use jaxsqp.scipy.minimize."


def is_traced(value: Any) -> bool:
    """Whether any leaf has no value yet."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def is_numeric(leaf: Any) -> bool:
    """Whether a leaf is a number, or an array of them."""
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind not in "OSUMm"
    return isinstance(leaf, jax.Array | int | float | complex)


def _is_number_list(value: Any) -> bool:
    """Under `jit` a list's numbers become weakly typed tracers, and still count."""
    return (
        type(value) in (list, tuple)
        and len(value) > 0
        and all(
            isinstance(item, numbers.Number)
            or (getattr(item, "weak_type", False) and not item.ndim)
            for item in value
        )
    )


def _stack(items: Any) -> Any:
    return jnp.asarray(items) if is_traced(items) else np.asarray(items)


def require_real(name: str, leaf: Any) -> None:
    """Refuse anything but real numbers."""
    if not is_numeric(leaf):
        raise TypeError(f"{name} must hold numbers or arrays, not {type(leaf).__name__}.")
    if jnp.iscomplexobj(leaf):
        raise TypeError(
            f"{name} holds complex values. Treat the real and imaginary parts as separate "
            "real numbers."
        )


def as_start(x0: Any) -> Any:
    """`x0` as a pytree of real arrays."""
    leaves, tree = jax.tree.flatten(_stack(x0) if _is_number_list(x0) else x0)
    leaves = [np.asarray(leaf) if hasattr(leaf, "to_numpy") else leaf for leaf in leaves]
    for leaf in leaves:
        require_real("x0", leaf)
    return jax.tree.unflatten(tree, leaves)


def working_dtype(x0: Any) -> np.dtype:
    """The widest float in `x0` and at least float32, or JAX's default if it has none."""
    dtypes = [jnp.result_type(leaf) for leaf in jax.tree.leaves(x0)]
    floats = [dtype for dtype in dtypes if jnp.issubdtype(dtype, jnp.floating)]
    widest = max((dtype.itemsize for dtype in floats), default=jnp.result_type(float).itemsize)
    return np.dtype(np.float64 if widest == 8 else np.float32)


def check_size(variables: int, rows: int = 0) -> None:
    """Refuse a problem with no variables, or too large for dense matrices."""
    if variables == 0:
        raise ValueError("x0 is empty. Give a starting value for at least one variable.")
    cure = "For a large sparse problem, use a sparse solver such as IPOPT."
    if variables > MAX_VARIABLES:
        raise ValueError(
            f"x0 has {variables:,} variables, and the limit of this dense method is "
            f"{MAX_VARIABLES:,}. {cure} For many small problems, use solve_batch."
        )
    if variables * rows > MAX_JACOBIAN_ENTRIES:
        raise ValueError(
            f"ineq and eq have {rows:,} rows for {variables:,} variables, and the limit of this "
            f"dense method is {MAX_JACOBIAN_ENTRIES:,} Jacobian entries. {cure}"
        )


def check_not_varying(arrays: Any) -> None:
    """Refuse what `shard_map` tracks by device, which the types of a loop's state cannot follow."""
    if jax.sharding.get_abstract_mesh().manual_axes and any(
        jax.typeof(leaf).manual_axis_type.varying for leaf in jax.tree.leaves(arrays)
    ):
        raise TypeError(
            "solve is inside a shard_map that checks its varying axes. Pass check_vma=False to "
            "shard_map, or let solve_batch share out the problems."
        )


def check_arguments(f: Any, ineq: Any, eq: Any, args: Any, options: Any, callback: Any) -> None:
    """Check the types of the arguments that hold no arrays."""
    if not callable(f):
        raise TypeError(f"f must be a function of x, not {type(f).__name__}.")
    for name, function in (("ineq", ineq), ("eq", eq)):
        if function is not None and not callable(function):
            raise TypeError(
                f"{name} must be one function of x, which may return an array or a pytree, not "
                f"{type(function).__name__}. Constraint dictionaries and objects are SciPy's. "
                + SCIPY_CURE
            )
    if not isinstance(args, tuple):
        raise TypeError(f"args must be a tuple, not {type(args).__name__}. Write args=(value,).")
    if not isinstance(options, Options):
        raise TypeError(
            f"options must be a jaxsqp.Options, not {type(options).__name__}. "
            "Write options=jaxsqp.Options(...)."
        )
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of x, not {type(callback).__name__}.")


def split_bounds(bounds: Any, layout: Layout) -> tuple[Any, Any]:
    """The two sides of `bounds`, unless it looks like SciPy's pairs."""
    if bounds is None:
        return None, None
    if isinstance(bounds, tuple) and len(bounds) == 2:
        pairs = all(type(side) is tuple and len(side) == 2 for side in bounds)
        # Two tuples are the natural bounds of an x0 that is itself a tuple.
        if not pairs or layout.tree.node_data() == (tuple, None):
            return bounds
    raise TypeError(
        "bounds must be a tuple (lower, upper), each side a number, a list, an array or None, "
        f"and not a sequence of (low, high) pairs. {SCIPY_CURE}"
    )


def _broadcast_side(name: str, side: Any, default: float, layout: Layout) -> list[Any]:
    """One side of the bounds, as an array for each leaf of `x0`."""

    def spread(limit: Any, places: Any) -> list[Any]:
        if limit is None:
            limit = default
        elif isinstance(limit, list | tuple):
            if any(item is None for item in limit):
                raise TypeError(f"{name} holds None. Write ±inf for no limit. {SCIPY_CURE}")
            limit = _stack(limit)
        elif isinstance(limit, dict):
            raise ValueError("The tree is deeper than that of x0.")
        require_real(name, limit)
        library = jnp if is_traced(limit) else np
        return [library.broadcast_to(limit, layout.shapes[at]) for at in jax.tree.leaves(places)]

    def descend(limit: Any, places: Any) -> list[Any]:
        if isinstance(places, int) or limit is None or is_numeric(limit):
            return spread(limit, places)
        tree: Any
        limits, tree = jax.tree.flatten(limit, is_leaf=lambda node: node is not limit)
        parts = tree.flatten_up_to(places)
        if tree.num_nodes == 1:
            return spread(limit, places)
        return [leaf for pair in zip(limits, parts, strict=True) for leaf in descend(*pair)]

    try:
        return descend(side, jax.tree.unflatten(layout.tree, range(len(layout.shapes))))
    except ValueError as error:
        raise ValueError(
            f"{name} must broadcast to the shape of x0, {layout}, or be a prefix of its tree."
        ) from error


def flat_side(word: str, side: Any, layout: Layout, dtype: np.dtype) -> Any:
    """The "lower" or "upper" side of the bounds as a vector, checked if its values are known."""
    name, default = f"The {word} side of bounds", -np.inf if word == "lower" else np.inf
    leaves = _broadcast_side(name, side, default, layout)
    if is_traced(leaves):
        return flatten(leaves, dtype)
    with np.errstate(over="ignore"):
        vector = np.concatenate([leaf.ravel() for leaf in leaves]).astype(dtype)
    for index in np.flatnonzero(np.isnan(vector) | (vector == -default))[:1]:
        raise ValueError(
            f"{name} is {vector[index]} for x{layout.name(index)}. Write {default} for no limit."
        )
    return vector


def flat_bounds(bounds: Any, layout: Layout, dtype: np.dtype) -> tuple[Any, Any]:
    """Both sides as vectors, checked as far as their values are known."""
    lower, upper = split_bounds(bounds, layout)
    lower, upper = (
        flat_side("lower", lower, layout, dtype),
        flat_side("upper", upper, layout, dtype),
    )
    if not is_traced((lower, upper)):
        for index in np.flatnonzero(lower > upper)[:1]:
            raise ValueError(
                f"bounds has lower {lower[index]:g} above upper {upper[index]:g} for "
                f"x{layout.name(index)}. The order is (lower, upper)."
            )
    return lower, upper
