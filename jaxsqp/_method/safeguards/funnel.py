"""Prevents a crawl along curved constraints, which is the Maratos effect at its worst.

Φ charges every row at the rate of the worst one. With thousands of rows, that refuses
good steps which even the second-order correction cannot save. So a step may also pass by
lowering the Lagrangian, if θ stays within a funnel. The funnel narrows at each use,
so the rises in Φ have a finite sum and the paper's argument for convergence still holds.
"""

from jax import Array

from jaxsqp._method.state import State

FIRST_WIDTH = 0.1
SHRINKAGE = 0.7
SHARE = 0.1  # of its predicted decrease that the Lagrangian must achieve


def excuses(state: State, f: Array, c: Array, theta: Array) -> Array:
    """Whether to accept a point that fails (15). It has these values, and this violation."""
    old, step, multipliers = state.point, state.step, state.duals.multipliers
    weight = state.merit.objective_weight
    achieved = weight * (old.f - f) + multipliers @ (old.c - c)
    predicted = -step.alpha * (old.lagrangian_gradient(weight, multipliers) @ step.p)
    falls = (predicted > 0) & (achieved >= SHARE * predicted)
    return falls & (theta <= state.funnel_width) & step.inelastic
