"""Choose the model of H, the storage of the matrices and the QP solver, or refuse the problem."""

import dataclasses
import importlib.util
import warnings
from typing import Any

import jax
import numpy as np
from scipy import sparse

from jaxsqp._method import safeguards
from jaxsqp._method.hessian import HessianModel
from jaxsqp._method.hessian.bfgs import BFGS
from jaxsqp._method.hessian.exact import Exact
from jaxsqp._method.hessian.lbfgs import PAIRS, LimitedMemory
from jaxsqp._method.method import Method
from jaxsqp._options import Options
from jaxsqp._problem import sparsity
from jaxsqp._problem.derivatives import DenseDerivatives, Derivatives
from jaxsqp._problem.flat import Data
from jaxsqp._problem.jaxprs import digest
from jaxsqp._problem.staging import Staged
from jaxsqp._problem.survey import Survey, survey
from jaxsqp._qp.active_set import ActiveSet
from jaxsqp._qp.wide import Wide
from jaxsqp._run.devices import budget

SMALL = 150  # variables, up to which a problem is dense and its QPs change one row at a time
LARGEST_BFGS = 300
FEW_ROWS = 50  # that are cheaper to keep dense than to detect
SOME_ROWS = 500  # that Woodbury's identity still takes well
LARGEST_FOR_HESSIAN_ALONE = 50_000  # variables; beyond it, detection would outlast the solve
SPARSE_SHARE = 0.1
MOST_PER_COLUMN = 200
HOPELESS_WHEN_DENSE = (5000, 1000)  # variables and sparse rows
STEPS_PER_PASS = 2
INSTALL = 'Install the "sparse" extra: pip install "jaxsqp[sparse]", with a JAX that asdex supports'


@dataclasses.dataclass(frozen=True)
class Plan:
    """How a problem will be solved."""

    hessian: str
    storage: Derivatives

    @property
    def is_sparse(self) -> bool:
        return not isinstance(self.storage, DenseDerivatives)

    def __str__(self) -> str:
        return f'hessian="{self.hessian}", structure="{"sparse" if self.is_sparse else "dense"}"'

    def method(self, options: Options, n: int, in_step: bool) -> Method:
        """`in_step` asks for the program in which the problems of a batch advance together."""
        models: dict[str, HessianModel] = {
            "bfgs": BFGS(rescales=options.scaling, augments=options.safeguards),
            "lbfgs": LimitedMemory(),
            "exact": Exact(),
        }
        wide = Wide(
            definite=models[self.hessian].definite,
            use_osqp=options.qp == "osqp" and self.hessian == "bfgs",
            steps_per_call=STEPS_PER_PASS if in_step and n <= SMALL else None,
            hurried=n > SMALL and options.safeguards,
        )
        one_at_a_time = self.hessian == "bfgs" and n <= SMALL and not in_step
        return Method(
            options,
            models[self.hessian],
            ActiveSet(use_osqp=options.qp == "osqp") if one_at_a_time else wide,
            safeguards.SCALED if options.scaling else safeguards.UNSCALED,
            safeguards.GUARDED if options.safeguards else safeguards.UNGUARDED,
        )


def _rows(staged: Staged) -> int:
    return staged.ineq.size + staged.eq.size


def _dense(staged: Staged, options: Options) -> Plan:
    n, m = staged.x.size, _rows(staged)
    # With nearly as many rows as variables the system is dense anyway, and BFGS learns more.
    model = "bfgs" if n <= LARGEST_BFGS or 2 * m > n else "lbfgs"
    return Plan(model if options.hessian == "auto" else options.hessian, DenseDerivatives())


def numbers_needed(staged: Staged, plan: Plan, options: Options) -> float:
    """About the most numbers that a solve holds at once, apart from the user's functions."""
    n, m, storage = staged.x.size, _rows(staged), plan.storage
    vectors = 100 * (n + m) + 2 * options.history * (options.max_iter + 1) * (n + 8)
    low_rank = 2 * PAIRS * (plan.hessian == "lbfgs")
    if isinstance(storage, sparsity.SparseDerivatives):
        columns = 6 * (len(storage.pattern.dense_rows) + low_rank) + 4 * storage.products
        return vectors + columns * (n + m) + storage.pattern.elimination.numbers
    return vectors + 6 * (m + low_rank) * n + 10 * n**2 * (not low_rank or m + low_rank >= n)


def _refuse_unless_fits(staged: Staged, numbers: float, what: str, cure: str) -> None:
    needed, allowed = numbers * staged.dtype.itemsize, budget(jax.local_devices()[0])
    if needed > allowed:
        raise ValueError(
            f"With {staged.x.size:,} variables and {_rows(staged):,} rows, {what} would need about "
            f"{needed / 1e9:,.1f} GB, and {allowed / 1e9:,.1f} GB can be had here. {cure}"
        )


def _check_memory(staged: Staged, plan: Plan, options: Options) -> None:
    without = numbers_needed(staged, plan, dataclasses.replace(options, history=False))
    cure = "A large problem needs either at most a few hundred rows, or sparse ones."
    if plan.is_sparse:
        cure = "Its factorisation fills in. Couple fewer variables, or solve a coarser problem."
    elif options.hessian in ("bfgs", "exact") or options.structure == "dense":
        cure = 'Leave hessian and structure at "auto", or pass hessian="lbfgs". ' + cure
    _refuse_unless_fits(staged, without, f"a solve with {plan}", cure)
    if options.history:
        cure = "Lower max_iter, or use verbose=True or a callback in place of history=True."
        _refuse_unless_fits(staged, numbers_needed(staged, plan, options), "the history", cure)


def _is_sparse(share: float, size: int) -> bool:
    return share <= SPARSE_SHARE and share * size <= MOST_PER_COLUMN


def _without_asdex(staged: Staged, options: Options) -> None:
    n, m = staged.x.size, _rows(staged)
    size = f"This problem has {n:,} variables and {m:,} sparse rows"
    fits = numbers_needed(staged, _dense(staged, options), options) * staged.dtype.itemsize
    if np.all(np.greater((n, m), HOPELESS_WHEN_DENSE)) or fits > budget(jax.local_devices()[0]):
        raise ImportError(f"{size}, and needs sparsity detection. {INSTALL}.")
    message = f"{size}, and would be solved much faster with sparsity detection. {INSTALL}."
    warnings.warn(f'{message} Options(structure="dense") silences this.', stacklevel=2)


def _detect(staged: Staged, data: Data, options: Options, look: Survey, exact: bool) -> Plan | None:
    """The sparse plan, unless asdex cannot follow the constraints."""
    n, m, insist = staged.x.size, _rows(staged), options.structure == "sparse"
    rows, dense, hessian = sparse.csr_array((m, n)), np.arange(m), None
    if m and (insist or _is_sparse(look.jacobian, m) or m > SOME_ROWS or m <= FEW_ROWS):
        try:
            mask = sparsity.jacobian_mask(staged, data.parameters, look.forward)
            rows, dense = sparsity.split_dense_rows(mask)
        except (NotImplementedError, ValueError, TypeError, IndexError) as error:
            if insist and m > FEW_ROWS:
                cause = str(error).strip().splitlines()[0]
                raise ValueError(
                    f'Sparsity detection failed on the constraints: {cause} Pass structure="dense".'
                ) from error
    if exact:
        try:
            hessian = sparsity.hessian_mask(staged, data.parameters)
        except (NotImplementedError, ValueError, TypeError, IndexError):
            hessian = None
    if hessian is not None and not insist and hessian.nnz > MOST_PER_COLUMN * n:
        hessian = None
    if hessian is None and (len(dense) == m or options.hessian == "exact"):
        return None
    pairs = float(np.sum(np.diff(rows.indptr).astype(float) ** 2))
    if len(dense) > sparsity.MOST_DENSE_ROWS or pairs > max(SMALL**3, 10 * n**2):
        return None
    _refuse_unless_fits(staged, 8 * pairs, "JᵀJ", "Too many of its rows are long.")
    # Other indices or masks often give the same pattern, and then the same program.
    masks = [mask.tocoo().coords for mask in (rows, hessian) if mask is not None]
    storage = staged.cache.get(
        ("pattern", digest(dense), *map(digest, masks)),
        lambda: sparsity.SparseDerivatives.of(rows, dense, hessian, look.forward),
    )
    return Plan("lbfgs" if hessian is None else "exact", storage)


def _choose(staged: Staged, x0: Any, data: Data, options: Options, use_asdex: bool = True) -> Plan:
    n, m, insist = staged.x.size, _rows(staged), options.structure == "sparse"
    dense = _dense(staged, options)
    may_be_sparse = options.structure != "dense" and options.hessian in ("auto", "lbfgs", "exact")
    if not may_be_sparse or (n <= SMALL and not insist):
        return dense
    has_asdex = use_asdex and importlib.util.find_spec("asdex") is not None
    if insist and not has_asdex:
        raise ImportError(f'Options(structure="sparse") needs asdex. {INSTALL}.')
    may_be_exact = options.hessian != "lbfgs" and has_asdex
    if options.hessian == "auto" and not insist and m <= FEW_ROWS:
        may_be_exact &= n <= LARGEST_FOR_HESSIAN_ALONE
    if m <= FEW_ROWS and not (may_be_exact or insist):
        return dense

    # A matrix in `args` may be dense in one call and mostly zeros in the next.
    kinds = tuple(map(sparsity.shapes_the_pattern, jax.tree.leaves(data.parameters)))
    look = staged.cache.get(
        ("survey", may_be_exact, kinds), lambda: survey(staged, x0, data, may_be_exact)
    )
    sparse_rows = m > FEW_ROWS and _is_sparse(look.jacobian, m)
    if not has_asdex:
        if sparse_rows and (m > SOME_ROWS or 2 * m > n):
            _without_asdex(staged, options)
        return dense
    exact = may_be_exact and (
        _is_sparse(look.hessian, n) or (insist and (n <= SMALL or options.hessian == "exact"))
    )
    if not insist:
        # Many dense rows leave nothing to gain, and nor does a mid-sized problem's dense Hessian.
        gains = (sparse_rows or 2 * m <= min(n, 2 * SOME_ROWS)) if exact else sparse_rows
        if not gains or (not exact and dense.hessian == "bfgs" and n <= LARGEST_BFGS):
            return dense
    if not sparsity.asdex_imports():
        return _choose(staged, x0, data, options, use_asdex=False)
    key = ("plan", options.hessian, insist, sparsity.pattern_key(data.parameters))
    with jax.core.eval_context():
        return staged.cache.get(key, lambda: _detect(staged, data, options, look, exact) or dense)


def may_need_hessians(n: int, options: Options) -> bool:
    """Whether the plan for n variables could have exact Hessians."""
    may_be_sparse = options.structure == "sparse" or (options.structure == "auto" and n > SMALL)
    return options.hessian == "exact" or (options.hessian == "auto" and may_be_sparse)


def plan_for(staged: Staged, x0: Any, data: Data, options: Options) -> Plan:
    """The plan, once it is known to fit in memory. `x0()` gives the flat start, or its type."""
    plan = _choose(staged, x0, data, options)
    if staged.x.size > SMALL or options.history or _rows(staged) > SOME_ROWS:
        _check_memory(staged, plan, options)
    return plan
