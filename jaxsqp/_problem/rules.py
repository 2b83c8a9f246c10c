"""Tell whether two traces have the same custom derivative rules.

A trace holds its rules as Python functions. Its derivative has them written out.
"""

from collections.abc import Hashable, Sequence
from itertools import compress
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsqp._problem.jaxprs import Contents
from jaxsqp._traces import restricted

HIGHEST_ORDER = 4


def _derivative(closed: Any, moving: Sequence[bool]) -> Any | None:
    """The trace of a derivative with respect to the `moving` inputs, if JAX can take one."""

    def total(floats: list[Array], inputs: Sequence[Any]) -> Any:
        given = iter(floats)
        filled = [next(given) if mark else a for a, mark in zip(inputs, moving, strict=True)]
        outputs = jax.core.eval_jaxpr(closed.jaxpr, closed.consts, *filled)
        floats = [y for y in outputs if jnp.issubdtype(y.dtype, jnp.inexact)]
        return sum(jnp.sum(jnp.abs(y) ** 2).astype(inputs[0].dtype) for y in floats)

    def reverse(*inputs: Any) -> Any:
        return jax.grad(total)(list(compress(inputs, moving)), inputs)

    def forward(*inputs: Any) -> Any:
        floats = list(compress(inputs, moving))
        return jax.jvp(lambda moved: total(moved, inputs), (floats,), (floats,))[1]

    for mode in (reverse, forward):
        try:
            return jax.make_jaxpr(mode)(*closed.in_avals)
        except Exception:  # libraries refuse with errors of every kind
            continue
    return None


def _written_out(closed: Any, moving: Sequence[bool], least: int, most: int) -> Hashable:
    """The derivatives to the `least` order, and on to the `most` while new rules come to light."""
    keys: list[Hashable] = []
    seen: set[str] = set()
    rules, only_x = Contents(closed).rules, [i == 0 for i in range(len(moving))]
    while rules and len(keys) < most and (len(keys) < least or not rules <= seen):
        if (following := _derivative(closed, moving)) is None:
            # Some inputs may still allow a derivative, whose rules would go unseen.
            refused = moving == only_x or _derivative(closed, only_x) is None
            return tuple(keys) if refused else object()
        closed, seen, found = following, seen | rules, Contents(following)
        keys.append(found.frozen())
        rules = found.rules
    return tuple(keys) if least == most or rules <= seen else object()


def rules_key(closed: Any, parts: int, moving: Sequence[bool] | None, order: int) -> Hashable:
    """A key that is equal only if the rules agree, in all derivatives that may be taken.

    The solver differentiates the first outputs, the `parts`, to this `order` in x, the first input.
    If some inputs are `moving`, the solution and the other outputs may be, to any order.
    """
    values, aux = restricted(closed, slice(parts)), restricted(closed, slice(parts, None))
    if moving is None:
        return _written_out(values, [k == 0 for k in range(len(closed.in_avals))], order, order)
    kinds = zip(moving, closed.in_avals, strict=True)
    moving = [mark and bool(jnp.issubdtype(kind.dtype, jnp.inexact)) for mark, kind in kinds]
    return tuple(_written_out(outputs, moving, 2, HIGHEST_ORDER) for outputs in (values, aux))
