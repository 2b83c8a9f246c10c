"""The share of QPs whose working set BoxOSQP gets right, so that the polish changes nothing.

It watches the solver from inside, on every third Hock–Schittkowski problem and on 16 problems of
each family. A wrong set costs time, and never the answer.
"""

import contextlib
from unittest import mock

import jax
import numpy as np

from benchmarks import cutest, solvers
from benchmarks.families import FAMILIES
from benchmarks.tables import print_table
from jaxsqp._qp import active_set, wide
from jaxsqp._qp.wide import polish
from jaxsqp._qp.wide.state import Outcome

SIZE = 16
PROGRAMS = {"CPU": {}, "GPU's program": {"tune_for_cpu": False}}


@contextlib.contextmanager
def _watching(verdicts):
    """Programs that are traced meanwhile append a verdict for each QP that they solve."""
    jax.clear_caches()  # or a core that is already traced would be used
    solve_from, step, review = active_set.solve_from, wide.step, polish.review
    corrected, proposals = [False], []

    def one_at_a_time(qp, guess, basis):
        vertex, held = solve_from(qp, guess, basis)
        jax.debug.callback(lambda same: verdicts.append(bool(same)), (held == guess).all())
        return vertex, held

    def reviewing(sides, at, found, proposed):
        pushing = polish.with_signs(sides, proposed, at.elastic) > 0
        proposals.append(polish.completed(sides, pushing)[0])
        return review(sides, at, found, proposed)

    def note(was_finished, is_first, own, finished):
        corrected[0] = (corrected[0] and not is_first) or not own
        if finished and not was_finished:
            verdicts.append(not corrected[0])

    def wide_step(*args):
        before, after = args[-1], step(*args)
        own = (after.held == proposals.pop()).all() & ~after.interior
        flags = (
            before.outcome != Outcome.UNFINISHED,
            before.steps == 0,
            own,
            after.outcome != Outcome.UNFINISHED,
        )
        jax.debug.callback(note, *flags, ordered=True)
        return after

    with (
        mock.patch.object(active_set, "solve_from", one_at_a_time),
        mock.patch.object(polish, "review", reviewing),
        mock.patch.object(wide, "step", wide_step),
    ):
        yield


def _groups(request):
    listed = dict(
        sorted(request.chosen_problems(cutest.CLASSIC).items())[:: 1 if request.only else 3]
    )
    if listed:
        yield "Hock–Schittkowski", [(problem, [()]) for _, problem, _ in cutest.problems(listed)]
    for name, family in request.chosen_problems(FAMILIES).items():
        yield name, [(family.problem(), [(p,) for p in family.draw(request.scaled(SIZE))])]


def _share(cases, settings):
    verdicts = []
    with _watching(verdicts):
        for problem, arguments in cases:
            solve = solvers.ours(problem, **settings)
            for args in arguments:
                solve(*args)
            jax.effects_barrier()
            jax.clear_caches()
    return f"{np.mean(verdicts):.0%} of {len(verdicts):,}"


def run(request):
    rows = (
        (name, *(_share(cases, own | request.settings) for own in PROGRAMS.values()))
        for name, cases in _groups(request)
    )
    print_table(("Problems", *PROGRAMS), rows)
