"""Whatever a function reads is read again on every call, and seldom compiles again."""

import collections
import gc
import sys
import types
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental.sparse import BCOO
from scipy.optimize import Bounds
from support import BARE, distance, rosenbrock, solve

import jaxsqp
from jaxsqp._problem import staging
from jaxsqp._problem.identity import Cache
from jaxsqp._problem.jaxprs import Contents, refill

SETTING = None


def minimiser(f, **settings):
    result = solve(f, 0.0, options=BARE, **settings)
    assert result.success
    return pytest.approx(float(result.x), abs=1e-7)


# Each route gives a function that reads a value, and one that changes it.
def a_module_held_by_an_object(patch):
    model = types.SimpleNamespace(conf=types.ModuleType("conf"))
    return lambda: model.conf.T, lambda value: setattr(model.conf, "T", value)


def a_module_imported_inside(patch):
    patch.setitem(sys.modules, "some_settings", module := types.ModuleType("some_settings"))

    def read():
        import some_settings

        return some_settings.T

    return read, lambda value: setattr(module, "T", value)


def a_module_passed_to_a_helper(patch):
    module = types.ModuleType("conf")
    return lambda: (lambda conf: conf.T)(module), lambda value: setattr(module, "T", value)


def a_class_of_an_installed_package(patch):
    return lambda: Bounds.target, lambda value: patch.setattr(Bounds, "target", value, False)


def a_global(patch):
    return lambda: SETTING, lambda value: patch.setitem(globals(), "SETTING", value)


def a_deque(patch):
    window = collections.deque(maxlen=1)
    return lambda: window[0], window.append


def an_array_changed_in_place(patch):
    array = np.zeros(4)
    return lambda: jnp.mean(array), array.fill


def the_data_of_a_sparse_matrix(patch):
    matrix = BCOO.fromdense(jnp.eye(2))
    return (
        lambda: (matrix @ jnp.ones(2))[0],
        lambda value: setattr(matrix, "data", jnp.full(2, value)),
    )


def a_value_inside_loops_and_branches(patch):
    box = [0.0]

    def read():
        half = lax.scan(lambda total, _: (total + box[0] / 4, None), 0.0, length=2)[0]
        rest = lax.while_loop(lambda total: total == 0, lambda total: total + box[0] / 2, 0.0)
        return lax.cond(half > 0, jax.jit(lambda: rest + box[0] / 2), lambda: 0.0)

    return read, lambda value: box.insert(0, value)


def the_closure_of_a_callback(patch):
    box = [0.0]

    def read():
        value = box[0]
        return jax.pure_callback(lambda: np.float32(value), jax.ShapeDtypeStruct((), np.float32))

    return read, lambda value: box.insert(0, value)


ROUTES = [
    a_module_held_by_an_object,
    a_module_imported_inside,
    a_module_passed_to_a_helper,
    a_class_of_an_installed_package,
    a_global,
    a_deque,
    an_array_changed_in_place,
    the_data_of_a_sparse_matrix,
    a_value_inside_loops_and_branches,
    the_closure_of_a_callback,
]


@pytest.mark.parametrize("route", ROUTES, ids=lambda route: route.__name__)
def test_a_changed_value_is_never_stale(route, monkeypatch):
    read, write = route(monkeypatch)

    def f(x):
        return (x - read()) ** 2

    for value in (1.0, 4.0, 1.0):
        write(value)
        assert minimiser(f) == value


@pytest.mark.parametrize("kind", ["jvp", "vjp"])
def test_a_value_that_only_a_custom_rule_reads(kind):
    box = [0.0]
    if kind == "jvp":
        hidden = jax.custom_jvp(lambda p: 0 * p)
        hidden.defjvp(lambda primals, dots: (0 * primals[0], box[0] * dots[0]))
    else:
        hidden = jax.custom_vjp(lambda p: 0 * p)
        hidden.defvjp(lambda p: (0 * p, None), lambda _, cotangent: (box[0] * cotangent,))

    def slope_at_the_bound(x):
        return x + hidden(x)

    for box[0] in (1.0, 4.0):
        result = solve(slope_at_the_bound, 0.0, bounds=(0, None), options=BARE)
        assert result.multipliers.lower == pytest.approx(1 + box[0])


def test_fresh_lambdas_compile_at_most_twice(compilations):
    for step in range(6):
        centre, weights = 0.5 + step, np.array([1.0, step + 2])
        result = jaxsqp.solve(
            lambda x: jnp.sum((weights * x - centre) ** 2),  # noqa: B023
            np.zeros(2),
            options=BARE,
        )
        np.testing.assert_allclose(result.x, centre / weights, atol=1e-7)
    assert 1 <= len(compilations) <= 2


def test_a_training_loop_without_jit_compiles_nothing_after_its_second_step(compilations):
    def loss(radius, step):
        target = np.array([3.0, 4.0]) * step
        disc = {"ineq": lambda x: x @ x - radius**2, "options": BARE}
        return solve(lambda x: step * distance(x, target), np.zeros(2), **disc).x[1]

    for step in (1.0, 2.0, 3.0, 4.0):
        compilations.clear()
        assert jax.grad(loss)(step / 2, step) == pytest.approx(0.8)
        assert step <= 2 or not compilations


def test_tolerances_and_the_iteration_limit_are_data(compilations):
    def solved(**settings):
        options = jaxsqp.Options(**settings)
        return solve(rosenbrock, [-1.2, 1], eq=lambda x: x @ x - 1, options=options)

    usual = solved()
    compilations.clear()
    loose, short = solved(tol=1e-2, feasibility_tol=1e-2), solved(max_iter=2)
    assert not compilations
    assert loose.success
    assert loose.nit < usual.nit
    assert (short.status, short.nit) == (jaxsqp.Status.MAX_ITER, 2)


def test_a_second_solve_with_jax_nn_compiles_nothing(compilations):
    def solved(level):
        def f(x):
            layers = jax.nn.softplus(x), jax.nn.relu(x - 9), jax.nn.gelu(0 * x), jax.nn.silu(0 * x)
            return distance(sum(layers), level) + 0 * jax.nn.logsumexp(jax.nn.softmax(x))

        return solve(f, np.zeros(2), options=BARE).x

    solved(np.array([1.0, 2.0]))
    compilations.clear()
    found = solved(np.array([3.0, 0.5]))
    assert not compilations
    np.testing.assert_allclose(found, np.log(np.expm1([3, 0.5])), atol=1e-6)


def test_a_callback_compiles_once_and_never_stands_in_for_another(compilations):
    def solved(callback):
        return jaxsqp.solve(jnp.cosh, 1.0, options=BARE, callback=callback)

    def counter():
        def count(x):
            nonlocal calls
            calls += 1

        def take():
            nonlocal calls
            found, calls = calls, 0
            return found

        calls = 0
        return count, take

    seen, (first, take_first), (second, take_second) = [], counter(), counter()
    nit = solved(first).nit.item()
    solved(seen.append)
    compilations.clear()
    assert solved(first).nit.item() == solved(seen.append).nit.item() == nit
    assert not compilations
    assert len(seen) == take_first() == 2 * nit
    assert solved(second).nit.item() == take_second()


def test_old_problems_are_let_go(monkeypatch):
    monkeypatch.setattr(staging, "_families", Cache(2))
    alive, build = [], staging.Staged

    def note(*fields):
        alive.append(weakref.ref(staged := build(*fields)))
        return staged

    monkeypatch.setattr(staging, "Staged", note)
    assert minimiser(lambda x: (x - 2) ** 2) == 2
    for size in (1, 2, 3):
        # This is staged and cached, and then refused before it can compile.
        with pytest.raises(TypeError, match="warm_start"):
            solve(jnp.sum, np.zeros(size), warm_start="no")
    gc.collect()
    assert [own() is not None for own in alive] == [False, False, True, True]


def test_a_ref_from_outside_is_refused_by_name():
    ref = jax.new_ref(jnp.ones(()))
    with pytest.raises(TypeError, match=r"f uses a jax.Ref"):
        solve(lambda x: (x - ref[...]) ** 2, 0.0)
    with pytest.raises(TypeError, match=r"f uses a jax.Ref"):
        solve(lambda x, ref: (x - ref[...]) ** 2, 0.0, args=(ref,))


def test_args_reach_the_functions_as_they_were_given():
    def f(x, sizes, k, flag, large, name, count):
        assert (flag is True, type(k), name) == (True, int, "cost")
        first = sum((x[i] - size) ** 2 for i, size in enumerate(sizes.values()))
        return first + (x[2] - 10**-k) ** 2 + (x[3] - large[0] // 2**40 * len(range(count))) ** 2

    with jax.enable_x64(False):
        args = ({"z": 1.0, "a": 2.0}, 1, True, np.array([3 * 2**40]), "cost", 2)
        result = solve(f, np.zeros(4), args=args, options=BARE)
    np.testing.assert_allclose(result.x, [1, 2, 0.1, 6], atol=1e-4)


def test_args_that_numpy_reads_and_indices_that_jax_reads():
    def with_numpy(x, data):
        return (x - np.sqrt(data).sum()) ** 2

    def with_a_traced_index(x, table, k):
        return (x - table[jnp.argmax(jnp.array([0, x + 99]))] * 10**-k) ** 2

    assert minimiser(with_numpy, args=(np.array([4.0, 9.0]),)) == 5
    assert minimiser(with_a_traced_index, args=(np.array([4, 9]), 1)) == 0.9


BUILDERS = {
    "literal": lambda a: lambda x: x * a,
    "output": lambda a: lambda x: a,
    "array": lambda a: lambda x: jnp.sum(x * np.full(20, a)),
    "jit": lambda a: jax.jit(lambda x: jnp.sum(x * np.full(20, a))),
    "switch": lambda a: lambda x: lax.switch(jnp.int32(x), [jnp.sin, lambda x: x * a, jnp.cos], x),
    "while": lambda a: lambda x: lax.while_loop(lambda y: y < 9 * a, lambda y: y * a + x, x),
    "scan": lambda a: (
        lambda x: lax.scan(lambda c, r: (c * a + r * x, c), x, np.full(3, a), reverse=True)[1][0]
    ),
}


@pytest.mark.parametrize("name", BUILDERS)
def test_one_trace_refilled_with_the_values_of_another_computes_the_other(name):
    first, second = (jax.make_jaxpr(BUILDERS[name](a))(1.0) for a in (2.0, 3.0))
    old, new = Contents(first), Contents(second)
    assert old.structure == new.structure
    assert old.frozen() != new.frozen()
    [found] = refill(first, iter(new.scalars), iter(new.arrays))(1.5)
    assert found == pytest.approx(BUILDERS[name](3.0)(1.5))


@pytest.mark.parametrize(
    "build",
    [
        lambda a: lambda x: x ** int(a),
        lambda a: jax.nn.relu if a == 2 else jax.nn.softplus,
        lambda a: jax.checkpoint(lambda x: x * a),
        lambda a: lambda x: jax.debug.callback(print, x, str(a)),
        lambda a: lambda x: lax.fori_loop(0, int(a), lambda _, y: y * y, x),
    ],
)
def test_what_cannot_be_passed_as_data_is_part_of_the_structure(build):
    first, same, other = (Contents(jax.make_jaxpr(build(a))(1.0)) for a in (2.0, 2.0, 3.0))
    assert first.structure == same.structure != other.structure


def test_a_large_array_may_be_shared_by_two_functions_and_then_not():
    def nearest(target, floor):
        above = {"ineq": lambda x: 2 * jnp.mean(floor) - x, "options": BARE}
        return solve(lambda x: jnp.mean((x - target) ** 2), 0.0, **above).x

    ones = np.ones(5000)
    np.testing.assert_allclose([nearest(ones, ones), nearest(ones, 3 * ones)], [2, 6])
