"""The first answer and the compiled solve on the Hock–Schittkowski problems, beside SLSQP."""

import functools
import statistics

import numpy as np

from benchmarks import cutest, solvers
from benchmarks.tables import print_table, progress
from benchmarks.timing import timed
from benchmarks.verdict import is_solution, measurer

SOLVERS = {"jaxsqp": solvers.ours, "SLSQP": solvers.slsqp}


def run(request):
    chosen, times = request.chosen_solvers(SOLVERS), []
    for name, problem, best in cutest.problems(request.chosen_problems(cutest.CLASSIC)):
        runs = [timed(functools.partial(solver, problem)) for solver in chosen.values()]
        measure = measurer(problem)
        if all(one.outcome.claimed and is_solution(measure(one.outcome.x), best) for one in runs):
            times.append([(one.first, one.warm) for one in runs])
        else:
            progress(f"Left out, as a solver fails on it: {name}")
    if not np.size(times):
        print("No problem was chosen and solved.")
        return
    first, warm = np.transpose(times)
    header = [f"On {len(times)} problems", *chosen]
    compiled = ["Compiled solve", *(f"{np.median(own) * 1e6:,.0f} µs" for own in warm)]
    waited = ["First answer", *(f"{np.median(own):.2f} s" for own in first)]
    if len(chosen) == 2:
        header.append("Ratio")
        compiled.append(f"{statistics.geometric_mean(warm[1] / warm[0]):.1f}× as fast")
        waited.append(f"{np.median(first[0] / first[1]):.1f}× as long")
    print_table(header, (compiled, waited))
