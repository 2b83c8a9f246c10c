"""Cut a trace into stretches of operations, each of which can be one kernel."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

from jaxsqp._kernels.eligibility import updates_in_place, weight
from jaxsqp._traces import live_equations, variables


class Stretch(NamedTuple):
    """Consecutive equations, as a trace of their own."""

    jaxpr: Any
    weight: float


def _groups(equations: list[Any], size: float) -> Iterator[tuple[list[Any], float]]:
    """Runs that weigh at most `size`, and on its own each equation that weighs more."""
    group: list[Any] = []
    total = 0.0
    for equation in equations:
        own = math.inf if updates_in_place(equation) else weight(equation)
        if group and total + own > size:
            yield group, total
            group, total = [], 0.0
        group.append(equation)
        total += own
    if group:
        yield group, total


def stretches(jaxpr: Any, size: float) -> list[Stretch]:
    """The trace in order. Each stretch gives only what a later one or the caller needs."""
    needed, found = set(variables(jaxpr.outvars)), []
    for group, total in reversed(list(_groups(live_equations(jaxpr, jaxpr.outvars), size))):
        made = dict.fromkeys(variable for equation in group for variable in equation.outvars)
        read = dict.fromkeys(variables(atom for equation in group for atom in equation.invars))
        inputs = [variable for variable in read if variable not in made]
        outputs = [variable for variable in made if variable in needed]
        needed.update(inputs)
        part = jaxpr.replace(constvars=[], invars=inputs, outvars=outputs, eqns=group)
        found.append(Stretch(part, total))
    return found[::-1]
