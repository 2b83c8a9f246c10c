"""`solve`: check, flatten, loop, unflatten."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxsqp import _inputs
from jaxsqp._fingerprint import hashable
from jaxsqp._layout import Layout, flatten
from jaxsqp._options import Options, tolerance
from jaxsqp._problem import Data, solver_numerics
from jaxsqp._result import History, Multipliers, Result
from jaxsqp._run import Answer, Solver, Task, Warm
from jaxsqp._sensitivity import with_derivatives
from jaxsqp._staging import Staged, stage
from jaxsqp._status import Status
from jaxsqp._watch import Observer, as_history

DEFAULT_OPTIONS = Options()


@dataclasses.dataclass(frozen=True)
class ShowsX:
    """The observer that hands each x to a callback. Equal callbacks share a compilation."""

    callback: Callable[[Any], Any]

    def __call__(self, row: History) -> Any:
        return self.callback(row.x)

    def __hash__(self) -> int:
        return hash(hashable(self.callback))


def observer_for(callback: Any) -> Observer | None:
    """The observer that serves a callback."""
    return callback if callback is None or isinstance(callback, ShowsX) else ShowsX(callback)


def warm_memory(warm_start: Result | None, staged: Staged, batch: tuple[int, ...] = ()) -> Warm:
    """What a warm start passes on, once it is known to fit the problem."""
    if warm_start is None:
        return None
    if not isinstance(warm_start, Result):
        raise TypeError(
            f"warm_start must be the Result of an earlier solve, not {type(warm_start).__name__}. "
            "Pass a starting point as x0."
        )
    layouts = (staged.x, staged.ineq, staged.eq)
    for name, old, new in zip(("x0", "ineq", "eq"), warm_start._layouts, layouts, strict=True):
        if old != new:
            raise ValueError(
                f"warm_start comes from a problem whose {name} has the shape {old}, but here it "
                f"has the shape {new}. Leave warm_start out when the shapes change."
            )
    if jnp.shape(warm_start.success) != batch:
        raise ValueError(
            f"warm_start has the batch shape {jnp.shape(warm_start.success)}, but the problem has "
            f"{batch}. Give one result to each problem, with vmap or solve_batch."
        )
    return warm_start.success, warm_start._memory


def to_result(staged: Staged, answer: Answer) -> Result:
    """An answer in the user's shapes. It may have batch axes, and hold NumPy arrays."""
    solution, n_ineq = answer.solution, staged.ineq.size
    return Result(
        x=staged.x.unflatten(solution.x),
        fun=solution.f,
        success=answer.status == int(Status.SUCCESS),
        status=answer.status,
        multipliers=Multipliers(
            ineq=staged.ineq.unflatten(solution.multipliers[..., :n_ineq]),
            eq=staged.eq.unflatten(solution.multipliers[..., n_ineq:]),
            lower=staged.x.unflatten(solution.lower),
            upper=staged.x.unflatten(solution.upper),
        ),
        violation=answer.violation,
        stationarity=answer.stationarity,
        nit=answer.counts[..., 0],
        nfev=answer.counts[..., 1],
        njev=answer.counts[..., 2],
        history=None if answer.records is None else as_history(answer.records, staged.x),
        _memory=answer.memory,
        _worst_row=answer.worst_row,
        _gradient=answer.gradient,
        _layouts=(staged.x, staged.ineq, staged.eq),
    )


def solve_task(solver: Solver, task: Task) -> Result:
    """The whole solve as a pure, differentiable function of arrays."""
    staged = solver.staged
    tol = tolerance(solver.options, "tol", staged.dtype)
    _inputs.check_not_varying(task)
    with solver_numerics():
        task = task._replace(x0=flatten(task.x0, staged.dtype))
        answer = solver.run_mappable(lax.stop_gradient(task))
        success = answer.status == int(Status.SUCCESS)
        solution = with_derivatives(staged, tol, task.data, answer.solution, success)
        return to_result(staged, answer._replace(solution=solution))


def solve(
    f: Callable[..., Any],
    x0: Any,
    *,
    ineq: Callable[..., Any] | None = None,
    eq: Callable[..., Any] | None = None,
    bounds: tuple[Any, Any] | None = None,
    args: tuple[Any, ...] = (),
    options: Options = DEFAULT_OPTIONS,
    warm_start: Result | None = None,
    callback: Callable[[Any], Any] | None = None,
) -> Result:
    """Minimise `f(x)` subject to `ineq(x) <= 0`, `eq(x) == 0` and `lower <= x <= upper`.

    It works under `jit` and `vmap`. The result's `x`, `fun` and `multipliers` are
    differentiable with respect to `args`, the bounds and closed-over values.

    Args:
        f: The objective, a pure JAX function `f(x, *args)` that returns a scalar.
        x0: The start: a scalar, an array or a pytree. A flat list of numbers is one array.
            Its dtype sets the precision, and it is moved inside the bounds.
        ineq: A function like `f` that returns a scalar, an array or a pytree, each entry of
            which must be at most 0.
        eq: The same, for entries that must be 0.
        bounds: A tuple `(lower, upper)`. Each side is `None`, or broadcasts to `x0`, or is a
            prefix of its tree. The functions are never evaluated outside the bounds.
        args: A tuple of further arguments to all three functions. New values of the same
            shapes need no new compilation.
        options: The solver's settings.
        warm_start: The result of a similar problem with the same shapes. Its multipliers,
            Hessian model, penalties and working set are reused. The point is still `x0`.
        callback: A Python function, called after each iteration with x as NumPy arrays
            shaped like `x0`. A true return value ends the solve with `Status.STOPPED`.

    Returns:
        The last point and how the solve ended. A numerical failure is a status.

    Raises:
        TypeError: An argument is of the wrong kind, or JAX cannot trace a function.
        ValueError: A shape, a bound or a tolerance is wrong, or the problem is too large.
    """
    _inputs.check_arguments(f, ineq, eq, args, options, callback)
    x0 = _inputs.as_start(x0)
    layout, dtype = Layout.of(x0), _inputs.working_dtype(x0)
    _inputs.check_size(layout.size)
    lower, upper = _inputs.flat_bounds(bounds, layout, dtype)
    traced = stage((f, ineq, eq), layout, dtype, args)
    staged = traced.staged
    solver = Solver(staged, options, observer_for(callback))
    compiled = staged.program(solver, lambda: jax.jit(functools.partial(solve_task, solver)))
    data = Data(traced.parameters(jax.tree.leaves(args)), lower, upper)
    return compiled(Task(x0, data, warm_memory(warm_start, staged)))
