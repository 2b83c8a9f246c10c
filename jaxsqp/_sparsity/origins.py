"""What each value in the trace of a derivative is made from.

An origin is a set of the marks below, and of the numbers of the parameters whose values are known.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jax.extend.core import Literal

from jaxsqp._problem.jaxprs import scan_carry

Origin = frozenset[int | str]

TANGENT = "tangent"  # the direction of the derivative
VARYING = "varying"  # x, the multipliers, or a parameter that is traced
FACTORS = "factors"  # an array of floats, in which a zero may not stay one
CALLS = {"jit": "jaxpr", "closed_call": "call_jaxpr", "remat2": "jaxpr", "checkpoint": "jaxpr"}


def is_float(atom: Any) -> bool:
    return jnp.issubdtype(getattr(atom.aval, "dtype", bool), jnp.inexact)


def origins_in(body: Any, inputs: Sequence[Origin]) -> Callable[[Any], Origin]:
    """The origin of each atom in a trace."""
    jaxpr = getattr(body, "jaxpr", body)
    found = dict(zip(jaxpr.invars, inputs, strict=True))

    def origin(atom: Any) -> Origin:
        return frozenset() if isinstance(atom, Literal) else found.get(atom, frozenset())

    for equation in jaxpr.eqns:
        results = through(equation, list(map(origin, equation.invars)))[1]
        for variable, own in zip(equation.outvars, results, strict=True):
            # A mask or an index depends on the very values that it was computed from.
            found[variable] = own if is_float(variable) else own - {FACTORS}
    return origin


def _results(body: Any, inputs: Sequence[Origin]) -> list[Origin]:
    return list(map(origins_in(body, inputs), getattr(body, "jaxpr", body).outvars))


def _settled(body: Any, inputs: list[Origin], carry: slice) -> list[Origin]:
    """The inputs of a loop's body, with all that any pass adds to its carry."""
    following = list(inputs)
    following[carry] = [a | b for a, b in zip(inputs[carry], _results(body, inputs), strict=False)]
    return inputs if following == inputs else _settled(body, following, carry)


def through(equation: Any, given: list[Origin]) -> tuple[list[Any], list[Origin]]:
    """Each body of an equation beside the origins of its inputs, and those of the results."""
    name, parameters = equation.primitive.name, equation.params
    if name in CALLS:
        body = parameters[CALLS[name]]
        return [(body, given)], _results(body, given)
    if name == "cond" and not parameters.get("branches_platforms"):
        bodies = [(branch, given[1:]) for branch in parameters["branches"]]
        each = zip(*(_results(*pair) for pair in bodies), strict=True)
        return bodies, [given[0].union(*own) for own in each]
    if name == "scan":
        body, carry = parameters["jaxpr"], scan_carry(equation)
        inputs = _settled(body, given, carry)
        return [(body, inputs)], inputs[carry] + _results(body, inputs)[carry.stop - carry.start :]
    if name == "while":
        test, body = parameters["cond_jaxpr"], parameters["body_jaxpr"]
        tests, carry = parameters["cond_nconsts"], slice(parameters["body_nconsts"], None)
        inputs = _settled(body, given[tests:], carry)
        tested = given[:tests] + inputs[carry]
        (passes,) = _results(test, tested)
        return [(test, tested), (body, inputs)], [own | passes for own in inputs[carry]]
    return [], [frozenset().union(*given)] * len(equation.outvars)
