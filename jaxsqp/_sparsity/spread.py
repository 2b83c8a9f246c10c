"""Run the trace of a derivative so that it shows where a direction could reach, at any x.

Tangents stay positive, so nothing cancels. Every factor counts as 1, and every branch as taken.
Any other operation runs as it is, so none needs a rule of its own. Which is which follows from a
value's origin: a set of the marks below, and of the numbers of the known parameters.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Literal, jaxprs_in_params

from jaxsqp._problem.jaxprs import apply, scan_carry

Origin = frozenset[int | str]

TANGENT = "tangent"  # the direction of the derivative
VARYING = "varying"  # x, the multipliers, or a parameter that is traced
FACTORS = "factors"  # an array of floats, in which a zero may not stay one
CALLS = {"jit": "jaxpr", "closed_call": "call_jaxpr", "remat2": "jaxpr", "checkpoint": "jaxpr"}
KEEP_SIGNS = ("add", "add_any", "broadcast_in_dim", "concatenate", "pad", "slice", "squeeze")
# Beside a tangent, another float in these is a term and no factor. It is the derivative of a
# constant, which a custom rule is given as an array of zeros, and so it stays zero at any x.
SUMS = (*KEEP_SIGNS, "sub", "select_n", "stack", "scatter", "scatter-add", "dynamic_update_slice")
SMALL_SIDE = 16  # a matrix with no two sides longer than this counts as full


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
        for variable, marks in zip(equation.outvars, results, strict=True):
            # A mask or an index depends on the very values that it was computed from.
            found[variable] = marks if is_float(variable) else marks - {FACTORS}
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
        return bodies, [given[0].union(*marks) for marks in each]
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
        return [(test, tested), (body, inputs)], [marks | passes for marks in inputs[carry]]
    return [], [frozenset().union(*given)] * len(equation.outvars)


def is_large_matrix(shape: Sequence[int]) -> bool:
    return sum(side > SMALL_SIDE for side in shape) > 1


def _positive(value: Array) -> Array:
    return (1 + 1j) * jnp.abs(value) if jnp.iscomplexobj(value) else jnp.abs(value)


def _blurred(value: Array, axes: Sequence[int] | None) -> Array:
    return jnp.broadcast_to(jnp.sum(value, axes, keepdims=True), value.shape)


def _from_anywhere(equation: Any, inputs: list[Any], tangents: list[Array]) -> Sequence[Array]:
    """The results, for an index that is not known, and so could point anywhere along its axes."""
    name, numbers = equation.primitive.name, equation.params.get("dimension_numbers")
    inputs = [array if jnp.issubdtype(array.dtype, jnp.inexact) else 0 * array for array in inputs]
    if name == "gather":
        return apply(equation, [], [_blurred(inputs[0], numbers.start_index_map), *inputs[1:]])
    if name.startswith("scatter"):
        (placed,) = apply(equation, [], [jnp.zeros_like(inputs[0]), *inputs[1:]])
        return [inputs[0] + _blurred(placed, numbers.scatter_dims_to_operand_dims)]
    total = sum(jnp.sum(jnp.abs(array)) for array in tangents)
    return [jnp.full(out.aval.shape, total, out.aval.dtype) for out in equation.outvars]


def _linear(equation: Any, inputs: list[Any], given: list[Origin], read: set[Any]) -> Any:
    """An operation on tangents. The origins of the values that it relies on go into `read`."""
    name, inputs = equation.primitive.name, list(map(jnp.asarray, inputs))
    for place, (atom, origin) in enumerate(zip(equation.invars, given, strict=True)):
        if TANGENT in origin or not origin or (name in SUMS and is_float(atom)):
            continue
        value = inputs[place]
        if is_large_matrix(value.shape) and origin.isdisjoint({VARYING, FACTORS}):
            read.update(origin)
        elif name == "select_n" and place == 0:
            return [functools.reduce(jnp.add, inputs[1:])]
        elif name in ("mul", "div"):
            result = equation.outvars[0].aval
            return [jnp.broadcast_to(inputs[1 - place], result.shape).astype(result.dtype)]
        elif name == "dot_general":
            inputs[place] = jnp.ones_like(value)
        elif is_float(atom):
            inputs[place] = jnp.where((value == 0) | ~jnp.isfinite(value), 1, value)
        elif VARYING not in origin:
            read.update(origin)
        elif name != "custom_linear_solve":  # whose pivots make no difference
            tangents = [array for array, kind in zip(inputs, given, strict=True) if TANGENT in kind]
            return _from_anywhere(equation, inputs, tangents)
    if name in ("sub", "neg"):
        return [functools.reduce(jnp.add, inputs)]
    if name in KEEP_SIGNS:
        return apply(equation, [], inputs)
    if name == "dot_general":
        inputs = list(map(_positive, inputs))
    pairs = zip(apply(equation, [], inputs), equation.outvars, strict=True)
    return [_positive(array) if is_float(variable) else array for array, variable in pairs]


def _calls_host(equation: Any) -> bool:
    inner = (nested for body in jaxprs_in_params(equation.params) for nested in body.eqns)
    return "callback" in equation.primitive.name or any(map(_calls_host, inner))


def _control(equation: Any, bodies: list[Callable], inputs: list[Any], results: Any) -> Any:
    """A call, a loop or a branch, whose `results` have these origins."""
    name, parameters = equation.primitive.name, equation.params
    if name in CALLS:
        return bodies[0](*inputs)
    if name == "cond" and not _calls_host(equation):  # which may be there to raise an error
        ways = [body(*inputs[1:]) for body in bodies]
        taken: Sequence[Any] = [
            lax.select_n(inputs[0], *cases) for cases in zip(*ways, strict=True)
        ]
    elif name == "while":  # which may make no pass here, and one elsewhere, or the reverse
        taken, entering = apply(equation, bodies, inputs), inputs[parameters["cond_nconsts"] :]
        ways = [taken, entering[parameters["body_nconsts"] :], bodies[1](*entering)]
    else:
        return apply(equation, bodies, inputs)
    each = zip(results, taken, zip(*ways, strict=True), strict=True)
    return [sum(cases) if TANGENT in origin else value for origin, value, cases in each]


def spread(body: Any, inputs: Sequence[Origin], read: set[Any]) -> Callable[..., list[Array]]:
    """The trace as such a function. Tracing it adds to `read` the parameters that shape it."""
    jaxpr, origin = getattr(body, "jaxpr", body), origins_in(body, inputs)

    def function(*arrays: Any) -> list[Array]:
        values = dict(zip(jaxpr.constvars, getattr(body, "consts", ()), strict=True))
        values.update(zip(jaxpr.invars, arrays, strict=True))

        def value(atom: Any) -> Any:
            kind = atom.aval
            return jnp.asarray(atom.val, kind.dtype) if isinstance(atom, Literal) else values[atom]

        for equation in jaxpr.eqns:
            given, operands = (list(map(of, equation.invars)) for of in (origin, value))
            bodies, results = through(equation, given)
            if not any(TANGENT in kind for kind in given):
                found = apply(equation, [], operands)
            elif bodies:
                inner = [spread(trace, origins, read) for trace, origins in bodies]
                found = _control(equation, inner, operands, results)
            else:
                found = _linear(equation, operands, given, read)
            values.update(zip(equation.outvars, found, strict=True))
        return list(map(value, jaxpr.outvars))

    return function
