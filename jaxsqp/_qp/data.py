"""The ℓ∞ QP (8, 9), written as a strictly convex QP in w = (ζ, p)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsqp._arrays import entry, epsilon, largest, length


class LinfQP(NamedTuple):
    """Minimise g·p + ½pᵀHp + μζ + ½νζ² over lower ≤ p ≤ upper and 0 ≤ ζ ≤ cap.

    The rows c + Jp are at most ζ. The last `n_eq` of them are also at least −ζ.
    """

    gradient: Array
    inverse_root: Array  # any Z with ZZᵀ = H⁻¹
    values: Array
    jacobian: Array
    noise: Array  # rounding in each value: a row violated by less counts as met
    n_eq: int
    lower: Array
    upper: Array
    mu: Array
    nu: Array
    cap: Array


class Solution(NamedTuple):
    """The minimiser of a `LinfQP`, and what held it."""

    p: Array
    zeta: Array
    multipliers: Array  # one to a row, signed for an equality
    cap_multiplier: Array
    curvature: Array  # pᵀHp
    working_set: Array  # a mask over the constraints of `ConvexQP`


class ConvexQP(NamedTuple):
    """Minimise gradient·w + ½|y|² with w = factor·y, subject to `apply(w) ≤ limits`.

    The constraints are the lower bounds of w, its upper bounds, and then the rows.
    """

    gradient: Array
    factor: Array
    rows: Array
    limits: Array
    noise: Array
    row_size: Array  # about that of the longest row's p part, in y

    def apply(self, w: Array) -> Array:
        return jnp.concatenate([-w, w, self.rows @ w])

    def combine(self, multipliers: Array) -> Array:
        """The transpose of `apply`."""
        size = self.gradient.size
        lower, upper, rows = jnp.split(multipliers, [size, 2 * size])
        return upper - lower + rows @ self.rows

    def normal(self, constraint: Array) -> tuple[Array, Array]:
        """A constraint's normal in y, and the size that sets its rounding.

        A small ν makes the ζ part huge, but it cancels exactly. It leaves behind only the
        rounding of the rows that it cancelled against.
        """
        size = self.gradient.size

        def of_bound() -> Array:
            is_lower = constraint < size
            side = entry(self.factor, jnp.where(is_lower, constraint, constraint - size))
            return jnp.where(is_lower, -side, side)

        def of_row() -> Array:
            return entry(self.rows, constraint - 2 * size) @ self.factor

        normal = lax.cond(constraint < 2 * size, of_bound, of_row) if self.rows.size else of_bound()
        return normal, jnp.maximum(
            length(normal[1:]), jnp.minimum(jnp.abs(normal[0]), self.row_size)
        )


def _one_sided(per_row: Array, n_eq: int, sign: int) -> Array:
    """Append the second side of each equality."""
    return jnp.concatenate([per_row, sign * per_row[per_row.shape[0] - n_eq :]])


def to_convex(qp: LinfQP) -> ConvexQP:
    """Join ζ to p, and split each equality in two."""
    n, dtype = qp.gradient.size, qp.gradient.dtype
    # A dual method needs curvature in ζ. This much moves the slope μ + νζ by one rounding.
    least_nu = epsilon(qp.gradient) * qp.mu / jnp.max(jnp.abs(qp.values), initial=1)
    corner = (jnp.arange(n + 1) == 0) / jnp.sqrt(jnp.maximum(qp.nu, least_nu))
    factor = jnp.concatenate([corner[None], jnp.pad(qp.inverse_root, ((0, 0), (1, 0)))])
    zero = jnp.zeros(1, dtype)
    values = _one_sided(qp.values, qp.n_eq, -1)
    return ConvexQP(
        gradient=jnp.concatenate([qp.mu[None], qp.gradient]),
        factor=factor,
        rows=jnp.pad(_one_sided(qp.jacobian, qp.n_eq, -1), ((0, 0), (1, 0)), constant_values=-1),
        limits=jnp.concatenate([zero, -qp.lower, qp.cap[None], qp.upper, -values]),
        row_size=jnp.sqrt(largest(qp.jacobian**2 @ jnp.sum(qp.inverse_root**2, axis=1))),
        noise=jnp.concatenate([jnp.zeros(2 * n + 2, dtype), _one_sided(qp.noise, qp.n_eq, 1)]),
    )


def working_set(at_lower: Array, at_upper: Array, rows: Array, n_eq: int) -> Array:
    """The working set of ζ = 0 with these bounds and rows."""
    yes, no = jnp.ones(1, bool), jnp.zeros(1, bool)
    return jnp.concatenate([yes, at_lower, no, at_upper, rows, jnp.zeros(n_eq, bool)])


def _fold(per_side: Array, m: int) -> tuple[Array, Array]:
    """Each row's first side, and its second side or zero."""
    return per_side[:m], jnp.pad(per_side[m:], (2 * m - per_side.size, 0))


def members(working_set: Array, n: int, m: int) -> tuple[Array, Array, Array]:
    """The lower bounds, upper bounds and rows in a working set."""
    first, second = _fold(working_set[2 * n + 2 :], m)
    return working_set[1 : n + 1], working_set[n + 2 : 2 * n + 2], first | second


def to_solution(qp: LinfQP, w: Array, y: Array, multipliers: Array, active: Array) -> Solution:
    """Read the answer to `to_convex(qp)` in the terms of `qp`."""
    m, n = qp.jacobian.shape
    at_lower, at_upper, _ = members(active, n, m)
    p = jnp.where(at_lower, qp.lower, jnp.where(at_upper, qp.upper, w[1:]))
    first, second = _fold(multipliers[2 * n + 2 :], m)
    return Solution(
        p=jnp.clip(p, qp.lower, qp.upper),
        zeta=jnp.where(active[0], 0, jnp.maximum(w[0], 0)),
        multipliers=first - second,
        cap_multiplier=multipliers[n + 1],
        curvature=y[1:] @ y[1:],
        working_set=active,
    )
