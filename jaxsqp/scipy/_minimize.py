"""`minimize`: SciPy's arguments in, and SLSQP's fields out."""

import inspect
import operator
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from scipy.optimize import OptimizeResult, OptimizeWarning

from jaxsqp._options import Options
from jaxsqp._problem import inputs
from jaxsqp._problem.flat import solver_numerics
from jaxsqp._problem.layout import Variables
from jaxsqp._result import History
from jaxsqp._run.call import differentiable_part, prepare, to_result
from jaxsqp._run.interrupts import run_eagerly
from jaxsqp._run.planning import LARGEST_BFGS
from jaxsqp._run.solver import Answer, Solver
from jaxsqp._run.watch import Observer, Watcher
from jaxsqp._status import Status
from jaxsqp.scipy._agreement import checked
from jaxsqp.scipy._constraints import Constraint, as_rows, read_bounds, read_constraints
from jaxsqp.scipy._differences import NOISE, Stencil
from jaxsqp.scipy._functions import Given, InJax, OnHost, Table, adopt, looked_up
from jaxsqp.scipy._stepwise import run_stepwise

_TIGHTEST = 1e-10  # of the KKT residuals; f is then as accurate as float64 allows
_TIGHTEST_WITH_DIFFERENCES = 1e-7
_FOR_DIFFERENCES = ("eps", "finite_diff_rel_step", "workers")
_EXIT_MODES = {Status.SUCCESS: 0, Status.INFEASIBLE: 4, Status.MAX_ITER: 9, Status.STOPPED: 99}
_NO_DESCENT = 8  # SLSQP's nearest mode to every other failure
_ON_HOST = (
    " JAX could not trace {names}, which ran on the host: tracing failed, or changed the values. "
    "The host is the slower way. Written with jax.numpy, a function is compiled and gets exact "
    "derivatives."
)


def _observer(callback: Callable[..., Any]) -> Observer:
    """Calls either form of SciPy's callback."""
    try:
        takes_a_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:  # a built-in with no signature
        takes_a_result = False

    def observe(row: History) -> bool:
        try:
            if takes_a_result:
                callback(intermediate_result=OptimizeResult(x=row.x, fun=float(row.fun)))
            else:
                callback(row.x)
        except StopIteration:
            return True
        return False

    return observe


def _translate_options(
    given: dict[str, Any], tol: float | None, hosts: list[OnHost], n: int
) -> Options:
    ours = given.keys() & {"hessian", "structure", "qp"}
    chosen = {name: given.pop(name) for name in ours}
    tol, maxiter = given.pop("ftol", tol), given.pop("maxiter", None)
    if tol is not None:
        chosen["tol"] = chosen["feasibility_tol"] = max(float(tol), _TIGHTEST)
    if any(host.needs_differences for host in hosts):
        chosen["tol"] = max(chosen.get("tol", 0), _TIGHTEST_WITH_DIFFERENCES)
    if maxiter is not None:
        chosen["max_iter"] = int(min(maxiter, 2**31 - 2))
    if hosts and chosen.get("hessian") == "exact":
        name = hosts[0].given.name
        raise ValueError(f'hessian="exact" needs functions that JAX can trace, and {name} is not.')
    if hosts and chosen.get("hessian", "auto") == "auto":
        chosen["hessian"] = "bfgs" if n <= LARGEST_BFGS else "lbfgs"
    if unknown := [name for name in given if name not in _FOR_DIFFERENCES]:
        warnings.warn(
            f"Unknown solver options: {', '.join(unknown)}", OptimizeWarning, stacklevel=4
        )
    return Options(**chosen)


def _as_separate(functions: list[InJax | OnHost], constraints: list[Constraint]) -> list[Any]:
    """f, ineq and eq, as functions of x and of a table for each function on the host."""
    hosts = [own for own in functions if isinstance(own, OnHost)]

    def value(own: InJax | OnHost, x: Array, tables: list[Table]) -> Array:
        return looked_up(x, tables[hosts.index(own)]) if isinstance(own, OnHost) else own(x)

    def rows(x: Array, tables: list[Table]) -> tuple[Array, Array]:
        return as_rows(constraints, [value(own, x, tables) for own in functions[1:]])

    return [
        lambda x, tables: value(functions[0], x, tables).reshape(()),
        lambda x, tables: rows(x, tables)[0],
        lambda x, tables: rows(x, tables)[1],
    ]


def _translate_result(
    solver: Solver, answer: Answer, objective: Any, hosts: list[OnHost]
) -> OptimizeResult:
    answer = jax.tree.map(np.array, answer._replace(legacy=None, records=None))  # type: ignore[arg-type]
    result, status = (
        to_result(solver, answer, differentiable_part(answer), []),
        Status(int(answer.status)),
    )
    message = "`callback` raised `StopIteration`." if status == Status.STOPPED else result.message
    if hosts:
        message += _ON_HOST.format(names=", ".join(host.given.name for host in hosts))
    return OptimizeResult(
        x=result.x,
        fun=np.float64(result.fun),
        jac=answer.outcome.gradient,
        nit=int(result.nit),
        nfev=objective.calls if isinstance(objective, OnHost) else int(result.nfev),
        njev=int(result.njev),
        status=_EXIT_MODES.get(status, _NO_DESCENT),
        message=message,
        success=bool(result.success),
        multipliers=np.concatenate([result.multipliers.eq, result.multipliers.ineq]),
    )


def _solve(
    functions: list[InJax | OnHost],
    limits: list[Constraint],
    x: Variables,
    sides: tuple[np.ndarray, np.ndarray],
    given: dict[str, Any],
    tol: float | None,
    callback: Callable[..., Any] | None,
    shows_table: bool,
) -> OptimizeResult:
    hosts, n = [own for own in functions if isinstance(own, OnHost)], x.layout.size
    settings = _translate_options(dict(given), tol, hosts, n)
    tables = [Table(np.ones(own.size), np.ones((own.size, n))) for own in hosts]
    solver, task, *_ = prepare(
        _as_separate(functions, limits), x, sides, (tables,), False, settings, None
    )
    if any(host.needs_differences for host in hosts):
        task = task._replace(tolerances=task.tolerances._replace(gradient_noise=np.float64(NOISE)))
    if hosts or callback or shows_table:
        stencil = Stencil(*sides, given.get("eps"), given.get("finite_diff_rel_step"))
        title = str(solver.plan) if shows_table else None
        watcher = Watcher(x.layout, title, 0, callback and _observer(callback))
        answer = run_stepwise(solver, task, hosts, stencil, watcher)
    else:
        run = solver_numerics()(solver.run_mappable)
        jitted = solver.staged.cache.get(("answer", solver), lambda: jax.jit(run))
        answer = run_eagerly(jitted, task, in_worker=False)
    return _translate_result(solver, answer, functions[0], hosts)


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    method: Any = None,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = None,
    callback: Callable[..., Any] | None = None,
    options: dict[str, Any] | None = None,
) -> OptimizeResult:
    """Minimise a function, with the conventions of `scipy.optimize.minimize` for SLSQP.

    The call runs in float64, whatever JAX's own setting is.

    Args:
        fun: The objective `fun(x, *args)`. If JAX cannot trace it, or the trace differs from
            a call with NumPy arrays, it runs on the host. The same holds for each constraint.
        x0: The start: a number, or a one-dimensional list or array.
        args: Further arguments to `fun`, passed untouched. Anything but a tuple is one argument.
        method: Ignored. The method is always that of `solve`.
        jac: A function that gives the gradient, or `True` if `fun` returns a value and a
            gradient. It is used only on the host, where finite differences replace a missing one.
        hess: Ignored. For exact Hessians, pass `options={"hessian": "exact"}`.
        hessp: Ignored.
        bounds: A `Bounds`, or a `(low, high)` pair for each variable, with `None` for no limit.
        constraints: One constraint or a sequence of them: dictionaries, in which `"ineq"`
            means `>= 0`, `LinearConstraint` and `NonlinearConstraint`.
        tol: The tolerance, unless `options` has `ftol`.
        callback: `callback(x)` or `callback(intermediate_result)`, called after each
            iteration. It may raise `StopIteration`.
        options: SLSQP's `maxiter`, `ftol`, `disp`, `iprint`, `eps` and `finite_diff_rel_step`,
            and `hessian`, `structure` and `qp` as in `Options`.

    Returns:
        SLSQP's fields as NumPy values: `x`, `fun`, `jac`, `nit`, `nfev`, `njev`, `status`,
        `message`, `success` and `multipliers`.
    """
    given = dict(options or {})
    detail = given.pop("iprint", 1) * bool(given.pop("disp", False))
    start = np.atleast_1d(np.asarray(x0))
    if start.ndim != 1:
        raise ValueError(f"x0 must have one dimension, not the shape {start.shape}.")
    if not callable(fun):
        raise TypeError(f"fun must be a function of x, not {type(fun).__name__}.")
    objective = Given("fun", fun, jac, args if isinstance(args, tuple) else (args,))
    limits = read_constraints(constraints, start.size)
    with jax.enable_x64(True):
        x = inputs.variables_of(
            inputs.as_start(start if np.iscomplexobj(start) else start.astype(float))
        )
        sides = inputs.flat_bounds(read_bounds(bounds), x.layout, x.dtype)
        inside = np.clip(x.template, *sides)
        functions = [adopt(own, inside) for own in (objective, *(limit.given for limit in limits))]
        if functions[0].size != 1:
            raise ValueError(f"fun must return a scalar, not {functions[0].size} values.")
        functions = checked(functions, inside, inside, *sides)
        while True:
            found = _solve(functions, limits, x, sides, given, tol, callback, detail >= 2)
            trusted, functions = functions, checked(functions, found.x, inside, *sides)
            if all(map(operator.is_, trusted, functions)):
                break
    if detail >= 1:
        print(f"{found.message} (Exit mode {found.status})")
        print(f"    Current function value: {found.fun}\n    Iterations: {found.nit}")
        print(f"    Function evaluations: {found.nfev}\n    Gradient evaluations: {found.njev}")
    return found


def method(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = None,
    callback: Callable[..., Any] | None = None,
    **options: Any,
) -> OptimizeResult:
    """The solver as a custom method: `scipy.optimize.minimize(..., method=method)`.

    SciPy calls it, and the arguments are those of `minimize`.
    """
    # For `jac=True` SciPy passes a NumPy cache around the function, and its method as `jac`.
    if getattr(jac, "__self__", None) is fun and type(fun).__name__ == "MemoizeJac":
        fun, jac = vars(fun)["fun"], True
    return minimize(
        fun, x0, args, None, jac, hess, hessp, bounds, constraints, tol, callback, options
    )
