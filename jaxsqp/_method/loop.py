"""Algorithm A, to be read beside the paper.

The loop is entered at step 3, with a step that stays at x0. That way the user's functions
and the QP each have one call site, and step 8 sees multipliers from the point it judges.
"""

import jax.numpy as jnp
from jax import Array

from jaxsqp._arrays import all_finite, first_true, largest, select, when
from jaxsqp._method import scaling
from jaxsqp._method.arc_search import Move, search_arc
from jaxsqp._method.bfgs import augmented, diagonal_hessian, inherit, update_bfgs
from jaxsqp._method.newton import use_exact_hessian
from jaxsqp._method.penalty import raise_penalty, relax_penalty
from jaxsqp._method.recovery import JUMP_SIZE, decide, inward
from jaxsqp._method.state import (
    Age,
    Kind,
    Memory,
    Penalty,
    Phase,
    Point,
    Problem,
    Progress,
    Sizes,
    State,
    Step,
)
from jaxsqp._method.subproblem import next_radius, propose_step
from jaxsqp._options import Options
from jaxsqp._qp import head_start, working_set
from jaxsqp._status import RUNNING, Status


def blank_memory(problem: Problem, x: Array) -> Memory:
    """The memory of a cold start. H, μ and ν get their scale in the first pass."""
    rows, one = jnp.zeros(problem.n_ineq + problem.n_eq, x.dtype), jnp.ones((), x.dtype)
    at_lower, at_upper = x == problem.lower, x == problem.upper
    return Memory(
        hessian=diagonal_hessian(jnp.ones_like(x)),
        penalty=Penalty(one, one),
        multipliers=rows,
        working_set=working_set(at_lower, at_upper, problem.is_eq, problem.n_eq),
        weights=rows + 1,
        radius=one,
        curvature=jnp.zeros_like(x),
    )


def initialise(
    problem: Problem, x0: Array, warm: tuple[Array, Memory] | None, options: Options
) -> State:
    """Step 1. `warm` is whether an earlier solve succeeded, and its memory."""
    m, dtype = problem.n_ineq + problem.n_eq, x0.dtype
    lower, upper = problem.lower, problem.upper
    valid = jnp.all((lower <= upper) & (lower < jnp.inf) & (upper > -jnp.inf))
    x = jnp.where(valid, jnp.clip(x0, lower, upper), x0)
    size = jnp.abs(x)
    zero, zeros, rows = jnp.zeros((), dtype), jnp.zeros_like(x), jnp.zeros(m, dtype)
    none, no = jnp.asarray(0, jnp.int32), jnp.asarray(False)
    memory = blank_memory(problem, x)
    cold = jnp.asarray(True)
    if warm is not None:
        hessian, sound = inherit(warm[1].hessian)
        cold = ~(warm[0] & sound)
        memory = select(warm[0], warm[1]._replace(hessian=hessian), memory)
    # A bound is often where a logarithm or a root ends, so a start on one may step inside.
    off_bounds = inward(problem, x, JUMP_SIZE * jnp.maximum(size, 1))
    off_bounds = jnp.where((x == lower) | (x == upper), off_bounds, 0)
    status = first_true(
        (~valid, Status.INVALID_BOUNDS),
        (~all_finite(x), Status.NONFINITE),
        otherwise=none + RUNNING,
    )
    lasting = options.hessian == "bfgs" and x.size >= head_start.FEWEST_VARIABLES
    return State(
        point=Point(x, zero + jnp.nan, rows + jnp.nan, zeros, jnp.zeros((m, x.size), dtype)),
        theta=zero + jnp.nan,
        memory=memory,
        step=Step(none + Kind.STAY, off_bounds, zero, zero, no),
        progress=Progress(none + Phase.OPTIMISE, cold, none, none, zero + jnp.inf, no, zero, no),
        sizes=Sizes(size, jnp.where(size > 0, jnp.minimum(size, 1), 1), zeros, rows, zero, zero),
        status=status,
        nit=none,
        nfev=none,
        njev=none,
        bounds_basis=head_start.empty_basis(x.size, memory.working_set, dtype) if lasting else None,
    )


def iterate(problem: Problem, state: State, options: Options, warm: bool) -> tuple[State, Array]:
    """One pass of the loop, and the α that it took. `warm` is whether H may be inherited."""
    step, insight = state.step, None
    move = search_arc(problem, state, options)  # steps 3 to 5
    state = _update(problem, state, move, options, warm)  # step 7
    if options.hessian == "exact":
        state, insight = use_exact_hessian(problem, state, options)
    state = propose_step(problem, state, options)  # steps 2 and 6
    state = decide(problem, state, step, move, insight, options)  # step 8
    return state, move.alpha * move.accepted


def _update(problem: Problem, state: State, move: Move, options: Options, warm: bool) -> State:
    """Step 7, and step 1's first values whenever the model starts afresh."""
    state = _update_penalty(state, options)
    state = scaling.measure_sizes(_take_move(state, move, options, warm))
    if options.scaling:
        state = scaling.reweigh_rows(problem, state)
    memory = when(
        state.progress.restart,
        lambda memory: (
            scaling.restart_model(problem, state._replace(memory=memory), options).memory
        ),
        state.memory,
    )
    return state._replace(theta=problem.theta(state.point.c, memory.weights), memory=memory)


def _update_penalty(state: State, options: Options) -> State:
    point, memory = state.point, state.memory
    norm = jnp.sum(jnp.abs(memory.multipliers) / memory.weights)
    penalty = raise_penalty(memory.penalty, state.theta, norm, options)
    if options.safeguards:
        penalty = relax_penalty(
            penalty, state.step.zeta, norm, largest(point.gradient * point.extent)
        )
    due = (state.step.kind == Kind.DESCEND) & (state.progress.phase == Phase.OPTIMISE)
    return state.remember(penalty=select(due, penalty, memory.penalty))


def _take_move(state: State, move: Move, options: Options, warm: bool) -> State:
    """Go to the new point, and learn from the change in ∇L on the way."""
    old, new, step, memory = state.point, move.point, state.step, state.memory
    counted = step.kind <= Kind.ESCAPE
    measured = move.accepted & (counted | (step.kind == Kind.PROBE))
    weight = state.objective_weight
    s = jnp.where(measured, new.x - old.x, 0)
    y = weight * (new.gradient - old.gradient) + memory.multipliers @ (new.jacobian - old.jacobian)
    y = jnp.where(measured, y, 0)
    memory = memory._replace(curvature=scaling.measure_curvature(state, s, y))

    restart = state.progress.restart
    if options.hessian == "bfgs":
        if options.safeguards and warm:
            y = when(memory.hessian.age == Age.INHERITED, lambda y: augmented(state, s, y), y)
        # Before n steps some directions are still unmeasured, and may be why a step was cut.
        may_grow = (move.alpha < 1) & (state.nit < s.size)
        hessian, sound = update_bfgs(memory.hessian, jnp.where(counted, s, 0), y, may_grow, options)
        memory, restart = memory._replace(hessian=hessian), restart | (~sound & options.safeguards)

    radius = next_radius(memory.radius, move.alpha, largest(s / old.extent))
    memory = memory._replace(radius=jnp.where(counted & move.accepted, radius, memory.radius))

    # With no finite point yet, the values at the start show the user what went wrong.
    lost = (state.nfev == 0) & ~move.accepted & (state.status == RUNNING)
    moved = (move.accepted & (step.kind != Kind.PROBE)) | lost
    return state._replace(
        point=select(moved, new, old),
        memory=memory,
        progress=state.progress._replace(restart=restart),
        status=jnp.where(lost, jnp.int32(Status.NONFINITE), state.status),
        nit=state.nit + (counted | (step.kind == Kind.JUMP)),
        nfev=state.nfev + move.nfev,
        njev=state.njev + move.njev,
    )
