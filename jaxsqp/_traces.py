"""Small edits to a trace, none of which runs it again."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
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
        closed, shape = jax.make_jaxpr(function, return_shape=True)(*arguments)
        found = jax.core.eval_jaxpr(edit(closed.jaxpr), closed.consts, *jax.tree.leaves(arguments))
    return jax.tree.unflatten(jax.tree.structure(shape), found)


def with_closure(function: Callable[..., Any], *like: Any) -> Any:
    """The function of such arrays as a pytree, whose leaves are the arrays that it closes over."""
    closed, shape = jax.make_jaxpr(function, return_shape=True)(*like)
    jaxpr, tree = closed.jaxpr, jax.tree.structure(shape)

    def run(held: Any, *given: Any) -> Any:
        return jax.tree.unflatten(tree, jax.core.eval_jaxpr(jaxpr, held, *given))

    return jax.tree_util.Partial(run, closed.consts)


def with_bodies(equation: Any, change: Callable[[Any], Any], places: Any = BODIES) -> Any:
    """An equation with the trace of each of its loops, branches or calls changed."""

    def changed(body: Any) -> Any:
        return body.replace(jaxpr=change(body.jaxpr))

    names = places.get(equation.primitive.name, ())
    bodies = {name: jax.tree.map(changed, equation.params[name]) for name in names}
    return equation.replace(params=equation.params | bodies) if bodies else equation
