"""SciPy's constraints and bounds, in the terms of `solve`."""

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import optimize, sparse

from jaxsqp.scipy._functions import Given

LARGEST_MADE_DENSE = 4096  # entries of a sparse matrix


def _product(x: Array, matrix: Any) -> Array:
    if not sparse.issparse(matrix) or np.prod(matrix.shape) <= LARGEST_MADE_DENSE:
        full = matrix.toarray() if sparse.issparse(matrix) else matrix
        return jnp.dot(np.asarray(full, float), x)
    entries = sparse.coo_array(matrix, dtype=float)
    terms = entries.data * jnp.asarray(x)[entries.col]
    return jnp.zeros(matrix.shape[0]).at[entries.row].add(terms)


def _read(name: str, constraint: Any, n: int) -> Given:
    if isinstance(constraint, optimize.LinearConstraint | optimize.NonlinearConstraint):
        if np.any(constraint.keep_feasible):
            message = "Constraint option `keep_feasible` is ignored by this method."
            warnings.warn(message, optimize.OptimizeWarning, stacklevel=4)
        if isinstance(constraint, optimize.NonlinearConstraint):
            return Given(name, constraint.fun, constraint.jac, (), constraint.lb, constraint.ub)
        if constraint.A.shape[1] != n:
            raise ValueError(f"{name} has {constraint.A.shape[1]} columns for {n} variables.")
        return Given(name, _product, None, (constraint.A,), constraint.lb, constraint.ub)
    if not isinstance(constraint, Mapping):
        raise TypeError(
            f"{name} must be a dictionary, a LinearConstraint or a NonlinearConstraint, not "
            f"{type(constraint).__name__}."
        )
    if "type" not in constraint:
        raise KeyError(f"{name} has no type. Give 'eq' or 'ineq'.")
    kind = str(constraint["type"]).lower()
    if kind not in ("eq", "ineq"):
        raise ValueError(f"Unknown constraint type {constraint['type']!r}. Give 'eq' or 'ineq'.")
    if not callable(constraint.get("fun")):
        raise ValueError(f"{name} has no function. Give it as 'fun'.")
    args = constraint.get("args", ())
    args, upper = tuple(args) if np.iterable(args) else (args,), 0 if kind == "eq" else np.inf
    return Given(name, constraint["fun"], constraint.get("jac"), args, 0, upper)


def read_constraints(constraints: Any, n: int) -> list[Given]:
    """One constraint, or a sequence of them, for n variables."""
    if isinstance(constraints, Mapping | optimize.LinearConstraint | optimize.NonlinearConstraint):
        constraints = [constraints]
    found = []
    for number, constraint in enumerate(() if constraints is None else constraints):
        given = _read(f"Constraint {number}", constraint, n)
        sides = (np.asarray(side, float).ravel() for side in (given.lower, given.upper))
        lower, upper = _without_nan(*np.broadcast_arrays(*sides))
        if not np.all((lower <= upper) & (lower < np.inf) & (upper > -np.inf)):
            raise ValueError(f"Constraint {number} needs lb <= ub with room between.")
        found.append(given._replace(lower=lower, upper=upper))
    return found


class Block(NamedTuple):
    """Some values of a function, which count as f, or as rows of ineq or of eq."""

    part: str
    function: Any
    kept: np.ndarray
    sign: int
    limit: np.ndarray

    def rows(self, values: Any) -> Any:
        kept = values if self.kept.size == values.size else values[self.kept]
        return self.sign * (kept - self.limit)


def as_blocks(functions: list[Any]) -> list[Block]:
    """The objective, which is the first function, and then the rows in SLSQP's order."""
    # SciPy puts the inequalities of a mixed constraint last.
    groups: dict[str, list[Block]] = {"ineq": [], "late": [], "eq": []}
    for function in functions[1:]:
        (name, *_, lower, upper), size = function.given, function.size
        if lower.size not in (1, size):
            raise ValueError(f"{name} has {size} values, but lb and ub have {lower.size}.")
        equal = lower == upper
        one_sided = "late" if equal.any() else "ineq"
        for group, rows, sign, limit in (
            ("eq", equal, -1, lower),
            (one_sided, ~equal & np.isfinite(lower), -1, lower),
            (one_sided, ~equal & np.isfinite(upper), 1, upper),
        ):
            if (kept := np.flatnonzero(np.broadcast_to(rows, size))).size:
                part = "eq" if group == "eq" else "ineq"
                groups[group].append(Block(part, function, kept, sign, limit[rows]))
    return sum(groups.values(), [Block("f", functions[0], np.arange(1), 1, np.zeros(1))])


def _without_nan(lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """In SciPy, NaN means no limit."""
    return np.where(np.isnan(lower), -np.inf, lower), np.where(np.isnan(upper), np.inf, upper)


def read_bounds(bounds: Any) -> tuple[np.ndarray, np.ndarray] | None:
    """`(lower, upper)` from `Bounds`, or from pairs in which `None` is no limit."""
    if isinstance(bounds, optimize.Bounds):
        lower, upper = (np.asarray(side, float) for side in (bounds.lb, bounds.ub))
    else:
        pairs: list[Any] = [] if bounds is None else list(bounds)
        if not pairs:
            return None
        if not all(hasattr(pair, "__len__") and len(pair) == 2 for pair in pairs):
            raise ValueError("bounds must be a Bounds, or one (low, high) pair for each variable.")
        lower, upper = np.array([[np.asarray(e, float).item() for e in pair] for pair in pairs]).T
    if np.any(lower > upper):
        raise ValueError("An upper bound is less than the corresponding lower bound in bounds.")
    return _without_nan(lower, upper)
