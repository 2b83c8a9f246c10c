"""Prevents going on for ever when steps stop helping, by saying when a search has failed."""

import jax.numpy as jnp
from jax import Array

from jaxsqp._arrays import epsilon, largest
from jaxsqp._method.safeguards import REPAIR, Stall
from jaxsqp._method.state import Setup, State, Trial

IDLE_LIMIT = 5
LEAST_ROUNDINGS = 16  # of x, in a move that can show anything
KINK = 3e-4  # of the widest scales: a step of Newton's that is cut hard to less has met one


def review(setup: Setup, state: State, trial: Trial, s: Array) -> tuple[Array, Stall]:
    """A search fails if it finds no point, or if its points keep improving nothing."""
    last, step, exact, eps = state.stall, state.step, state.newton.due, epsilon(s)
    reach = largest(s / state.scales.variables)
    # At a kink, Φ falls a little for ever.
    kinked = (step.alpha < 0.1) & (largest(s / state.scales.widest) < KINK)
    kinked = jnp.where(exact, kinked, last.kinked & state.merit.optimising)
    descended = trial.accepted & trial.descended & ~kinked
    idle = jnp.where(descended, 0, last.idle + 1)
    if not setup.options.safeguards:
        # At an infeasible critical point of Φ the step vanishes until step 7 has raised μ.
        failed = ((reach == 0) | (idle >= 10 * IDLE_LIMIT)) & ~(step.zeta > eps**0.5)
        return failed, last._replace(unanswered=failed, idle=idle)
    # A long step that promises nothing comes from a QP that rounding has beaten.
    failed = (step.decrease == 0) & ~step.is_short & state.merit.optimising
    failed |= ~descended & (reach < LEAST_ROUNDINGS * eps)
    failed |= idle >= IDLE_LIMIT * (1 + last.failures)
    # A repaired H may gain a little each time and never arrive.
    recovered = descended & ~failed & ((last.failures < REPAIR) | (reach > eps ** (1 / 3)))
    # A secant model's failure only brings in the Hessian.
    counts = failed & (exact | ~state.merit.optimising)
    return failed, last._replace(
        unanswered=counts,
        kinked=kinked,
        failures=jnp.where(recovered, 0, last.failures + counts),
        idle=jnp.where(failed, 0, idle),
    )


def credit(last: Stall, error: Array, is_best: Array) -> Stall:
    """A smaller KKT error is progress too, when rounding hides the change in Φ."""
    gained = error < 0.9 * last.best_error
    return last._replace(
        idle=jnp.where(gained, 0, last.idle),
        best_error=jnp.where(gained, error, last.best_error),
        fruitless=jnp.where(is_best, 0, last.fruitless),
    )


def answered(last: Stall, afresh: Array) -> Stall:
    """The record after a remedy."""
    return last._replace(
        unanswered=jnp.asarray(False),
        failures=jnp.where(afresh, 0, last.failures),
        best_error=jnp.where(afresh, jnp.inf, last.best_error),
        fruitless=last.fruitless + 1,
    )
