"""What the method works on, and what it carries from one iteration to the next.

Everything is in the user's units. Scaling enters only through the row weights in θ and
through the first values of H, μ and ν.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsqp._arrays import epsilon
from jaxsqp._basis import Basis


class Problem(NamedTuple):
    """Minimise f(x) over lower ≤ x ≤ upper, with c(x) ≤ 0 but for its last `n_eq` rows, = 0."""

    values: Callable[[Array], tuple[Array, Array]]
    derivatives: Callable[[Array], tuple[Array, Array]]
    hessian: Callable[[Array, Array, Array], Array]  # of weight·f + multipliers·c
    lower: Array
    upper: Array
    n_ineq: int
    n_eq: int

    @property
    def is_eq(self) -> Array:
        return jnp.arange(self.n_ineq + self.n_eq) >= self.n_ineq

    def violations(self, c: Array) -> Array:
        if self.n_eq and self.n_ineq:
            return jnp.where(self.is_eq, jnp.abs(c), jnp.maximum(c, 0))
        return jnp.abs(c) if self.n_eq else jnp.maximum(c, 0)

    def theta(self, c: Array, weights: Array) -> Array:
        """The degree of infeasibility (5)."""
        return jnp.max(weights * self.violations(c), initial=0)


class Point(NamedTuple):
    """An iterate, with the values and derivatives there."""

    x: Array
    f: Array
    c: Array
    gradient: Array
    jacobian: Array

    @property
    def extent(self) -> Array:
        """The size of each variable, for judging the length of a step."""
        return jnp.maximum(jnp.abs(self.x), 1)

    @property
    def row_rounding(self) -> Array:
        """How far each row moves when x moves by one rounding."""
        return epsilon(self.x) * (jnp.abs(self.jacobian) @ jnp.abs(self.x))

    def lagrangian_gradient(self, weight: Array, multipliers: Array) -> Array:
        return weight * self.gradient + multipliers @ self.jacobian


class Penalty(NamedTuple):
    """The parameters of Φ (4)."""

    mu: Array
    nu: Array

    def of(self, theta: Array) -> Array:
        return theta * (self.mu + 0.5 * self.nu * theta)

    def slope(self, theta: Array) -> Array:
        return self.mu + self.nu * theta


class Age:
    """How much a BFGS model knows."""

    NEW = 0
    LEARNING = 1
    INHERITED = 2  # from an earlier solve


class Hessian(NamedTuple):
    """The model H, as square factors, so that it is positive definite by construction."""

    root: Array  # H = rootᵀ·root; BFGS alone uses it
    inverse_root: Array
    age: Array
    shift: Array  # that last made the exact Hessian convex


class Memory(NamedTuple):
    """What the method has learnt of a problem, and a warm start inherits."""

    hessian: Hessian
    penalty: Penalty
    multipliers: Array
    working_set: Array
    weights: Array  # of the rows in θ
    radius: Array  # bounds a step, relative to `Point.extent`
    curvature: Array  # how far each entry of ∇L moves when x moves by its own size


class Kind:
    """What a step is for."""

    DESCEND = 0  # the QP's step
    ESCAPE = 1  # along negative curvature, from a stationary point
    STAY = 2  # evaluate x, and move by p only if something is not finite there
    JUMP = 3  # move by p whatever becomes of Φ
    PROBE = 4  # measure the curvature along p without moving


class Step(NamedTuple):
    """A proposed step, for steps 3 to 5 to search along."""

    kind: Array
    p: Array
    zeta: Array
    decrease: Array  # Ψ(0) − Ψ(p)
    guarded: Array  # step 2 altered the penalties, so θ may not rise


class Phase:
    """What the method is minimising."""

    OPTIMISE = 0  # Φ
    RESTORE = 1  # the violation alone
    CONFIRM = 2  # the violation again, from beside a stationary point of it
    SETTLE = 3  # the violation in the user's units, of a problem known to be infeasible


class Progress(NamedTuple):
    """The record from which a stall is recognised and answered."""

    phase: Array
    restart: Array  # set H and the penalties afresh at the next point
    failures: Array  # searches that have failed since Φ last fell
    idle: Array  # steps since Φ or the KKT error last fell
    best_error: Array
    probed: Array  # a search has failed, so rounding may be in the way
    stationary_theta: Array  # the violation at the last stationary point of it
    returned: Array  # to that point, from one side


class Sizes(NamedTuple):
    """The sizes met so far, against which small things are judged small."""

    start: Array  # |x0|
    least: Array  # the same where it is between 0 and 1, and otherwise 1
    terms: Array  # per variable, the largest term of ∇L times the variable's size
    rows: Array  # per row, the largest gradient
    slope: Array  # the largest change in f when x moves by its own size
    f: Array  # of f and its gradient at the start


class State(NamedTuple):
    """The carry of the loop."""

    point: Point
    theta: Array  # there, with the weights in `memory`
    memory: Memory
    step: Step
    progress: Progress
    sizes: Sizes
    status: Array
    nit: Array
    nfev: Array
    njev: Array
    bounds_basis: Basis | None  # a head start for the QP

    @property
    def objective_weight(self) -> Array:
        return (self.progress.phase == Phase.OPTIMISE).astype(self.point.x.dtype)

    @property
    def typical(self) -> Array:
        """Like `Point.extent`, but it believes a start that says a variable is small."""
        return jnp.maximum(jnp.abs(self.point.x), self.sizes.least)

    def remember(self, **changes: object) -> "State":
        return self._replace(memory=self.memory._replace(**changes))  # type: ignore[arg-type]
