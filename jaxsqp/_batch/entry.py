"""`solve_batch`: sort out what is batched, and send it to the devices."""

from collections.abc import Callable, Mapping
from typing import Any, Never

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxsqp._batch.axes import batch_size, mark_batched, one_problem, type_of
from jaxsqp._batch.program import AXIS, Batch, bucket
from jaxsqp._batch.schedule import solve_from_host, solve_on_devices
from jaxsqp._buffers import detached
from jaxsqp._contexts import user_call
from jaxsqp._devices import devices
from jaxsqp._options import DEFAULT_OPTIONS, Options
from jaxsqp._problem import inputs
from jaxsqp._problem.flat import Data
from jaxsqp._problem.layout import Layout, is_numeric
from jaxsqp._problem.tracing import chosen
from jaxsqp._result import Result
from jaxsqp._run.call import prepare, to_result, warm_start_for
from jaxsqp._run.interrupts import interruptible, is_eager
from jaxsqp._run.solver import Task


def _solve_in_chunks(batch: Batch, batched: Any, shared: Any, size: int, progress: bool) -> Result:
    solver, tuning, mesh = batch.solver, batch.solver.tuning, Mesh(np.array(devices()), (AXIS,))
    types = jax.tree.map(lambda leaf: type_of(leaf, 1), batched), jax.tree.map(type_of, shared)
    lanes = bucket(size, mesh, tuning.chunk_problems) if tuning.in_step else None
    key = (batch, mesh, *map(tuple, types), lanes)
    program = solver.staged.cache.get(key, lambda: batch.compile(mesh, *types, lanes))
    alone = jax.process_count() == 1
    feed = solve_on_devices if tuning.in_step and alone and size else solve_from_host
    answer, aux = feed(program, batched, shared, size, progress)
    result = to_result(solver, answer, aux)
    shardable = mesh.size > 1 and size % mesh.size == 0 and size > 0 and alone
    return jax.device_put(result, NamedSharding(mesh, PartitionSpec(AXIS)) if shardable else None)


def solve_batch(
    f: Callable[..., Any],
    x0: Any,
    *,
    ineq: Callable[..., Any] | None = None,
    eq: Callable[..., Any] | None = None,
    bounds: tuple[Any, Any] | None = None,
    args: tuple[Any, ...] = (),
    options: Options = DEFAULT_OPTIONS,
    warm_start: Result | None = None,
    callback: Callable[[Any], Any] | None = None,
    batched: Mapping[str, Any] | None = None,
    progress: bool = False,
    has_aux: bool = False,
    **unknown: Never,
) -> Result:
    """Solve many problems of one shape, on every core or device.

    The arguments are those of `solve`, and the functions still see one problem at a time.
    By default `x0` and every array in `args` have a leading batch axis, and `bounds` is
    shared. `warm_start` is the result of a batch of the same size. `callback` is called
    for each problem, from several threads, and stops that problem alone.

    Under `jit`, `vmap` or `grad` this is `jax.vmap` of `solve`.

    Args:
        batched: Which arguments have the batch axis, where that differs from
            `{"x0": True, "args": True, "bounds": False}`. A value may also be a prefix of
            the argument's tree, as in `{"x0": False, "args": (True, False)}`.
        progress: Show a progress bar, which needs tqdm.

    Returns:
        A `Result` in which every array has the batch axis first.

    Raises:
        ValueError: The batch axes disagree, or for any of the reasons of `solve`.
    """
    inputs.check_arguments("solve_batch", (f, ineq, eq), args, options, callback, unknown)
    x0 = inputs.as_start(x0)
    numbers = inputs.numbers_of(x0)
    sides = jax.tree.map(
        lambda leaf: None if callable(leaf) else leaf,  # the fixed leaves of a copy of x0
        inputs.split_bounds(bounds, Layout.of(numbers)),
    )
    values = {"x0": x0, "args": args, "bounds": sides}
    marks = mark_batched(values, batched)
    size = batch_size(values, marks)

    x, flat = inputs.variables_of(one_problem(x0, marks["x0"])), (None, None)
    if not any(jax.tree.leaves(marks["bounds"])):
        flat = inputs.flat_bounds(bounds, x.layout, x.dtype)
        sides = (x.layout.unflatten(flat[0]), x.layout.unflatten(flat[1]))
        marks["bounds"] = jax.tree.map(lambda _: False, sides)
    one = one_problem(args, marks["args"])
    with user_call(options.verbose):
        call = prepare((f, ineq, eq), x, flat, one, has_aux, options, callback, (args, sides))
        solver, (_, (parameters, *_), _, tolerances) = call.solver, call.task
        given, given_marks = (
            tuple(chosen(jax.tree.leaves(tree), call.traces.is_input))
            for tree in (args, marks["args"])
        )
        warm = warm_start_for(warm_start, solver, (size,))
        task = Task(numbers, Data(parameters._replace(args=given), *sides), warm, tolerances)

        def split(task: Task) -> Any:
            """The batch, the leaves that differ among its problems, and those that do not."""
            no = jax.tree.map(lambda _: False, task)
            of_x0 = jax.tree.map(lambda a, mark: mark if is_numeric(a) else None, x0, marks["x0"])
            of_data = (no.data.parameters._replace(args=given_marks), marks["bounds"])
            marked = (of_x0, of_data, jax.tree.map(lambda _: True, warm), no.tolerances)
            pairs = list(zip(jax.tree.leaves(task), jax.tree.leaves(marked), strict=True))
            lists = ([a if mark == side else None for a, mark in pairs] for side in (True, False))
            return Batch(solver, jax.tree.structure(task)), *lists

        # A batch cannot pass through the host if it is traced, or holds random keys.
        kinds = (jax.typeof(leaf).dtype for leaf in jax.tree.leaves(task))
        if not is_eager(task) or any(jnp.issubdtype(kind, jax.dtypes.extended) for kind in kinds):
            batch, *leaves = split(task)
            mapped = solver.staged.cache.get(batch, lambda: jax.jit(batch.solve_mapped))
            return call.restore(mapped(*detached(leaves)))
        # The caller's mesh would clash with the batch's own.
        with jax.set_mesh(None), interruptible(task) as task:
            return call.restore(_solve_in_chunks(*split(task), size, progress))
