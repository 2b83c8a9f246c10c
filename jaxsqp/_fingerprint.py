"""A record of the Python values that a function can read.

Tracing bakes those values in. Reusing a trace after one has changed would solve the old
problem and call it a success, so a trace is reused only while its record still holds.
Where the record cannot see everything, it says so, and the contents of a new trace decide.
"""

import collections
import functools
import inspect
import numbers
import sys
import types
import zlib
from collections.abc import Hashable, Iterator, Mapping
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

Fingerprint = dict[tuple[Hashable, ...], Hashable]

MAX_VALUES = 10_000  # bounds the cost when a function reaches into a large library
INCOMPLETE = ("incomplete",)  # the key that marks a record with something out of its sight
_PLAIN = numbers.Number | np.generic | str | bytes | range | slice | types.EllipsisType | None
_CODE = types.FunctionType | types.MethodType | types.BuiltinFunctionType | types.ModuleType | type
_TRANSPARENT = _CODE | Mapping | list | tuple | np.ufunc | np.dtype | staticmethod | classmethod
# Their classes keep nothing that can change outside an instance's attributes.
_TRANSPARENT_PACKAGES = {"abc", "enum", "functools", "jax", "jaxlib", "jaxsqp", "types", "typing"}
_LIBRARIES = {"jax", "jaxlib", "numpy", "scipy"} | (
    sys.stdlib_module_names - {"functools", "types"}
)


class Identity:
    """Equal only for the same object, which it keeps alive so that its id is not reused."""

    def __init__(self, target: object) -> None:
        self.target = target

    def __hash__(self) -> int:
        return id(self.target)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Identity) and other.target is self.target


def hashable(value: object) -> Hashable:
    """The value, or its identity if it has no hash."""
    try:
        hash(value)
    except TypeError:
        return Identity(value)
    return value


def _from_library(module: object) -> bool:
    return isinstance(module, str) and module.partition(".")[0] in _LIBRARIES


def _is_installed(module: str) -> bool:
    return "-packages" in (getattr(sys.modules.get(module), "__file__", None) or "")


def _is_foreign(owner: type) -> bool:
    return _from_library(owner.__module__) or _is_installed(owner.__module__)


def _is_opaque(value: object) -> bool:
    """Whether a value may hold state that `_parts` misses, as a deque or a data frame does."""
    if isinstance(value, np.ndarray):
        return value.dtype.hasobject
    if isinstance(value, (_PLAIN, _TRANSPARENT)) or inspect.isdatadescriptor(value):
        return False
    return any(
        _is_foreign(owner) and owner.__module__.partition(".")[0] not in _TRANSPARENT_PACKAGES
        for owner in type(value).__mro__[:-1]
    )


def _is_flat(value: Any) -> bool:
    return type(value) in (list, tuple) and all(type(item) in (int, float) for item in value)


@functools.lru_cache(maxsize=1024)
def _names(code: types.CodeType) -> frozenset[str]:
    """The global and attribute names in some code, and in the functions it defines."""
    nested = (_names(part) for part in code.co_consts if isinstance(part, types.CodeType))
    return frozenset(code.co_names).union(*nested)


def _cells(function: types.FunctionType) -> Iterator[tuple[str, Any]]:
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        try:
            yield name, cell.cell_contents
        except ValueError:  # not assigned yet
            continue


def _members(owner: type) -> Iterator[tuple[Hashable, Any]]:
    """A class's bases, attributes and methods, without those that Python adds itself."""
    yield from enumerate(owner.__bases__)
    for name, member in vars(owner).items():
        is_written = inspect.isfunction(member) and member.__code__.co_filename != "<string>"
        if is_written or name == "__call__" or not name.startswith(("__", "_abc_")):
            yield name, member


def _attributes(value: object) -> Iterator[tuple[Hashable, Any]]:
    own = getattr(value, "__dict__", {})
    yield from own.items()
    yield "__dict__", " ".join(map(str, own))  # a new attribute can hide one of the class
    yield "__class__", type(value)
    for owner in type(value).__mro__:
        yield from ((name, getattr(value, name, None)) for name in vars(owner).get("__slots__", ()))


def _parts(value: Any, names: frozenset[str]) -> Iterator[tuple[Hashable, Any]]:
    """What can be reached from a value by code that mentions these names."""
    if isinstance(value, types.FunctionType):
        if _from_library(value.__globals__.get("__name__")):
            # A wrapper, such as `jax.vmap(g)`, still reads what `g` reads.
            yield from ((name, part) for name, part in _cells(value) if callable(part))
            return
        yield from _cells(value)
        yield from ((name, value.__globals__[name]) for name in names & value.__globals__.keys())
        yield from (("__defaults__", value.__defaults__), ("__kwdefaults__", value.__kwdefaults__))
        yield "__dict__", vars(value)
    elif isinstance(value, types.MethodType | types.BuiltinMethodType):
        yield from (("function", getattr(value, "__func__", None)), ("self", value.__self__))
    elif isinstance(value, functools.partial):
        yield from enumerate((value.func, value.args, value.keywords))
    elif isinstance(value, Mapping | list | tuple):
        yield from value.items() if isinstance(value, Mapping) else enumerate(value)
        if not _is_foreign(type(value)):
            yield ("subclass",), dict(_attributes(value))
    elif isinstance(value, types.ModuleType):
        if not _from_library(value.__name__):
            yield from ((name, vars(value)[name]) for name in names & vars(value).keys())
    elif isinstance(value, type):
        if not _is_foreign(value):
            yield from _members(value)
    elif isinstance(value, property):
        yield "get", value.fget
    elif _from_library(type(value).__module__):
        yield "__wrapped__", getattr(value, "__wrapped__", None)
    else:
        yield from _attributes(value)


def _token(value: Any) -> Hashable:
    """What must stay equal of the value itself, apart from its parts."""
    if isinstance(value, np.ndarray):
        return value.shape, value.dtype, zlib.crc32(value.tobytes())
    if isinstance(value, _PLAIN):
        return repr(value)
    if _is_flat(value):
        return tuple(value)
    if isinstance(value, Mapping):
        return tuple(value)
    if isinstance(value, list | tuple):
        return len(value)
    if isinstance(value, types.FunctionType):
        return value.__code__
    if isinstance(value, jax.Array | type) or _from_library(type(value).__module__):
        return Identity(getattr(value, "__func__", value))
    return Identity(type(value))


def fingerprint(*roots: object) -> Fingerprint:
    """A token for each value within reach of the roots, by its path, the nearest first."""
    found: Fingerprint = {}
    seen: dict[tuple[int, frozenset[str]], object] = {}
    queue: collections.deque[tuple[tuple[Hashable, ...], Any, frozenset[str]]]
    queue = collections.deque(((index,), root, frozenset()) for index, root in enumerate(roots))
    while queue and len(found) < MAX_VALUES:
        path, value, names = queue.popleft()
        found[path] = _token(value)
        if _is_opaque(value):
            found[INCOMPLETE] = True
        if isinstance(value, _PLAIN | np.ndarray | jax.Array) or _is_flat(value):
            continue
        if isinstance(value, types.FunctionType):
            names = _names(value.__code__)
        if (id(value), names) not in seen:
            seen[id(value), names] = value
            queue.extend(((*path, key), part, names) for key, part in list(_parts(value, names)))
    if queue:
        found[INCOMPLETE] = True
    return found


def steady(before: Fingerprint, after: Fingerprint) -> Fingerprint:
    """The entries that tracing left alone. A call counter is not part of the problem."""
    return {path: token for path, token in after.items() if before.get(path) == token}


def still_holds(old: Fingerprint, new: Fingerprint) -> bool:
    """Whether no value has changed."""
    return all(new.get(path, token) == token for path, token in old.items())


def _constants(jaxpr: Any) -> Iterator[Any]:
    yield from getattr(jaxpr, "consts", ())
    atoms = [*jaxpr.outvars, *(atom for equation in jaxpr.eqns for atom in equation.invars)]
    yield from (atom.val for atom in atoms if isinstance(atom, Literal))
    for inner in jax.tree.leaves([equation.params for equation in jaxpr.eqns]):
        if hasattr(inner, "eqns"):
            yield from _constants(inner)


def contents(jaxpr: Any) -> Hashable:
    """What two traces share only if they compute the same. The text leaves arrays out."""

    def token(value: Any) -> Hashable:
        try:
            return _token(np.asarray(value))
        except TypeError:  # a tracer or a random key
            return Identity(value)

    return str(jaxpr), *map(token, _constants(jaxpr))
