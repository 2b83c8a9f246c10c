"""A detected pattern has every entry that JAX's dense derivatives show anywhere, and few more."""

import equinox
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax import lax
from jax.experimental.sparse import BCOO

import jaxsqp
from jaxsqp._run import call
from jaxsqp._sparsity import search

N, HALF = 240, 120
RNG = np.random.default_rng(0)
PICKS, BANDED = RNG.integers(N, size=(HALF, 3)), np.eye(HALF, N) + np.eye(HALF, N, 7) / 3
START = np.linspace(0.5, 1.5, N)


def newton_root(a):
    def is_off(y):
        return jnp.max(jnp.abs(y * y - a)) > 1e-9

    return lax.while_loop(is_off, lambda y: (y + a / y) / 2, jnp.full_like(a, 3))


def accelerations(stage):
    return jnp.linalg.solve(3 * jnp.eye(2) + jnp.outer(stage[:2], stage[:2]), stage[2:])


@jax.custom_vjp
def cube(x):
    return x**3


cube.defvjp(lambda x: (x**3, x), lambda x, cotangent: (3 * x**2 * cotangent,))


@jax.custom_jvp
def squares(a, b):
    return a**2, b**2


@squares.defjvp
def _(primals, tangents):
    return squares(*primals), tuple(2 * a * da for a, da in zip(primals, tangents, strict=True))


def placed_beside_constants(x):
    moving, fixed = squares(x[:HALF], lax.stop_gradient(x[HALF:]))
    rows = jnp.where(np.arange(HALF) % 2, moving, fixed) - fixed
    rows = lax.dynamic_update_slice(rows, fixed[:20], [0]).at[np.arange(20, 40)].set(fixed[:20])
    return jnp.concatenate([rows.at[np.arange(40, 60)].add(fixed[:20]), fixed])


# Each maps x to rows that have at most this many entries.
ROWS = {
    "a branch not taken": (lambda x: jnp.where(x[:HALF] > 2, x[HALF:] ** 2, x[:HALF]), 2),
    "a cond": (lambda x: lax.cond(x[0] > 2, lambda: x[HALF:] ** 2, lambda: x[:HALF]), 2),
    "a custom rule that is flat here": (lambda x: jax.nn.relu(x[:HALF] - x[HALF:] - 1), 2),
    "a custom rule with a constant": (lambda x: jax.nn.softplus(x[:HALF] - x[HALF:]), 2),
    "hypot with a constant": (lambda x: jnp.hypot(x[:HALF] - x[HALF:], 0.5), 2),
    "a custom rule's constant result": (placed_beside_constants, 1),
    "a clip in a loop": (lambda x: lax.map(lambda a: a[0] + a[1].clip(2), x.reshape(-1, 2)), 2),
    "a loop's counter": (lambda x: lax.map(lambda k: x[k] * x[2 * k], jnp.arange(HALF)), 2),
    "terms that cancel here": (lambda x: x[HALF:] * x[:HALF] - START[HALF:] * x[:HALF], 2),
    "indices": (lambda x: x[PICKS].prod(axis=1), 3),
    "a scatter": (lambda x: jnp.zeros(HALF).at[np.arange(N) % HALF].add(jnp.sin(x)), 2),
    "a sort within stages": (lambda x: jnp.sort(x.reshape(-1, 3))[:, 0], 3),
    "indices from data": (lambda x: jnp.interp(jnp.asarray(START[::2] ** 0.5), START, x), 4),
    "a matrix of zeros": (lambda x: BANDED @ x**2, 2),
    "a mask from data": (lambda x: jnp.where(jnp.asarray(BANDED) > 0.5, x, 0).sum(axis=1), 1),
    "diag": (lambda x: jnp.diag(jnp.ones(N - 1), 1)[:HALF] @ jnp.diag(jnp.diag(x**2)), 1),
    "BCOO": (lambda x, matrix=BCOO.fromdense(BANDED): matrix @ x**2, 2),  # noqa: B008
    "linear solves": (lambda x: jax.vmap(accelerations)(x.reshape(-1, 4)).ravel(), 4),
    "FFTs": (lambda x: (jnp.fft.fft(x.reshape(-1, 4))[:, 1] * x[::4]).imag, 4),
    "reverse mode only": (lambda x: cube(x[:HALF] - x[HALF:]), 2),
    "an error not raised": (lambda x: equinox.error_if(x[::2] ** 3, x[0] > 99, "too far"), 1),
    "a dense column": (lambda x: x[:HALF] * x[-1], 2),
}


class Planned(Exception):
    pass


@pytest.fixture
def plan(monkeypatch):
    """Gives the plan that a call of `solve` makes, and compiles no solver."""
    plan_for = call.plan_for

    def stop(*args):
        raise Planned(plan_for(*args))

    def planned(run):
        with pytest.raises(Planned) as raised:
            run()
        return raised.value.args[0]

    monkeypatch.setattr(call, "plan_for", stop)
    return planned


def masks(found):
    pattern = found.storage.pattern
    rows, lower = np.zeros((pattern.m, N), bool), np.eye(N, dtype=bool)
    rows[pattern.rows, pattern.columns] = rows[pattern.dense_rows] = True
    lower[pattern.below_diagonal] = True
    return rows, lower | lower.T


@pytest.mark.parametrize("name", ROWS)
def test_rows(name, plan):
    rows, most = ROWS[name]
    found = plan(lambda: jaxsqp.solve(lambda x: x @ x, START, eq=rows))
    assert (found.hessian, found.is_sparse) == ("exact", True)
    of_rows, of_hessian = masks(found)
    assert of_rows.sum(axis=1).max() <= most
    assert of_hessian.sum() <= N + most**2 * len(of_rows)

    first, weights = jax.jacrev, np.random.default_rng(1).normal(size=len(of_rows))
    truths = jax.jit(lambda x: (first(rows)(x), first(first(lambda x: weights @ rows(x)))(x)))
    for shift in (0, 2, 4):
        jacobian, hessian = truths(shift + np.random.default_rng(shift).normal(size=N))
        assert np.any(jacobian)
        assert not np.any(np.asarray(jacobian)[~of_rows])
        assert not np.any(np.asarray(hessian)[~of_hessian])


def test_a_while_loop_has_sparse_rows_and_no_cheap_hessian(plan):
    given = {
        "eq": lambda x: newton_root(x[:HALF] ** 2 + x[HALF:] ** 2),
        "options": jaxsqp.Options(structure="sparse"),
    }
    found = plan(lambda: jaxsqp.solve(lambda x: x @ x, START, **given))
    assert found.hessian == "lbfgs"
    np.testing.assert_array_equal(masks(found)[0], np.tile(np.eye(HALF), 2))


@pytest.mark.parametrize(("copies", "is_sparse"), [(1, False), (4, True)])
def test_a_few_variables_are_sparse_once_their_rows_make_a_dense_iteration_dear(
    copies, is_sparse, plan
):
    slopes = {"ineq": lambda x: [jnp.diff(x) - k for k in range(copies)]}
    assert plan(lambda: jaxsqp.solve(lambda x: x @ x, np.ones(80), **slopes)).is_sparse == is_sparse


def test_a_weight_of_zero_may_not_stay_one(plan):
    def rows(x, weights):
        return x[:HALF] + weights * x[HALF:]

    found = plan(lambda: jaxsqp.solve(lambda x, _: x @ x, START, eq=rows, args=(np.zeros(HALF),)))
    assert masks(found)[0].sum() == N


def test_other_data_for_a_mask_give_another_pattern(plan):
    def rows(x, matrix):
        return jnp.where(matrix > 0.5, x, 0).sum(axis=1)

    for matrix in (BANDED, 2 * BANDED):
        given = {"eq": rows, "args": (matrix,)}
        found = plan(lambda given=given: jaxsqp.solve(lambda x, _: x @ x, START, **given))
        np.testing.assert_array_equal(masks(found)[0], matrix > 0.5)


def test_a_traced_index_could_point_anywhere(plan):
    def solve(picks):
        return jaxsqp.solve(lambda x: x @ x, START, eq=lambda x: x[picks].sum(axis=1))

    assert masks(plan(lambda: solve(PICKS)))[0].sum() <= PICKS.size
    assert masks(plan(lambda: jax.jit(solve)(PICKS)))[0].all()


@pytest.mark.parametrize("seed", range(4))
def test_the_search_finds_any_pattern_and_colours_it(seed):
    rng = np.random.default_rng(seed)
    m, n = rng.integers(200, 3000, 2)
    truth = scipy.sparse.lil_array(scipy.sparse.random_array((m, n), density=3**seed / n, rng=rng))
    truth[:3] = rng.uniform(size=(3, n)) < 0.5

    def responses(matrix):
        return lambda groups: (matrix @ (groups[:, None] == np.arange(search.BATCH))).T != 0

    truth = scipy.sparse.csr_array(truth)
    short, long = search.short_rows(responses(truth), m, n)
    found = short + search.each_column(responses(truth.T), long, m, n)
    assert {0, 1, 2} <= set(long)
    assert (found.multiply(truth) != 0).nnz == truth.nnz
    assert found.nnz <= 1.001 * truth.nnz
    colours = search.colours(short)
    assert (short @ (colours[:, None] == np.arange(colours.max() + 1))).max() == 1


def test_derivatives_that_round_as_a_gpus_products_do_pass_for_their_pattern():
    """TF32 keeps ten bits of each factor."""
    coarse = jax.custom_jvp(lambda x: x)
    coarse.defjvps(lambda change, _, x: jax.lax.reduce_precision(change, 8, 10))
    target = np.sin(np.arange(200, dtype=np.float32))

    def pairs(x):
        return coarse(0.7 * x[::2]) + coarse(1.3 * x[1::2])

    options = jaxsqp.Options(structure="sparse", tol=1e-2, qp="active-set", safeguards=False)
    result = jaxsqp.solve(
        lambda x: jnp.sum((x - target) ** 2), 0 * target, eq=pairs, options=options
    )
    assert result.success, result
    along = target.reshape(-1, 2) @ [1.3, -0.7] / (1.3**2 + 0.7**2)
    np.testing.assert_allclose(result.x, np.outer(along, [1.3, -0.7]).ravel(), atol=5e-3)
