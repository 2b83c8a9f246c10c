"""What a program holds and does, found without reading a compiler's text."""

import gzip
import json
import tempfile
from pathlib import Path

import jax
import numpy as np
from jax.extend.core import jaxprs_in_params


def operations(jaxpr, on_cpu=True):
    """Every equation at any depth. Off a CPU, a choice by platform takes its default."""
    for equation in jaxpr.eqns:
        yield equation
        bodies = list(jaxprs_in_params(equation.params))
        if not on_cpu and (platforms := equation.params.get("branches_platforms")):
            bodies = [bodies[platforms.index(None)]]
        if not on_cpu and equation.primitive.name == "deferred":
            bodies = [equation.params["call"].jaxpr]
        for body in bodies:
            yield from operations(body, on_cpu)


def arrays(equations):
    """The type of each array that they make."""
    types = (variable.aval for equation in equations for variable in equation.outvars)
    return [own for own in types if hasattr(own, "shape")]


def holds_a_square(traced, size):
    """Whether some array has two axes that are each as long as `size`."""
    shapes = {own.shape for own in arrays(operations(traced.jaxpr))}
    return any(sum(length >= size for length in shape) >= 2 for shape in shapes)


def calls_the_host(equations):
    return any("callback" in equation.params for equation in equations)


def products(equations):
    """For each product, its operands' shapes and whether it asks for full precision."""
    full = (jax.lax.Precision.HIGHEST,) * 2
    return [
        ([atom.aval.shape for atom in own.invars], own.params["precision"] == full)
        for own in equations
        if own.primitive is jax.lax.dot_general_p
    ]


def assert_suits_an_accelerator(traced, matrices):
    """A float32 program lowers there, and works on a whole batch of `matrices` at once."""
    traced.lower(lowering_platforms=("cuda", "tpu"))
    equations = list(operations(traced.jaxpr, on_cpu=False))
    assert not calls_the_host(equations)
    assert not any(own.dtype == np.float64 for own in arrays(equations))
    assert any(own.shape == matrices for own in arrays(equations))
    assert {is_full for _, is_full in products(equations)} == {True}


def launches(compiled, *inputs):
    """The result, and how many separate routines XLA's runtime started for it.

    Those that only fill a buffer do not count.
    """
    options = jax.profiler.ProfileOptions()
    options.enable_hlo_proto = False  # or it writes out every program that the process holds
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder, create_perfetto_trace=True, profiler_options=options):
            result = jax.block_until_ready(compiled(*inputs))
        [path] = Path(folder).rglob("perfetto_trace.json.gz")
        events = json.loads(gzip.decompress(path.read_bytes()))["traceEvents"]
    names = [event["name"] for event in events if "hlo_op" in event.get("args", ())]
    return result, sum("copy" not in name and "broadcast" not in name for name in names)
