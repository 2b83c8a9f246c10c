"""Each solver as a function of a problem, which gives a function of the problem's `args`.

The peers get compiled JAX derivatives and 1000 iterations, as jaxsqp does.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxsqp


class Outcome(NamedTuple):
    x: np.ndarray
    claimed: bool
    nit: int


def ours(problem, dtype=np.float64, **settings):
    options = jaxsqp.Options(**settings)
    solve = jax.jit(lambda x0: jaxsqp.solve(problem.f, x0, options=options, **problem.constraints))
    x0 = jnp.asarray(problem.x0, dtype)

    def run():
        result = solve(x0)
        return Outcome(np.asarray(result.x), bool(result.success), int(result.nit))

    return run


def _compiled(function):
    jitted = jax.jit(function)
    return lambda *point: np.array(jitted(*point))


def slsqp(problem, ftol=1e-9):
    """SLSQP's default tolerance is too loose to pass the verdict."""
    ineq = problem.ineq and (lambda *point: -problem.ineq(*point))
    blocks = [
        {"type": kind, "fun": _compiled(g), "jac": _compiled(jax.jacfwd(g))}
        for kind, g in (("eq", problem.eq), ("ineq", ineq))
        if g
    ]
    f, gradient = _compiled(problem.f), _compiled(jax.grad(problem.f))

    def run(*args):
        found = scipy.optimize.minimize(
            f,
            problem.x0,
            args,
            "SLSQP",
            gradient,
            bounds=scipy.optimize.Bounds(problem.lower, problem.upper),
            constraints=[{**block, "args": args} for block in blocks],
            options={"ftol": ftol, "maxiter": 1000},
        )
        return Outcome(found.x, bool(found.success), int(found.get("nit", 0)))

    return run


def ipopt(problem):
    import ipyopt

    def rows(x):
        return jnp.hstack([jnp.zeros(0), *(g(x) for g in (problem.ineq, problem.eq) if g)])

    def lagrangian(x, multipliers, weight):
        return weight * problem.f(x) + multipliers @ rows(x)

    def writing(function):
        """IPOPT passes an array to fill."""
        compiled = _compiled(function)

        def write(*arguments):
            *point, out = arguments
            np.copyto(out, compiled(*point).ravel())
            return out

        return write

    n, m = problem.x0.size, jax.eval_shape(rows, problem.x0).size
    n_ineq = jax.eval_shape(problem.ineq, problem.x0).size if problem.ineq else 0
    f, triangle = _compiled(problem.f), np.tril_indices(n)
    settings = {"max_iter": 1000, "bound_relax_factor": 0.0, "print_level": 0, "sb": "yes"}
    nlp = ipyopt.Problem(
        n,
        np.array(problem.lower),
        np.array(problem.upper),
        m,
        np.where(np.arange(m) < n_ineq, -np.inf, 0.0),
        np.zeros(m),
        np.divmod(np.arange(m * n), n),
        triangle,
        lambda x: float(f(x)),
        writing(jax.grad(problem.f)),
        writing(rows),
        writing(jax.jacfwd(rows)),
        writing(lambda *point: jax.hessian(lagrangian)(*point)[triangle]),
        ipopt_options=settings,
    )

    def run():
        x, _, status = nlp.solve(np.array(problem.x0))
        return Outcome(x, status in (0, 1), int(nlp.stats["n_iter"]))

    return run
