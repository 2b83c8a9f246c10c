"""solve_batch on this machine's accelerator, beside its CPU, in float64."""

import functools

import jax

from benchmarks import throughput
from benchmarks.families import FAMILIES
from benchmarks.tables import figures, print_table, ratio

MULTIPLES = (1, 16)  # of each family's usual batch


def _rows(request, platforms):
    solver = functools.partial(throughput.batch, **request.settings)
    for name, family in request.chosen_problems(FAMILIES).items():
        for size in (request.scaled(multiple * family.size) for multiple in MULTIPLES):
            found = [
                throughput.measure(solver, family, size, request.seconds, platform == "cpu")
                for platform in platforms
            ]
            gains = [ratio(one.rate, found[0].rate) for one in found[1:]]
            yield name, f"{size:,}", *found, *gains, *(figures(one.first, 2) for one in found)


def run(request):
    platforms = list(dict.fromkeys(["cpu", jax.default_backend()]))
    if len(platforms) == 1:
        print("JAX sees no accelerator here, so only the CPU is timed.\n")
    else:
        print(f"The accelerator is {jax.device_count()} × {jax.devices()[0].device_kind}.\n")
    names = [platform.upper() for platform in platforms]
    header = (
        "Family",
        "Problems",
        *(f"{name}, solves a second" for name in names),
        *(f"{name} over CPU" for name in names[1:]),
        *(f"{name}, first call, s" for name in names),
    )
    print_table(header, _rows(request, platforms))
