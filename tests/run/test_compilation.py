"""The compiled program: where it can run, what it holds, and when it can be reused."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from programs import arrays, assert_suits_an_accelerator, calls_the_host, operations, products
from support import HS71_RHS, QUICK, hs71_sides, run_python, solve_hs71

import jaxsqp


def test_each_function_is_traced_once_in_a_call(compilations):
    calls = []

    def f(x, centre):
        calls.append("f")
        return jnp.sum((x - centre) ** 2)

    def ineq(x, centre):
        calls.append("ineq")
        return x.sum() - 1

    jaxsqp.solve(f, np.zeros(2), ineq=ineq, bounds=(-5, 5), args=(2.0,))
    assert len(compilations) == 1
    result = jaxsqp.solve(f, np.ones(2), ineq=ineq, bounds=(-2, 4), args=(-3.0,))
    assert calls == ["f", "ineq"] * 2
    assert len(compilations) == 1
    np.testing.assert_allclose(result.x, [-2, -2])


def test_a_new_process_finds_the_solver_in_the_persistent_cache(tmp_path):
    code = """
        import jax, numpy as np, jaxsqp
        from support import BARE
        events = []
        jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
        f = lambda x: jax.nn.softplus(x) - x / 4
        batch = jaxsqp.solve_batch(f, np.zeros(2), options=BARE)
        x = jaxsqp.solve(f, 0.0).x, *batch.x.tolist()
        assert np.allclose(x, -np.log(3), atol=1e-3)
        print(*(events.count(f"/jax/compilation_cache/cache_{end}") for end in ("hits", "misses")))
    """
    cache = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    assert run_python(code, PYTHONHASHSEED="1", **cache).split() == ["0", "2"]
    assert run_python(code, PYTHONHASHSEED="2", **cache).split() == ["2", "0"]


@pytest.mark.parametrize("hessian", ["bfgs", "lbfgs", "exact"])
@pytest.mark.slow("exact|lbfgs")
def test_a_vmapped_solve_lowers_for_accelerators(hessian):
    options = jaxsqp.Options(hessian=hessian, tune_for_cpu=hessian == "bfgs")
    solve = jax.jit(
        jax.vmap(lambda rhs: solve_hs71(rhs, np.float32([1, 5, 5, 1]), options=options))
    )
    with jax.enable_x64(False):
        assert_suits_an_accelerator(solve.trace(hs71_sides(37).astype(np.float32)), (37, 4, 4))


def test_the_users_products_have_the_highest_precision_unless_another_is_chosen():
    def are_full(precision=None):
        def solve(a):
            cost = jax.jit(lambda x: jnp.sum(jnp.dot(a, x, precision=precision) ** 2))
            return jaxsqp.solve(cost, np.ones(3), options=QUICK)

        found = products(operations(jax.make_jaxpr(solve)(np.ones((17, 3))), on_cpu=False))
        return {is_full for shapes, is_full in found if (17, 3) in shapes}

    assert (are_full(), are_full("default")) == ({True}, {False})
    with jax.default_matmul_precision("tensorfloat32"):
        assert are_full() == {False}


def test_watching_costs_nothing_when_it_is_off():
    def costs(**settings):
        options = jaxsqp.Options(qp="active-set", max_iter=77, **settings)
        traced = jax.jit(lambda rhs: solve_hs71(rhs, options=options)).trace(HS71_RHS)
        equations = list(operations(traced.jaxpr))
        return calls_the_host(equations), any(78 in own.shape for own in arrays(equations))

    assert costs() == (False, False)
    assert costs(verbose=True, history=True) == (True, True)
