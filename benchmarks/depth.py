"""The decisions and operations that an accelerator would make for a batch of 256.

They are counted on the CPU, in the program of jit(vmap(solve)) with tune_for_cpu=False. They are
counts and not times, and say nothing of the arithmetic inside an operation.
"""

import jax
import numpy as np

from benchmarks import throughput
from benchmarks.counting import counted
from benchmarks.families import FAMILIES
from benchmarks.tables import print_table
from benchmarks.verdict import share_verified

SIZE = 256


def _row(family, size, settings):
    problem, ps = family.problem(), family.draw(size)
    solve = throughput.mapped(problem, size, **{"tune_for_cpu": False, **settings})
    program = jax.make_jaxpr(solve)(ps)
    counts, (xs,) = jax.jit(lambda ps: counted(program, np.zeros(2, int), ps))(ps)
    share = share_verified(problem, np.asarray(xs), ps)
    return *(f"{count:,}" for count in (size, *counts.tolist())), f"{share:.0%}"


def run(request):
    rows = (
        (name, *_row(family, request.scaled(SIZE), request.settings))
        for name, family in request.chosen_problems(FAMILIES).items()
    )
    print_table(("Family", "Problems", "Decisions", "Operations", "Verified"), rows)
