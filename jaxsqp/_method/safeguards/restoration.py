"""Prevents giving up at an infeasible point, and calling a feasible problem infeasible.

When Φ leads nowhere, the violation alone is minimised. A stationary point of it may be a
saddle, so it is left by a small jump to each side, and believed only if both come back.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsqp._arrays import epsilon, first_true, select
from jaxsqp._method.state import Phase, Setup, State
from jaxsqp._method.stopping import Verdict

STARVATION = -0.575  # the penalty dwarfs f when its slope is ε to this power of all of f's


def is_starved(setup: Setup, state: State) -> Array:
    """Whether the rows conflict or the penalty dwarfs f, and the steps do little for θ."""
    merit, step, theta = state.merit, state.step, state.merit.theta(setup, state.point.c)
    # The paper's μ starts at 1 whatever f is, so it must dwarf that as well as f's slope.
    slope = state.scales.slope if setup.options.safeguards else jnp.maximum(state.scales.slope, 1)
    unit, alpha = jnp.where(slope > 0, slope, 1) * setup.sizes.n, state.progress.alpha
    starved = (merit.slope(theta) > epsilon(theta) ** STARVATION * unit) & (step.zeta > theta / 2)
    helps = (step.zeta > 0) & (step.zeta <= theta / 2) & ((alpha == 0) | (alpha > 0.1))
    return (starved | (step.conflicting & ~helps)) & merit.optimising


def next_phase(setup: Setup, state: State, verdict: Verdict, starved: Array) -> tuple[Any, ...]:
    """That phase, whether to jump, whether the problem is infeasible, and the record."""
    phase, last, exhausted = state.merit.phase, state.restoration, state.stall.exhausted
    theta = state.merit.theta(setup, state.point.c)
    stuck = ~verdict.feasible & (verdict.level | exhausted)
    returned = (phase == Phase.CONFIRM) & (theta > 0.99 * last.stationary_theta)
    level = verdict.level | (jnp.abs(theta - last.stationary_theta) < 1e-3 * theta)  # or the same
    cornered = stuck & ((phase == Phase.RESTORE) | ((phase == Phase.CONFIRM) & level))
    confirmed = returned & last.returned
    following = first_true(
        (verdict.feasible, Phase.OPTIMISE),
        ((phase == Phase.OPTIMISE) & (starved | exhausted | verdict.diverged), Phase.RESTORE),
        (cornered & confirmed, Phase.SETTLE),
        (cornered, Phase.CONFIRM),
        otherwise=phase,
    )
    jump = cornered & ~confirmed
    record = select(jump, last._replace(stationary_theta=theta, returned=returned), last)
    return following, jump, stuck & (phase == Phase.SETTLE), record
