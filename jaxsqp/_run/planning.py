"""Choose the model of H, the storage of the matrices and the QP solver."""

import dataclasses
import warnings
from typing import Any

import jax
import numpy as np

from jaxsqp._method import safeguards
from jaxsqp._method.hessian import HessianModel
from jaxsqp._method.hessian.bfgs import BFGS
from jaxsqp._method.hessian.exact import Exact
from jaxsqp._method.hessian.lbfgs import LimitedMemory
from jaxsqp._method.method import Method
from jaxsqp._options import Options
from jaxsqp._problem import detection, sparsity
from jaxsqp._problem.derivatives import DenseDerivatives, Derivatives
from jaxsqp._problem.flat import Data
from jaxsqp._problem.staging import Staged
from jaxsqp._problem.survey import Survey, survey
from jaxsqp._qp.active_set import ActiveSet
from jaxsqp._qp.wide import Wide
from jaxsqp._qp.wide.steps import ROUGH, Settings
from jaxsqp._run import memory
from jaxsqp._run.devices import devices

SMALL = 150  # variables, up to which a problem is dense and its QPs change one row at a time
LARGEST_BFGS = 300
FEW_ROWS = 50  # that are cheaper to keep dense than to detect
LARGEST_FOR_HESSIAN_ALONE = 200_000  # variables; beyond it, detection would outlast the solve
HOPELESS_WHEN_DENSE = (5000, 1000)  # variables and sparse rows
STEPS_PER_PASS = 2
PUBLISHED_ACCURACY = 1e-8  # of a wide QP. The paper solves each one exactly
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
        wide = Wide(
            definite=self.hessian != "exact",
            settings=Settings(
                accuracy=ROUGH if options.safeguards else PUBLISHED_ACCURACY,
                use_osqp=options.qp == "osqp" and self.hessian == "bfgs",
                steps_per_call=STEPS_PER_PASS if in_step and n <= SMALL else None,
            ),
        )
        models: dict[str, HessianModel] = {
            "bfgs": BFGS(rescales=options.scaling, augments=options.safeguards),
            "lbfgs": LimitedMemory(),
            "exact": Exact(wide),
        }
        one_at_a_time = self.hessian == "bfgs" and n <= SMALL and not in_step
        return Method(
            options,
            models[self.hessian],
            ActiveSet(use_osqp=options.qp == "osqp") if one_at_a_time else wide,
            safeguards.SCALED if options.scaling else safeguards.UNSCALED,
            safeguards.GUARDED if options.safeguards else safeguards.UNGUARDED,
        )


def is_for_cpu(options: Options) -> bool:
    """Whether to build the CPU's program, and not the one that an accelerator gets."""
    return options.tune_for_cpu and devices()[0].platform == "cpu"


def _dense(staged: Staged, options: Options) -> Plan:
    n, m = staged.x.size, staged.n_rows
    # With nearly as many rows as variables the system is dense anyway, and BFGS learns more.
    model = "bfgs" if n <= LARGEST_BFGS or 2 * m > n else "lbfgs"
    return Plan(model if options.hessian == "auto" else options.hessian, DenseDerivatives())


def _sparse_model(staged: Staged, look: Survey, options: Options) -> str | None:
    """The model of H for a sparse plan, by the manual's rules, or None for a dense plan."""
    n, m, insist = staged.x.size, staged.n_rows, options.structure == "sparse"
    sparse_rows = insist or (m > FEW_ROWS and look.sparse_rows)
    sparse_hessian = look.sparse_hessian or (insist and (n <= SMALL or options.hessian == "exact"))
    if options.hessian != "lbfgs" and sparse_hessian:
        return "exact" if sparse_rows or 2 * m <= min(n, sparsity.MOST_DENSE_ROWS) else None
    if options.hessian == "exact" or (
        _dense(staged, options).hessian == "bfgs" and n <= LARGEST_BFGS and not insist
    ):
        return None
    return "lbfgs" if sparse_rows else None


def _without_asdex(staged: Staged, options: Options, look: Survey) -> Plan:
    n, m, dense = staged.x.size, staged.n_rows, _dense(staged, options)
    if options.structure == "sparse":
        raise ImportError(f'Options(structure="sparse") needs asdex. {INSTALL}.')
    if look.sparse_rows and m > max(FEW_ROWS, min(n, sparsity.MOST_DENSE_ROWS) / 2):
        size = f"This problem has {n:,} variables and {m:,} sparse rows"
        fits = memory.fits(staged, memory.numbers_needed(staged, dense.hessian, dense.storage))
        if np.all(np.greater((n, m), HOPELESS_WHEN_DENSE)) or not fits:
            raise ImportError(f"{size}, and needs sparsity detection. {INSTALL}.")
        message = f"{size}, and would be solved much faster with sparsity detection. {INSTALL}."
        warnings.warn(f'{message} Options(structure="dense") silences this.', stacklevel=2)
    return dense


def _detect(staged: Staged, data: Data, options: Options, look: Survey, model: str) -> Plan:
    """The sparse plan, unless detection fails or finds the problem dense after all."""
    m, insist = staged.n_rows, options.structure == "sparse"
    rows = hessian = None
    if m and (insist or look.sparse_rows or m <= FEW_ROWS):
        rows = detection.rows_mask(staged, data.parameters, look.forward, insist and m > FEW_ROWS)
    if model == "exact":
        hessian = detection.hessian_mask(staged, data.parameters, insist)
    if hessian is None and options.hessian == "exact":
        return _dense(staged, options)
    storage = detection.storage_for(staged, rows, hessian, look.forward, is_for_cpu(options))
    if storage is None:
        return _dense(staged, options)
    return Plan("lbfgs" if hessian is None else "exact", storage)


def _choose(staged: Staged, x0: Any, data: Data, options: Options) -> Plan:
    n, m, insist = staged.x.size, staged.n_rows, options.structure == "sparse"
    newton = may_need_hessians(n, options) and (
        insist or options.hessian == "exact" or m > FEW_ROWS or n <= LARGEST_FOR_HESSIAN_ALONE
    )
    may_be_sparse = options.structure == "auto" and options.hessian != "bfgs" and n > SMALL
    if not (insist or (may_be_sparse and (newton or m > FEW_ROWS))):
        return _dense(staged, options)
    # A matrix in `args` may be dense in one call and mostly zeros in the next.
    kinds = tuple(map(sparsity.shapes_the_pattern, jax.tree.leaves(data.parameters)))
    look = staged.cache.get(("survey", newton, kinds), lambda: survey(staged, x0, data, newton))
    model = _sparse_model(staged, look, options)
    if model is None:
        return _dense(staged, options)
    if not sparsity.asdex_imports():
        return _without_asdex(staged, options, look)
    key = ("plan", options.hessian, insist, is_for_cpu(options))
    with jax.core.eval_context():
        return staged.cache.get(
            (*key, sparsity.pattern_key(data.parameters)),
            lambda: _detect(staged, data, options, look, model),
        )


def may_need_hessians(n: int, options: Options) -> bool:
    """Whether the plan for n variables could have exact Hessians."""
    may_be_sparse = options.structure == "sparse" or (options.structure == "auto" and n > SMALL)
    return options.hessian == "exact" or (options.hessian == "auto" and may_be_sparse)


def plan_for(staged: Staged, x0: Any, data: Data, options: Options) -> Plan:
    """The plan, once it is known to fit in memory. `x0()` gives the flat start, or its type."""
    plan = _choose(staged, x0, data, options)
    memory.check(staged, plan.hessian, plan.storage, options, str(plan))
    return plan
