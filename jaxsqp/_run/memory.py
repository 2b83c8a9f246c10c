"""Refuse a problem that would not fit, before anything large is allocated."""

from typing import Any

import jax

from jaxsqp._devices import budget
from jaxsqp._method.hessian.lbfgs import PAIRS
from jaxsqp._options import Options
from jaxsqp._problem.staging import Staged
from jaxsqp._sparsity.storage import SparseStorage


def numbers_needed(staged: Staged, hessian: str, storage: Any) -> float:
    """About the most numbers that a solve holds at once, apart from the user's functions."""
    n, m, low_rank = staged.x.size, staged.n_rows, 2 * PAIRS * (hessian == "lbfgs")
    vectors = 100 * (n + m)
    if isinstance(storage, SparseStorage):
        columns = 6 * (len(storage.pattern.dense_rows) + low_rank) + 4 * storage.products
        return vectors + columns * (n + m) + storage.pattern.plan.numbers
    return vectors + 6 * (m + low_rank) * n + 10 * n**2 * (not low_rank or m + low_rank >= n)


def _refuse_unless_fits(staged: Staged, numbers: float, what: str, cure: str) -> None:
    needed, allowed = numbers * staged.dtype.itemsize, budget(jax.local_devices()[0])
    if needed > allowed:
        raise ValueError(
            f"With {staged.x.size:,} variables and {staged.n_rows:,} rows, {what} would need about "
            f"{needed / 1e9:,.1f} GB, and {allowed / 1e9:,.1f} GB can be had here. {cure}"
        )


def check(staged: Staged, hessian: str, storage: Any, options: Options, name: str) -> None:
    """Raise a `ValueError` with a cure, if a solve by the plan of this `name` would not fit."""
    numbers = numbers_needed(staged, hessian, storage)
    cure = "A large problem needs either at most a few hundred rows, or sparse ones."
    if isinstance(storage, SparseStorage):
        cure = "Its factorisation fills in. Couple fewer variables, or solve a coarser problem."
    elif options.hessian in ("bfgs", "exact") or options.structure == "dense":
        cure = 'Leave hessian and structure at "auto", or pass hessian="lbfgs". ' + cure
    _refuse_unless_fits(staged, numbers, f"a solve with {name}", cure)
    numbers += 2 * options.history * (options.max_iter + 1) * (staged.x.size + 8)
    cure = "Lower max_iter, or use verbose=True or a callback in place of history=True."
    _refuse_unless_fits(staged, numbers, "the history", cure)
