"""A success is a minimum, and a minimum is a success. Each answer is known in closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.linalg import cho_solve
from scipy.optimize import minimize, nnls
from support import OPTIMISED, many_solves, solve

import jaxsqp
from jaxsqp import Options, Outputs, Status

DTYPES = pytest.mark.parametrize("dtype", [np.float64, np.float32])


def circles(x):
    """Two equal circles in a unit square."""
    centres, radius = x[:4].reshape(2, 2), x[4]
    overlap = 4 * radius**2 - jnp.sum((centres[0] - centres[1]) ** 2)
    return Outputs(-radius, ineq=[overlap, radius - centres, centres + radius - 1])


def round_a_disc(x):
    """The point nearest to (½, 0) outside a disc, from the far side of it."""
    return Outputs((x[0] - 0.5) ** 2 + x[1] ** 2, ineq=1 - x @ x)


# The functions, a start that is or leads to a KKT point, the bounds, and the least f.
SADDLES = {
    "a maximum": (lambda x: -x @ x, [0, 0, 0], (-1, 1), -3),
    "a maximum in a corner": (lambda x: -x @ x, [0, 0], (0, 1), -2),
    "a saddle": (lambda x: x[0] ** 2 + (x[1] ** 2 - 1) ** 2, [1, 0], None, 0),
    "factors from zero": (lambda x: (x[0] * x[1] - 2) ** 2, [0, 0], (0, None), 0),
    "a product of three": (lambda x: -x.prod(), [0, 0, 0], (-1, 1), -1),
    "an inflection": (lambda x: x[0] ** 3, [0], (-1, 1), -1),
    "an inflection on the way": (lambda x: x[0] ** 3 + x[1] ** 2, [0.3, 0.1], (-9, 9), -729),
    "a flat maximum": (lambda x: 1 - x[0] ** 4, [0], (-1, 1), 0),
    "the wrong eigenvector": (lambda x: Outputs(x[0] * x[1], eq=x @ x - 2), [1, 1], None, -1),
    "the far side of a disc": (round_a_disc, [-2, 0], None, 0.25),
    "circles from one centre": (circles, [0.5] * 4 + [0.1], (0, None), 0.5**0.5 - 1),
}


@pytest.mark.parametrize(
    "options",
    [Options(), Options(hessian="exact"), Options(hessian="lbfgs"), Options(tune_for_cpu=False)],
    ids=["auto", "exact", "lbfgs", "accelerator"],
)
@DTYPES
@pytest.mark.slow("float32-(exact|lbfgs|accelerator)")
def test_a_kkt_point_that_is_no_minimum_is_left(dtype, options):
    for name, (f, x0, bounds, least) in SADDLES.items():
        result = solve(f, np.array(x0, dtype), options, bounds=bounds)
        assert result.success, name
        assert result.fun == pytest.approx(least, abs=1e-4), name


def test_the_published_method_has_only_the_first_order_test():
    result = solve(lambda x: -x @ x, np.zeros(3), Options.price1993(), bounds=(-1, 1))
    assert result.success and result.nit == 0


def pairs_of_wells(coefficients):
    """The sum of a polynomial in each x², from 0, where 400 variables are tied in pairs."""

    def f(x, coefficients):
        return Outputs(jnp.sum(coefficients * jnp.stack([x**6, x**4, x**2])), eq=x[::2] - x[1::2])

    return solve(f, np.zeros(400), Options(verbose=True), args=(np.array(coefficients, float),))


def test_one_saddle_among_the_variables_of_a_sparse_problem_is_left(capsys):
    depths = np.where(np.arange(400) // 2 == 77, 1, -1)
    result = pairs_of_wells([0 * depths, depths**2, -2 * depths])
    assert 'hessian="exact", structure="sparse"' in capsys.readouterr().out
    assert result.success
    np.testing.assert_allclose(np.abs(result.x), depths > 0, atol=1e-7)


def test_a_flat_direction_of_a_sparse_problem_hides_no_other_that_leads_down():
    depths = np.repeat([-1, 0, 1, -1], [200, 20, 2, 178])
    result = pairs_of_wells([depths != 0, -depths, depths < 0])
    assert result.success
    np.testing.assert_allclose(result.fun, -8 / 27, rtol=1e-7)


def test_limited_memory_leaves_a_saddle_and_is_no_cliff(capsys):
    n, rng = 301, np.random.default_rng(0)
    axes = np.linalg.qr(rng.normal(size=(n, n)))[0]

    def f(x, matrix, centre):
        return Outputs((x - centre) @ matrix @ (x - centre), ineq=x @ x - 1)

    def solved(spectrum, centre):
        args = (axes * spectrum @ axes.T, centre)
        return jaxsqp.solve(f, np.zeros(n), options=Options(verbose=True), args=args)

    saddle = solved(np.append(-0.1, np.linspace(1, 5, n - 1)), np.zeros(n))
    assert 'hessian="lbfgs"' in capsys.readouterr().out
    assert saddle.success and saddle.fun == pytest.approx(-0.1)
    centre = rng.normal(size=n) / 30
    stiff = solved(np.geomspace(1, 1e6, n), centre)
    assert stiff.success and stiff.nit < 300
    np.testing.assert_allclose(stiff.x, centre, atol=1e-6)


@jax.custom_vjp
def opaque_cosine(x):
    return jnp.cos(x)


opaque_cosine.defvjp(
    lambda x: (jnp.cos(x), x),
    lambda x, weight: (-weight * jax.pure_callback(np.sin, x, x, vmap_method="broadcast_all"),),
)


@pytest.mark.parametrize("hessian", ["auto", "lbfgs"])
def test_a_function_with_only_first_derivatives_leaves_its_maximum(hessian):
    result = solve(lambda x: opaque_cosine(x).sum(), np.zeros(3), Options(hessian=hessian))
    assert result.success and result.fun == pytest.approx(-3)
    options = {"hessian": "bfgs" if hessian == "auto" else hessian}
    found = jaxsqp.scipy.minimize(lambda x: float(np.cos(x).sum()), np.zeros(3), options=options)
    assert found.success and found.fun == pytest.approx(-3)


def test_a_function_whose_second_derivatives_are_wrong_is_still_solved():
    def f(x):
        # The value and the gradient of a quadratic, with no curvature.
        here = jax.lax.stop_gradient(x)
        slope = np.array([2, 20]) * (here - 1)
        return slope @ (here - 1) / 2 + slope @ (x - here)

    result = solve(f, np.array([3.0, -2]))
    assert result.success
    np.testing.assert_allclose(result.x, 1, atol=1e-7)


@DTYPES
def test_a_minimum_that_is_not_strict_is_a_success_and_stays_where_it_is(dtype):
    def face(x):
        return Outputs(x[0] + x[1], ineq=1 - x[0] - x[1])

    def level_on_a_circle(x):
        return Outputs(x[0] ** 2 + x[1] ** 2, ineq=1 - x[0] ** 2 - x[1] ** 2)

    for f, x0 in ((face, [0.25, 0.75, 7]), (level_on_a_circle, [0.6, 0.8, 7])):
        result = solve(f, dtype(x0), bounds=(0, 9))
        assert result.success
        np.testing.assert_allclose(result.x, x0, atol=1e-5)
    # H curves downwards only where the bounds forbid a move.
    result = solve(lambda x: x @ x + 4 * x[0] * x[1], np.zeros(2, dtype), bounds=(0, None))
    assert result.success and result.fun == 0


@DTYPES
def test_no_size_met_elsewhere_excuses_a_slope(dtype):
    def soft(x):
        return Outputs(np.array([0.3, -0.5, 1e7], dtype) @ x, ineq=x[0] + x[1] - 100 - x[2])

    result = solve(soft, np.zeros(3, dtype), bounds=([-5, -5, 0], [5, 5, np.inf]))
    assert result.success
    np.testing.assert_array_equal(result.x, [-5, 5, 0])

    def bowl(x, size, centre):
        return size * jnp.sum((x - centre) ** 2 + (x - centre) ** 4)

    far = solve(bowl, dtype([900, -400]), args=(dtype(1e-6), dtype(1)))
    large = solve(bowl, np.zeros(2, dtype), args=(dtype(1e4), dtype(-1)))
    warm = solve(bowl, large.x, args=(dtype(1e-8), dtype(1)), warm_start=large)
    assert far.success and warm.success
    np.testing.assert_allclose([far.x, warm.x], 1, atol=1e-3)


def test_no_step_leaps_from_a_narrow_peak_to_where_its_slope_underflows():
    def peak(x, centre):
        return Outputs(-jnp.exp(-200 * jnp.sum((x - centre) ** 2)), eq=x.sum() - 1)

    rng, solved = np.random.default_rng(0), many_solves(peak, bounds=(0, 1))
    for share, start in np.float32(rng.uniform([0.25, 0.5], [0.35, 0.68], (300, 2))):
        centre = np.float32([share, 0.9 - share])
        result = solved(np.float32([start, 1 - start]), centre)
        assert result.success
        np.testing.assert_allclose(result.x, centre + 0.05, atol=1e-3)


@pytest.mark.slow
def test_rows_whose_gradients_vanish_at_the_minimum():
    """Vectors orthogonal along a graph's edges. At a minimum, −f counts a maximal stable set."""

    def stable_set(x, edges):
        ends = x[edges]
        return Outputs(-jnp.sum(x.sum(0) ** 2), eq=[jnp.sum(x**2) - 1, ends.prod(1).sum(1)])

    rng, pairs = np.random.default_rng(0), np.transpose(np.triu_indices(8, 1))
    solved = many_solves(stable_set, OPTIMISED)
    subsets = np.arange(256)[:, None] >> np.arange(8) & 1
    successes = 0
    for _ in range(40):
        edges = rng.permutation(pairs)[:9]
        result = solved(rng.normal(1, 0.3, (8, 2)), edges)
        stable = subsets[~subsets[:, edges].all(axis=2).any(axis=1)]
        maximal = stable[(stable[:, None] <= stable).all(axis=2).sum(axis=1) == 1]
        assert np.abs(np.hstack(stable_set(result.x, edges).eq)).max() <= 1e-8
        assert np.abs(result.fun + maximal.sum(axis=1)).min() < 1e-5
        successes += bool(result.success)
    assert successes >= 35, "about one in thirty is reached, and not recognised"


def test_complementarity_rows():
    def f(x, target, matrix):
        return Outputs(jnp.sum((matrix @ x - target) ** 2), eq=x[:4] * x[4:])

    rng = np.random.default_rng(0)
    for _ in range(20):
        target, matrix = rng.normal(size=8), np.eye(8) + rng.normal(size=(8, 8)) / 3
        result = solve(f, rng.uniform(0, 2, 8), args=(target, matrix), bounds=(0, None))
        used = matrix * (np.asarray(result.x) > 1e-4)
        assert result.success and np.abs(result.x[:4] * result.x[4:]).max() <= 1e-8
        assert result.fun == pytest.approx(nnls(used, target)[1] ** 2, abs=1e-6)


def test_noise_from_a_cholesky_factor_hides_no_minimum():
    times = np.linspace(0, 1, 20)

    def unlikelihood(x):
        gram = x[0] * jnp.exp(-0.5 * ((times[:, None] - times) / x[1]) ** 2) + 1e-4 * jnp.eye(20)
        root, y = jnp.linalg.cholesky(gram), np.sin(3 * times)
        return 0.5 * y @ cho_solve((root, True), y) + jnp.log(jnp.diag(root)).sum()

    result = solve(unlikelihood, [0.5, 0.5], bounds=(0.1, 10))
    assert result.success and result.fun == pytest.approx(-70.6268101, abs=1e-6)


def test_a_narrow_valley_is_followed_to_its_end():
    """The model of Meyer's thermistor, with data that it fits exactly."""
    times, true = np.arange(50, 130, 5), np.array([0.0056, 6181, 345])

    def curve(x):
        return x[0] * jnp.exp(x[1] / (times + x[2]))

    data = np.asarray(curve(true))
    result = solve(lambda x: jnp.sum((curve(x) - data) ** 2), [0.015, 24e3, 200], bounds=(0, None))
    assert not result.success or np.allclose(result.x, true, rtol=1e-4)
    result = solve(lambda x: jnp.sum((curve(x) - data) ** 2), [0.02, 4e3, 250], bounds=(0, None))
    assert result.success
    np.testing.assert_allclose(result.x, true, rtol=1e-5)


def test_the_hessian_comes_in_when_bfgs_is_slow():
    rng = np.random.default_rng(0)
    axes, centre = np.linalg.qr(rng.normal(size=(60, 60)))[0], rng.normal(size=60)
    matrix = axes * np.geomspace(1, 1e8, 60) @ axes.T
    result = solve(lambda x: (x - centre) @ matrix @ (x - centre), np.zeros(60))
    assert result.success and result.nit < 50
    np.testing.assert_allclose(result.x, centre, atol=1e-6)


def test_the_hessian_of_a_fit_to_much_data_takes_little_more_memory_than_its_gradient():
    def solved(times):
        def misfit(x):
            return jnp.sum(jnp.cos(x[:, None] * times).sum(axis=0) ** 2)

        return jaxsqp.solve(misfit, np.ones(40), options=Options(qp="active-set")).x

    times = jax.ShapeDtypeStruct((50_000,), float)
    needed = jax.jit(solved).lower(times).compile().memory_analysis().temp_size_in_bytes
    assert needed < 20 * (40 * 50_000 * 8)


def to_a_cone(x, target):
    return Outputs(jnp.sum((x - target) ** 2), ineq=jnp.linalg.norm(x[1:]) - x[0])


CONE = many_solves(to_a_cone)


def onto_a_cone(target):
    return CONE(np.array([1.0, 0, 0]), np.array(target))


def test_a_start_on_a_kink_is_left():
    for target, nearest in (([0, 3.0, 4], [2.5, 1.5, 2]), ([2, 0.3, 0.4], [2, 0.3, 0.4])):
        result = onto_a_cone(target)
        assert result.success
        np.testing.assert_allclose(result.x, nearest, atol=1e-7)


def test_the_tip_of_a_cone_is_named():
    for target in np.random.default_rng(0).uniform([-3, -1, -1], [-2, 1, 1], (8, 3)):
        result = onto_a_cone(target)
        assert result.status == Status.STALLED and "tip of a cone" in result.message
        np.testing.assert_allclose(result.x, 0, atol=1e-4)


@pytest.mark.slow
def test_rows_that_are_slack_draw_no_jump_back_to_a_saddle():
    """Five circles from one point. SLSQP, from beside an answer, must find no larger ones."""
    first, second = np.triu_indices(5, 1)

    def rows(x, box):
        centres, radius = x[:10].reshape(5, 2), x[10]
        overlap = 4 * radius**2 - ((centres[first] - centres[second]) ** 2).sum(axis=1)
        return [overlap, (radius - centres).ravel(), (centres + radius - box).ravel()]

    rng, given = np.random.default_rng(0), {"ineq": rows, "bounds": (0, None)}
    solved = many_solves(lambda x, _: -x[10], options=Options(tune_for_cpu=False), **given)
    for box in rng.uniform(1, 2, (120, 2)).astype(np.float32):
        result = solved(np.float32([0.5] * 10 + [0.1]), box)
        assert result.success
        inside = {"type": "ineq", "fun": lambda x, box=box: -np.hstack(rows(x, box))}
        x = np.asarray(result.x, float)
        near = [(own - 0.02, own + 0.02) for own in x]
        found = minimize(lambda x: -x[10], rng.normal(x, 3e-3), bounds=near, constraints=inside)
        assert not found.success or found.fun > result.fun - 5e-5, box
