"""`jaxsqp.scipy` beside SciPy's SLSQP, on the same calls."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeWarning
from support import rosenbrock

from jaxsqp.scipy import method, minimize

INF = np.inf


def bowl(x, centre=2.0):
    return (x[0] - centre) ** 2 + (x[1] - 2.5) ** 2 + (x[2] + 1) ** 2


CALLS = {
    "dictionaries": {
        "fun": bowl,
        "x0": [0, 0, 0],
        "args": 3.0,
        "bounds": [(0, None), (None, 1), (None, None)],
        "constraints": (
            {"type": "INEQ", "fun": lambda x, r: [r - x[0] ** 2 - x[1] ** 2, x[0]], "args": (4,)},
            {"type": "Eq", "fun": lambda x: x[2] - x[0], "jac": lambda x: [-1, 0, 1]},
            {"type": "ineq", "fun": lambda x, a, b: a * x[0] - b, "args": [1, 1.2]},
        ),
    },
    "objects": {
        "fun": lambda x: [bowl(x)],
        "x0": np.ones(3),
        "bounds": Bounds(-5, 5),
        "constraints": [
            LinearConstraint(scipy.sparse.csr_array(np.eye(3)), [-1, 1, 0], [0.5, 1, INF]),
            NonlinearConstraint(lambda x: (x[0] * x[1], x[2]), -INF, 7),
            {"type": "ineq", "fun": lambda x: 9 - x[0]},
        ],
    },
    "one constraint and jac=True": {
        "fun": lambda x: (x @ x, 2 * x),
        "x0": np.float32([3, 1]),
        "jac": True,
        "bounds": np.array([[0, 9], [0, 0.25]]),
        "constraints": NonlinearConstraint(lambda x: x.sum(), 1, 2),
    },
    "scalar": {"fun": lambda x: jnp.cosh(x - 1 / 3), "x0": 2, "tol": 1e-14},
}


@pytest.mark.parametrize("name", CALLS)
def test_the_same_call_gives_slsqps_answer(name, compilations):
    call = CALLS[name]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", OptimizeWarning)
        exact = {"x0": np.asarray(call["x0"], float), "tol": 1e-13}
        expected = scipy.optimize.minimize(method="SLSQP", **{**call, **exact})
    with jax.enable_x64(False):
        found = minimize(method="SLSQP", **call)
        compilations.clear()
        through_scipy = scipy.optimize.minimize(method=method, **call)
        assert not compilations
        assert not jax.config.jax_enable_x64
    assert isinstance(found, scipy.optimize.OptimizeResult)
    assert found.keys() == expected.keys()
    assert (found.success, found.status, found.x.dtype) == (True, 0, np.float64)
    assert type(found.x) is np.ndarray
    for field in ("x", "fun", "jac", "multipliers"):
        np.testing.assert_allclose(found[field], expected[field], atol=1e-5, strict=True)
        np.testing.assert_array_equal(through_scipy[field], found[field])


def test_both_callbacks_and_their_exceptions():
    seen, errors = [], [ZeroDivisionError("mine"), StopIteration()]

    def new_style(intermediate_result):
        seen.append(intermediate_result)
        if len(seen) == 3:
            raise errors.pop()

    def old_style(x):
        seen.append((x, jnp.asarray(x) + 0))
        return True

    with jax.enable_x64(False):
        found = minimize(rosenbrock, [-1.2, 1], callback=new_style)
        assert (found.success, found.status, found.nit) == (False, 99, 3)
        assert seen[-1].fun == found.fun == pytest.approx(rosenbrock(seen[-1].x), rel=1e-13)
        seen.clear()
        with pytest.raises(ZeroDivisionError, match="mine"):
            minimize(rosenbrock, [-1.2, 1], callback=new_style)
        seen.clear()
        found = minimize(rosenbrock, [-1.2, 1], callback=old_style)
    assert found.success
    assert len(seen) == found.nit
    np.testing.assert_array_equal(seen[-1], [found.x, found.x])


def test_options(capsys):
    options = {"maxiter": 2, "disp": True, "ftol": 1e-6, "eps": 1e-8, "colour": "red"}
    with pytest.warns(OptimizeWarning, match="Unknown solver options: colour$"):
        found = minimize(rosenbrock, [-1.2, 1], options=options)
    assert (found.success, found.status, found.nit) == (False, 9, 2)
    assert "Exit mode 9" in capsys.readouterr().out
    assert "maxiter" in options


@pytest.mark.parametrize(
    ("arguments", "kind", "words"),
    [
        ({"fun": lambda x: x}, ValueError, "scalar"),
        ({"x0": np.zeros((2, 2))}, ValueError, "one dimension"),
        ({"bounds": [(0, 1)] * 3}, ValueError, "bounds"),
        ({"bounds": (0, 1)}, ValueError, "pair"),
        ({"constraints": {"fun": sum}}, KeyError, "no type"),
        ({"constraints": {"type": "less", "fun": sum}}, ValueError, "Unknown constraint type"),
        ({"constraints": {"type": "eq"}}, ValueError, "no function"),
        ({"constraints": [sum]}, TypeError, "dictionary"),
        ({"constraints": NonlinearConstraint(sum, 1, 0)}, ValueError, "lb <= ub"),
        ({"constraints": NonlinearConstraint(lambda x: x, [0] * 3, 1)}, ValueError, "2 values"),
    ],
)
def test_bad_calls(arguments, kind, words):
    with pytest.raises(kind, match=words):
        minimize(**{"fun": rosenbrock, "x0": [0, 0], **arguments})
