"""The ℓ∞ QP (8, 9), and what the method may ask of a solver for it."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from jaxsqp._arrays import among_last, highest
from jaxsqp._linalg.matrices import Jacobian, Symmetric

Pause = Callable[[Array], Array]  # whether to leave a QP unfinished, after so many steps

FLATTENING = 1e-3  # the shift, as a share of the stiffness, that cancels H's negative diagonal


class LinfQP(NamedTuple):
    """Minimise g·p + ½pᵀHp + μζ + ½νζ² over lower ≤ p ≤ upper and 0 ≤ ζ ≤ cap.

    The rows c + Jp are at most ζ. The last `n_eq` of them are also at least −ζ.

    In w = (ζ, p) the constraints are `apply(w) ≤ limits`: the lower bounds of w, its upper
    bounds, the rows, and the second sides of the equalities.
    """

    gradient: Array
    hessian: Symmetric
    values: Array
    jacobian: Jacobian
    noise: Array  # rounding in each value: a row violated by less counts as met
    n_eq: int
    lower: Array
    upper: Array
    scale: Array  # of each variable
    mu: Array
    nu: Array
    cap: Array
    most_mu: Array  # a solver may raise μ this far, if that gives ζ = 0

    @property
    def is_eq(self) -> Array:
        return among_last(self.n_eq, self.values.size)

    def sides(self, per_row: Array, sign: int = 1) -> Array:
        """Append the second side of each equality."""
        return jnp.concatenate([per_row, sign * per_row[len(per_row) - self.n_eq :]])

    def fold(self, per_constraint: Array) -> tuple[Array, Array]:
        """Each row's first side, and its second side or zero."""
        m = self.values.size
        sides = per_constraint[2 * self.gradient.size + 2 :]
        return sides[:m], jnp.pad(sides[m:], (m - self.n_eq, 0))

    def per_constraint(self, of_w: Array, of_rows: Array) -> Array:
        """The same value for both bounds of a variable, and for both sides of a row."""
        return jnp.concatenate([of_w, of_w, self.sides(of_rows)])

    def limits(self) -> Array:
        zero = jnp.zeros(1, self.gradient.dtype)
        rows = self.sides(-self.values, -1)
        return jnp.concatenate([zero, -self.lower, self.cap[None], self.upper, rows])

    def apply(self, w: Array) -> Array:
        return jnp.concatenate([-w, w, self.sides(self.jacobian.times(w[1:]), -1) - w[0]])

    def spread(self, multipliers: Array) -> Array:
        """From the rows' signed multipliers, those of ζ ≥ 0 and of each side. Bounds get none."""
        sides = jnp.maximum(self.sides(multipliers, -1), 0)
        spare = jnp.maximum(self.mu - jnp.sum(sides), 0)
        return jnp.concatenate(
            [spare[None], jnp.zeros(2 * self.gradient.size + 1, spare.dtype), sides]
        )

    def violation(self, p: Array) -> Array:
        """The paper's ξ(p)."""
        return highest(self.sides(self.values + self.jacobian.times(p), -1))

    def combine(self, multipliers: Array) -> Array:
        """The transpose of `apply`."""
        size, (first, second) = self.gradient.size + 1, self.fold(multipliers)
        rows = [-jnp.sum(first + second)[None], self.jacobian.transposed_times(first - second)]
        return multipliers[size : 2 * size] - multipliers[:size] + jnp.concatenate(rows)


class Duals(NamedTuple):
    """What held a QP's solution. It is the guess for the next QP."""

    multipliers: Array  # one to a row, signed for an equality
    working_set: Array  # a mask over the constraints

    @classmethod
    def guess(cls, at_lower: Array, at_upper: Array, multipliers: Array, n_eq: int) -> "Duals":
        """ζ = 0, these bounds, the equalities, and the rows that have a multiplier."""
        rows = jnp.pad(multipliers[: multipliers.size - n_eq] != 0, (0, n_eq), constant_values=True)
        yes, no = jnp.ones(1, bool), jnp.zeros(1, bool)
        parts = [yes, at_lower, no, at_upper, rows, jnp.zeros(n_eq, bool)]
        return cls(multipliers, jnp.concatenate(parts))

    def members(self, n: int) -> tuple[Array, Array, Array]:
        """The lower bounds, upper bounds and rows in the working set."""
        m, held = self.multipliers.size, self.working_set
        sides = held[2 * n + 2 :]
        rows = sides[:m] | jnp.pad(sides[m:], (2 * m - sides.size, 0))
        return held[1 : n + 1], held[n + 2 : 2 * n + 2], rows


class QPSolution(NamedTuple):
    """The minimiser of a `LinfQP`."""

    p: Array
    zeta: Array
    duals: Duals
    raised_mu: Array  # p is not the step for the given μ, which must be raised to suit it
    shortfall: Array  # the violation left by a solver that tried for ζ = 0 at any μ, and could not
    cap_multiplier: Array
    curvature: Array  # pᵀHp, with H as convex as the solver made it
    nonconvex: Array  # H curves downwards along the working set
    finished: Array  # if not, the solver must be called again, and the rest means nothing


class QPSolver(Protocol):
    """A solver may keep a pytree, its workspace, from one call to the next."""

    def workspace(self, duals: Duals, x: Array) -> Any:
        """The workspace before the first QP."""

    def solve(
        self, qp: LinfQP, guess: Duals, workspace: Any, pause: Pause
    ) -> tuple[QPSolution, Any]:
        """Go on with a QP that needs several calls, or else begin this one. A pause abandons it."""

    def shortest(self, jacobian: Jacobian, rows: Array, scale: Array, change: Array) -> Array:
        """The least ‖t / scale‖ with Jt = change on the chosen rows. A zero scale holds tⱼ = 0."""

    def balance(self, workspace: Any, jacobian: Jacobian, scale: Array, pull: Array) -> Array:
        """The change in λ that best cancels `pull`, with each constraint as firm as it last was."""
