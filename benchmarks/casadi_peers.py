"""CasADi's solvers. They get expression graphs, so no Python runs in their solves."""

import contextlib
import os
import tempfile
import types

import numpy as np
from scipy import sparse

from benchmarks.solvers import IPOPT, Outcome

SQP = {
    "qpsol": "daqp",
    "qpsol_options": {"error_on_fail": False},
    "hessian_approximation": "limited-memory",
    "lbfgs_memory": 200,  # never restarted, so it is plain BFGS
    "max_iter": 100,
    "max_iter_ls": 15,
    "print_header": False,
    "print_iteration": False,
    "print_status": False,
    "show_eval_warnings": False,
}
COMPILED_TO_C = {
    "jit": True,
    "compiler": "shell",
    # CasADi would remove its files late, when their temporary folder has already gone.
    "jit_cleanup": False,
    "jit_options": {"flags": ["-O2"], "cleanup": False},
}


def _nlpsol(problem, plugin, settings):
    """The solver, and the keywords to call it with."""
    import casadi as ca

    def sum_by(values, groups, count):
        ones = sparse.csc_matrix(
            (np.ones(groups.size), (groups, np.arange(groups.size))), (count, groups.size)
        )
        return ca.DM(ones) @ values

    ops = types.SimpleNamespace(
        sin=ca.sin,
        cos=ca.cos,
        exp=ca.exp,
        sum=ca.sum1,
        cumsum=ca.cumsum,
        stack=ca.vertcat,
        sum_by=sum_by,
    )
    x, args = ca.SX.sym("x", problem.x0.size), [ca.SX.sym("p", p.size) for p in problem.args]
    f, ineq, eq = problem.model(ops, x, *args)
    nlp = {"x": x, "p": ca.vertcat(*args), "f": f, "g": ca.vertcat(*ineq, *eq)}
    solver = ca.nlpsol("peer", plugin, nlp, {"print_time": False, "calc_lam_p": False} | settings)
    limits = {"lbx": problem.lower, "ubx": problem.upper, "lbg": problem.floors(), "ubg": 0}
    return solver, {"x0": problem.x0, **limits}


def _over_batch(mapped, given):
    return lambda ps: np.array(mapped(p=ps.T, **given)["x"]).T


def sqp_batch(problem, size):
    """BFGS and DAQP on every core. It needs a C compiler."""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        solver, given = _nlpsol(problem, "sqpmethod", SQP | COMPILED_TO_C)
    return _over_batch(solver.map(size, "thread", os.cpu_count()), given)


def ipopt_batch(problem, size):
    """On one core, since IPOPT's linear solver is not safe in threads."""
    solver, given = _nlpsol(problem, "ipopt", {"ipopt": {"print_level": 0, "sb": "yes"}})
    return _over_batch(solver.map(size), given)


def sparse_ipopt(problem):
    """One solve, with sparse exact derivatives."""
    solver, given = _nlpsol(problem, "ipopt", {"ipopt": IPOPT | {"mu_strategy": "adaptive"}})

    def run():
        found, stats = solver(**given), solver.stats()
        rows = [np.ravel(found["lam_g"])]
        return Outcome(np.ravel(found["x"]), stats["success"], stats["iter_count"], rows)

    return run
