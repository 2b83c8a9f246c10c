"""Part a trace into its structure, which keys a compilation, and the values that it holds."""

import functools
import hashlib
from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Literal, jaxprs_in_params

from jaxsqp._problem.identity import Behaviour, identity, is_foreign
from jaxsqp._traces import BODIES
from jaxsqp._unofficial import host_callbacks

WORTH_SHARING = 4096  # entries. Smaller arrays may be one by chance, and not in the next call


def _can_open(equation: Any) -> bool:
    return equation.primitive.name in BODIES and not equation.params.get("branches_platforms")


def digest(value: Any) -> Hashable:
    """A key that is equal for equal arrays."""
    if isinstance(value, jax.core.Tracer):
        return object()  # equal to nothing
    if jax.dtypes.issubdtype(getattr(value, "dtype", float), jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    array = np.asarray(value)
    return array.shape, array.dtype, hashlib.sha256(array.tobytes()).digest()


def _address(array: Any) -> Hashable:
    """A key by which functions share a large array, and so the work that they do with it."""
    if np.size(array) < WORTH_SHARING:
        return object()
    if isinstance(array, jax.Array):
        return id(array)
    view = np.asarray(array)
    return view.ctypes.data, view.shape, view.strides, view.dtype


def _lowered(equation: Any) -> Hashable:
    """What an operation compiles to, which tells it from another whatever its parameters are."""
    alone = jax.jit(lambda *inputs: apply(equation, [], list(inputs)), keep_unused=True)
    try:
        lowered = alone.lower(*(atom.aval for atom in equation.invars))
        return digest(lowered.as_text().encode()), *map(Behaviour, host_callbacks(lowered))
    except Exception:  # it may need an axis or a tracer from outside
        return None


class Contents:
    """What a trace holds. Two traces with equal `structure` differ only in the two lists.

    A value inside an operation that cannot be opened is part of the structure.
    """

    def __init__(self, *traces: Any) -> None:
        self.scalars: list[np.ndarray] = []
        self.arrays: list[Any] = []
        self.places: list[int] = []  # in `arrays`, of each that is met
        self._seen: dict[Hashable, int] = {}
        self.rules: set[str] = set()  # custom derivatives, which the structure does not cover
        self.operations, self.widest = list[str](), 1  # and the most entries that one gives
        self.is_opaque = False  # it holds an array that cannot be passed as data
        self.structure = tuple(self._trace(trace, True) for trace in traces)

    def _value(self, value: Any, aval: Any, is_literal: bool, opened: bool) -> Hashable:
        if not opened:
            self.is_opaque |= not is_literal or bool(aval.shape)
            return aval, digest(value)
        if is_literal and not aval.shape:
            self.scalars.append(np.array(value, aval.dtype))
            return aval
        self.places.append(self._seen.setdefault(_address(value), len(self.arrays)))
        if self.places[-1] == len(self.arrays):
            self.arrays.append(value)
        return aval, self.places[-1]

    def _trace(self, trace: Any, opened: bool) -> Hashable:
        jaxpr, consts = getattr(trace, "jaxpr", trace), getattr(trace, "consts", ())
        numbers = {v: i for i, v in enumerate([*jaxpr.constvars, *jaxpr.invars])}

        def atom(a: Any) -> Hashable:
            return self._value(a.val, a.aval, True, opened) if type(a) is Literal else numbers[a]

        pairs = zip(consts, jaxpr.constvars, strict=False)
        parts: list[Hashable] = [self._value(c, v.aval, False, opened) for c, v in pairs]
        parts.extend(variable.aval for variable in jaxpr.invars)
        self.operations += [equation.primitive.name for equation in jaxpr.eqns]
        for equation in jaxpr.eqns:
            inputs = tuple(map(atom, equation.invars))
            parts.append((equation.primitive, inputs, self._parameters(equation, opened)))
            for variable in equation.outvars:
                numbers[variable] = len(numbers)
                self.widest = max(self.widest, getattr(variable.aval, "size", 1))
        return *parts, *map(atom, jaxpr.outvars)

    def _parameters(self, equation: Any, opened: bool) -> Hashable:
        name, parameters = equation.primitive.name, equation.params
        bodies = BODIES[name] if opened and _can_open(equation) else ()
        found = [self._parameter(parameters[key], True) for key in bodies]
        others = {key: value for key, value in parameters.items() if key not in bodies}
        if name.startswith(("custom_jvp", "custom_vjp")):
            # A rule is known by where its function is defined, and `rules.py` looks into it.
            self.rules.add(str([f.debug_info.func_src_info for f in jaxprs_in_params(others)]))
            others = {k: v for k, v in others.items() if isinstance(v, int) or hasattr(v, "eqns")}
        found += [(key, self._parameter(value, False)) for key, value in others.items()]
        if name in BODIES or "callback" in name or not any(map(is_foreign, others.values())):
            return tuple(found)
        self.rules.add(name)
        return _lowered(equation) or tuple(found)

    def _parameter(self, value: Any, opened: bool) -> Hashable:
        if value is None or type(value) in (int, bool, str):
            return value
        if hasattr(value, "eqns"):
            return self._trace(value, opened)
        if isinstance(value, tuple | list):
            return tuple(self._parameter(item, opened) for item in value)
        if isinstance(value, np.ndarray | jax.Array):
            return digest(value)
        return identity(value)

    def frozen(self) -> Hashable:
        """The structure together with every value."""
        return self.structure, *map(digest, [*self.scalars, *self.arrays])


def refill(trace: Any, scalars: Iterator[Any], arrays: Iterator[Any]) -> Any:
    """The trace as a function, with new values in the order that `Contents` met them."""

    def atoms(found: Iterable[Any]) -> list[Any]:
        types: list[Any] = [a.aval if isinstance(a, Literal) else None for a in found]
        return [kind and next(arrays if kind.shape else scalars) for kind in types]

    jaxpr, consts, steps = trace.jaxpr, [next(arrays) for _ in trace.consts], []
    for equation in jaxpr.eqns:
        literals, bodies = atoms(equation.invars), []
        for key in BODIES[equation.primitive.name] if _can_open(equation) else ():
            bodies += [
                refill(body, scalars, arrays) for body in jax.tree.leaves(equation.params[key])
            ]
        steps.append((equation, literals, bodies))
    last = atoms(jaxpr.outvars)

    def function(*inputs: Any) -> list[Any]:
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *inputs], strict=True))

        def read(found: Sequence[Any], literals: list[Any]) -> list[Any]:
            return [values[a] if v is None else v for a, v in zip(found, literals, strict=True)]

        for equation, literals, bodies in steps:
            outputs = apply(equation, bodies, read(equation.invars, literals))
            values.update(zip(equation.outvars, outputs, strict=True))
        return read(jaxpr.outvars, last)

    return function


def scan_carry(equation: Any) -> slice:
    """Where a scan's carry stands among its inputs."""
    # What is scanned over, and what is stacked, has an axis that the body does not see.
    body = equation.params["jaxpr"].jaxpr
    whole, carried = (
        sum(a.aval.ndim == b.aval.ndim for a, b in zip(*sides, strict=True))
        for sides in ((equation.invars, body.invars), (equation.outvars, body.outvars))
    )
    return slice(whole - carried, whole)


def _while_loop(test: Any, step: Any, first: list[Any]) -> list[Any]:
    """After `vmap` the test has an entry for each lane, and a lane that has ended stands still."""

    def advance(carry: list[Any]) -> list[Any]:
        (going,), moved = test(*carry), step(*carry)
        lanes = [lax.broadcast_in_dim(going, np.shape(new), range(np.ndim(going))) for new in moved]
        return list(map(lax.select, lanes, moved, carry)) if np.ndim(going) else moved

    return lax.while_loop(lambda carry: jnp.any(test(*carry)[0]), advance, first)


def apply(equation: Any, bodies: list[Any], inputs: list[Any]) -> Sequence[Any]:
    """An equation's results, with these functions in place of its bodies, if any are given."""
    primitive, name, parameters = equation.primitive, equation.primitive.name, equation.params
    if not bodies:
        with equation.ctx.manager:
            outputs = primitive.bind(*inputs, **primitive.get_bind_params(parameters))
        return outputs if primitive.multiple_results else [outputs]
    if name == "jit":
        return bodies[0](*inputs)
    if name == "cond":
        return lax.switch(inputs[0], bodies, *inputs[1:])
    if name == "while":
        tests, steps = parameters["cond_nconsts"], parameters["body_nconsts"]
        test = functools.partial(bodies[0], *inputs[:tests])
        step = functools.partial(bodies[1], *inputs[tests : tests + steps])
        return _while_loop(test, step, inputs[tests + steps :])
    carried = scan_carry(equation)

    def scanned(carry: list[Any], slices: list[Any]) -> tuple[list[Any], list[Any]]:
        outputs = bodies[0](*inputs[: carried.start], *carry, *slices)
        return outputs[: len(carry)], outputs[len(carry) :]

    settings = {key: parameters[key] for key in ("length", "reverse", "unroll")}
    last, stacked = lax.scan(scanned, inputs[carried], inputs[carried.stop :], **settings)
    return [*last, *stacked]
