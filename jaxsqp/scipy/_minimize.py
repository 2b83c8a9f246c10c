"""`minimize`: SciPy's arguments in, and SLSQP's fields out."""

import dataclasses
import functools
import inspect
import operator
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.optimize import OptimizeResult, OptimizeWarning

from jaxsqp._contexts import user_call
from jaxsqp._options import Options
from jaxsqp._problem import inputs
from jaxsqp._problem.layout import Variables
from jaxsqp._problem.tracing import NAMES
from jaxsqp._result import History
from jaxsqp._run import python_loop
from jaxsqp._run.call import prepare, to_result
from jaxsqp._run.planning import LARGEST_BFGS
from jaxsqp._run.watch import Observer
from jaxsqp._sparsity.search import SPARSE_SHARE
from jaxsqp._status import Status
from jaxsqp.scipy._constraints import Block, as_blocks, read_bounds, read_constraints
from jaxsqp.scipy._differences import NOISE, Stencil
from jaxsqp.scipy._functions import Given, OnHost, adopt, checked
from jaxsqp.scipy._host import HostPart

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


def _translate_options(given: Any, hosts: list[Any], n: int, verbose: bool) -> Options:
    ours = given.keys() & {"hessian", "structure", "qp"}
    chosen = {name: given.pop(name) for name in ours}
    tol, maxiter = given.pop("ftol"), given.pop("maxiter", None)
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
        message = f"Unknown solver options: {', '.join(unknown)}"
        warnings.warn(message, OptimizeWarning, stacklevel=4)
    return Options(**chosen, verbose=verbose)


def _joined(blocks: list[Block], part: str, x: Array) -> Array:
    """f, ineq or eq, as far as JAX sees it."""
    values = functools.cache(lambda function: function(x))
    rows = [block.rows(values(block.function)) for block in blocks if block.part == part]
    return rows[0][0] if part == "f" else jnp.concatenate([x[:0], *rows])


def _solve(functions: list[Any], x: Variables, stencil: Stencil, given: Any, watch: Any) -> Any:
    """`watch` is the observer, and whether to show a table."""
    hosts, blocks = [each for each in functions if isinstance(each, OnHost)], as_blocks(functions)
    host_part, rows = HostPart(blocks, stencil), sum(block.kept.size for block in blocks[1:])
    unseen = tuple(place - 1 for place in host_part.places.tolist() if place)
    settings = {"structure": "dense"} if len(unseen) > SPARSE_SHARE * rows else {}
    options = _translate_options(settings | given, hosts, x.layout.size, verbose=watch[1])
    parts = [functools.partial(_joined, blocks, part) for part in NAMES]
    solver, task, *_ = prepare(parts, x, stencil[:2], (), False, options, None, unseen=unseen)
    if any(host.needs_differences for host in hosts):
        task = task._replace(tolerances=task.tolerances._replace(gradient_noise=np.float64(NOISE)))
    answer = python_loop.run(dataclasses.replace(solver, observer=watch[0]), task, host_part)

    result, status = to_result(solver, answer, []), Status(int(answer.status))
    message = "`callback` raised `StopIteration`." if status == Status.STOPPED else result.message
    if hosts:
        message += _ON_HOST.format(names=", ".join(host.given.name for host in hosts))
    return OptimizeResult(
        x=np.array(result.x),
        fun=np.float64(result.fun),
        jac=np.array(answer.outcome.gradient),
        nit=int(result.nit),
        nfev=functions[0].calls if isinstance(functions[0], OnHost) else int(result.nfev),
        njev=int(result.njev),
        status=_EXIT_MODES.get(status, _NO_DESCENT),
        message=message,
        success=bool(result.success),
        multipliers=np.concatenate([result.multipliers.eq, result.multipliers.ineq]),
    )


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
    given = {"ftol": tol, **(options or {})}
    detail = given.pop("iprint", 1) * bool(given.pop("disp", False))
    start = np.atleast_1d(np.asarray(x0))
    if start.ndim != 1:
        raise ValueError(f"x0 must have one dimension, not the shape {start.shape}.")
    if not callable(fun):
        raise TypeError(f"fun must be a function of x, not {type(fun).__name__}.")
    objective = Given("fun", fun, jac, args if isinstance(args, tuple) else (args,))
    limits = read_constraints(constraints, start.size)
    watch = (callback and _observer(callback), detail >= 2)
    start = start if np.iscomplexobj(start) else start.astype(float)
    with jax.enable_x64(True), user_call(verbose=detail >= 2):
        x = inputs.variables_of(inputs.as_start(start))
        sides = inputs.flat_bounds(read_bounds(bounds), x.layout, x.dtype)
        inside = np.clip(x.template, *sides)
        stencil = Stencil(*sides, given.get("eps"), given.get("finite_diff_rel_step"))
        functions = [adopt(each, inside) for each in (objective, *limits)]
        if functions[0].size != 1:
            raise ValueError(f"fun must return a scalar, not {functions[0].size} values.")
        functions = checked(functions, inside, inside, stencil)
        while True:
            found = _solve(functions, x, stencil, given, watch)
            trusted, functions = functions, checked(functions, found.x, inside, stencil)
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
    problem = (fun, x0, args, None, jac, hess, hessp, bounds, constraints)
    return minimize(*problem, tol, callback, options)
