"""How a solve ended, and what to do about it."""

import enum
from typing import Any


class Status(enum.IntEnum):
    """Why a solve stopped. Compare it with `Result.status`, which is an integer array."""

    SUCCESS = 0
    """The KKT conditions hold to the tolerances, and the point is a local minimum."""
    MAX_ITER = 1
    """The iteration limit was reached."""
    INFEASIBLE = 2
    """The point is a local minimum of the largest violation, which is not zero."""
    UNBOUNDED = 3
    """The objective keeps falling at feasible points of enormous size or value."""
    STALLED = 4
    """No step makes progress, and the point cannot be shown to be a minimum."""
    NONFINITE = 5
    """A value or a derivative is NaN or infinite at the start, or wherever a step leads."""
    INVALID_BOUNDS = 6
    """Traced bounds hold a NaN or leave no room. Concrete ones raise instead."""
    STOPPED = 7
    """The callback asked to stop."""
    TIME_LIMIT = 8
    """The time limit was reached."""

    @classmethod
    def _missing_(cls, value: Any) -> Any:
        """Python 3.13 does not look up an array, such as `Result.status`, by itself."""
        return next((own for own in cls if hasattr(value, "ndim") and own == value), None)


RUNNING = -1


class Fault:
    """What is wrong at a point. From 0 up: f or a row, then their derivatives, then a residual."""

    NONE = -1
    START = -2  # x0 is not finite
    PATTERN = -3  # the Jacobian has entries that sparsity detection missed
    UNSOLVED = -4  # the result of `initial_result`
    KINK = -5  # the gradient jumps


REMARKS = {
    Fault.PATTERN: (
        "The sparsity pattern that was detected is wrong: the functions have derivatives outside "
        'it. Start nearer the answer, or pass Options(structure="dense").'
    ),
    Fault.KINK: (
        "No step makes progress: x is on a kink, as of abs or at the tip of a cone written with "
        "norm, unless a derivative rule is wrong. It may be the minimum. Make the functions smooth."
    ),
    Fault.UNSOLVED: "Nothing has been solved yet. As a warm_start, this gives a cold start.",
}

ADVICE = {
    Status.SUCCESS: "The KKT conditions hold to the tolerances.",
    Status.MAX_ITER: "The iteration limit was reached. Raise Options.max_iter, or go on from x.",
    Status.INFEASIBLE: (
        "No feasible point was found: x is a local minimum of the violation. The most violated "
        "constraint is {constraint}, by {violation:.3g}. Check its sign (ineq must be <= 0) and "
        "the bounds, or try another x0."
    ),
    Status.UNBOUNDED: (
        "The objective appears to fall without limit. Check its sign, and add the missing bounds "
        "or constraints."
    ),
    Status.STALLED: (
        "No step makes progress, and x cannot be shown to be a minimum. Check that the functions "
        "are smooth (no abs, max or norm at zero), use float64, or loosen Options.tol."
    ),
    Status.NONFINITE: (
        "{culprit} is NaN or infinite at x, or at every step from it. Check x0 and args, "
        "and add bounds that keep log, sqrt and division inside their domains."
    ),
    Status.INVALID_BOUNDS: (
        "The bounds hold a NaN, or a lower bound is above its upper bound. Check what computes "
        "them."
    ),
    Status.STOPPED: "The callback stopped the solve. To go on, start again from result.x.",
    Status.TIME_LIMIT: (
        "The time limit was reached, and x is the best point so far. Raise Options.time_limit, or "
        "start again from result.x with this result as warm_start."
    ),
}
