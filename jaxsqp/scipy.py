"""SciPy's `minimize` on top of `solve`, for functions written with `jax.numpy`."""

import dataclasses
import functools
import inspect
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from scipy.optimize import OptimizeResult, OptimizeWarning

from jaxsqp._fingerprint import hashable
from jaxsqp._options import Options
from jaxsqp._result import History, Result
from jaxsqp._scipy_constraints import as_vector, translate_bounds, translate_constraints
from jaxsqp._solve import ShowsX, solve
from jaxsqp._status import Status

__all__ = ["method", "minimize"]

_TIGHTEST = 1e-10  # of the KKT residuals; f is then as accurate as float64 allows
_FOR_DIFFERENCES = ("eps", "finite_diff_rel_step", "workers")
_EXIT_MODES = {Status.SUCCESS: 0, Status.INFEASIBLE: 4, Status.MAX_ITER: 9, Status.STOPPED: 99}
_NO_DESCENT = 8  # SLSQP's nearest mode to every other failure


@dataclasses.dataclass(frozen=True)
class _Objective:
    function: Callable[..., Any]
    returns_gradient: bool

    def __hash__(self) -> int:
        return hash(hashable(self.function))

    def __call__(self, x: Array, args: tuple[Any, ...], _: Any) -> Array:
        value = self.function(x, *args)
        value = as_vector(value[0] if self.returns_gradient else value)
        if value.size != 1:
            raise ValueError(f"fun must return a scalar, not {value.size} values.")
        return value.reshape(())


# What each callback raised. JAX would change the exception's type on its way out.
_raised: dict["_Callback", BaseException] = {}


class _Callback(ShowsX):
    """Calls either form of SciPy's callback, and stops the solve if it raises."""

    @functools.cached_property
    def takes_a_result(self) -> bool:
        try:
            return set(inspect.signature(self.callback).parameters) == {"intermediate_result"}
        except ValueError:  # a built-in with no signature
            return False

    def __call__(self, row: History) -> bool:
        callback: Any = self.callback
        try:
            with jax.enable_x64(True):
                if self.takes_a_result:
                    callback(intermediate_result=OptimizeResult(x=row.x, fun=float(row.fun)))
                else:
                    callback(row.x)
        except BaseException as error:
            _raised[self] = error
        return self in _raised


def _translate_options(given: dict[str, Any], tol: float | None, verbose: bool) -> Options:
    chosen: dict[str, Any] = {name: given.pop(name) for name in ("hessian", "qp") if name in given}
    tol, maxiter = given.pop("ftol", tol), given.pop("maxiter", None)
    if tol is not None:
        chosen["tol"] = chosen["feasibility_tol"] = max(float(tol), _TIGHTEST)
    if maxiter is not None:
        chosen["max_iter"] = int(min(maxiter, 2**31 - 2))
    if unknown := [name for name in given if name not in _FOR_DIFFERENCES]:
        warnings.warn(
            f"Unknown solver options: {', '.join(unknown)}", OptimizeWarning, stacklevel=3
        )
    return Options(verbose=verbose, **chosen)


def _translate_result(result: Result) -> OptimizeResult:
    result = jax.tree.map(np.array, result)
    return OptimizeResult(
        x=result.x,
        fun=np.float64(result.fun),
        jac=result._gradient,
        nit=int(result.nit),
        nfev=int(result.nfev),
        njev=int(result.njev),
        status=_EXIT_MODES.get(Status(int(result.status)), _NO_DESCENT),
        message=result.message,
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
        fun: The objective `fun(x, *args)`, written with `jax.numpy`.
        x0: The start: a number, or a one-dimensional list or array.
        args: Further arguments to `fun`. Anything but a tuple is one argument.
        method: Ignored. The method is always that of `solve`.
        jac: `True` says that `fun` returns a value and a gradient. Every given derivative
            is ignored, since JAX supplies them.
        hess: Ignored. For exact Hessians, pass `options={"hessian": "exact"}`.
        hessp: Ignored.
        bounds: A `Bounds`, or a `(low, high)` pair for each variable, with `None` for no limit.
        constraints: One constraint or a sequence of them: dictionaries, in which `"ineq"`
            means `>= 0`, `LinearConstraint` and `NonlinearConstraint`.
        tol: The tolerance, unless `options` has `ftol`.
        callback: `callback(x)` or `callback(intermediate_result)`, called after each
            iteration. It may raise `StopIteration`.
        options: SLSQP's `maxiter`, `ftol`, `disp` and `iprint`, and `hessian` and `qp` as in
            `Options`.

    Returns:
        SLSQP's fields as NumPy values: `x`, `fun`, `jac`, `nit`, `nfev`, `njev`, `status`,
        `message`, `success` and `multipliers`.
    """
    given = dict(options or {})
    detail = given.pop("iprint", 1) * bool(given.pop("disp", False))
    settings = _translate_options(given, tol, verbose=bool(detail >= 2))
    start = np.atleast_1d(np.asarray(x0))
    if start.ndim != 1:
        raise ValueError(f"x0 must have one dimension, not the shape {start.shape}.")
    if not callable(fun):
        raise TypeError(f"fun must be a function of x, not {type(fun).__name__}.")
    ineq, eq, limits = translate_constraints(constraints)
    observer = None if callback is None else _Callback(callback)
    with jax.enable_x64(True):
        result = solve(
            _Objective(fun, jac is True),
            start if np.iscomplexobj(start) else start.astype(np.float64),
            ineq=ineq,
            eq=eq,
            bounds=translate_bounds(bounds),
            args=(args if isinstance(args, tuple) else (args,), limits),
            options=settings,
            callback=observer,
        )
        found = _translate_result(result)
    if observer in _raised:
        error = _raised.pop(observer)
        if not isinstance(error, StopIteration):
            raise error
        message = "`callback` raised `StopIteration`."
        found.update(success=False, status=_EXIT_MODES[Status.STOPPED], message=message)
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
