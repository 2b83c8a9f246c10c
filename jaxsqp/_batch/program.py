"""Compile the program for a chunk of a batch, with as many lanes as the batch and memory allow."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxsqp._batch import chunk
from jaxsqp._contexts import solver_numerics
from jaxsqp._devices import budget
from jaxsqp._problem.flat import Data
from jaxsqp._problem.inputs import flat_side
from jaxsqp._problem.layout import Layout, flatten
from jaxsqp._result import Result
from jaxsqp._run.call import solve_task
from jaxsqp._run.solver import Solver, Task
from jaxsqp._unofficial import optimised_at

AXIS = "problems"
MOST_LANES = 2**14
REFILLS = 4  # the most problems of a chunk to a lane
LANES_SHARE = 0.25  # of the memory that a solve may use


class Program(NamedTuple):
    """A compiled function of (chunk, counts, shared), and the devices it spreads over."""

    compiled: Any
    mesh: Mesh
    capacity: int  # problems to a device


def bucket(size: int, mesh: Mesh, most: int) -> int:
    """The problems to a device, rounded up to a power of two so that few sizes compile."""
    return min(2 ** math.ceil(math.log2(max(size / mesh.size, 1))), most)


@dataclasses.dataclass(frozen=True)
class Batch:
    """Everything static about a batch: the solver, and how the leaves make up a task."""

    solver: Solver
    tree: Any

    def task(self, batched: list[Any], shared: list[Any]) -> Task:
        """One problem, from two lists that each have `None` where the other has a leaf."""
        task = self.tree.unflatten(
            b if a is None else a for a, b in zip(batched, shared, strict=True)
        )
        (parameters, lower, upper), layout = task.data, self.solver.staged.x
        dtype = self.solver.staged.dtype
        sides = (flat_side("lower", lower, layout, dtype), flat_side("upper", upper, layout, dtype))
        data = Data(parameters, *map(jnp.asarray, sides))
        return task._replace(x0=flatten(task.x0, dtype), data=data)

    def solve_mapped(self, batched: list[Any], shared: list[Any]) -> Result:
        """The batch as one pure function, for `jit` and `grad`."""
        return jax.vmap(lambda own: solve_task(self.solver, self.task(own, shared)))(batched)

    def compile(
        self, mesh: Mesh, batched: list[Any], shared: list[Any], size: int | None
    ) -> Program:
        """`batched` has the types of one problem's leaves. `size` is the batch's `bucket`."""
        if size is None:
            return self._compile(mesh, batched, shared, self._capacity(batched), None)
        capacity = min(size, self._capacity(batched))
        lanes, allowed = min(capacity, MOST_LANES), LANES_SHARE * budget(mesh.local_devices[0])
        while True:
            program = self._compile(mesh, batched, shared, min(capacity, REFILLS * lanes), lanes)
            # Only the compiler knows how much the user's functions need in each lane.
            needed = getattr(program.compiled.memory_analysis(), "temp_size_in_bytes", 0)
            if needed <= allowed or lanes == 1:
                return program
            lanes = max(1, int(0.8 * lanes * allowed / needed))

    def _compile(
        self, mesh: Mesh, batched: list[Any], shared: list[Any], capacity: int, lanes: int | None
    ) -> Program:
        def on_device(chunks: list[Any], counts: Array, shared: list[Any]) -> chunk.Solved:
            def task_at(index: Array) -> Task:
                return self.task(jax.tree.map(lambda leaf: leaf[0, index], chunks), shared)

            if lanes is None:
                answers = chunk.in_turn(self.solver, task_at, counts[0], capacity)
            else:
                answers = chunk.refilling(self.solver, task_at, counts[0], capacity, lanes)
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
            lowered = jitted.lower(chunks, counts, shared)
        return Program(lowered.compile(optimised_at(self.solver.tuning.llvm_level)), mesh, capacity)

    def _capacity(self, batched: list[Any]) -> int:
        staged, options, tuning = self.solver.staged, self.solver.options, self.solver.tuning
        n, m = staged.x.size, staged.n_rows
        per_variable = 2 * n if self.solver.plan.hessian == "bfgs" else 30
        entries = n * (per_variable + options.history * options.max_iter) + 4 * m
        entries += Layout.of(batched).size
        fitting = tuning.chunk_bytes // (entries * staged.dtype.itemsize)
        return max(1, min(tuning.chunk_problems, fitting))
