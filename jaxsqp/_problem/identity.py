"""When two Python objects in a trace may stand in for each other, and a cache keyed on that."""

import contextlib
import dataclasses
import dis
import functools
import types
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np

from jaxsqp._arrays import T
from jaxsqp._unofficial import is_equinox_error, is_jaxs

DEEPEST = 12
_JAX_VALUES = (jax.tree_util.PyTreeDef, jax.ShapeDtypeStruct, jax.core.ShapedArray)


class Cache:
    """Keeps the values that were used last."""

    def __init__(self, size: int) -> None:
        self._slot: Any = functools.lru_cache(size)(lambda _: [])
        self.clear = self._slot.cache_clear

    def get(self, key: Hashable, build: Callable[[], T]) -> T:
        if not (slot := self._slot(key)):
            slot.append(build())
        return slot[0]


def _cell(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # not yet assigned
        return cell


def _closed_over(function: types.FunctionType) -> list[Any]:
    cells = dict(zip(function.__code__.co_freevars, function.__closure__ or (), strict=True))
    if is_equinox_error(function):
        # These only raise. The stack that they keep for the message is new in every trace.
        return list(_cell(cells["msgs"]))
    return _held_by(function, map(_cell, cells.values()))


def _held_by(function: Any, values: Any) -> list[Any]:
    """JAX's wrappers of a callback only read their dictionaries and lists."""
    as_tuple: Any = {dict: lambda d: tuple(d.items()), list: tuple} if is_jaxs(function) else {}
    return [as_tuple[type(value)](value) if type(value) in as_tuple else value for value in values]


@functools.lru_cache(256)
def _assigns_nonlocal(code: types.CodeType) -> bool:
    """Its twin would then assign to other variables, however equal they are now."""
    stores = (step.argval for step in dis.get_instructions(code) if step.opname == "STORE_DEREF")
    return any(name in code.co_freevars for name in stores)


def _is_a_wrapper(value: Any) -> bool:
    """Whether it is a frozen record of JAX's or Equinox's, whose fields are all there is to it."""
    library = type(value).__module__.partition(".")[0]
    frozen = dataclasses.is_dataclass(value) and vars(type(value)).get("__setattr__")
    return bool(frozen) and library in ("jax", "equinox")


def _snapshot(value: Any, depth: int = 0) -> object:
    """Equal code over equal immutable values behaves alike. All else must be the same object.

    The types are matched exactly, since a subclass can hold anything.
    """
    parts: Any
    kind = type(value)
    if kind in (str, bytes, int, bool, type(None), *_JAX_VALUES) or isinstance(value, np.dtype):
        return kind, value
    if kind is float or isinstance(value, np.number):
        return kind, np.asarray(value).tobytes()
    if depth >= DEEPEST and kind is not tuple:  # which may be a temporary, with a reused id
        return id(value)
    if kind is types.FunctionType and not _assigns_nonlocal(value.__code__):
        parts = [value.__code__, value.__globals__, value.__defaults__, value.__kwdefaults__]
        parts += [*_closed_over(value), *vars(value).items()]
    elif kind is types.MethodType:
        parts = [value.__func__, value.__self__]
    elif kind is types.BuiltinMethodType:  # such as a list's `append`
        parts = [value.__qualname__, value.__self__]
    elif kind is functools.partial:
        given = tuple(_held_by(value.func, value.args))
        parts = [value.func, given, *value.keywords.items(), *vars(value).items()]
    elif isinstance(value, tuple) and not hasattr(value, "__dict__"):
        parts = value
    elif _is_a_wrapper(value):
        parts = [getattr(value, field.name, None) for field in dataclasses.fields(value)]
    else:
        return id(value)
    return kind, *(_snapshot(part, depth + 1) for part in parts)


@dataclasses.dataclass(eq=False)
class Behaviour:
    """Compared as both stand now, because a compiled program calls the one it was made with."""

    value: Any

    def __hash__(self) -> int:
        return hash(type(self.value))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Behaviour) and _snapshot(self.value) == _snapshot(other.value)


def is_foreign(value: Any) -> bool:
    """Whether an operation's parameter may be new in each trace, or may hold a rule."""
    if isinstance(value, tuple | list):
        return any(map(is_foreign, value))
    if value is None or isinstance(value, int | str | type) or hasattr(value, "eqns"):
        return False
    is_known = type(value).__module__.partition(".")[0] in ("builtins", "jax", "jaxlib", "numpy")
    return callable(value) or isinstance(value, jax.tree_util.PyTreeDef) or not is_known


def identity(value: Any) -> Any:
    """A key for a parameter of one of JAX's operations, which is equal only if it does the same."""
    with contextlib.suppress(TypeError):
        if isinstance(value, type) or not callable(value):
            return type(value), value, hash(value)
    return Behaviour(value)
