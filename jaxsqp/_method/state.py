"""What the core is told of a problem, and what it carries from one step to the next.

Everything is in the user's units. Scaling enters only through the rows' weights in θ, the
first values of H, μ and ν, and the lengths by which steps and tolerances are judged.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsqp._arrays import Sizes, epsilon, largest
from jaxsqp._linalg.iterative import Descent
from jaxsqp._linalg.matrices import Jacobian
from jaxsqp._method.alarm import Alarm
from jaxsqp._method.hessian import Exact, GaussNewton, HessianModel
from jaxsqp._method.requests import Request
from jaxsqp._method.safeguards import Restoration, Runaway, Stall
from jaxsqp._options import Options
from jaxsqp._qp.linf import Duals, QPSolver
from jaxsqp._status import Fault


class Tolerances(NamedTuple):
    """When to stop. These are data, so new values compile nothing."""

    tol: Any
    feasibility_tol: Any
    max_iter: Any
    gradient_noise: Any  # of finite differences, as a share of |f| over a variable's scale
    alarm: Alarm


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Setup:
    """Minimise f(x) over lower ≤ x ≤ upper, with each row of c(x) at most 0, or equal to it."""

    lower: Array
    upper: Array
    sizes: Sizes
    tolerances: Tolerances
    options: Options = dataclasses.field(metadata={"static": True})
    model: HessianModel = dataclasses.field(metadata={"static": True})
    qp: QPSolver = dataclasses.field(metadata={"static": True})
    refits: bool = dataclasses.field(metadata={"static": True})  # the multipliers of equalities
    always_asks: bool = dataclasses.field(metadata={"static": True})  # so the Hessian is paid for

    @property
    def is_secant(self) -> bool:
        return not isinstance(self.model, Exact)

    @property
    def is_fit(self) -> bool:
        return isinstance(self.model, GaussNewton)

    @property
    def is_exact(self) -> bool:
        return not (self.is_secant or self.is_fit)

    def violations(self, c: Array) -> Array:
        return jnp.where(self.sizes.is_eq(c), jnp.abs(c), jnp.maximum(c, 0))


class Point(NamedTuple):
    """An iterate, with the values and derivatives there."""

    x: Array
    f: Array
    c: Array
    gradient: Array
    jacobian: Jacobian

    def lagrangian_gradient(self, objective_weight: Array, multipliers: Array) -> Array:
        return objective_weight * self.gradient + self.jacobian.transposed_times(multipliers)

    def row_terms(self, multipliers: Array) -> Array:
        """|J|ᵀ|λ|: the size of the rows' terms in each entry of ∇L."""
        return self.jacobian.map(jnp.abs).transposed_times(jnp.abs(multipliers))

    def rounding(self, scale: Array, roundings: float | Array) -> Array:
        """How far x may be off: its own rounding, and more for the arithmetic that uses it."""
        size = jnp.abs(self.x)
        return epsilon(size) * (size + (roundings - 1) * jnp.minimum(size, scale))

    def row_sizes(self, scale: Array) -> Array:
        """Each row's change when a variable moves by its scale, or its value if that is more."""
        return jnp.maximum(self.jacobian.row_sizes(scale), jnp.abs(self.c))

    def row_change(self, move: Array) -> Array:
        """The most that each row changes when each variable changes by its `move`."""
        return self.jacobian.map(jnp.abs).times(move)


class Phase:
    """What the method is minimising."""

    OPTIMISE = 0  # Φ
    RESTORE = 1  # the violation alone
    CONFIRM = 2  # the violation again, from beside a stationary point of it
    SETTLE = 3  # the violation in the user's units, of a problem known to be infeasible


class Merit(NamedTuple):
    """The penalty function Φ = f + μθ + ½νθ² (4). In every phase but the first, f is left out."""

    mu: Array
    nu: Array
    row_weights: Array
    phase: Array

    @property
    def optimising(self) -> Array:
        return self.phase == Phase.OPTIMISE

    @property
    def objective_weight(self) -> Array:
        return self.optimising.astype(self.mu.dtype)

    def theta(self, setup: Setup, c: Array) -> Array:
        """The degree of infeasibility (5)."""
        return largest(self.row_weights * setup.violations(c))

    def penalty(self, theta: Array) -> Array:
        return theta * (self.mu + 0.5 * self.nu * theta)

    def slope(self, theta: Array) -> Array:
        return self.mu + self.nu * theta


class Purpose:
    """What a step is for."""

    DESCEND = 0  # the QP's step
    JUMP = 1  # move by p whatever becomes of Φ, and start afresh
    RESTART = 2  # start afresh at x, and move by p only if something is not finite there
    RESUME = 3  # the same, but with what a warm start brought


class Step(NamedTuple):
    """The step p of step 2, and how far the search along its arc has got."""

    pending: Array  # the QP has yet to be solved
    purpose: Array
    p: Array
    zeta: Array
    decrease: Array  # Ψ(0) − Ψ(p)
    curvature: Array  # pᵀHp
    capped: Array  # the cap made step 2 alter the penalties, so θ may not rise
    is_short: Array  # within √tol of each variable's scale
    nonconvex: Array
    inelastic: Array  # the QP aimed at ζ = 0, so its multipliers are no mere echo of μ
    conflicting: Array  # the rows cannot all be met, and neither μ nor the region is why
    steerable: Array  # μ may be raised to meet the rows
    solves: Array  # of the QP at this point
    along: Array  # the rows that step 4 takes a jump back to
    correction: Array  # t
    alpha: Array
    trials: Array

    @classmethod
    def of(cls, purpose: Array | int, p: Array, along: Array) -> "Step":
        """A step that no QP has proposed."""
        zero, none, no = jnp.zeros((), p.dtype), jnp.int32(0), jnp.asarray(False)
        alpha = jnp.where(purpose == Purpose.RESTART, zero, 1)
        of_qp = (zero, zero, zero, no, no, no, no, no, ~no, none)
        return cls(no, none + purpose, p, *of_qp, along, jnp.zeros_like(p), alpha, none)


class Trial(NamedTuple):
    """A point on the arc, and what became of it."""

    point: Any  # a `Point`, whose derivatives are zeros unless it passed the test
    made: Array
    passed: Array
    excused: Array  # by the funnel, and not by (15)
    achieved: Array  # the decrease in Φ
    descended: Array  # by more than rounding
    provisional: Array  # it has passed only if the gradient bears out Newton's model
    fault: Any = None
    misfit: Any = None  # the share by which the model's curvature along the step was too high

    @property
    def accepted(self) -> Array:
        return self.passed & (self.fault == Fault.NONE)


class Scales(NamedTuple):
    """The sizes met so far, against which small things are judged small."""

    variables: Array  # how far each can move before the functions change
    widest: Array  # what that comes back to, when the curvature allows
    rows: Array  # each one's size here, or a share of its peak
    row_peaks: Array
    slope: Array  # the largest change in f when a variable moves by its scale
    f: Array  # the size of f and its slope at the start
    start: Array  # the largest |x| there
    guessed: Array  # from x0 alone, because f has yet to show any size

    def is_remote(self, x: Array) -> Array:
        """Whether x has grown so much that its rounding can hide a plain violation."""
        return largest(x) > epsilon(x) ** -0.5 * jnp.maximum(self.start, 1)


class Krylov(NamedTuple):
    """A solve by conjugate gradients."""

    descent: Descent
    aim: Array
    products: Array
    limit: Array
    generic: Array  # the force is, and not −∇L


class Newton(NamedTuple):
    """The use of the Hessian of L."""

    due: Array  # as this QP's H
    reviewed: Array  # the QP was solved again for it
    degenerate: Array  # the rows seem so, because its last step left them unmet and was cut hard
    paired: Array  # a limited-memory model has its step as a pair
    multipliers: Array
    norm: Array  # of the last QP's
    radius: Array  # over which the last step's model would fail, in units of the scales
    slow_steps: Array
    wait: Array  # steps, until the secant model has had its chance
    krylov: Any  # with limited memory


class Outcome(NamedTuple):
    """A point that the solve could end with."""

    x: Array
    f: Array
    gradient: Array
    multipliers: Array
    bound_multipliers: Array  # upper minus lower
    violation: Array
    stationarity: Array
    worst_row: Array
    feasible: Array
    optimal: Array
    doubt: Array  # 1 if second derivatives cannot vouch for it, and 2 if H curves downwards
    noise: Array  # in f
    unspent: Array  # of f, that more steps to the same minimum may gain


class Progress(NamedTuple):
    """What the user is told of the iterations so far."""

    nit: Array
    nfev: Array
    njev: Array
    reported: Array  # iterates, of which x0 is the first
    alpha: Array  # of the last step
    length: Array  # of the last step
    fault: Array  # the `Fault` at the last point tried


class State(NamedTuple):
    """Everything that changes in a solve."""

    request: Request
    point: Point
    evaluated: Array  # the point is, as it is not before the first pass
    hessian: Any  # the memory of the model of H
    newton: Newton
    merit: Merit
    duals: Duals
    step: Step
    workspace: Any  # the QP solver's
    scales: Scales
    best: Outcome
    progress: Progress
    status: Array
    clock: Any  # the alarm's
    # What each safeguard keeps.
    trust_radius: Array  # in units of the variables' scales
    funnel_width: Array  # within which θ may rise, for a step that lowers the Lagrangian
    stall: Stall
    restoration: Restoration
    runaway: Runaway
    jumps: Array  # from the best point, since it came into doubt
    # What waits, inside a pass, for the derivatives and for the reply to a report.
    trial: Any = None
    tested: Any = None
