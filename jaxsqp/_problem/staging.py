"""Key compiled programs on what the traces hold, and pass their values in as data.

The functions are traced on every call, so nothing that they read can go stale.
"""

import dataclasses
from collections.abc import Callable, Collection, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsqp._contexts import announce_compilation
from jaxsqp._problem.identity import Cache
from jaxsqp._problem.inputs import is_traced
from jaxsqp._problem.jaxprs import Contents, refill
from jaxsqp._problem.layout import Layout, Variables
from jaxsqp._problem.rules import rules_key
from jaxsqp._problem.tracing import Trace, Traces, chosen, is_abstract
from jaxsqp._traces import restricted

MOST_PROBLEMS = 32
MOST_PROGRAMS = 8  # for each problem: other options, batches and patterns


class Parameters(NamedTuple):
    """Every array that the functions read besides x."""

    args: tuple[Any, ...]
    arrays: tuple[Any, ...]
    scalars: dict[str, Any]  # by dtype, where they are known to change


class Function(NamedTuple):
    """One of the user's functions, as a trace of x and the leaves of `Parameters`."""

    name: str
    jaxpr: Any
    gives: tuple[tuple[str, Layout], ...]

    @property
    def size(self) -> int:
        return sum(layout.size for _, layout in self.gives)

    @property
    def has_aux(self) -> bool:
        return len(self.jaxpr.outvars) > len(self.gives)

    def only(self, names: Collection[str]) -> "Function":
        """The function with these parts alone. A derivative then makes no pass through the rest."""
        places = [k for k, (name, _) in enumerate(self.gives) if name in names]
        gives = tuple(self.gives[k] for k in places)
        return Function(self.name, restricted(self.jaxpr, places), gives)

    def evaluate(self, parameters: Parameters, x: Array) -> Array:
        """Its parts, end to end."""
        return jnp.concatenate(self._run(slice(len(self.gives)), parameters, x))

    def aux(self, parameters: Parameters, x: Array) -> list[Array]:
        """The arrays that follow them. If there are none, not even an effect is run."""
        return self._run(slice(len(self.gives), None), parameters, x) if self.has_aux else []

    def _run(self, outputs: slice, parameters: Parameters, x: Array) -> list[Array]:
        announce_compilation()
        jaxpr = restricted(self.jaxpr, outputs)
        return jax.core.eval_jaxpr(jaxpr, (), x, *jax.tree.leaves(parameters))


@dataclasses.dataclass(eq=False)
class Staged:
    """A problem without its values, and what has been compiled for it."""

    functions: tuple[Function, ...]
    x: Layout
    dtype: np.dtype

    def __post_init__(self) -> None:
        layouts = {name: layout for function in self.functions for name, layout in function.gives}
        self.ineq, self.eq = (layouts.get(name, Layout.of(None)) for name in ("ineq", "eq"))
        self.n_rows = self.ineq.size + self.eq.size
        self.cache = Cache(MOST_PROGRAMS)


@dataclasses.dataclass
class _Family:
    """The problems of one structure. Scalars are compiled in until they are seen to change."""

    first: dict[str, bytes]
    changing: set[str]
    staged: dict[frozenset[str], Staged]

    def release(self) -> None:
        """JAX's weak caches hold a problem while its programs live, so the cycle must be cut."""
        for staged in self.staged.values():
            staged.cache.clear()

    __del__ = release


_families = Cache(MOST_PROBLEMS)


def _opened(
    traces: Sequence[Trace], contents: Contents, scalars: Any, each_scalar: Callable[[Any], Any]
) -> list[Any]:
    """Each trace again, now of x, `args`, the arrays and the scalars."""

    def one(index: int) -> Any:
        def function(x: Array, args: Any, arrays: Any, scalars: Any) -> list[Array]:
            sources = iter(each_scalar(scalars)), (arrays[k] for k in contents.places)
            return [refill(own.closed, *sources) for own in traces[: index + 1]][-1](x, *args)

        x, *args = traces[index].closed.in_avals
        return jax.make_jaxpr(function)(x, args, list(map(jax.typeof, contents.arrays)), scalars)

    return [one(index) for index in range(len(traces))]


def _functions(traces: Traces, contents: Contents, changing: Any) -> tuple[Function, ...]:
    def each_scalar(given: dict[str, Array]) -> Any:
        sources = {name: iter(jnp.unstack(values)) for name, values in given.items()}
        return (next(sources.get(s.dtype.name, iter([s]))) for s in contents.scalars)

    pairs = zip(
        traces.functions, _opened(traces.functions, contents, changing, each_scalar), strict=True
    )
    return tuple(Function(trace.name, closed.jaxpr, trace.gives) for trace, closed in pairs)


def _rules_key(
    traces: Traces, contents: Contents, inputs: list[Any], second: bool, transformed: bool
) -> Hashable:
    """What the custom rules do, with no values in it but those that the rules hold."""
    opened = _opened(traces.functions, contents, contents.scalars, iter)
    values, moving = [*inputs, *contents.arrays], None
    if transformed or is_traced(values):
        # Only a traced value can be differentiated, or one that stands for a batch of them.
        moving = [True, *map(is_abstract, values), *[False] * len(contents.scalars)]
    pairs = zip(opened, traces.functions, strict=True)
    return tuple(rules_key(closed, len(own.gives), moving, second) for closed, own in pairs)


def stage(
    traces: Traces, x: Variables, args: Any, second: bool, transformed: bool
) -> tuple[Staged, Parameters]:
    """The problem that these traces are, and their values.

    `second` derivatives may be wanted. `transformed` says that the bounds or a batch are traced.
    """
    leaves = jax.tree.leaves(args)
    inputs = chosen(leaves, traces.is_input)
    contents = Contents(*(own.closed for own in traces.functions))
    key = (
        contents.structure,
        bool(contents.rules) and _rules_key(traces, contents, inputs, second, transformed),
        tuple(own.gives for own in traces.functions),
        (x.layout, x.dtype, jax.enable_x64.value),
    )
    dtypes = {scalar.dtype for scalar in contents.scalars}
    scalars = {d.name: np.array([s for s in contents.scalars if s.dtype == d]) for d in dtypes}
    values = {name: group.tobytes() for name, group in scalars.items()}
    # An integer in `args` leaves its mark among the scalars, and is there to be changed.
    untouched = chosen(leaves, [not own for own in traces.is_input])
    expected = any(isinstance(leaf, int | np.integer | np.ndarray) for leaf in untouched)
    floats = {name for name in scalars if expected and "float" in name}
    family = _families.get(key, lambda: _Family(values, floats, {}))
    family.changing |= {name for name in values if values[name] != family.first[name]}
    changing = {name: scalars[name] for name in sorted(family.changing)}
    if (staged := family.staged.get(frozenset(changing))) is None:
        functions = _functions(traces, contents, changing)
        staged = Staged(functions, x.layout, x.dtype)
        family.release()
        family.staged = {frozenset(changing): staged}
    elif contents.rules or contents.is_opaque:
        # What the earlier rules and arrays hold may have changed since, and may be compiled yet.
        staged.functions = _functions(traces, contents, changing)
    return staged, Parameters(tuple(inputs), tuple(contents.arrays), changing)
