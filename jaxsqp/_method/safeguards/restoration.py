"""Prevents giving up at an infeasible point, and calling a feasible problem infeasible.

When Φ leads nowhere, the violation alone is minimised. A stationary point of it may be a
saddle, so it is left by a small jump to each side, and believed only if both come back.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsqp._arrays import epsilon, first_true
from jaxsqp._method.state import Merit, Phase, Scales, Setbacks, Step
from jaxsqp._method.stopping import Verdict

STARVATION = -0.575  # the penalty dwarfs f when its slope is ε to this power of all of f's
SAME_CONFLICT = 0.5  # the share of the last shortfall. Near a solution it falls much faster


class Turn(NamedTuple):
    """The next phase, and how it begins."""

    phase: Array
    jump: Array
    returned: Array  # the last jump led back to the same violation
    infeasible: Array


def is_starved(merit: Merit, theta: Array, step: Step, scales: Scales, setbacks: Setbacks) -> Array:
    """Whether the step stays infeasible though the penalty dwarfs f, or the rows conflict again."""
    unit = jnp.where(scales.slope > 0, scales.slope, 1) * scales.variables.size
    starved = (merit.slope(theta) > epsilon(theta) ** STARVATION * unit) & (step.zeta > theta / 2)
    starved |= step.shortfall > SAME_CONFLICT * setbacks.shortfall
    return starved & (merit.objective_weight > 0)


def next_phase(
    setbacks: Setbacks, verdict: Verdict, theta: Array, starved: Array, exhausted: Array
) -> Turn:
    """`exhausted` says that no remedy for a stall is left in this phase."""
    phase, stuck = setbacks.phase, ~verdict.feasible & (verdict.level | exhausted)
    cornered = stuck & ((phase == Phase.RESTORE) | ((phase == Phase.CONFIRM) & verdict.level))
    returned = (phase == Phase.CONFIRM) & (theta > 0.99 * setbacks.stationary_theta)
    confirmed = returned & setbacks.returned
    following = first_true(
        (verdict.feasible, Phase.OPTIMISE),
        ((phase == Phase.OPTIMISE) & (starved | exhausted | verdict.diverged), Phase.RESTORE),
        (cornered & confirmed, Phase.SETTLE),
        (cornered, Phase.CONFIRM),
        otherwise=phase,
    )
    return Turn(following, cornered & ~confirmed, returned, stuck & (phase == Phase.SETTLE))
