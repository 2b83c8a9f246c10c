"""Step 2: solve the ℓ∞ QP, and solve it again whenever that raises the penalties."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsqp._arrays import select
from jaxsqp._basis import Basis
from jaxsqp._method.penalty import raise_penalty
from jaxsqp._method.state import Kind, Penalty, Phase, Point, Problem, State, Step
from jaxsqp._options import Options, tolerance
from jaxsqp._qp import LinfQP, Solution, solve_qp
from jaxsqp._status import RUNNING

NOISE_ROUNDINGS = 2
MARGIN_ROUNDINGS = 0.5  # within the noise, so that opposed rows stay consistent
RADIUS_RANGE = (1e-2, 1e3)
STEER_SHARE = 0.01  # of θ, that a step may leave in the linearised rows
STEER_FACTOR = 10.0
STEER_LIMIT = 3  # raises in one iteration


class _Round(NamedTuple):
    solution: Solution
    basis: Basis | None
    penalty: Penalty
    guarded: Array
    number: Array
    again: Array


def step_limit(state: State, options: Options) -> Array:
    """The bound (14), drawn in to a trust region by the safeguards."""
    limit = state.memory.radius * state.point.extent if options.safeguards else jnp.inf
    return jnp.minimum(limit, jnp.full_like(state.point.x, options.step_bound))


def next_radius(radius: Array, alpha: Array, reach: Array) -> Array:
    """Widen the trust region after a full step, and narrow it towards a shortened one."""
    wider, narrower = jnp.maximum(radius, 4 * reach), jnp.maximum(radius / 4, 2 * reach)
    return jnp.clip(jnp.where(alpha == 1, wider, narrower), *RADIUS_RANGE)


def _aimed_at(problem: Problem, point: Point, options: Options) -> Array:
    """The rows, with a margin on each inequality that rounding alone could leave violated."""
    if not (options.safeguards and problem.n_ineq):
        return point.c
    rounding = point.row_rounding
    coarse = rounding > tolerance(options, "feasibility_tol", rounding.dtype)
    return point.c + jnp.where(coarse & ~problem.is_eq, MARGIN_ROUNDINGS * rounding, 0)


def propose_step(problem: Problem, state: State, options: Options) -> State:
    """Solve the QP at the current point, for the step and its multipliers (step 6)."""
    point, memory, theta = state.point, state.memory, state.theta
    limit = step_limit(state, options)
    # Without ν, nothing else restrains a violation on its way up to θ_cap.
    cap_above = options.theta_cap if options.nu else min(options.theta_cap, options.theta_crossover)
    qp = LinfQP(
        gradient=state.objective_weight * point.gradient,
        inverse_root=memory.hessian.inverse_root,
        values=memory.weights * _aimed_at(problem, point, options),
        jacobian=memory.weights[:, None] * point.jacobian,
        noise=NOISE_ROUNDINGS * memory.weights * point.row_rounding,
        n_eq=problem.n_eq,
        lower=jnp.maximum(problem.lower - point.x, -limit),
        upper=jnp.minimum(problem.upper - point.x, limit),
        mu=memory.penalty.mu,
        nu=memory.penalty.nu,
        cap=jnp.where(theta > cap_above, theta, jnp.inf),
    )
    optimising = state.progress.phase == Phase.OPTIMISE

    def solve_round(last: _Round) -> _Round:
        penalty = last.penalty
        solution, basis = solve_qp(
            qp._replace(mu=penalty.mu, nu=penalty.nu),
            last.solution.working_set,
            use_osqp=options.qp == "osqp",
            wanted=last.again,
            basis=last.basis,
        )
        capped = (solution.cap_multiplier > 0) & ~last.guarded & optimising
        norm = penalty.slope(theta) + solution.cap_multiplier
        steer = jnp.asarray(False)
        if options.safeguards:
            steer = optimising & _should_steer(
                theta, solution.zeta, last, jnp.max(qp.noise, initial=0)
            )
        steered = Penalty(STEER_FACTOR * penalty.mu, STEER_FACTOR * penalty.nu)
        penalty = select(
            capped, raise_penalty(penalty, theta, norm, options), select(steer, steered, penalty)
        )
        guarded = last.guarded | capped
        return _Round(solution, basis, penalty, guarded, last.number + 1, capped | steer)

    zero = jnp.zeros_like(theta)
    unsolved = Solution(
        jnp.zeros_like(point.x), zero, jnp.zeros_like(point.c), zero, zero, memory.working_set
    )
    first = _Round(
        unsolved,
        state.bounds_basis,
        memory.penalty,
        jnp.asarray(False),
        jnp.asarray(0, jnp.int32),
        state.status == RUNNING,
    )
    solution, basis, penalty, guarded, _, _ = lax.while_loop(
        lambda r: r.again & (r.number <= STEER_LIMIT + 1), solve_round, first
    )

    model_change = qp.gradient @ solution.p + 0.5 * solution.curvature
    decrease = penalty.of(theta) - penalty.of(solution.zeta) - model_change
    kind = jnp.full_like(state.step.kind, Kind.DESCEND)
    step = Step(kind, solution.p, solution.zeta, jnp.maximum(decrease, 0), guarded)
    return state._replace(step=step, bounds_basis=basis).remember(
        penalty=penalty,
        multipliers=memory.weights * solution.multipliers,
        working_set=solution.working_set,
    )


def _should_steer(theta: Array, zeta: Array, last: _Round, noise: Array) -> Array:
    """Whether the step leaves the rows violated, and a larger penalty may do better."""
    violated = zeta > STEER_SHARE * theta + noise
    helped = (last.number == 0) | (zeta > theta) | (theta - zeta > 2 * (theta - last.solution.zeta))
    return violated & helped & (last.number < STEER_LIMIT)
