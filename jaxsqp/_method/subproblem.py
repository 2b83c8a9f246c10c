"""Step 2: the ℓ∞ QP, which is solved again whenever it raises the penalties."""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsqp._arrays import largest, select, when
from jaxsqp._linalg.matrices import Symmetric
from jaxsqp._method.penalty import raise_penalties, raise_to_cover
from jaxsqp._method.safeguards import aiming, steering
from jaxsqp._method.setup import Setup
from jaxsqp._method.state import State
from jaxsqp._qp.linf import LinfQP

NOISE_ROUNDINGS = 2
INSIDE = 0.9  # the share of the bound (14) within which it has not held a step back


def _qp(setup: Setup, state: State, hessian: Symmetric, theta: Array, limit: Array) -> LinfQP:
    point, merit, options = state.point, state.merit, setup.options
    weights, rounding = (
        merit.row_weights,
        point.row_change(point.rounding(state.scales.variables, 1)),
    )
    # The cap stays when the QP is solved again, so that θ can be held as steps 3 and 5 ask.
    # Without ν, nothing else restrains a violation on its way up to θ_cap.
    cap_above = options.theta_cap if options.nu else min(options.theta_cap, options.theta_crossover)
    return LinfQP(
        gradient=merit.objective_weight * point.gradient,
        hessian=hessian,
        values=weights * (point.c + (aiming.margin(setup, rounding) if options.safeguards else 0)),
        jacobian=point.jacobian.scaled(weights),
        noise=NOISE_ROUNDINGS * weights * rounding,
        sizes=setup.sizes,
        lower=jnp.maximum(setup.lower - point.x, -limit),
        upper=jnp.minimum(setup.upper - point.x, limit),
        scale=state.scales.variables,
        mu=merit.mu,
        nu=merit.nu,
        cap=jnp.where(theta > jnp.minimum(cap_above, state.runaway.ceiling / 2), theta, jnp.inf),
        most_mu=steering.most_mu(setup, state) if options.safeguards else merit.mu,
    )


def solve(setup: Setup, state: State, hessian: Symmetric) -> State:
    """Work on the QP (8, 9) if it is pending. It stays so if it must be solved further, or again."""
    point, options = state.point, setup.options

    def work(last: tuple[Any, ...]) -> tuple[Any, ...]:
        step, merit, duals, workspace = last
        theta, weights = merit.theta(setup, point.c), merit.row_weights
        # The trust region draws the bound (14) in.
        limit = state.trust_radius * state.scales.variables if options.safeguards else jnp.inf
        limit = jnp.minimum(limit, jnp.full_like(point.x, options.step_bound))
        qp = _qp(setup, state, hessian, theta, limit)
        guess, unknowns = (
            duals._replace(multipliers=duals.multipliers / weights),
            qp.columns.size - 1,
        )
        rings = functools.partial(setup.tolerances.alarm.rings_in_qp, state.clock, unknowns)
        solution, workspace = setup.qp.solve(qp, guess, workspace, rings)

        model_change = qp.gradient @ solution.p + 0.5 * solution.curvature
        covering = raise_to_cover(merit, theta, solution, model_change)
        merit = select(solution.finished & solution.raised_mu, covering, merit)
        adjustable = solution.finished & ~solution.raised_mu & merit.optimising
        capped = adjustable & (solution.cap_multiplier > 0) & ~step.capped
        raised = raise_penalties(
            merit, theta, merit.slope(theta) + solution.cap_multiplier, options
        )
        steered, steers = steering.steer(merit, theta, solution.zeta, step, qp.noise)
        again = capped | (adjustable & steers & options.safeguards)

        decrease = merit.penalty(theta) - merit.penalty(solution.zeta) - model_change
        step = step._replace(
            pending=again | ~solution.finished,
            p=solution.p,
            zeta=jnp.where(solution.finished, solution.zeta, step.zeta),
            decrease=jnp.maximum(decrease, 0),
            capped=step.capped | capped,
            nonconvex=solution.nonconvex,
            inelastic=solution.duals.working_set[0, 0] | (solution.zeta == 0),
            shortfall=jnp.where(largest(solution.p / limit) < INSIDE, solution.shortfall, 0),
            solves=step.solves + solution.finished,
        )
        # Step 6's estimates are these multipliers.
        found = solution.duals._replace(multipliers=weights * solution.duals.multipliers)
        merit = select(again, select(capped, raised, steered), merit)
        return step, merit, select(solution.finished, found, duals), workspace

    last = (state.step, state.merit, state.duals, state.workspace)
    step, merit, duals, workspace = when(state.step.pending, work, last)
    return state._replace(step=step, merit=merit, duals=duals, workspace=workspace)
