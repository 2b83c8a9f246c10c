"""What is lost when each safeguard or special rule is turned off in turn.

Every rule gets a switch that is data, so each problem compiles once. A problem counts as lost if
it is solved with every rule, and not without this one.
"""

import collections
import contextlib
import functools
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jaxsqp
from benchmarks import cutest, disguise, hard_families, large_families
from benchmarks.tables import print_table, progress
from benchmarks.verdict import USUAL, grade, measure_with_multipliers, measurer
from jaxsqp._arrays import select
from jaxsqp._method import scales, stopping, subproblem
from jaxsqp._method.hessian import bfgs, newton
from jaxsqp._method.safeguards import funnel, remedies, stall, steering, trust_region
from jaxsqp._problem import staging
from jaxsqp._problem.identity import Cache
from jaxsqp._qp import wide
from jaxsqp._qp.wide import interior
from jaxsqp._qp.wide import state as sides
from jaxsqp._run import jax_loop, solver

# Each rule's place, and what takes it when the rule is off: the paper's step, or another value.
RULES = {
    "Trust region": (trust_region, "first_radius next_radius", lambda *_: np.inf),
    "Interpolation": (trust_region, "interpolate", lambda state, _: state.step.alpha / 2),
    "Steering": (steering, "steer", lambda merit, *_: (merit, False)),
    "Raising μ in the QP": (steering, "most_mu", lambda _, state: state.merit.mu),
    "Relaxing the penalties": (steering, "relax", lambda _, merit, __: merit),
    "Aiming inside a row": (subproblem, "MARGIN_ROUNDINGS", 0),
    "Funnel": (funnel, "excuses", lambda *_: False),
    "Looking past a tangency": (stopping, "DOUBLING", np.inf),
    "The Hessian when the model is slow": (newton, "PATIENCE", 10**6),
    "Rescaling BFGS at each update": (bfgs, "LATER_SCALING", 1),
    "Weighting a row again": (scales, "DRIFT", np.inf),
    "Least-squares multipliers": (newton, "refitted", lambda _, state: state),
    "Flattening a negative diagonal": (sides, "FLATTENING", np.inf),
    "A partial step when steps are short": (interior, "SHORT", 0),
    # These six are for problems outside the lists.
    # Steering a particle from a start whose rows are out of reach:
    "A wide region while the rows are unmet": (trust_region, "CUT_HARD", 1),
    # A prompt STALLED on a cost of trading:
    "Kinks": (stall, "KINK", 0),
    # An infeasible problem whose f falls for ever:
    "Going back from a runaway": (remedies, "MOST_RETREATS", 0),
    # Power grids from a flat start:
    "Limiting the gap that a QP passes on": (wide, "MOST_GAP", np.inf),
    # A very distant constraint, with an exact H:
    "Carrying the shift": (wide, "CARRIED", 0),
    # Swinging a pole up in float32:
    "Ending a QP whose steps gain nothing": (interior, "MOST_FUTILE", np.inf),
}
NAMES = tuple(RULES)
CHAOTIC = ("MSS1", "TRO4X4")  # any change at all decides whether these are solved
LARGE = {
    "cartpole": functools.partial(large_families.cartpole, 2000),
    "rocket": functools.partial(large_families.rocket, 2000),
    "plate": functools.partial(large_families.plate, 2000),
    "lane": functools.partial(large_families.lane, 2000),
    "chain": functools.partial(hard_families.chain, 1000),
    "camshape": functools.partial(hard_families.camshape, 1000),
    "unit vectors": functools.partial(hard_families.unit_vectors, 100),
    "entropic": functools.partial(hard_families.entropic, 1600),
}


def _switched(is_off, on, off):
    if callable(on):
        return lambda *args: select(is_off, off(*args), on(*args))
    return jnp.where(is_off, off, on)


@contextlib.contextmanager
def _without(number):
    """Programs that are traced meanwhile lack the rule with this number in `NAMES`, if any."""
    with contextlib.ExitStack() as stack:
        # No trace may outlive its switches.
        core_for = functools.cache(solver.core_for.__wrapped__)
        patches = [(staging, "_families", Cache(1)), (jax_loop, "core_for", core_for)]
        for place, (owner, fields, off) in enumerate(RULES.values()):
            for field in fields.split():
                patches.append(
                    (owner, field, _switched(number == place, getattr(owner, field), off))
                )
        for patch in patches:
            stack.enter_context(mock.patch.object(*patch))
        yield


def _switchable(problem, settings):
    @jax.jit
    def solve(number, *args):
        with _without(number):
            given = {"args": args, "options": jaxsqp.Options(**settings), **problem.keywords(*args)}
            return jaxsqp.solve(problem.f, problem.start(*args), **given)

    return solve


def _cutest(request):
    """Each list gives a name, a function of the switch, and a judge of its result."""
    listed = {name: own for name, own in cutest.ALL.items() if name not in CHAOTIC}
    for name, problem, best in cutest.problems(request.chosen_problems(listed)):
        judge = functools.partial(_judge, measurer(problem), best, USUAL)
        yield name, _switchable(problem, request.settings), judge


def _judge(measure, best, limits, result):
    return grade(bool(result.success), measure(np.asarray(result.x)), best, limits)


def _disguised(request):
    listed = dict(
        sorted(request.chosen_problems(cutest.CLASSIC).items())[:: 1 if request.only else 3]
    )
    for name, problem, best in cutest.problems(listed):
        rng, measure = np.random.default_rng(request.seed), measurer(problem)
        drawn = [disguise.draw(kind, problem, rng) for kind in disguise.KINDS * request.draws]
        solve = _switchable(disguise.Disguised.like(problem, drawn[0]), request.settings)
        for own in drawn:
            judge = functools.partial(
                _judge,
                lambda z, own=own, measure=measure: measure(own.to_x(z)),
                best,
                disguise.LIMITS,
            )
            yield name, lambda number, own=own, solve=solve: solve(number, own), judge


def _judge_large(problem, result):
    rows = np.hstack(jax.tree.leaves(result.multipliers[:2]))
    return grade(
        bool(result.success), measure_with_multipliers(problem, np.asarray(result.x), rows), None
    )


def _large(request):
    for name, family in request.chosen_problems(LARGE).items():
        problem = family()
        yield name, _switchable(problem, request.settings), functools.partial(_judge_large, problem)
        jax.clear_caches()


LISTS = {"CUTEst": _cutest, "Disguised": _disguised, "Large": _large}


def run(request):
    lost, gained, false, growth = (collections.defaultdict(list) for _ in range(4))
    for title, cases in LISTS.items():
        for name, solve, judge in cases(request):
            whole = solve(-1)
            was_solved = judge(whole) == "solved"
            for number, rule in enumerate(NAMES):
                result = solve(number)
                verdict = judge(result)
                if verdict == "false":
                    false[rule].append(name)
                if was_solved and verdict == "solved":
                    growth[rule, title].append((result.nfev, whole.nfev))
                elif was_solved or verdict == "solved":
                    (lost if was_solved else gained)[rule, title].append(name)
                    progress(f"{title}, {name}, without {rule!r}: {verdict}")

    def cell(key):
        without, whole = np.sum([(0, 0), *growth[key]], axis=0)
        change = f", {without / whole - 1:+.0%}" if whole else ""
        return f"{len(lost[key])} lost, {len(gained[key])} gained{change}"

    rows = ((rule, *(cell((rule, own)) for own in LISTS), len(false[rule])) for rule in NAMES)
    print("The percentage is the change in evaluations, where both solves succeed.\n")
    print_table(("Without", *LISTS, "False successes"), rows)
