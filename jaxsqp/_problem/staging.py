"""Key compiled programs on what the traces hold, and pass their values in as data.

The functions are traced on every call, so nothing that they read can go stale.
"""

import dataclasses
from collections.abc import Sequence
from itertools import compress
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsqp._problem.identity import Cache
from jaxsqp._problem.inputs import is_traced
from jaxsqp._problem.jaxprs import Contents, refill
from jaxsqp._problem.layout import Layout, Variables
from jaxsqp._problem.rules import rules_key
from jaxsqp._problem.tracing import Function, Traces, is_abstract

LONG = 2000  # operations, whose second derivatives would take far longer to compile than the rest
IN_CACHE = 2**18  # entries of an array
MOST_PROBLEMS = 32
MOST_PROGRAMS = 8  # for each problem: other options, batches and patterns


class Parameters(NamedTuple):
    """Every array that the functions read besides x."""

    args: tuple[Any, ...]
    arrays: tuple[Any, ...]
    scalars: dict[str, Any]  # by dtype, where they are known to change


@dataclasses.dataclass(eq=False, repr=False)  # or JAX would print its traces to name a function
class Staged:
    """A problem without its values, and what has been compiled for it."""

    functions: Sequence[Function]  # of x and the leaves of `Parameters`
    x: Layout
    dtype: np.dtype
    changing: set[str]  # the dtypes whose scalars are among those
    at_once: int  # products with the Hessian that suit the cache, or 0 for a `LONG` trace
    operations: set[str]

    def __post_init__(self) -> None:
        layouts = {name: layout for function in self.functions for name, layout in function.gives}
        self.ineq, self.eq = (layouts.get(name, Layout.of(None)) for name in ("ineq", "eq"))
        self.residuals = layouts.get("residuals")  # None, unless it is a fit
        self.n_rows = self.ineq.size + self.eq.size
        self.cache = Cache(MOST_PROGRAMS)


@dataclasses.dataclass
class _Family:
    """The problems of one structure. Scalars are compiled in until they are seen to change."""

    first: dict[str, bytes]
    changing: set[str]
    staged: Staged | None = None

    def release(self) -> None:
        """JAX's weak caches hold a problem while its programs live, so the cycle must be cut."""
        if self.staged is not None:
            self.staged.cache.clear()

    __del__ = release


_families = Cache(MOST_PROBLEMS)


def _opened(traces: Traces, contents: Contents, scalars: Any, each_scalar: Any) -> list[Function]:
    """Each trace again, now of x, `args`, the arrays and the scalars."""

    def reopened(count: int, x: Array, args: Any, arrays: Any, scalars: Any) -> list[Array]:
        sources = iter(each_scalar(scalars)), (arrays[k] for k in contents.places)
        return [refill(each.closed, *sources) for each in traces.functions[:count]][-1](x, *args)

    x, *args = traces.functions[0].closed.in_avals
    inputs = (x, args, list(map(jax.typeof, contents.arrays)), scalars)
    return [
        function._replace(closed=jax.make_jaxpr(reopened, static_argnums=0)(count, *inputs))
        for count, function in enumerate(traces.functions, 1)
    ]


def stage(traces: Traces, x: Variables, args: Any, order: int | None) -> tuple[Staged, Parameters]:
    """The problem that these traces are, and their values.

    The solver takes derivatives of this `order`. It is None if the bounds or a batch are traced.
    """
    leaves, contents = jax.tree.leaves(args), Contents(*(each.closed for each in traces.functions))
    inputs, rules = tuple(compress(leaves, traces.is_input)), []
    at_once = 0 if len(contents.operations) > LONG else 1 + IN_CACHE // contents.widest
    if contents.rules:
        order = order and max(order, 2 if at_once else 1)
        given, moving = [*inputs, *contents.arrays], None
        if order is None or is_traced(given):
            # Only a traced value can be differentiated, or one that stands for a batch of them.
            moving = [True, *map(is_abstract, given), *[False] * len(contents.scalars)]
        opened = _opened(traces, contents, contents.scalars, iter)
        rules = [rules_key(each.closed, len(each.gives), moving, order or 1) for each in opened]
    gives = (each.gives for each in traces.functions)
    key = (contents.structure, *rules, *gives, x.layout, x.dtype, jax.enable_x64.value)

    dtypes = {scalar.dtype for scalar in contents.scalars}
    scalars = {d.name: np.array([s for s in contents.scalars if s.dtype == d]) for d in dtypes}
    values = {name: group.tobytes() for name, group in scalars.items()}
    # An integer in `args` leaves its mark among the scalars, and is there to be changed.
    untouched = compress(leaves, [not mark for mark in traces.is_input])
    expected = any(isinstance(leaf, int | np.integer | np.ndarray) for leaf in untouched)
    floats = {name for name in scalars if expected and "float" in name}
    family = _families.get(key, lambda: _Family(values, floats))
    changed = {name for name in values if values[name] != family.first[name]}
    changing = {name: scalars[name] for name in sorted(family.changing | changed)}

    def each_scalar(given: dict[str, Array]) -> Any:
        sources = {name: iter(jnp.unstack(group)) for name, group in given.items()}
        return (next(sources.get(s.dtype.name, iter([s]))) for s in contents.scalars)

    if (staged := family.staged) is None or staged.changing != set(changing):
        functions = _opened(traces, contents, changing, each_scalar)
        staged = Staged(functions, x.layout, x.dtype, {*changing}, at_once, {*contents.operations})
        family.release()
        family.changing, family.staged = staged.changing, staged
    elif contents.rules or contents.is_opaque:
        # What the earlier rules and arrays hold may have changed since, and may be compiled yet.
        staged.functions = _opened(traces, contents, changing, each_scalar)
    return staged, Parameters(inputs, tuple(contents.arrays), changing)
