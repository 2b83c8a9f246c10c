"""Step 2: the ℓ∞ QP, which is solved again whenever it raises the penalties."""

from typing import Any

import jax.numpy as jnp

from jaxsqp._arrays import largest, length, select
from jaxsqp._linalg.matrices import Dense
from jaxsqp._method.hessian.bfgs import BFGS
from jaxsqp._method.penalty import raise_penalties, raise_to_cover
from jaxsqp._method.safeguards import steering
from jaxsqp._method.state import Setup, State
from jaxsqp._options import runs_osqp
from jaxsqp._qp import osqp
from jaxsqp._qp.active_set import ActiveSet
from jaxsqp._qp.linf import LinfQP

NOISE_ROUNDINGS = 2
MARGIN_ROUNDINGS = 0.5  # within that noise, so that opposed rows stay consistent
MET = 0.3  # the share of its tolerance within which a degenerate row counts as met
INSIDE = 0.9  # the share of the trust region within which it has not held a step back
BETWEEN_READINGS = 2000  # of the clock: unknowns, summed over a QP's steps, that dwarf its cost


def posed(setup: Setup, hessian: Any, state: State) -> LinfQP:
    """The QP (8, 9) at this point."""
    point, merit, options = state.point, state.merit, setup.options
    theta, weights, scale = merit.theta(setup, point.c), merit.row_weights, state.scales.variables
    rounding, guarded = point.row_change(point.rounding(scale, 1)), options.safeguards
    # The trust region draws the bound (14) in.
    limit = jnp.minimum((state.trust_radius if guarded else jnp.inf) * scale, options.step_bound)
    # The cap stays when the QP is solved again, so that θ can be held as steps 3 and 5 ask.
    # Without ν, nothing else restrains a violation on its way up to θ_cap.
    cap_above = options.theta_cap if options.nu else min(options.theta_cap, options.theta_crossover)
    # Aim inside each inequality that rounding alone could leave visibly violated.
    coarse = guarded & (rounding > setup.tolerances.feasibility_tol) & ~setup.sizes.is_eq(rounding)
    # A solver that damps no row would chase dependent ones for ever, with any multipliers.
    slack = isinstance(setup.qp, ActiveSet) * MET * setup.tolerances.feasibility_tol
    slack = jnp.where(state.newton.degenerate, slack * state.scales.rows.clip(0, 1), 0)
    return LinfQP(
        gradient=merit.objective_weight * point.gradient,
        hessian=hessian,
        model=state.hessian.matrix if isinstance(setup.model, BFGS) else None,
        is_exact=not setup.is_secant or (isinstance(hessian, Dense) and state.newton.due),
        values=weights * (point.c + jnp.where(coarse, MARGIN_ROUNDINGS * rounding, 0)),
        jacobian=point.jacobian.scaled(weights),
        noise=weights * (NOISE_ROUNDINGS * rounding + slack),
        sizes=setup.sizes,
        lower=jnp.maximum(setup.lower - point.x, -limit),
        upper=jnp.minimum(setup.upper - point.x, limit),
        scale=scale,
        mu=merit.mu,
        nu=merit.nu,
        cap=jnp.where(theta > jnp.minimum(cap_above, state.runaway.ceiling / 2), theta, jnp.inf),
        most_mu=steering.most_mu(setup, state) if guarded else merit.mu,
    )


def solve(setup: Setup, hessian: Any, miss: Any, state: State) -> State:
    """Work on that QP. The step stays pending if it must be solved further, or again.

    A fit's step 4 solves it with g changed by `miss`, for what the linearised residuals missed at
    x + p. That bends the arc along a narrow valley, as geodesic acceleration does.
    """
    point, merit, step, options = state.point, state.merit, state.step, setup.options
    theta, qp = merit.theta(setup, point.c), posed(setup, hessian, state)
    qp = qp if miss is None else qp._replace(gradient=qp.gradient + miss)
    guess = state.duals._replace(multipliers=state.duals.multipliers / merit.row_weights)
    if runs_osqp(options):  # the solver below then only polishes
        guess = osqp.run(qp, guess)
    stride = 1 + BETWEEN_READINGS // (point.x.size + point.c.size)

    def pause(steps: Any) -> Any:
        """In a batch, a lane that has no QP to solve must not keep the others waiting."""
        due = (steps > 0) & (steps % stride == 0)
        return ~step.pending | setup.tolerances.alarm.rings(state.clock, steps, due)

    found, workspace = setup.qp.solve(qp, guess, state.workspace, pause)

    # Past a conflict, or without f, the multipliers have no scale of their own, so they keep to μ.
    inelastic = found.duals.working_set[0, 0] | (found.zeta == 0)
    excess = jnp.maximum(jnp.sum(jnp.abs(found.duals.multipliers)) / merit.slope(theta), 1)
    excess = jnp.where(found.raised_mu & ~(merit.optimising & inelastic), excess, 1)
    curvature, multipliers = found.curvature / excess, found.duals.multipliers / excess
    model_change = qp.gradient @ found.p + 0.5 * curvature
    covering = raise_to_cover(merit, theta, found.zeta, multipliers, model_change)
    merit = select(found.finished & found.raised_mu & merit.optimising, covering, merit)
    adjustable = found.finished & ~found.raised_mu & merit.optimising
    capped = adjustable & (found.cap_multiplier > 0) & ~step.capped
    raised = raise_penalties(merit, theta, merit.slope(theta) + found.cap_multiplier, options)
    steered, steers = steering.steer(merit, theta, found.zeta, step, qp.noise)
    steers &= ~steering.is_futile(state, found.zeta, found.p)
    again = capped | (adjustable & steers & options.safeguards)

    inside = INSIDE * state.trust_radius if options.safeguards else jnp.inf
    short = jnp.minimum(setup.tolerances.tol**0.5, inside) * qp.scale + point.rounding(qp.scale, 4)
    step = step._replace(
        pending=again | ~found.finished,
        p=found.p,
        zeta=jnp.where(found.finished, found.zeta, step.zeta),
        decrease=jnp.maximum(merit.penalty(theta) - merit.penalty(found.zeta) - model_change, 0),
        curvature=curvature,
        is_short=jnp.all(jnp.abs(found.p) <= short),
        capped=step.capped | capped,
        nonconvex=found.nonconvex,
        inelastic=inelastic,
        conflicting=found.conflicting & (largest(found.p / qp.scale) < inside) & options.safeguards,
        solves=step.solves + found.finished,
    )
    # Step 6's estimates are these multipliers.
    duals = found.duals._replace(multipliers=state.merit.row_weights * multipliers)
    duals = select(found.finished, duals, state.duals)
    merit = select(again, select(capped, raised, steered), merit)
    solved = state._replace(step=step, merit=merit, duals=duals, workspace=workspace)
    if miss is None:
        return solved
    last, t = state.step, found.p - state.step.p
    bent = last._replace(correction=last.correction + t, alpha=jnp.ones_like(last.alpha))
    bent = select(found.finished & (length(t / qp.scale) < length(last.p / qp.scale)), bent, last)
    corrected = state._replace(step=bent._replace(pending=~found.finished), workspace=workspace)
    return select(last.trials > 0, corrected, solved)
