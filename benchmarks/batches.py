"""Verified solves a second on four families, beside CasADi and SLSQP.

A run of every family, at the usual sizes and beside a peer, redraws docs/throughput.png.
"""

import functools
from pathlib import Path

from benchmarks import casadi_peers, throughput
from benchmarks.families import FAMILIES
from benchmarks.request import is_ours
from benchmarks.tables import figures, print_table, progress, ratio

PICTURE = Path(__file__).parent.parent / "docs" / "throughput.png"
TITLES = {
    "hs71": "A textbook problem",
    "arm": "A robot arm",
    "car": "A car's path",
    "portfolio": "A portfolio",
}
SOLVERS = {
    "jaxsqp": throughput.batch,
    "jaxsqp, active-set": functools.partial(throughput.batch, qp="active-set"),
    "jaxsqp, exact": functools.partial(throughput.batch, hessian="exact"),
    "jaxsqp, vmap": throughput.mapped,
    "CasADi SQP": casadi_peers.sqp_batch,
    "CasADi IPOPT": casadi_peers.ipopt_batch,
    "SLSQP": throughput.slsqp,
}
SLOW_BATCH = {"CasADi IPOPT": 64, "SLSQP": 64}  # enough for a peer that takes them one at a time


def _measure(request, name, solver, family):
    size = request.scaled(SLOW_BATCH.get(name, family.size))
    found = throughput.measure(solver, family, size, request.seconds)
    progress(f"{name} on {family.model.__name__}: {found}")
    return found


def _print_rows(title, families, cells):
    print_table((title, *families), ((name, *row) for name, row in cells.items()))
    print()


def run(request):
    families = request.chosen_problems(FAMILIES)
    found = {
        name: [_measure(request, name, solver, family) for family in families.values()]
        for name, solver in request.chosen_solvers(SOLVERS).items()
    }
    _print_rows("Solves a second", families, found)
    waits = {name: [figures(one.first, 2) for one in row] for name, row in found.items()}
    _print_rows("First call, s", families, waits)

    rates = {name: [one.rate for one in row] for name, row in found.items()}
    peers = [row for name, row in rates.items() if not is_ours(name)]
    if 0 < len(peers) < len(rates):
        fastest = [max(column) for column in zip(*peers, strict=True)]
        cells = {name: map(ratio, row, fastest) for name, row in rates.items() if is_ours(name)}
        _print_rows("Over the fastest peer", families, cells)
        if families == FAMILIES and request.scale == 1 and not request.settings:
            draw(rates, PICTURE)


def draw(rates, path):
    import matplotlib.pyplot as plt

    figure, panels = plt.subplots(
        1, len(FAMILIES), figsize=(11, 3), sharey=True, layout="constrained"
    )
    colours = ["tab:blue" if is_ours(name) else "grey" for name in rates]
    columns = zip(*rates.values(), strict=True)
    for axes, (name, family), column in zip(panels, FAMILIES.items(), columns, strict=True):
        axes.bar_label(axes.barh(list(rates), column, color=colours), fmt="{:,.0f}", padding=2)
        axes.set(title=f"{TITLES[name]}\n{len(family.x0)} variables")
        axes.set(xticks=[], xlim=(0, 1.4 * max(column)))
    panels[0].invert_yaxis()
    figure.supxlabel("verified solves a second, on a CPU", size="medium")
    figure.savefig(path, dpi=100)
