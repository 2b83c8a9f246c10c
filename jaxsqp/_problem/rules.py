"""Tell whether two traces have the same custom derivative rules.

A trace holds its rules as Python functions. Its derivative has them written out.
"""

from collections.abc import Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsqp._problem.jaxprs import Contents
from jaxsqp._problem.tracing import chosen

HIGHEST_ORDER = 4


def _derivative(closed: Any, moving: Sequence[bool]) -> Any | None:
    """The trace of a derivative with respect to the `moving` inputs, if JAX can take one."""

    def total(floats: list[Array], inputs: Sequence[Any]) -> Any:
        given = iter(floats)
        filled = [next(given) if own else a for a, own in zip(inputs, moving, strict=True)]
        outputs = jax.core.eval_jaxpr(closed.jaxpr, closed.consts, *filled)
        return sum(
            jnp.sum(jnp.abs(y) ** 2) for y in outputs if jnp.issubdtype(y.dtype, jnp.inexact)
        )

    def reverse(*inputs: Any) -> Any:
        return jax.grad(total)(chosen(inputs, moving), inputs)

    def forward(*inputs: Any) -> Any:
        floats = chosen(inputs, moving)
        return jax.jvp(lambda own: total(own, inputs), (floats,), (floats,))[1]

    for mode in (reverse, forward):
        try:
            return jax.make_jaxpr(mode)(*closed.in_avals)
        except Exception:  # libraries refuse with errors of every kind
            continue
    return None


def rules_key(closed: Any, moving: Sequence[bool], second: bool) -> Hashable:
    """A key that is equal only if the rules agree, in all derivatives that may be taken.

    The solver takes first or `second` derivatives in x, the first input. If other inputs are
    `moving`, the solution may be differentiated to any order, until no new rule comes to light.
    """
    kinds = zip(moving, closed.in_avals, strict=True)
    moving = [own and bool(jnp.issubdtype(kind.dtype, jnp.inexact)) for own, kind in kinds]
    of_x_alone, only_x = not any(moving[1:]), [i == 0 for i in range(len(moving))]
    keys: list[Hashable] = []
    seen: set[str] = set()
    rules = Contents(closed).rules
    for order in range(1, HIGHEST_ORDER + 1):
        wanted = order <= 1 + second if of_x_alone else order <= 2 or not rules <= seen
        if not (rules and wanted):
            return tuple(keys)
        if (following := _derivative(closed, moving)) is None:
            # Some inputs may still allow a derivative, whose rules would go unseen.
            return tuple(keys) if of_x_alone or _derivative(closed, only_x) is None else object()
        closed, seen, found = following, seen | rules, Contents(following)
        keys.append(found.frozen())
        rules = found.rules
    return tuple(keys) if rules <= seen else object()
