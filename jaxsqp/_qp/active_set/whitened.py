"""The ℓ∞ QP as dense arrays, in coordinates where its Hessian is the identity."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsqp._arrays import entry, epsilon, largest, length
from jaxsqp._qp.active_set.basis import padded
from jaxsqp._qp.linf import LinfQP


class WhitenedQP(NamedTuple):
    """Minimise gradient·w + ½|y|² with w = factor·y, subject to `apply(w) ≤ limits`.

    The tables are ravelled, so that one number names a constraint.
    """

    original: LinfQP
    gradient: Array
    factor: Array
    rows: Array  # J, after a column of zeros for ζ
    limits: Array
    noise: Array
    bound_sizes: Array  # the length of each variable's normal in y
    row_size: Array  # about that of the longest row's p part, in y

    @property
    def is_bound(self) -> Array:
        """Whether each constraint is a bound on p."""
        columns = self.original.columns
        return both_sides((columns > 0) & (columns < self.gradient.size))

    def apply(self, w: Array) -> Array:
        return self.original.apply(w).ravel()

    def combine(self, multipliers: Array) -> Array:
        return self.original.combine(multipliers.reshape(2, -1))

    def normal(self, constraint: Array) -> tuple[Array, Array]:
        """A constraint's normal in y, and the size that sets its rounding.

        A small ν makes the ζ part huge, but it cancels exactly. It leaves behind only the
        rounding of the rows that it cancelled against.
        """
        size, width = self.gradient.size, self.limits.size // 2
        column = jnp.where(constraint < width, constraint, constraint - width)
        sign = jnp.where(constraint < width, -1, jnp.ones((), self.factor.dtype))

        def of_bound() -> Array:
            return sign * entry(self.factor, column)

        def of_row() -> Array:
            return sign * (entry(self.rows, column - size) @ self.factor) - self.factor[0]

        normal = lax.cond(column < size, of_bound, of_row) if self.rows.size else of_bound()
        of_zeta = jnp.minimum(jnp.abs(normal[0]), self.row_size)
        return normal, jnp.maximum(length(normal[1:]), of_zeta)


def both_sides(per_column: Array) -> Array:
    """The ravelled table in which the two sides of each column are alike."""
    return jnp.broadcast_to(per_column, (2, per_column.size)).ravel()


def whiten(qp: Any, inverse_root: Array) -> WhitenedQP:
    """The `LinfQP`, whose J must be `Dense`, for the H that has this inverse root."""
    jacobian, n, dtype = qp.jacobian.array, qp.gradient.size, qp.gradient.dtype
    # A dual method needs curvature in ζ. This much moves the slope μ + νζ by one rounding.
    least_nu = epsilon(qp.gradient) * qp.mu / jnp.maximum(largest(qp.values), 1)
    # A product is vectorised, where a sum along short rows would not be.
    width, squares = padded(n + 1), inverse_root**2 @ jnp.ones(n, dtype)
    corner = (jnp.arange(width) == 0) / jnp.sqrt(jnp.maximum(qp.nu, least_nu))
    return WhitenedQP(
        original=qp,
        gradient=jnp.concatenate([qp.mu[None], qp.gradient]),
        factor=jnp.concatenate([corner[None], jnp.pad(inverse_root, ((0, 0), (1, width - n - 1)))]),
        rows=jnp.pad(jacobian, ((0, 0), (1, 0))),
        limits=qp.limits().ravel(),
        noise=both_sides(jnp.pad(qp.noise, (n + 1, 0))),
        bound_sizes=jnp.sqrt(squares),
        row_size=jnp.sqrt(largest(jacobian**2 @ squares)),
    )
