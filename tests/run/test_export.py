"""A solver saved by `jax.export` runs where its functions are unknown."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from support import BARE, ROOT, run_python, solve

import jaxsqp

N = 200


def model(x, goal):
    return jaxsqp.Outputs(jnp.sum((x["level"] - goal) ** 2), eq={"flat": jnp.diff(x["level"])})


def test_a_sparse_solver_runs_in_another_process_and_warm_starts_itself(tmp_path):
    def settings(goal):
        return {"args": (goal,), "options": jaxsqp.Options(history=True, max_iter=5)}

    def plan(goal, last):
        return jaxsqp.solve(model, last.x, warm_start=last, **settings(goal))

    def first(goal):
        return jaxsqp.initial_result(model, {"level": np.zeros(N)}, **settings(goal))

    goal = np.zeros(N)
    for function, inputs in ((plan, (goal, first(goal))), (first, (goal,))):
        exported = jax.export.export(jax.jit(function))(*inputs)
        (tmp_path / function.__name__).write_bytes(exported.serialize())
    code = f"""
        import jax, numpy as np, jaxsqp
        from pathlib import Path
        jax.config.update("jax_enable_x64", True)
        first, plan = (jax.export.deserialize(Path(n).read_bytes()) for n in ("first", "plan"))
        goal = np.linspace(0, 3, {N})
        result = plan.call(2 * goal, plan.call(goal, first.call(goal)))
        assert isinstance(result, jaxsqp.Result) and result.success
        assert np.allclose(result.x["level"], 3)
        assert np.allclose(result.multipliers.eq["flat"], 2 * np.cumsum(3 - 2 * goal)[:-1])
        assert np.isnan(result.history.fun[-1])
        print(result.message)
    """
    assert "KKT conditions hold" in run_python(code, cwd=tmp_path)


def test_a_file_from_an_earlier_release_still_opens():
    """It holds a function that gives the `initial_result` of `model`."""
    result = jax.export.deserialize((ROOT / "tests/run/initial_result.export").read_bytes()).call()
    assert result.status == jaxsqp.Status.STOPPED
    assert "Nothing has been solved" in result.message
    assert result.x["level"].tolist() == [1, 2, 3]
    assert result.multipliers.eq["flat"].shape == (2,)
    assert result.history.x["level"].shape == (2, 3)


def test_a_result_from_an_earlier_release_is_a_warm_start():
    old = jax.export.deserialize((ROOT / "tests/run/initial_result.export").read_bytes()).call()
    found = jaxsqp.Multipliers(None, {"flat": jnp.array([2.0, 2.0])}, None, None)
    solved = dataclasses.replace(old, status=jnp.int32(jaxsqp.Status.SUCCESS), multipliers=found)
    for run in (jaxsqp.solve, solve):
        problem = {"args": (np.arange(3.0),), "options": BARE, "warm_start": solved}
        result = run(model, {"level": np.zeros(3)}, **problem)
        np.testing.assert_allclose(result.x["level"], 1, atol=1e-7)
        np.testing.assert_allclose(result.multipliers.eq["flat"], 2, atol=1e-6)
