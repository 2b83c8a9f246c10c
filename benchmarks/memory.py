"""How the time and the memory of solve_batch grow with the batch."""

import functools

from benchmarks import throughput
from benchmarks.families import FAMILIES
from benchmarks.tables import figures, print_table

LARGEST = {"hs71": [10**6]}


def _rows(request):
    solver = functools.partial(throughput.batch, **request.settings)
    for name, family in request.chosen_problems(FAMILIES).items():
        for size in map(request.scaled, (family.size, 10 * family.size, *LARGEST.get(name, []))):
            found = throughput.measure(solver, family, size, request.seconds)
            costs = figures(found.warm), figures(found.peak / 1e6)
            yield name, f"{size:,}", f"{found.share:.0%}", *costs


def run(request):
    header = ("Family", "Problems", "Verified", "Seconds", "Peak of the process, MB")
    print_table(header, _rows(request))
