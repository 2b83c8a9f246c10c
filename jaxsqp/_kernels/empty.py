"""Keep operations on empty arrays, which a problem without some kind of row has, from XLA.

jaxlib 0.10 throws when it simplifies an empty slice of a concatenation, and then goes on without a
word. Its LAPACK calls and callbacks are left half converted, and fail to link.
"""

from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from jaxsqp._traces import BODIES, edited, equation_of, with_bodies

T = TypeVar("T")

_BODIES = BODIES | {"custom_linear_solve": ("jaxprs",)}


def _is_empty(atom: Any) -> bool:
    return 0 in getattr(atom.aval, "shape", ())


def _made_afresh(variable: Any) -> Any:
    kind = variable.aval
    return equation_of(lambda: jnp.zeros(kind.shape, kind.dtype), [], [variable])


def _equations(jaxpr: Any) -> Iterator[Any]:
    for equation in jaxpr.eqns:
        name, empty = equation.primitive.name, list(filter(_is_empty, equation.outvars))
        if empty and name in ("slice", "dynamic_slice", "split"):
            yield from map(_made_afresh, empty)
            if others := [own for own in equation.outvars if not _is_empty(own)]:
                sizes = tuple(filter(None, equation.params["sizes"]))
                yield equation.replace(outvars=others, params=equation.params | {"sizes": sizes})
        elif name == "concatenate" and not empty:  # whose transpose is a split
            yield equation.replace(invars=[own for own in equation.invars if not _is_empty(own)])
        else:
            yield with_bodies(equation, _pruned, _BODIES)


def _pruned(jaxpr: Any) -> Any:
    return jaxpr.replace(eqns=list(_equations(jaxpr)))


def without_empty_slices(function: Callable[..., T], *arguments: Any) -> T:
    """`function(*arguments)`. As one call, it need not be traced a second time."""
    return edited(_pruned, jax.jit(function), *arguments)
