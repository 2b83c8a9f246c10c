"""The flat problem that the method solves, with derivatives from JAX."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend import source_info_util

from jaxsqp._arrays import tiny
from jaxsqp._method.state import Problem
from jaxsqp._staging import NAMES, Parameters, Staged

Function = Callable[[Array], Array]
Mode = Callable[[Function], Function]


class Data(NamedTuple):
    """The arrays that a solution depends on."""

    parameters: Parameters
    lower: Array
    upper: Array


@contextlib.contextmanager
def solver_numerics() -> Iterator[None]:
    """The rules for the solver's own algebra, whatever the user has chosen for theirs."""
    with (
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.default_matmul_precision("highest"),
    ):
        yield


@contextlib.contextmanager
def lean_tracing() -> Iterator[None]:
    """Shorten the first call: make no call of each `jnp` function, and keep one source line."""
    with jax.disable_jit(), source_info_util.user_context(source_info_util.current().traceback):
        yield


def _in_first_mode_that_works(
    name: str, function: Function, modes: Sequence[Mode], x: Array
) -> Array:
    """A `custom_vjp` has no forward mode, and a `while_loop` has no reverse mode."""
    errors = []
    for mode in modes:
        try:
            return mode(function)(x)
        except (TypeError, ValueError, NotImplementedError) as error:
            errors.append(error)
    raise TypeError(f"JAX cannot differentiate {name}: {errors[0]}") from errors[0]


def _one_row(function: Function) -> Function:
    return lambda x: jax.grad(lambda x: function(x).sum())(x)[None]


def _jacobian(name: str, function: Function, rows: int, x: Array) -> Array:
    if rows == 0:
        return jnp.zeros((0, x.size), x.dtype)
    reverse = _one_row if rows == 1 else jax.jacrev
    modes = (reverse, jax.jacfwd) if rows < x.size or rows == 1 else (jax.jacfwd, reverse)
    return _in_first_mode_that_works(name, function, modes, x)


def _hessian(name: str, function: Function, weights: Array, x: Array) -> Array:
    modes = (
        lambda g: jax.jacfwd(jax.grad(g)),
        lambda g: jax.jacrev(jax.grad(g)),
        lambda g: jax.jacfwd(jax.jacfwd(g)),
    )
    return _in_first_mode_that_works(name, lambda x: (weights * function(x)).sum(), modes, x)


def flat_problem(staged: Staged, data: Data) -> Problem:
    """Bind the traces to their data."""
    parameters, lower, upper = data
    functions = [functools.partial(staged.evaluate, which, parameters) for which in range(3)]
    counts = (1, staged.ineq.size, staged.eq.size)
    parts = list(zip(NAMES, functions, counts, strict=True))

    def with_users_settings(function: Any) -> Any:
        # Without jit, a scan in a custom derivative would be unrolled.
        return jax.disable_jit(False)(
            jax.default_matmul_precision(staged.matmul_precision)(function)
        )

    @with_users_settings
    def values(x: Array) -> tuple[Array, Array]:
        f, ineq, eq = (function(x) for function in functions)
        # An infinite limit switches an inequality off.
        return f.reshape(()), jnp.concatenate([jnp.maximum(ineq, -1 / tiny(x)), eq])

    @with_users_settings
    def derivatives(x: Array) -> tuple[Array, Array]:
        # The slope in a fixed variable is never used, so it may be infinite.
        blocks = (_jacobian(*part, x) for part in parts)
        f, ineq, eq = (jnp.where((lower == upper) & ~jnp.isfinite(b), 0, b) for b in blocks)
        return f.reshape(-1), jnp.concatenate([ineq, eq])

    @with_users_settings
    def hessian(x: Array, weight: Array, multipliers: Array) -> Array:
        weights = (weight, *jnp.split(multipliers, [staged.ineq.size]))
        terms = [
            _hessian(name, function, own, x)
            for (name, function, rows), own in zip(parts, weights, strict=True)
            if rows
        ]
        return sum(terms[1:], terms[0])

    return Problem(values, derivatives, hessian, lower, upper, staged.ineq.size, staged.eq.size)
