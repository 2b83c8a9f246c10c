"""Step 2: the ℓ∞ QP, which is solved again whenever it raises the penalties."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxsqp._arrays import largest, select
from jaxsqp._method.method import Method
from jaxsqp._method.penalty import raise_penalties, raise_to_cover
from jaxsqp._method.state import Merit, Point, Scales, Step, Tolerances
from jaxsqp._problem.flat import Problem
from jaxsqp._qp.linf import Duals, LinfQP

NOISE_ROUNDINGS = 2
INSIDE = 0.9  # the share of the bound (14) within which it has not held a step back


class Proposal(NamedTuple):
    """What step 2 changes."""

    step: Step
    merit: Merit
    duals: Duals
    workspace: Any


def solve_subproblem(
    problem: Problem,
    method: Method,
    tolerances: Tolerances,
    clock: Any,
    point: Point,
    hessian: Any,
    scales: Scales,
    last: Proposal,
) -> Proposal:
    """Work on the QP (8, 9). The step stays pending if it must be solved further, or again."""
    (step, merit, duals, workspace), options = last, method.options
    theta, weights = merit.theta(problem, point.c), merit.row_weights
    rounding = point.row_change(point.rounding(scales.variables, 1))
    limit = jnp.minimum(method.safeguards.step_limit(scales), options.step_bound)
    # The cap stays when the QP is solved again, so that θ can be held as steps 3 and 5 ask.
    # Without ν, nothing else restrains a violation on its way up to θ_cap.
    cap_above = options.theta_cap if options.nu else min(options.theta_cap, options.theta_crossover)
    qp = LinfQP(
        gradient=merit.objective_weight * point.gradient,
        hessian=method.hessian.matrix(hessian, problem, point.x, merit.objective_weight),
        values=weights * (point.c + method.safeguards.margin(problem, rounding, tolerances)),
        jacobian=point.jacobian.scaled(weights),
        noise=NOISE_ROUNDINGS * weights * rounding,
        n_eq=problem.n_eq,
        lower=jnp.maximum(problem.lower - point.x, -limit),
        upper=jnp.minimum(problem.upper - point.x, limit),
        scale=scales.variables,
        mu=merit.mu,
        nu=merit.nu,
        cap=jnp.where(theta > jnp.minimum(cap_above, merit.ceiling / 2), theta, jnp.inf),
        most_mu=method.safeguards.most_mu(merit, step),
    )
    guess = duals._replace(multipliers=duals.multipliers / weights)
    rings = functools.partial(tolerances.alarm.rings_in_qp, clock, point.x.size + problem.n_rows)
    solution, workspace = method.qp.solve(qp, guess, workspace, rings)

    model_change = qp.gradient @ solution.p + 0.5 * solution.curvature
    merit = select(
        solution.finished & solution.raised_mu,
        raise_to_cover(merit, theta, solution, model_change),
        merit,
    )
    adjustable = solution.finished & ~solution.raised_mu & (merit.objective_weight > 0)
    capped = adjustable & (solution.cap_multiplier > 0) & ~step.guarded
    raised = raise_penalties(merit, theta, merit.slope(theta) + solution.cap_multiplier, options)
    steered, steering = method.safeguards.steer(merit, theta, solution.zeta, step, qp.noise)
    again = capped | (adjustable & steering)

    decrease = merit.penalty(theta) - merit.penalty(solution.zeta) - model_change
    step = step._replace(
        pending=again | ~solution.finished,
        p=solution.p,
        zeta=jnp.where(solution.finished, solution.zeta, step.zeta),
        decrease=jnp.maximum(decrease, 0),
        guarded=step.guarded | capped,
        nonconvex=solution.nonconvex,
        genuine=solution.duals.working_set[0] | (solution.zeta == 0),
        shortfall=jnp.where(largest(solution.p / limit) < INSIDE, solution.shortfall, 0),
        solves=step.solves + solution.finished,
    )
    # Step 6's estimates are these multipliers.
    found = solution.duals._replace(multipliers=weights * solution.duals.multipliers)
    merit = select(again, select(capped, raised, steered), merit)
    return Proposal(step, merit, select(solution.finished, found, duals), workspace)
