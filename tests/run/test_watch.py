"""The table, the history, the callback and the plots."""

import dataclasses

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from support import (
    BARE,
    HS71_RHS,
    HS71_START,
    hs71_eq,
    hs71_f,
    hs71_ineq,
    hs71_sides,
    lane,
    solve,
    solve_hs71,
)

import jaxsqp
from jaxsqp import Status


def test_the_table_and_the_history_show_the_true_iterates(capsys):
    options = jaxsqp.Options(verbose=True, history=True, max_iter=20, qp="active-set")
    result = jax.jit(lambda rhs: solve_hs71(rhs, options=options))(HS71_RHS)
    jax.effects_barrier()
    notice, chosen, header, *lines = capsys.readouterr().out.splitlines()
    assert notice == "compiling ..."
    assert chosen == 'hessian="bfgs", structure="dense"'
    assert header.split() == ["iter", "f", *jaxsqp.History._fields[2:]]

    history = lane(result.history, slice(int(result.nit) + 1))
    np.testing.assert_array_equal(history.x[[0, -1]], [HS71_START, result.x])
    np.testing.assert_allclose(history.fun, [hs71_f(x, None) for x in history.x])
    violations = [max(hs71_ineq(x, HS71_RHS), abs(hs71_eq(x, HS71_RHS))) for x in history.x]
    np.testing.assert_allclose(history.violation, violations, atol=1e-12)
    np.testing.assert_allclose(history.step[1:], np.abs(np.diff(history.x, axis=0)).max(axis=1))
    table = np.array([line.split() for line in lines], float)
    np.testing.assert_allclose(table, np.column_stack([range(len(lines)), *history[1:]]), rtol=1e-2)


@pytest.mark.parametrize("tune_for_cpu", [True, False])
@pytest.mark.slow("True")
def test_each_lane_has_its_own_history_and_callbacks(tune_for_cpu):
    options = dataclasses.replace(BARE, history=True, max_iter=20, tune_for_cpu=tune_for_cpu)
    seen = []
    sides = np.vstack([hs71_sides(3), [np.nan, 40]])
    results = jax.vmap(lambda rhs: solve_hs71(rhs, options=options, callback=seen.append))(sides)
    assert results.history.x.shape == (4, 21, 4)
    np.testing.assert_array_equal(np.isfinite(results.history.step).sum(axis=1), results.nit + 1)
    assert len(seen) == results.nit.sum()


def valley(x):
    return (1 - x["a"]) ** 2 + 10 * (x["b"][0] - x["a"] ** 2) ** 2


def in_disc(x):
    return x["a"] ** 2 + x["b"][0] ** 2 - 1


def test_the_callback_gets_the_users_shapes_and_can_stop_and_the_plots_show_the_run():
    seen = []

    def callback(x):
        seen.append(x)
        return len(seen) == 4

    start, options = (
        {"a": -1.0, "b": np.array([1.0]), "name": "valley"},
        jaxsqp.Options(history=True),
    )
    result = solve(valley, start, ineq=in_disc, options=options, callback=callback)
    assert (result.status, result.nit, result.success) == (Status.STOPPED, 4, False)
    np.testing.assert_array_equal([x["b"] for x in seen], result.history.x["b"][1:5])

    objective = jaxsqp.plot.convergence(result).axes[0].lines[0]
    np.testing.assert_array_equal(objective.get_ydata(), result.history.fun[:5])
    axes = jaxsqp.plot.path(
        result, lambda x: len(x["name"]) * valley(x), ineq=in_disc, bounds=(-1, None)
    ).axes[0]
    np.testing.assert_array_equal(axes.lines[0].get_xdata(), result.history.x["a"][:5])
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("x['a']", "x['b'][0]")
    plt.close("all")

    with pytest.raises(ValueError, match="two variables"):
        jaxsqp.plot.path(result.history._replace(x=np.zeros((1001, 3))), valley)
    with pytest.raises(ValueError, match="history=True"):
        jaxsqp.plot.convergence(None)
