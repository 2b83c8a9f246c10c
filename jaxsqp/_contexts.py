"""The settings under which the user's functions and the solver's own algebra are traced."""

import contextlib
import contextvars
from collections.abc import Iterator

import jax
from jax.extend import source_info_util

_owes_notice = contextvars.ContextVar("owes_notice", default=False)


@contextlib.contextmanager
def user_call(verbose: bool) -> Iterator[None]:
    """For all of a call. By default a GPU rounds products so much that rows cannot be met."""
    token = _owes_notice.set(verbose)
    try:
        if verbose and isinstance(jax.device_put(0), jax.core.Tracer):  # under the caller's jit
            announce_compilation()
        with jax.default_matmul_precision(jax.default_matmul_precision.value or "highest"):
            yield
    finally:
        _owes_notice.reset(token)


def announce_compilation() -> None:
    """Call this while tracing a program. It speaks once in a verbose call."""
    if _owes_notice.get():
        _owes_notice.set(False)
        print("compiling ...", flush=True)


@contextlib.contextmanager
def solver_numerics() -> Iterator[None]:
    """The rules for the solver's own algebra, whatever the user has chosen for theirs."""
    with (
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.default_matmul_precision("highest"),
    ):
        yield


@contextlib.contextmanager
def lean_tracing() -> Iterator[None]:
    """Shorten the first call: make no call of each `jnp` function, and keep one source line."""
    with jax.disable_jit(), source_info_util.user_context(source_info_util.current().traceback):
        yield
