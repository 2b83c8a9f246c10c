"""Trace the user's functions once, and reuse the trace for as long as it is right.

Everything later works on these traces. Values that the functions close over become
explicit inputs, so they can be batched and differentiated like `args`.
"""

import dataclasses
import threading
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsqp._fingerprint import (
    INCOMPLETE,
    Fingerprint,
    contents,
    fingerprint,
    hashable,
    steady,
    still_holds,
)
from jaxsqp._inputs import check_size, is_numeric, is_traced, require_real
from jaxsqp._layout import Layout, flatten

CACHE_SIZE = 64
NAMES = ("f", "ineq", "eq")
REWRITES = """Write it with jax.numpy, so that JAX can differentiate and compile it:
    np.sin(x), math.sin(x)    ->  jnp.sin(x)
    np.array([x[0], x[1]])    ->  jnp.array([x[0], x[1]])
    a if x[0] > 0 else b      ->  jnp.where(x[0] > 0, a, b)
    max(a, b)                 ->  jnp.maximum(a, b)
    y[i] = value              ->  y = y.at[i].set(value)
    x[x > 0].sum()            ->  jnp.where(x > 0, x, 0).sum()
    float(y), y.item()        ->  y"""
_TRACER_ERRORS = (jax.errors.JAXTypeError, jax.errors.JAXIndexError)


class Parameters(NamedTuple):
    """Every array that the functions read besides x."""

    args: tuple[Any, ...]
    closed_over: tuple[tuple[Any, ...], ...]


@dataclasses.dataclass(frozen=True, eq=False)
class Staged:
    """The traces of f, ineq and eq as functions of a flat x."""

    jaxprs: tuple[Any, ...]
    x: Layout
    ineq: Layout
    eq: Layout
    dtype: np.dtype
    matmul_precision: str | None  # the user's
    compiled: dict[Hashable, Any] = dataclasses.field(default_factory=dict)

    def evaluate(self, which: int, parameters: Parameters, x: Array) -> Array:
        """The values of f, ineq or eq, as a vector."""
        closed_over = parameters.closed_over[which]
        return jax.core.eval_jaxpr(self.jaxprs[which], closed_over, x, *parameters.args)[0]

    def program(self, key: Hashable, build: Callable[[], Any]) -> Any:
        """A compiled function that is kept for as long as these traces are."""
        program = self.compiled.get(key) or build()
        with _lock:
            _remember(self.compiled, key, program)
        return program


class Traced(NamedTuple):
    """The traces, and where their parameters come from."""

    staged: Staged
    closed_over: tuple[tuple[Any, ...], ...]
    variable: tuple[bool, ...]  # which leaves of `args` are inputs, and not constants
    read: Fingerprint
    contents: Hashable | None  # kept only where `read` is incomplete

    def parameters(self, leaves: Sequence[Any]) -> Parameters:
        return Parameters(tuple(_chosen(leaves, self.variable, True)), self.closed_over)


_cache: dict[Hashable, Traced] = {}
_lock = threading.Lock()


def _remember(cache: dict[Hashable, Any], key: Hashable, value: Any) -> None:
    """Store a value as the most recent, and let the stalest go."""
    cache.pop(key, None)
    cache[key] = value
    if len(cache) > CACHE_SIZE:
        del cache[next(iter(cache))]


def _chosen(leaves: Sequence[Any], marks: Sequence[bool], mark: bool) -> list[Any]:
    return [leaf for leaf, own in zip(leaves, marks, strict=True) if own == mark]


def _is_untraceable(error: BaseException | None) -> bool:
    """Whether an error comes from treating a traced value as a NumPy one."""
    if error is None:
        return False
    phrases = ("immutable", "traced array", "Tracer", "array element with a sequence")
    return (
        isinstance(error, _TRACER_ERRORS)
        or any(phrase in str(error) for phrase in phrases)
        or _is_untraceable(error.__cause__)
    )


def _check_output(name: str, output: Any) -> None:
    if output is None:
        raise TypeError(f"{name} returned None. Add the missing return.")
    for leaf in jax.tree.leaves(output):
        require_real(f"The result of {name}", leaf)
        if jnp.result_type(leaf) == np.dtype(bool):
            raise TypeError(
                f"{name} returned a comparison, which has no slope. Return a number: "
                "a - b for a <= b or a == b."
            )
    if name == "f" and not (is_numeric(output) and np.ndim(output) == 0):
        found = f"shape {np.shape(output)}" if is_numeric(output) else f"a {type(output).__name__}"
        raise ValueError(f"f must return a scalar, not {found}. Sum it, or pick one entry.")


def _trace_one(
    name: str, function: Any, x: Layout, dtype: np.dtype, args: Any, variable: Sequence[bool]
) -> tuple[Any, Layout]:
    leaves, tree = jax.tree.flatten(args)
    layouts = []

    def flat(vector: Array, *inputs: Any) -> Array:
        output = None
        if function is not None:
            given = iter(inputs)
            pairs = zip(leaves, variable, strict=True)
            filled = [next(given) if is_input else leaf for leaf, is_input in pairs]
            output = function(x.unflatten(vector), *jax.tree.unflatten(tree, filled))
            _check_output(name, output)
        layouts.append(Layout.of(output))
        return flatten(output, dtype)

    vector = jax.ShapeDtypeStruct((x.size,), dtype)
    try:
        closed = jax.make_jaxpr(flat)(vector, *_chosen(leaves, variable, True))
    except Exception as error:
        if _is_untraceable(error):
            cause = str(error).splitlines()[0]
            raise TypeError(f"JAX cannot trace {name}: {cause}\n{REWRITES}") from error
        raise
    return closed, layouts[0]


def _trace(functions: Sequence[Any], x: Layout, dtype: np.dtype, args: Any) -> Traced:
    """Trace with as many leaves of `args` as possible left variable.

    An integer may set a shape, and an array may go to NumPy. Then it has to be a constant.
    """
    leaves = jax.tree.leaves(args)
    rules = (
        lambda leaf: _is_abstract(leaf) or is_numeric(leaf),
        lambda leaf: _is_abstract(leaf) or (is_numeric(leaf) and not isinstance(leaf, int)),
        _is_abstract,
    )
    choices = list(dict.fromkeys(tuple(map(rule, leaves)) for rule in rules))
    while True:
        variable = choices.pop(0)
        roots = (*functions, *_chosen(leaves, variable, False))
        before = fingerprint(*roots)
        try:
            traces = [
                _trace_one(name, function, x, dtype, args, variable)
                for name, function in zip(NAMES, functions, strict=True)
            ]
            break
        except (TypeError, IndexError, ValueError):
            if not choices:
                raise
    closed, (_, ineq, eq) = zip(*traces, strict=True)
    check_size(x.size, ineq.size + eq.size)
    jaxprs = tuple(part.jaxpr for part in closed)
    staged = Staged(jaxprs, x, ineq, eq, dtype, jax.default_matmul_precision.value)
    closed_over = tuple(tuple(part.consts) for part in closed)
    after = fingerprint(*roots)
    kept = (ineq, eq, variable, *map(contents, closed)) if INCOMPLETE in after else None
    return Traced(staged, closed_over, variable, steady(before, after), kept)


def _is_abstract(leaf: Any) -> bool:
    return isinstance(leaf, jax.core.Tracer | jax.ShapeDtypeStruct)


def _type_of(leaf: Any) -> Hashable:
    if not (is_numeric(leaf) or _is_abstract(leaf)):
        return None
    kind = leaf if isinstance(leaf, jax.ShapeDtypeStruct) else jax.typeof(leaf)
    return kind.shape, kind.dtype, kind.weak_type


def stage(functions: Sequence[Any], x: Layout, dtype: np.dtype, args: Any) -> Traced:
    """The traces of f, ineq and eq, from the cache if nothing they depend on has changed."""
    leaves, tree = jax.tree.flatten(args)
    settings = (jax.enable_x64.value, jax.default_matmul_precision.value)
    key = (*map(hashable, functions), x, dtype, tree, *map(_type_of, leaves), settings)
    with _lock:
        traced = _cache.get(key)
    if traced is not None and traced.contents is not None:
        earlier, traced = traced, _trace(functions, x, dtype, args)
        if traced.contents == earlier.contents:
            traced = traced._replace(staged=earlier.staged)
    elif traced is None or not still_holds(
        traced.read, fingerprint(*functions, *_chosen(leaves, traced.variable, False))
    ):
        traced = _trace(functions, x, dtype, args)
    # A tracer must not outlive its transformation.
    if not is_traced(traced.closed_over):
        with _lock:
            _remember(_cache, key, traced)
    return traced
