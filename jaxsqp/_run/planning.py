"""Choose the model of H, the storage of the matrices and the QP solver."""

import dataclasses
import functools
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from jaxsqp._method import safeguards
from jaxsqp._method.hessian import HessianModel
from jaxsqp._method.hessian.bfgs import BFGS
from jaxsqp._method.hessian.exact import Exact
from jaxsqp._method.hessian.lbfgs import LimitedMemory
from jaxsqp._method.method import Method
from jaxsqp._options import Options
from jaxsqp._problem.derivatives import DenseDerivatives, Derivatives
from jaxsqp._problem.flat import Data
from jaxsqp._problem.jaxprs import digest
from jaxsqp._problem.staging import Staged
from jaxsqp._qp.active_set import ActiveSet
from jaxsqp._qp.linf import QPSolver
from jaxsqp._qp.wide import Wide
from jaxsqp._qp.wide.steps import ROUGH, Settings
from jaxsqp._run import memory
from jaxsqp._run.devices import devices
from jaxsqp._sparsity.detection import Detector, detect
from jaxsqp._sparsity.search import MOST_LONG_ROWS
from jaxsqp._sparsity.storage import SparseDerivatives, split_dense_rows

SMALL = 150  # variables, up to which a problem is dense and its QPs change one row at a time
LARGEST_BFGS = 300
FEW_ROWS = 50  # that are cheaper to keep dense than to detect
LARGEST_FOR_HESSIAN = 200_000  # variables under few rows; then detection outlasts the solve
STEPS_PER_PASS = 2
PUBLISHED_ACCURACY = 1e-8  # of a wide QP. The paper solves each one exactly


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
        definite, use_osqp = (
            self.hessian != "exact",
            options.qp == "osqp" and self.hessian == "bfgs",
        )
        settings = Settings(
            accuracy=ROUGH if options.safeguards else PUBLISHED_ACCURACY,
            use_osqp=use_osqp,
            steps_per_call=STEPS_PER_PASS if in_step and n <= SMALL else None,
        )
        qp: QPSolver = Wide(definite, settings)
        if n <= SMALL and not (in_step or self.is_sparse or self.hessian == "lbfgs"):
            qp = ActiveSet(definite, use_osqp)
        models: dict[str, HessianModel] = {
            "bfgs": BFGS(rescales=options.scaling, augments=options.safeguards),
            "lbfgs": LimitedMemory(),
            "exact": Exact(qp),
        }
        return Method(
            options,
            models[self.hessian],
            qp,
            safeguards.SCALED if options.scaling else safeguards.UNSCALED,
            safeguards.guarded(self.hessian) if options.safeguards else safeguards.UNGUARDED,
        )


def is_for_cpu(options: Options) -> bool:
    """Whether to build the CPU's program, and not the one that an accelerator gets."""
    return options.tune_for_cpu and devices()[0].platform == "cpu"


def _may_be_sparse(n: int, options: Options) -> bool:
    wanted = options.structure == "auto" and options.hessian != "bfgs" and n > SMALL
    return wanted or options.structure == "sparse"


def may_need_hessians(n: int, options: Options) -> bool:
    """Whether the plan for n variables could have exact Hessians."""
    return options.hessian == "exact" or (options.hessian == "auto" and _may_be_sparse(n, options))


def _dense(staged: Staged, options: Options) -> Plan:
    n, m = staged.x.size, staged.n_rows
    # With nearly as many rows as variables the system is dense anyway, and BFGS learns more.
    model = "bfgs" if n <= LARGEST_BFGS or 2 * m > n else "lbfgs"
    return Plan(model if options.hessian == "auto" else options.hessian, DenseDerivatives())


def _sparse(staged: Staged, rows: Any, hessian: Any, forward: bool, for_cpu: bool) -> Plan:
    """The plan for these patterns. One that is None is dense."""
    n, m = staged.x.size, staged.n_rows
    rows, dense = (csr_array((m, n)), np.arange(m)) if rows is None else split_dense_rows(rows)
    # Other indices or masks often give the same pattern, and then the same program.
    masks = [mask.tocoo().coords for mask in (rows, hessian) if mask is not None]
    storage = staged.cache.get(
        ("pattern", for_cpu, digest(dense), *map(digest, masks)),
        lambda: SparseDerivatives.of(rows, dense, hessian, forward, for_cpu),
    )
    return Plan("lbfgs" if hessian is None else "exact", storage)


def _choose(staged: Staged, options: Options, detector: Detector, sample: list[Any]) -> Plan:
    """The rules of docs/large.md, for a problem that may be sparse."""
    n, m, insist = staged.x.size, staged.n_rows, options.structure == "sparse"
    hessian = rows = None
    is_asked_for = options.hessian == "exact" or insist
    if options.hessian != "lbfgs" and (is_asked_for or m > FEW_ROWS or n <= LARGEST_FOR_HESSIAN):
        hessian = detector.hessian(sample, insist and (options.hessian == "exact" or n <= SMALL))
    if m > FEW_ROWS or (m and (insist or hessian is not None)):
        rows = detector.rows(sample, insist or m <= FEW_ROWS)

    if hessian is not None:
        is_sparse = rows is not None or 2 * m <= min(n, MOST_LONG_ROWS)
    else:
        suits_bfgs = options.hessian == "auto" and n <= LARGEST_BFGS and not insist
        is_sparse = rows is not None and options.hessian != "exact" and not suits_bfgs
    if not is_sparse:
        return _dense(staged, options)
    forward = rows is None or detector.allows_forward_mode
    return _sparse(staged, rows, hessian, forward, is_for_cpu(options))


def plan_for(staged: Staged, x0: Any, data: Data, options: Options) -> Plan:
    """The plan, once it is known to fit in memory. `x0()` gives the flat start, or its type."""
    plan = _dense(staged, options)
    if _may_be_sparse(staged.x.size, options):
        key = (options.hessian, options.structure, is_for_cpu(options))
        plan = detect(staged, x0, data, key, functools.partial(_choose, staged, options))
    if staged.x.size > SMALL or options.history or staged.n_rows > MOST_LONG_ROWS:
        memory.check(staged, plan.hessian, plan.storage, options, str(plan))
    return plan
