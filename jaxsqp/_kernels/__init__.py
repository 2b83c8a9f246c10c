"""Compile array code for the CPU as a few native functions, by cutting up its trace."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax

from jaxsqp._arrays import T
from jaxsqp._kernels.eligibility import updates_in_place, weight
from jaxsqp._kernels.reductions import merge_reductions
from jaxsqp._kernels.tidying import tidied, with_stored, without_repeats
from jaxsqp._traces import edited, variables, with_bodies, with_vmap
from jaxsqp._unofficial import marked, may_mark

# The operations in a kernel. LLVM's time grows faster than a function's length, so short ones bring
# the first answer sooner. A batch is worth a longer wait for a single kernel, which runs faster.
SINGLE_KERNEL = 300
BATCH_KERNEL = 20_000
LOOP_ALLOWANCE = 1.5  # in kernels, because a loop that is cut pays for dispatch on every pass


def _stretches(equations: list[Any], size: float) -> Iterator[tuple[list[Any], float]]:
    """Runs that weigh at most `size`, and on its own each equation that weighs more."""
    stretch: list[Any] = []
    total = 0.0
    for equation in equations:
        added = math.inf if updates_in_place(equation) else weight(equation)
        if stretch and total + added > size:
            yield stretch, total
            stretch, total = [], 0.0
        stretch.append(equation)
        total += added
    yield stretch, total


def _cut(jaxpr: Any, size: float) -> Any:
    """The same trace in kernels. A loop, a branch or a call outside them has its bodies cut up."""
    needed, cut = set(variables(jaxpr.outvars)), functools.partial(_cut, size=size)
    equations: list[Any] = []
    for stretch, total in reversed(list(_stretches(jaxpr.eqns, size))):
        made = dict.fromkeys(variable for equation in stretch for variable in equation.outvars)
        read = dict.fromkeys(variables(atom for equation in stretch for atom in equation.invars))
        inputs = [variable for variable in read if variable not in made]
        outputs = [variable for variable in made if variable in needed]
        needed.update(inputs)
        # XLA emits invalid code for a kernel that has no input and one result.
        if inputs and 1 < total <= LOOP_ALLOWANCE * size:
            part = jaxpr.replace(constvars=[], invars=inputs, outvars=outputs, eqns=stretch)
            equations[:0] = marked(part, outputs)
        else:
            equations[:0] = [with_bodies(equation, cut) for equation in stretch]
    return jaxpr.replace(eqns=equations)


def streamlined(function: Callable[..., T], *arguments: Any, kernels: bool = True) -> T:
    """`function(*arguments)`, restated to suit XLA. It must hold none of a user's code."""
    if not kernels:
        return edited(functools.partial(with_stored, flags=True), function, *arguments)
    if not may_mark():
        return function(*arguments)
    return edited(lambda jaxpr: merge_reductions(without_repeats(jaxpr)), function, *arguments)


def in_kernels(function: Callable[..., T], *arguments: Any, size: float) -> T:
    """`function(*arguments)`, for a CPU alone, in kernels of about `size` operations."""
    if not may_mark():
        return function(*arguments)
    return edited(lambda jaxpr: _cut(tidied(jaxpr), size), function, *arguments)


def in_turn(function: Callable[..., T], size: float, mapping: Any = None) -> Callable[..., T]:
    """The function or its `vmap(..., **mapping)` in kernels, which hold any loop over lanes too.

    Left to XLA, each lane's slices would be tasks of their own, handed from thread to thread.
    """

    def pick(mapped: Any, shared: Any) -> Any:
        trees, is_none = (mapping["in_axes"], mapped, shared), lambda axis: axis is None
        return jax.tree.map(lambda axis, a, b: a if axis == 0 else b, *trees, is_leaf=is_none)

    def lanes(*given: Any) -> T:  # `sequential_vmap` would hide the function from the edits
        varying = pick(given, jax.tree.map(lambda _: None, given))
        return jax.lax.map(lambda lane: function(*pick(lane, given)), varying)

    whole = lanes if mapping else function
    once = functools.partial(in_kernels, whole, size=size)
    return with_vmap(once, lambda outer, *arguments: in_turn(whole, size, outer)(*arguments))
