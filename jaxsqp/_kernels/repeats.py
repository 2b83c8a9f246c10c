"""Have a trace work out each value once. XLA sees no repeat across kernels, and adds some."""

from collections.abc import Hashable
from typing import Any

import numpy as np
from jax.extend.core import Literal, Var

from jaxsqp._kernels.eligibility import is_arithmetic
from jaxsqp._traces import equation_of, live_equations, variables, with_bodies
from jaxsqp._unofficial import stored

_FREE = ("broadcast_in_dim", "iota")  # to repeat, but not to hand from kernel to kernel


def without_repeats(jaxpr: Any) -> Any:
    """The same trace with no arithmetic done twice, in its loops and branches too."""
    equations = live_equations(jaxpr, jaxpr.outvars)
    read = set(variables([*jaxpr.outvars, *(atom for each in equations for atom in each.invars)]))
    firsts: dict[Hashable, Any] = {}
    equals: dict[Any, Any] = {}
    removed: dict[Any, Any] = {}
    kept: list[Any] = []

    def value_of(atom: Any) -> Hashable:
        if isinstance(atom, Literal):
            return atom.aval, id(atom.val) if np.ndim(atom.val) else np.asarray(atom.val).tobytes()
        return equals.get(atom, atom)

    def renamed(atoms: list[Any]) -> list[Any]:
        return [atom if isinstance(atom, Literal) else removed.get(atom, atom) for atom in atoms]

    for equation in equations:
        first = equation
        if is_arithmetic(equation):
            used = map(read.__contains__, equation.outvars)
            key = (
                equation.primitive,
                *equation.params.items(),
                *map(value_of, equation.invars),
                *used,
            )
            first = firsts.setdefault(key, equation)
        pairs = list(zip(equation.outvars, first.outvars, strict=True))
        equals.update(pairs)
        if first is equation or equation.primitive.name in _FREE:
            equation = with_bodies(equation, without_repeats)
            kept.append(equation.replace(invars=renamed(equation.invars)))
        else:
            removed.update(pairs)
    return jaxpr.replace(eqns=kept, outvars=renamed(jaxpr.outvars))


def with_waves_stored(jaxpr: Any) -> Any:
    """XLA takes a sine or a cosine for cheap, and would copy it into every loop that it feeds."""
    equations = []
    for equation in jaxpr.eqns:
        if equation.primitive.name in ("sin", "cos"):
            between = [Var(equation.outvars[0].aval)]
            equations += [
                equation.replace(outvars=between),
                equation_of(stored, between, equation.outvars),
            ]
        else:
            equations.append(with_bodies(equation, with_waves_stored))
    return jaxpr.replace(eqns=equations)
