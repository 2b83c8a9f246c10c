"""Nine families of 100 to 20,000 variables, each beside the peers that its users would pick."""

import functools

import numpy as np

from benchmarks import casadi_peers, large_families, solvers
from benchmarks.request import is_ours
from benchmarks.tables import figures, print_table, ratio
from benchmarks.timing import Failed, isolated, timed
from benchmarks.verdict import is_solution, measure_with_multipliers

OURS = {"jaxsqp": functools.partial(solvers.ours, jit=False)}
FEW_ROWS = {"IPOPT, L-BFGS": functools.partial(solvers.ipopt, exact=False)}
DENSE = FEW_ROWS | {"SLSQP": functools.partial(solvers.slsqp, ftol=1e-10)}
SPARSE = {"CasADi IPOPT": casadi_peers.sparse_ipopt}
FAMILIES = {  # the problem, its usual number of variables, and its peers
    "assets": (large_families.assets, 20_000, FEW_ROWS),
    "image": (large_families.image, 16_384, FEW_ROWS),
    "classifier": (large_families.classifier, 2_000, FEW_ROWS),
    "electrons": (large_families.electrons, 300, DENSE),
    "envelope": (large_families.envelope, 100, DENSE),
    "cartpole": (large_families.cartpole, 5_000, SPARSE),
    "rocket": (large_families.rocket, 4_000, SPARSE),
    "plate": (large_families.plate, 9_800, SPARSE),
    "lane": (large_families.lane, 5_000, SPARSE),
}
HEADER = (
    *("Family", "Variables", "Rows", "Solver", "Verified", "Iterations"),
    *("Solve, s", "First call, s", "Peak, GB", "Over the fastest peer"),
)
BESIDE_IPOPT = ("Solver", "Verified", "Objective", "Iterations", "Solve, s", "First call, s")


def measure(solver, build, size):
    problem = build(size)
    outcome, first, warm = timed(functools.partial(solver, problem), seconds=3)
    measured = measure_with_multipliers(problem, outcome.x, np.hstack([[], *outcome.multipliers]))
    return outcome.claimed, measured, outcome.nit, first, warm


def beside_ipopt(request, build, case):
    """A row of `BESIDE_IPOPT` for each solver, on the sparse problem `build(case)`."""
    for name, solver in request.chosen_solvers(SPARSE | OURS).items():
        try:
            found, _ = isolated(measure, solver, build, case, seconds=request.seconds)
        except Failed as failure:
            yield name, failure
            continue
        claimed, measured, nit, first, warm = found
        verdict = "yes" if claimed and is_solution(measured) else "no"
        yield name, verdict, f"{measured.f:.7e}", nit, figures(warm), f"{first:.1f}"


def _rows(request, title, build, usual_size, peers):
    """The peers go first, so that ours can be judged against their objectives and times."""
    size, objectives, times = request.scaled(usual_size), [], []
    problem = build(size)
    shape = f"{problem.x0.size:,}", f"{problem.floors().size:,}"
    for name, solver in request.chosen_solvers(peers | OURS).items():
        try:
            found, peak = isolated(measure, solver, build, size, seconds=request.seconds)
        except Failed as failure:
            yield title, *shape, name, failure
            continue
        claimed, measured, nit, first, warm = found
        verified = claimed and is_solution(measured, min(objectives, default=None))
        verdict = "yes" if verified else "no, though claimed" if claimed else "no"
        gain = ratio(min(times, default=None), warm) if verified and is_ours(name) else ""
        costs = figures(warm), f"{first:.1f}", f"{peak / 1e9:.1f}"
        yield title, *shape, name, verdict, nit, *costs, gain
        if verified:
            objectives.append(measured.f)
            times.append(warm)


def run(request):
    families = request.chosen_problems(FAMILIES).items()
    print_table(HEADER, (row for title, own in families for row in _rows(request, title, *own)))
