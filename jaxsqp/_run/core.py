"""The core, traced once for all the problems that have its shapes."""

import functools
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from jaxsqp._contexts import announce_compilation, lean_tracing, solver_numerics
from jaxsqp._kernels import SINGLE_KERNEL, in_kernels, streamlined
from jaxsqp._kernels.empty import without_empty_slices
from jaxsqp._method import algorithm, finish, start
from jaxsqp._problem.derivatives import Storage


class Core(NamedTuple):
    """Jitted forms of the functions in `_method` that have these names."""

    start: Any
    resume: Any
    step: Any
    ask_gradient: Any
    finish: Any


# A sparse core holds its pattern, and so must not outlive its problem.
_cores: weakref.WeakKeyDictionary[Storage, dict[Any, Core]] = weakref.WeakKeyDictionary()


def _traced(function: Callable[..., Any], kernels: bool) -> Any:
    @functools.wraps(function)
    @solver_numerics()
    def traced(*arguments: Any) -> Any:
        announce_compilation()
        lean = lean_tracing()(function)
        return streamlined(lean, *arguments) if kernels else lean(*arguments)

    return jax.jit(traced, inline=True)


def _compiled(traced: Any, kernels: bool) -> Any:
    @functools.wraps(traced, updated=())
    @solver_numerics()
    def program(*arguments: Any) -> Any:
        announce_compilation()
        whole = functools.partial(without_empty_slices, traced)
        return in_kernels(whole, *arguments, size=SINGLE_KERNEL) if kernels else whole(*arguments)

    return jax.jit(program)


def core_for(storage: Storage, kernels: bool, standalone: bool = False) -> Core:
    """Its parts go into a larger trace, unless each is to be a `standalone` program."""
    known = _cores.setdefault(storage, {})
    if (kernels, standalone) not in known:
        parts = (start.start, start.resume, algorithm.step, finish.ask_gradient, finish.finish)
        traced = Core(*(_traced(part, kernels) for part in parts))
        known[kernels, False], known[kernels, True] = (
            traced,
            Core(*(_compiled(part, kernels) for part in traced)),
        )
    return known[kernels, standalone]
