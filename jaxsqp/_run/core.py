"""The core, traced once for all the problems that have its shapes."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from jaxsqp._contexts import announce_compilation, lean_tracing, solver_numerics
from jaxsqp._kernels import SINGLE_KERNEL, in_kernels, streamlined
from jaxsqp._kernels.empty import without_empty_slices
from jaxsqp._problem.staging import MOST_PROBLEMS


@functools.lru_cache(MOST_PROBLEMS)
def core_for(storage: Any, kernels: bool, standalone: bool) -> Any:
    """`core(part, *arguments)` runs a function of `_method`, in a larger trace or `standalone`.

    What is traced for a sparse `storage` holds its pattern, so each has a core that can be let go.
    """

    @solver_numerics()
    def core(part: Callable[..., Any], *arguments: Any) -> Any:
        announce_compilation()
        if not standalone:
            lean = lean_tracing()(part)
            return streamlined(lean, *arguments) if kernels else lean(*arguments)
        traced = functools.partial(core_for(storage, kernels, False), part)
        whole = functools.partial(without_empty_slices, traced)
        return in_kernels(whole, *arguments, size=SINGLE_KERNEL) if kernels else whole(*arguments)

    return jax.jit(core, static_argnums=0, inline=not standalone)
