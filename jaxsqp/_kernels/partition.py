"""Cut a trace into stretches of operations, each of which can be one kernel."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from jax.extend.core import Literal

from jaxsqp._kernels.eligibility import weight


class Stretch(NamedTuple):
    """Consecutive equations, as a trace of their own."""

    jaxpr: Any
    weight: float


def _variables(atoms: Iterable[Any]) -> list[Any]:
    return [atom for atom in atoms if not isinstance(atom, Literal)]


def _live(jaxpr: Any) -> list[Any]:
    """The equations that an output or an effect depends on."""
    needed, kept = set(_variables(jaxpr.outvars)), []
    for equation in reversed(jaxpr.eqns):
        if equation.effects or not needed.isdisjoint(equation.outvars):
            needed.update(_variables(equation.invars))
            kept.append(equation)
    return kept[::-1]


def _groups(equations: list[Any], size: float) -> Iterator[tuple[list[Any], float]]:
    """Runs that weigh at most `size`, and on its own each equation that weighs more."""
    group: list[Any] = []
    total = 0.0
    for equation in equations:
        own = weight(equation)
        if group and total + own > size:
            yield group, total
            group, total = [], 0.0
        group.append(equation)
        total += own
    if group:
        yield group, total


def stretches(jaxpr: Any, size: float) -> list[Stretch]:
    """The trace in order. Each stretch gives only what a later one or the caller needs."""
    needed, found = set(_variables(jaxpr.outvars)), []
    for group, total in reversed(list(_groups(_live(jaxpr), size))):
        made = dict.fromkeys(variable for equation in group for variable in equation.outvars)
        read = dict.fromkeys(_variables(atom for equation in group for atom in equation.invars))
        inputs = [variable for variable in read if variable not in made]
        outputs = [variable for variable in made if variable in needed]
        needed.update(inputs)
        part = jaxpr.replace(constvars=[], invars=inputs, outvars=outputs, eqns=group)
        found.append(Stretch(part, total))
    return found[::-1]
