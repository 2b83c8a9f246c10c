"""The Python loop takes the `while_loop`'s steps, on a core that other problems share."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import HS71_RHS, HS71_X, distance, run_python, solve, solve_hs71

import jaxsqp
from jaxsqp import Options, Status

WEIGHTS = np.array([1, 30, 0.2, 4, 9]) / 1000


def tank(x, level):
    """Five variables and four rows, so both are padded. Above a level of 6 it is infeasible."""
    f = WEIGHTS @ (x - np.arange(5)) ** 2 + jnp.cos(x[0] * x[1]) / 100
    rows = jnp.array([x[:3] @ x[:3] - 9, level - x[1] - x[2], x[4] - 50])
    return jaxsqp.Outputs(f, ineq=rows, eq=x[3] * x[4] - x[0] - 2), {"total": x.sum()}


SETTINGS = {
    "bfgs": {},
    "exact": {"hessian": "exact"},
    "lbfgs": {"hessian": "lbfgs"},
    "accelerator": {"tune_for_cpu": False},
    "sparse": {"structure": "sparse"},
}


@pytest.mark.parametrize("name", SETTINGS)
@pytest.mark.slow("exact|lbfgs|accelerator|sparse")
def test_the_two_loops_agree_cold_and_warm(name):
    options = Options(history=True, max_iter=60, **SETTINGS[name])
    problem = {"bounds": (0.1, 4), "has_aux": True, "options": options}
    blank = jaxsqp.initial_result(tank, np.ones(5), args=(0.0,), **problem)

    def both(level, x0, warm_starts):
        pairs = zip((jaxsqp.solve, solve), warm_starts, strict=True)
        return [run(tank, x0, args=(level,), warm_start=warm, **problem) for run, warm in pairs]

    cold = both(3.5, np.ones(5), [blank, blank])
    # Each loop goes on from the other's result.
    warm = both(3.6, cold[0].x, cold[::-1])
    assert cold[0].success and warm[0].success and warm[0].nit < cold[0].nit
    for traced, stepped in (cold, warm):
        assert (
            jax.tree.map(jax.typeof, traced).__dict__ == jax.tree.map(jax.typeof, stepped).__dict__
        )
        for count in ("status", "nit", "nfev", "njev"):
            assert getattr(traced, count) == getattr(stepped, count), count
        parts = ((r.x, r.fun, r.aux, r.multipliers, r.history) for r in (traced, stepped))
        jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-5, atol=1e-7), *parts)

    infeasible, undefined = (both(level, np.ones(5), [blank, blank]) for level in (7.0, np.nan))
    assert infeasible[0].status == infeasible[1].status == Status.INFEASIBLE
    np.testing.assert_allclose(infeasible[0].violation, infeasible[1].violation, rtol=1e-6)
    assert undefined[0].message == undefined[1].message
    assert "The value of ineq[1]" in undefined[1].message


def test_a_new_function_of_a_nearby_size_compiles_only_itself(compilations):
    solve_hs71()
    for n, rows in [(1, 0), (3, 1), (8, 16)]:
        compilations.clear()
        target, caps = np.arange(n) + 2.0, np.linspace(1, 2, rows)
        result = solve(
            lambda x, target: distance(x, target),
            np.zeros(n),
            ineq=lambda x, _, caps=caps: x[0] - caps,
            args=(target,),
        )
        np.testing.assert_allclose(result.x, [1 if rows else 2, *target[1:]], atol=1e-7)
        assert len(compilations) == 3, "its values, its derivatives and its Hessian"


@pytest.mark.slow
def test_a_new_process_compiles_only_the_functions_of_a_new_problem(tmp_path):
    code = """
        import jax, numpy as np, jaxsqp
        events = []
        jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
        options = jaxsqp.Options(loop="python", qp="active-set")
        result = jaxsqp.solve(lambda x: ((x - 2) ** 2).sum(), np.zeros({n}), options=options{rows})
        print(round(result.x.tolist()[0], 3), events.count("/jax/compilation_cache/cache_misses"))
    """
    cache = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    assert run_python(code.format(n=2, rows=""), **cache).split()[0] == "2.0"
    assert run_python(code.format(n=5, rows=", eq=lambda x: x - 1"), **cache) == "1.0 3\n"


def test_under_a_transformation_it_has_no_effect():
    def traced(loop):
        options = Options(loop=loop, qp="active-set")
        return jax.make_jaxpr(lambda rhs: solve_hs71(rhs, solve=jaxsqp.solve, options=options).x)(
            HS71_RHS
        )

    assert traced("python").eqns[-1].params["jaxpr"] is traced("jax").eqns[-1].params["jaxpr"]


def test_a_callback_runs_in_the_callers_thread_and_may_raise():
    error = KeyError("mine")

    def callback(x):
        if jnp.allclose(x, HS71_X, atol=1e-2):
            raise error

    with pytest.raises(KeyError) as caught:
        solve_hs71(callback=callback)
    assert caught.value is error


def test_padding_does_not_drift_in_a_long_float32_solve():
    """BFGS rescales all of H at each step, which hundreds of steps would take out of range."""

    def chain(x):
        return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

    result = solve(chain, np.float32([-1.2, 1] * 20), Options(safeguards=False))  # no Hessian
    assert result.success and result.nit > 150
    np.testing.assert_allclose(np.abs(result.x), 1, atol=1e-2)


@pytest.mark.parametrize("loop", ["jax", "python"])
def test_verbose_says_when_it_compiles_before_the_wait(loop, capsys):
    def listen(event, _duration, **_):
        if event.endswith("backend_compile_duration"):
            print("compiled")

    def lines():
        options = dataclasses.replace(Options(qp="active-set"), verbose=True, loop=loop)
        assert jaxsqp.solve(lambda x: jnp.cosh(x - 2) ** 3, 1.0, options=options).success
        return capsys.readouterr().out.splitlines()

    jax.monitoring.register_event_duration_secs_listener(listen)
    first, second = lines(), lines()
    jax.monitoring.unregister_event_duration_listener(listen)
    assert first[:2] == ["compiling ...", "compiled"]
    assert second == [line for line in first if not line.startswith("compil")]
