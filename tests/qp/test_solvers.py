"""Each QP solver, judged by a duality gap that is worked out in NumPy."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

from jaxsqp._arrays import Sizes
from jaxsqp._linalg.matrices import Dense, Factored
from jaxsqp._qp.active_set import ActiveSet
from jaxsqp._qp.linf import Duals, LinfQP
from jaxsqp._qp.wide import Wide
from jaxsqp._qp.wide.state import Outcome
from jaxsqp._qp.wide.steps import ROUGH

N, ROWS, EQUALITIES = 6, 9, 2
SOLVERS = {
    "active set": ActiveSet(use_osqp=False),
    "active set after BoxOSQP": ActiveSet(use_osqp=True),
    "wide": Wide(1e-8, False, False),
    "wide after BoxOSQP": Wide(1e-8, True, True),
}
INDEFINITE = SOLVERS["active set"]
ROUGH_SOLVERS = {
    "polish first": Wide(ROUGH, False, False),
    "polish first, in step": Wide(ROUGH, False, True),
    "BoxOSQP": Wide(ROUGH, True, False),
    "BoxOSQP, in step": Wide(ROUGH, True, True),
}
KINDS = (
    "plain",
    "dependent",
    "no nu",
    "inconsistent",
    "capped",
    "slack cap",
    "huge mu",
    "tiny",
    "ties",
)


def draw(kind, rng, small=1e-6, scale=30.0):
    """A QP with more rows than variables. Its step is short for the scale, as near a solution."""
    jacobian, values = rng.normal(size=(ROWS, N)), rng.normal(size=ROWS) - 0.7
    gradient, root = rng.normal(size=N), rng.normal(size=(N, N)) / 2 + 2 * np.eye(N)
    lower, upper = -rng.uniform(0, 2, N), rng.uniform(0, 2, N)
    mu, nu, cap = 1 / small if kind == "huge mu" else 10.0, float(kind != "no nu"), np.inf
    if kind == "dependent":
        jacobian[1], values[1] = jacobian[0], values[0]
        jacobian[-1], values[-1] = 2 * jacobian[-2], 2 * values[-2]
    if kind == "inconsistent":
        values += 3
    if kind == "capped":
        values, mu, nu = np.abs(values), 0.01, 0.01
        cap = float(values.max())
    if kind == "slack cap":
        cap = float(np.abs(values).max())
    if kind == "tiny":
        gradient, values = small * gradient, small / 10 * values
    if kind == "ties":
        jacobian, lower, upper = map(np.round, (jacobian, lower, upper))
        values = np.minimum(np.round(values), 0) * (np.arange(ROWS) < ROWS - EQUALITIES)
    hessian, rows = Factored(root, np.linalg.inv(root)), Dense(jacobian)
    box = (lower, upper, np.full(N, scale))
    return LinfQP(
        gradient, hessian, None, None, values, rows, 0 * values, None, *box, mu, nu, cap, mu
    )


def never(_steps):
    return jnp.asarray(False)


@functools.partial(jax.jit, static_argnums=(0, 1))
def solved(solver, dtype, qp):
    qp = jax.tree.map(lambda leaf: leaf.astype(dtype), qp)._replace(
        sizes=Sizes(N, ROWS, EQUALITIES)
    )
    is_exact = isinstance(qp.hessian, Dense)
    qp = qp._replace(model=None if is_exact else qp.hessian, is_exact=is_exact)
    guess = Duals.guess(qp.lower == 0, qp.upper == 0, 0 * qp.values, qp.is_eq)
    blank = solver.workspace(guess, qp.gradient)
    unsolved = jax.eval_shape(lambda: solver.solve(qp, guess, blank, never)[0])
    first = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), unsolved), blank
    return jax.lax.while_loop(
        lambda last: ~last[0].finished, lambda last: solver.solve(qp, guess, last[1], never), first
    )


def violation(qp, p):
    rows = qp.values + qp.jacobian.array @ p
    return max(0, rows.max(), -rows[-EQUALITIES:].min())


def model(qp, p):
    zeta = violation(qp, p)
    return (
        qp.gradient @ p + np.sum((qp.hessian.root @ p) ** 2) / 2 + zeta * (qp.mu + qp.nu * zeta / 2)
    )


def lower_bound(qp, multipliers, size):
    """The least Lagrangian, which no feasible point can beat."""
    norm = np.abs(multipliers).sum()
    multipliers = multipliers * (min(1, qp.mu / norm) if norm and not qp.nu else 1)
    spare = min(qp.mu - np.abs(multipliers).sum(), 0) if qp.nu else 0
    zeta = min(-spare / qp.nu, qp.cap) if qp.nu else 0
    (root, inverse), free = qp.hessian, qp.lower < qp.upper
    slope, p = qp.gradient + multipliers @ qp.jacobian.array, np.zeros(N)
    box = (qp.lower[free] / size, qp.upper[free] / size)
    p[free] = (
        size * scipy.optimize.lsq_linear(root[:, free], -slope @ inverse / size, box, "bvls").x
    )
    of_p = slope @ p + np.sum((root @ p) ** 2) / 2
    return of_p + multipliers @ qp.values + zeta * (spare + qp.nu * zeta / 2)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("dtype", "share"), [(np.float64, 1e-6), (np.float32, 1e-2)])
@pytest.mark.parametrize("name", SOLVERS)
def test_the_step_and_its_multipliers_close_the_duality_gap(name, dtype, share, kind):
    rng, eps = np.random.default_rng(0), np.finfo(dtype).eps
    small = float(eps) ** (3 / 8)
    if kind in ("huge mu", "ties") and name.startswith("wide"):
        share = max(share, 1e-4)  # the wide steps ask for less when a QP takes many of them
    for _ in range(25):
        qp = draw(kind, rng, small)
        found = solved(SOLVERS[name], dtype, qp)[0]
        p, multipliers = (np.asarray(a, float) for a in (found.p, found.duals.multipliers))
        size = small if kind == "tiny" else 1
        assert np.all((qp.lower - eps <= p) & (p <= qp.upper + eps))
        assert violation(qp, p) <= qp.cap + share
        assert np.all(multipliers[:-EQUALITIES] >= 0)
        least = lower_bound(qp, multipliers, size)
        rounding = 100 * eps * size * qp.mu
        assert model(qp, p) - least <= share * (model(qp, 0 * p) - least) + rounding


@pytest.mark.parametrize("kind", ["plain", "dependent", "no nu", "inconsistent"])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("solver", ROUGH_SOLVERS.values(), ids=ROUGH_SOLVERS)
@pytest.mark.slow("polish first, in step|polish first-float32")
def test_a_rough_step_has_most_of_the_possible_gain(solver, dtype, kind):
    rng = np.random.default_rng(0)
    for _ in range(25):
        qp = draw(kind, rng, scale=1.0)
        found = solved(solver, dtype, qp)[0]
        p, multipliers = (np.asarray(a, float) for a in (found.p, found.duals.multipliers))
        least = lower_bound(qp, multipliers, 1)
        assert model(qp, p) - least <= 0.25 * (model(qp, 0 * p) - least)


@pytest.mark.parametrize("solver", ROUGH_SOLVERS.values(), ids=ROUGH_SOLVERS)
@pytest.mark.slow("polish first, in step")
def test_a_step_either_suits_the_given_mu_or_makes_for_the_rows(solver):
    """Whether they can be met is for SciPy to say."""
    rng, met = np.random.default_rng(0), 0
    for _ in range(50):
        qp = draw("plain", rng, scale=1.0)._replace(mu=0.01, most_mu=1e6)
        rows, limits = (np.split(own, [-EQUALITIES]) for own in (qp.jacobian.array, -qp.values))
        box = np.c_[qp.lower, qp.upper]
        possible = scipy.optimize.linprog(np.zeros(N), rows[0], limits[0], rows[1], limits[1], box)
        found = solved(solver, np.float64, qp)[0]
        p, theta = np.asarray(found.p), violation(qp, np.zeros(N))
        if not found.raised_mu:
            least = lower_bound(qp, np.asarray(found.duals.multipliers), 1)
            assert model(qp, p) - least <= 0.25 * (model(qp, 0 * p) - least)
        elif possible.success:
            met += 1
            assert violation(qp, p) <= theta / 2
        else:
            assert found.zeta > 0 and violation(qp, p) <= theta
    assert met > 10


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.slow("float64")
def test_an_indefinite_hessian_is_shifted_until_the_step_descends(dtype):
    rng = np.random.default_rng(0)
    for _ in range(100):
        qp, square = draw("plain", rng, scale=1.0), rng.normal(size=(N, N))
        mu = rng.uniform(0.1, 5)
        qp = qp._replace(mu=mu, most_mu=mu)
        found, last = solved(SOLVERS["wide"], dtype, qp._replace(hessian=Dense(square + square.T)))
        assert last[0].outcome == Outcome.SOLVED
        p, theta = np.asarray(found.p, float), violation(qp, np.zeros(N))
        assert qp.gradient @ p + (qp.mu + qp.nu * theta) * (violation(qp, p) - theta) < 0


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_the_active_set_steps_downhill_whatever_the_hessian(dtype):
    rng = np.random.default_rng(0)
    for rank in rng.integers(0, N + 1, 100):
        qp, axes = draw(rng.choice(["plain", "ties"]), rng, scale=1.0), rng.normal(size=(N, rank))
        hessian = Dense(axes * rng.normal(size=rank) @ axes.T)
        p = np.asarray(solved(INDEFINITE, dtype, qp._replace(hessian=hessian))[0].p, float)
        theta = violation(qp, np.zeros(N))
        assert np.all((qp.lower - 1e-6 <= p) & (p <= qp.upper + 1e-6))
        assert qp.gradient @ p + (qp.mu + qp.nu * theta) * (violation(qp, p) - theta) < 1e-3


@pytest.mark.parametrize("along", [1.0, -1.0], ids=["a minimum", "a saddle"])
def test_the_active_set_takes_newtons_step_if_h_curves_downwards_only_across_what_is_held(along):
    rng = np.random.default_rng(0)
    for _ in range(25):
        qp = draw("tiny", rng, scale=1.0)._replace(mu=1.0)
        qp.values[:-EQUALITIES], qp.lower[0], qp.gradient[0] = -1, 0, 1
        held = np.vstack([np.eye(N)[0], qp.jacobian.array[-EQUALITIES:]])
        hessian = along * qp.hessian.in_full() - 20 * held.T @ held
        found = solved(INDEFINITE, np.float64, qp._replace(hessian=Dense(hessian)))[0]
        assert found.nonconvex == (along < 0)
        if along > 0:
            system = np.block([[hessian, held.T], [held, np.zeros((3, 3))]])
            newton = np.linalg.solve(system, -np.r_[qp.gradient, 0, qp.values[-EQUALITIES:]])
            np.testing.assert_allclose(found.p, newton[:N], atol=1e-12)
            np.testing.assert_allclose(found.duals.multipliers[-2:], newton[-2:], atol=1e-11)


@pytest.mark.parametrize("name", ["active set", "wide"])
def test_the_shortest_correction_is_the_pseudo_inverses(name):
    rng = np.random.default_rng(0)
    jacobian, scale = rng.normal(size=(5, N)), np.array([1, 0, 10, 0.1, 2, 1])
    jacobian[4] = jacobian[0] + jacobian[1]
    rows, change = np.array([1, 1, 0, 1, 1], bool), jacobian @ (scale * rng.normal(size=N))
    found = jax.jit(SOLVERS[name].shortest)(Dense(jacobian), rows, scale, change)
    expected = scale * (np.linalg.pinv(jacobian[rows] * scale) @ change[rows])
    np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-9)
