"""The ℓ∞ QP on its own: seeded random instances, judged by KKT conditions in NumPy."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsqp._qp import LinfQP, osqp, solve_qp
from jaxsqp._qp.active_set import solve_from
from jaxsqp._qp.data import to_convex

N, M, N_EQ = 5, 9, 2
CONSTRAINTS = 2 * (N + 1) + M + N_EQ
KINDS = ("plain", "dependent", "ties", "nu=0", "fixed", "capped", "inconsistent", "zero rows")


def random_qp(kind, seed):
    rng = np.random.default_rng(seed)
    jacobian, values = rng.normal(size=(M, N)), rng.normal(size=M) - 0.5
    lower, upper = -rng.uniform(0, 2, N), rng.uniform(0, 2, N)
    lower[0], upper[1] = -np.inf, np.inf
    nu, cap = rng.uniform(0.1, 3), np.inf
    if kind == "dependent":
        jacobian[[1, 2, -1]] = jacobian[0], jacobian[0] + jacobian[3], 2 * jacobian[-2]
        values[[1, 2, -1]] = values[0], values[0] + values[3], 2 * values[-2]
    elif kind == "ties":
        jacobian, values = rng.integers(-1, 2, (M, N)).astype(float), np.zeros(M)
        lower[2:] = 0
    elif kind == "nu=0":
        nu = 0.0
    elif kind == "fixed":
        lower[2:4] = upper[2:4] = 0
    elif kind == "capped":
        cap = max(values.max(), np.abs(values[-N_EQ:]).max())
    elif kind == "inconsistent":
        jacobian[1], values[:2] = -jacobian[0], 1.0
    elif kind == "zero rows":
        jacobian[[0, -1]] = 0
    root = rng.normal(size=(N, N)) + 3 * np.eye(N)
    gradient = rng.normal(size=N) * (300 if kind == "capped" else 5)
    scalars = map(np.float64, (10 ** rng.uniform(-1, 2), nu, cap))
    return LinfQP(
        gradient, np.linalg.inv(root), values, jacobian, np.zeros(M), None, lower, upper, *scalars
    )


@functools.partial(jax.jit, static_argnums=2)
def solved(qp, guess, use_osqp):
    return solve_qp(qp._replace(n_eq=N_EQ), guess, use_osqp=use_osqp, wanted=jnp.asarray(True))[0]


def kkt_error(qp, solution):
    p, zeta, multipliers, cap_multiplier = map(np.asarray, solution[:4])
    hessian = np.linalg.inv(qp.inverse_root @ qp.inverse_root.T)
    pull = qp.gradient + hessian @ p + multipliers @ qp.jacobian
    rows = qp.values + qp.jacobian @ p
    is_eq = np.arange(M) >= M - N_EQ
    spare = qp.mu + qp.nu * zeta + cap_multiplier - np.abs(multipliers).sum()
    errors = [
        p - np.clip(p - pull, qp.lower, qp.upper),
        np.maximum(np.where(is_eq, np.abs(rows), rows) - zeta, 0),
        np.minimum(multipliers[~is_eq], 0),
        multipliers * rows - np.abs(multipliers) * zeta,
        min(spare, zeta),
        min(cap_multiplier, qp.cap - zeta),
    ]
    return np.abs(np.hstack(errors)).max() / (np.abs(qp.gradient).max() + qp.mu)


@pytest.mark.parametrize("use_osqp", [True, False])
def test_kkt_conditions_hold_from_any_guess(use_osqp):
    for kind in KINDS:
        for seed in range(60):
            qp = random_qp(kind, seed)
            guess = np.random.default_rng(seed).random(CONSTRAINTS) < (seed % 3) / 4
            assert kkt_error(qp, solved(qp, guess, use_osqp)) < 1e-11, (kind, seed)


def test_box_osqp_closes_in_on_the_working_set():
    @jax.jit
    def mistakes(qp, iterations):
        convex = to_convex(qp._replace(n_eq=N_EQ))
        cold = jnp.arange(CONSTRAINTS) == 0
        first, exact = (solve_from(convex, cold, jnp.asarray(passes)) for passes in (1, 200))
        guess = osqp.guess_working_set(convex, first.vertex, iterations)
        return jnp.sum((guess != exact.working_set)[1:])  # ζ ≥ 0 is guessed regardless

    qps = [random_qp("plain", seed) for seed in range(50)]
    none, some, many = (
        sum(mistakes(qp, count) for qp in qps) for count in (0, osqp.ITERATIONS, 2000)
    )
    assert many < 0.1 * none
    assert some < none
