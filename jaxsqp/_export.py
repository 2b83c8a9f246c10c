"""Importing this lets `jax.export` write and read a function that takes or gives a `Result`.

The names and the bytes are a stored format. A change needs new names, with the old still read.
"""

from typing import Any

import jax
import numpy as np
from jax import export

from jaxsqp._problem.layout import Layout
from jaxsqp._result import History, Multipliers, Result


def _written(static: tuple[str, tuple[Layout, ...]]) -> bytes:
    """The carryover's format, and the layouts as the signature of a function that JAX can write."""
    form, layouts = static
    trees = [
        tree.unflatten(jax.ShapeDtypeStruct(shape, np.float32) for shape in shapes)
        for tree, shapes in layouts
    ]
    return form.encode() + b"\n" + export.export(jax.jit(lambda *_: 0))(*trees).serialize()


def _read(written: bytes) -> tuple[Any, ...]:
    form, signature = written.split(b"\n", 1)
    function: Any = export.deserialize(bytearray(signature))
    return form.decode(), tuple(map(Layout.of, function.in_tree.unflatten(function.in_avals)[0]))


for _kind in (History, Multipliers):
    export.register_namedtuple_serialization(_kind, serialized_name=f"jaxsqp.{_kind.__name__}")
export.register_pytree_node_serialization(
    Result, serialized_name="jaxsqp.Result", serialize_auxdata=_written, deserialize_auxdata=_read
)
