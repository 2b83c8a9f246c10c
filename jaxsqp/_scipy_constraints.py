"""SciPy's constraints and bounds, in the terms of `solve`."""

import dataclasses
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import optimize, sparse

from jaxsqp._fingerprint import hashable


class Limits(NamedTuple):
    """The values in lower <= function(x, *args) <= upper. New ones compile nothing."""

    args: tuple[Any, ...]
    lower: np.ndarray
    upper: np.ndarray


@dataclasses.dataclass(frozen=True)
class _Block:
    """Some rows of a constraint, as `sign * (function - limit)`."""

    function: Any
    source: int  # its place among the `Limits`
    rows: tuple[bool, ...]
    sign: int  # -1 for the lower limit, 1 for the upper

    def __hash__(self) -> int:
        return hash((hashable(self.function), self.source, self.rows, self.sign))

    def __call__(self, x: Array, limits: Limits) -> Array:
        values = as_vector(self.function(x, *limits.args))
        if len(self.rows) not in (1, values.size):
            raise ValueError(
                f"Constraint {self.source} has {values.size} values, but lb and ub have "
                f"{len(self.rows)}."
            )
        gaps = self.sign * (values - (limits.upper if self.sign > 0 else limits.lower))
        return gaps if all(self.rows) else gaps[np.flatnonzero(self.rows)]


@dataclasses.dataclass(frozen=True)
class Rows:
    """The `ineq` or the `eq` of `solve`. Equal ones share a compilation."""

    blocks: tuple[_Block, ...]

    def __call__(self, x: Array, _: Any, limits: list[Limits]) -> Array:
        parts = [block(x, limits[block.source]) for block in self.blocks]
        return jnp.concatenate([jnp.zeros(0), *parts])


def as_vector(values: Any) -> Array:
    """A number, an array or a list of them, as one vector."""
    if values is None:
        raise TypeError("A function returned None. Add the missing return.")
    if isinstance(values, list | tuple):
        return jnp.concatenate([jnp.zeros(0), *map(as_vector, values)])
    return jnp.ravel(jnp.asarray(values))


def _product(x: Array, matrix: Array) -> Array:
    return jnp.dot(matrix, x)


def _read(number: int, constraint: Any) -> tuple[Any, tuple[Any, ...], Any, Any]:
    """A constraint's function, arguments and two limits."""
    if isinstance(constraint, optimize.LinearConstraint | optimize.NonlinearConstraint):
        if np.any(constraint.keep_feasible):
            message = "Constraint option `keep_feasible` is ignored by this method."
            warnings.warn(message, optimize.OptimizeWarning, stacklevel=4)
        if isinstance(constraint, optimize.NonlinearConstraint):
            return constraint.fun, (), constraint.lb, constraint.ub
        matrix = constraint.A.toarray() if sparse.issparse(constraint.A) else constraint.A
        return _product, (np.asarray(matrix, float),), constraint.lb, constraint.ub
    if not isinstance(constraint, Mapping):
        raise TypeError(
            f"Constraint {number} must be a dictionary, a LinearConstraint or a "
            f"NonlinearConstraint, not {type(constraint).__name__}."
        )
    if "type" not in constraint:
        raise KeyError(f"Constraint {number} has no type. Give 'eq' or 'ineq'.")
    kind = str(constraint["type"]).lower()
    if kind not in ("eq", "ineq"):
        raise ValueError(f"Unknown constraint type {constraint['type']!r}. Give 'eq' or 'ineq'.")
    if not callable(constraint.get("fun")):
        raise ValueError(f"Constraint {number} has no function. Give it as 'fun'.")
    args = constraint.get("args", ())
    args = tuple(args) if np.iterable(args) else (args,)
    return constraint["fun"], args, 0, 0 if kind == "eq" else np.inf


def translate_constraints(constraints: Any) -> tuple[Rows, Rows, list[Limits]]:
    """The inequalities, the equalities and their data, with rows in SLSQP's order."""
    if isinstance(constraints, Mapping | optimize.LinearConstraint | optimize.NonlinearConstraint):
        constraints = [constraints]
    ineq: list[_Block] = []
    eq: list[_Block] = []
    late: list[_Block] = []  # SciPy puts the inequalities of a mixed constraint last
    limits = []
    for number, constraint in enumerate(() if constraints is None else constraints):
        function, args, *sides = _read(number, constraint)
        lower, upper = np.broadcast_arrays(*(np.asarray(side, float).ravel() for side in sides))
        if not np.all((lower <= upper) & (lower < np.inf) & (upper > -np.inf)):
            raise ValueError(f"Constraint {number} needs lb <= ub with room between, and no NaN.")
        limits.append(Limits(args, lower, upper))
        equal = lower == upper
        one_sided = late if equal.any() else ineq
        for group, rows, sign in (
            (eq, equal, -1),
            (one_sided, ~equal & np.isfinite(lower), -1),
            (one_sided, ~equal & np.isfinite(upper), 1),
        ):
            if rows.any():
                group.append(_Block(function, number, tuple(rows.tolist()), sign))
    return Rows((*ineq, *late)), Rows(tuple(eq)), limits


def translate_bounds(bounds: Any) -> tuple[Any, Any] | None:
    """`(lower, upper)` from `Bounds`, or from pairs in which `None` is no limit."""
    if isinstance(bounds, optimize.Bounds):
        pairs = list(zip(*np.broadcast_arrays(*np.atleast_1d(bounds.lb, bounds.ub)), strict=True))
    else:
        pairs = [] if bounds is None else list(bounds)
    if not pairs:
        return None
    if not all(np.iterable(pair) and len(pair) == 2 for pair in pairs):
        raise ValueError("bounds must be a Bounds, or one (low, high) pair for each variable.")

    def side(index: int, default: float) -> np.ndarray:
        limits = (default if pair[index] is None else pair[index] for pair in pairs)
        return np.array([np.asarray(limit, float).item() for limit in limits])

    return side(0, -np.inf), side(1, np.inf)
