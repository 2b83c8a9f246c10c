"""The share of QPs that BoxOSQP's working set settles, for each model of H.

It watches the solver from inside. In any other QP the polish has to change a constraint, or
interior-point steps take over. That costs time, and never the answer.
"""

import contextlib
from unittest import mock

import jax
import numpy as np

from benchmarks import large_families, solvers
from benchmarks.families import FAMILIES
from benchmarks.tables import print_table
from jaxsqp._qp import active_set, wide
from jaxsqp._qp.wide.state import Outcome

SIZE = 16  # of a family's sample
VARIABLES = 500  # of a large problem
PROGRAMS = {"CPU": {}, "GPU's program": {"tune_for_cpu": False}}
PROBLEMS = {  # a family or a large problem, with its model of H and its structure
    "hs71": ("hs71", "bfgs", "dense"),
    "car": ("car", "bfgs", "dense"),
    "portfolio": ("portfolio", "bfgs", "dense"),
    "car, exact": ("car", "exact", "dense"),
    "classifier": ("classifier", "lbfgs", "dense"),
    "rocket": ("rocket", "exact", "sparse"),
    "plate": ("plate", "exact", "sparse"),
    "plate, limited memory": ("plate", "lbfgs", "sparse"),
}


@contextlib.contextmanager
def _watching(verdicts):
    """Programs that are traced meanwhile append a verdict for each QP that they solve."""
    jax.clear_caches()  # or a core that is already traced would be used
    solve_from, step = active_set.solve_from, wide.step

    def note(has_ended, is_settled):
        verdicts.extend([bool(is_settled)] if has_ended else [])

    def one_at_a_time(qp, guess, basis):
        vertex, held = solve_from(qp, guess, basis)
        jax.debug.callback(note, True, (held == guess).all())
        return vertex, held

    def wide_step(*args):
        before, after = args[-1], step(*args)
        has_ended = (before.outcome == Outcome.UNFINISHED) & (after.outcome != Outcome.UNFINISHED)
        jax.debug.callback(note, has_ended, ~after.interior)
        return after

    with (
        mock.patch.object(active_set, "solve_from", one_at_a_time),
        mock.patch.object(wide, "step", wide_step),
    ):
        yield


def _share(request, name, **settings):
    if family := FAMILIES.get(name):
        problem, sample = family.problem(), [(p,) for p in family.draw(request.scaled(SIZE))]
    else:
        problem, sample = getattr(large_families, name)(request.scaled(VARIABLES)), [()]
    with _watching(verdicts := []):
        solve = solvers.ours(problem, **settings | request.settings)
        for args in sample:
            solve(*args)
        jax.effects_barrier()
    return f"{np.mean(verdicts):.0%} of {len(verdicts):,}"


def _row(request, title, name, hessian, structure):
    choice = {"hessian": hessian, "structure": structure}
    return (
        title,
        hessian,
        structure,
        *(_share(request, name, **choice, **own) for own in PROGRAMS.values()),
    )


def run(request):
    rows = (_row(request, title, *own) for title, own in request.chosen_problems(PROBLEMS).items())
    print_table(("Problem", "`hessian`", "`structure`", *PROGRAMS), rows)
