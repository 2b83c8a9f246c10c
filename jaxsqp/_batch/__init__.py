"""`solve_batch`: many problems of one shape, on every core or device."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxsqp import _inputs
from jaxsqp._batch import chunk
from jaxsqp._batch.axes import Split, batch_size, mark_batched, one_problem
from jaxsqp._batch.schedule import AXIS, Program, solve_in_chunks
from jaxsqp._layout import Layout, flatten
from jaxsqp._options import Options
from jaxsqp._problem import Data, solver_numerics
from jaxsqp._result import Result
from jaxsqp._run import Answer, Solver, Task
from jaxsqp._solve import DEFAULT_OPTIONS, observer_for, solve_task, to_result, warm_memory
from jaxsqp._staging import stage

# The most problems in a chunk, and the most bytes that they and their answers may fill.
CPU_CHUNK = (1024, 2**21)
ACCELERATOR_CHUNK = (2**16, 2**28)
REFILLS = 4  # an accelerator's lanes each solve about this many problems of a chunk


@dataclasses.dataclass(frozen=True)
class _Family:
    """Everything static about a batch: the solver, and how the leaves make up a task."""

    solver: Solver
    tree: Any

    def task(self, batched: list[Any], shared: list[Any]) -> Task:
        """One problem, from its own leaves and the shared ones."""
        x0, (parameters, lower, upper), warm = self.tree.unflatten(Split(batched, shared).leaves())
        layout, dtype = self.solver.staged.x, self.solver.staged.dtype
        lower = _inputs.flat_side("lower", lower, layout, dtype)
        upper = _inputs.flat_side("upper", upper, layout, dtype)
        data = Data(parameters, jnp.asarray(lower), jnp.asarray(upper))
        return Task(flatten(x0, dtype), data, warm)

    def solve_mapped(self, batched: list[Any], shared: list[Any]) -> Result:
        """The batch as one pure function, for `jit` and `grad`."""
        return jax.vmap(lambda own: solve_task(self.solver, self.task(own, shared)))(batched)

    def compile(self, mesh: Mesh, batched: list[Any], shared: list[Any]) -> Program:
        """The program for a chunk. `batched` has the types of one problem's leaves."""
        on_cpu = mesh.devices.flat[0].platform == "cpu"
        capacity = self._capacity(batched, *(CPU_CHUNK if on_cpu else ACCELERATOR_CHUNK))

        def on_device(chunks: list[Any], counts: Array, shared: list[Any]) -> Answer:
            def task_at(index: Array) -> Task:
                return self.task(jax.tree.map(lambda leaf: leaf[0, index], chunks), shared)

            if on_cpu and self.solver.options.tune_for_cpu:
                answers = chunk.in_turn(self.solver, task_at, counts[0], capacity)
            else:
                width = math.ceil(capacity / REFILLS)
                answers = chunk.refilling(self.solver, task_at, counts[0], capacity, width)
            return jax.tree.map(lambda leaf: leaf[None], answers)

        spread, whole = PartitionSpec(AXIS), PartitionSpec()
        specs = (spread, spread, whole)
        function: Any = on_device
        if mesh.size > 1:
            function = jax.shard_map(
                function, mesh=mesh, in_specs=specs, out_specs=spread, check_vma=False
            )
        # Across machines, every process gets every answer.
        gathered = NamedSharding(mesh, whole if jax.process_count() > 1 else spread)
        shardings = tuple(NamedSharding(mesh, spec) for spec in specs)
        chunks = jax.tree.map(lambda a: a.update(shape=(mesh.size, capacity, *a.shape)), batched)
        counts = jax.ShapeDtypeStruct((mesh.size,), jnp.int32)
        with solver_numerics():
            jitted = jax.jit(function, in_shardings=shardings, out_shardings=gathered)
            return Program(jitted.lower(chunks, counts, shared).compile(), mesh, capacity)

    def _capacity(self, batched: list[Any], most_problems: int, most_bytes: int) -> int:
        staged, options = self.solver.staged, self.solver.options
        n, m = staged.x.size, staged.ineq.size + staged.eq.size
        entries = n * (2 * n + m) + options.history * options.max_iter * n + Layout.of(batched).size
        return max(1, min(most_problems, most_bytes // (entries * staged.dtype.itemsize)))


def _types(leaves: list[Any], skip_axes: int) -> list[Any]:
    def type_of(leaf: Any) -> jax.ShapeDtypeStruct:
        kind = jax.typeof(leaf)
        return jax.ShapeDtypeStruct(kind.shape[skip_axes:], kind.dtype, weak_type=kind.weak_type)

    return jax.tree.map(type_of, leaves)


def _devices() -> list[Any]:
    """Every device, unless the caller has chosen one with `jax.default_device`."""
    chosen = jax.default_device.value
    return jax.devices(chosen) if chosen is None or isinstance(chosen, str) else [chosen]


def _needs_one_program(leaves: list[Any]) -> bool:
    """Whether the batch cannot pass through the host: it is traced, or holds random keys."""
    under_jit = _inputs.is_traced(jax.device_put(0))
    keys = any(jnp.issubdtype(jax.typeof(leaf).dtype, jax.dtypes.extended) for leaf in leaves)
    return under_jit or keys or _inputs.is_traced(leaves)


def _solve_on_devices(family: _Family, split: Split, size: int, progress: bool) -> Result:
    staged, mesh = family.solver.staged, Mesh(np.array(_devices()), (AXIS,))
    types = (_types(split.batched, 1), _types(split.shared, 0))
    program = staged.program(
        (family, mesh, *map(tuple, types)), functools.partial(family.compile, mesh, *types)
    )
    result = to_result(staged, solve_in_chunks(program, *split, size, progress))
    shardable = mesh.size > 1 and size % mesh.size == 0 and size > 0 and jax.process_count() == 1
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
    _inputs.check_arguments(f, ineq, eq, args, options, callback)
    x0 = _inputs.as_start(x0)
    sides = _inputs.split_bounds(bounds, Layout.of(x0))
    values = {"x0": x0, "args": args, "bounds": sides}
    marks = mark_batched(values, batched)
    size = batch_size(values, marks)

    layout, dtype = Layout.of(one_problem(x0, marks["x0"])), _inputs.working_dtype(x0)
    _inputs.check_size(layout.size)
    if not any(jax.tree.leaves(marks["bounds"])):
        flat = _inputs.flat_bounds(bounds, layout, dtype)
        sides = (layout.unflatten(flat[0]), layout.unflatten(flat[1]))
        marks["bounds"] = jax.tree.map(lambda _: False, sides)
    traced = stage((f, ineq, eq), layout, dtype, one_problem(args, marks["args"]))
    staged = traced.staged
    warm = warm_memory(warm_start, staged, (size,))

    parameters = traced.parameters(jax.tree.leaves(args))
    parameter_marks = traced.parameters(jax.tree.leaves(marks["args"]))._replace(
        closed_over=jax.tree.map(lambda _: False, traced.closed_over)
    )
    task = Task(x0, Data(parameters, *sides), warm)
    split = Split.of(task, (marks["x0"], parameter_marks, marks["bounds"], warm and (True, True)))
    family = _Family(Solver(staged, options, observer_for(callback)), jax.tree.structure(task))
    if _needs_one_program(split.leaves()):
        return staged.program(family, lambda: jax.jit(family.solve_mapped))(*split)

    with jax.set_mesh(None):  # the caller's mesh would clash with the batch's own
        return _solve_on_devices(family, split, size, progress)
