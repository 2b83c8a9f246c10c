"""Small edits to a trace, none of which runs it again."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
from jax.custom_batching import custom_vmap
from jax.extend.core import Literal

from jaxsqp._arrays import T

# The operations whose bodies can be traced again with their values as inputs.
BODIES = {
    "jit": ("jaxpr",),
    "scan": ("jaxpr",),
    "while": ("cond_jaxpr", "body_jaxpr"),
    "cond": ("branches",),
}


def variables(atoms: Iterable[Any]) -> list[Any]:
    """The atoms that are not literals."""
    return [atom for atom in atoms if not isinstance(atom, Literal)]


def live_equations(jaxpr: Any, outputs: Sequence[Any]) -> list[Any]:
    """The equations that these outputs, or an effect, depend on."""
    needed, kept = set(variables(outputs)), []
    for equation in reversed(jaxpr.eqns):
        if equation.effects or not needed.isdisjoint(equation.outvars):
            needed.update(variables(equation.invars))
            kept.append(equation)
    return kept[::-1]


def restricted(closed: Any, outputs: slice | Sequence[int]) -> Any:
    """The closed trace with only these outputs, and what they need."""
    jaxpr, given = closed.jaxpr, closed.jaxpr.outvars
    wanted = given[outputs] if isinstance(outputs, slice) else [given[k] for k in outputs]
    return closed.replace(jaxpr=jaxpr.replace(outvars=wanted, eqns=live_equations(jaxpr, wanted)))


def equation_of(function: Callable[..., Any], inputs: Sequence[Any], outputs: Any = None) -> Any:
    """The one equation that a function makes, for these atoms. It has new outputs by default."""
    with jax.disable_jit(False):
        (equation,) = jax.make_jaxpr(function)(*(atom.aval for atom in inputs)).eqns
    inputs, outputs = [*inputs] or equation.invars, outputs or equation.outvars
    return equation.replace(invars=inputs, outvars=outputs)


def edited(edit: Callable[[Any], Any], function: Callable[..., T], *arguments: Any) -> T:
    """`function(*arguments)`, by way of its edited trace."""
    with jax.disable_jit(False):
        return with_closure(function, *arguments, edit=edit)(*arguments)


def with_closure(function: Callable[..., Any], *like: Any, edit: Any = lambda same: same) -> Any:
    """The function of such arrays as a pytree, whose leaves are the arrays that it closes over."""
    closed, shape = jax.make_jaxpr(function, return_shape=True)(*like)
    jaxpr, tree = edit(closed.jaxpr), jax.tree.structure(shape)

    def run(held: Any, *given: Any) -> Any:
        return jax.tree.unflatten(tree, jax.core.eval_jaxpr(jaxpr, held, *jax.tree.leaves(given)))

    return jax.tree_util.Partial(run, closed.consts)


def with_vmap(function: Callable[..., T], many: Callable[..., T]) -> Callable[..., T]:
    """The function, whose `vmap(..., **mapping)` is `many(mapping, *arguments)`."""
    mappable = custom_vmap(function)

    @mappable.def_vmap
    def rule(size: int, batched: Any, *arguments: Any) -> tuple[T, Any]:
        axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(batched))
        found = many({"in_axes": axes, "axis_size": size}, *arguments)
        return found, jax.tree.map(lambda _: True, found)

    return mappable


def with_bodies(equation: Any, change: Callable[[Any], Any], places: Any = BODIES) -> Any:
    """An equation with the trace of each of its loops, branches or calls changed."""

    def changed(body: Any) -> Any:
        return body.replace(jaxpr=change(body.jaxpr))

    names = places.get(equation.primitive.name, ())
    bodies = {name: jax.tree.map(changed, equation.params[name]) for name in names}
    return equation.replace(params=equation.params | bodies) if bodies else equation
