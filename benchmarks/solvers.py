"""Each solver as a function of a problem, which gives a function of the problem's `args`.

SLSQP and IPOPT get compiled JAX derivatives and 1000 iterations, as jaxsqp does.
"""

from typing import NamedTuple

import jax
import numpy as np
import scipy.optimize

import jaxsqp

MAX_ITER = 1000
IPOPT = {"max_iter": MAX_ITER, "bound_relax_factor": 0.0, "print_level": 0, "sb": "yes"}
LIMITED_MEMORY = {
    "hessian_approximation": "limited-memory",
    "limited_memory_max_history": 10,
    "tol": 1e-6,
    "mumps_pivot_order": 6,  # the ordering that copes with dense rows
}


class Outcome(NamedTuple):
    x: np.ndarray
    claimed: bool
    nit: int
    multipliers: list  # of the inequalities and then of the equalities, in any number of pieces


def ours(problem, dtype=np.float64, jit=True, compiler_options=None, **settings):
    options = jaxsqp.Options(**settings)

    def solve(x0, *args):
        return jaxsqp.solve(problem.f, x0, args=args, options=options, **problem.keywords(*args))

    solve = jax.jit(solve, compiler_options=compiler_options) if jit else solve

    def run(*args):
        found = solve(np.asarray(problem.start(*args), dtype), *args)
        rows = jax.tree.leaves(found.multipliers[:2])
        return Outcome(np.asarray(found.x), bool(found.success), int(found.nit), rows)

    return run


def _compiled(function):
    jitted = jax.jit(function)
    return lambda *point: np.array(jitted(*point))


def slsqp(problem, ftol=1e-9):
    """SLSQP's default tolerance is too loose to pass the verdict."""
    blocks = [
        {"type": kind, "fun": _compiled(negated), "jac": _compiled(jax.jacfwd(negated))}
        for kind, g in (("eq", problem.eq), ("ineq", problem.ineq))
        if (negated := g and (lambda *point, g=g: -g(*point)))
    ]
    f, gradient = _compiled(problem.f), _compiled(jax.grad(problem.f))
    n_eq = problem.row_counts()[1]

    def run(*args):
        found = scipy.optimize.minimize(
            f,
            problem.start(*args),
            args,
            "SLSQP",
            gradient,
            bounds=scipy.optimize.Bounds(*problem.bounds(*args)),
            constraints=[{**block, "args": args} for block in blocks],
            options={"ftol": ftol, "maxiter": MAX_ITER},
        )
        # SciPy leaves out some fields when the bounds fix every variable.
        rows = np.roll(found.get("multipliers", []), -n_eq)
        return Outcome(found.x, bool(found.success), int(found.get("nit", 0)), [rows])

    return run


def _writing(function, args):
    """IPOPT passes an array to fill."""

    def write(*arguments):
        *point, out = arguments
        np.copyto(out, np.ravel(function(*point, *args)))
        return out

    return write


def ipopt(problem, exact=True):
    """IPOPT with a dense Jacobian, and a Hessian that is dense and exact or has limited memory."""
    import ipyopt

    floors = problem.floors()
    n, m = problem.x0.size, floors.size
    entries, triangle = np.divmod(np.arange(m * n), n), np.tril_indices(n if exact else 0)

    def lagrangian(x, multipliers, weight, *args):
        return weight * problem.f(x, *args) + multipliers @ problem.rows(x, *args)

    jacobian = (jax.jacrev if m < n and not exact else jax.jacfwd)(problem.rows)
    hessian = [lambda *point: jax.hessian(lagrangian)(*point)[triangle]] if exact else []
    f, *others = map(jax.jit, (problem.f, jax.grad(problem.f), problem.rows, jacobian, *hessian))

    def run(*args):
        nlp = ipyopt.Problem(
            n,
            *map(np.array, problem.bounds(*args)),
            m,
            floors,
            np.zeros(m),
            entries,
            triangle,
            lambda x: float(f(x, *args)),
            *(_writing(function, args) for function in others),
            ipopt_options=IPOPT if exact else IPOPT | LIMITED_MEMORY,
        )
        rows = np.zeros(m)
        x, _, status = nlp.solve(np.array(problem.start(*args)), mult_g=rows)
        return Outcome(x, status in (0, 1), int(nlp.stats["n_iter"]), [rows])

    return run
