"""Bad input raises at once, and names the argument and the cure."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint

import jaxsqp
from jaxsqp import Options


def assign(x):
    y = np.zeros(2)
    y[0] = x[0]
    return y.sum()


BAD = {
    "vector objective": ({"f": lambda x: x}, ValueError, "f must return a scalar"),
    "no return": ({"eq": lambda x: None}, TypeError, "eq returned None"),
    "comparison": ({"ineq": lambda x: x[0] <= 1}, TypeError, "ineq returned a comparison"),
    "complex objective": ({"f": lambda x: 1j * x[0]}, TypeError, "f holds complex"),
    "complex start": ({"x0": np.array([1j, 0])}, TypeError, "x0 holds complex"),
    "text start": ({"x0": "1, 2"}, TypeError, "x0 must hold numbers"),
    "empty start": ({"x0": []}, ValueError, "x0 is empty"),
    "an option as a keyword": ({"tol": 1e-6}, TypeError, r"options=jaxsqp.Options\(tol=1e-06\)"),
    "SciPy's option": ({"maxiter": 5}, TypeError, r"'maxiter'.*Options\(max_iter=5\)"),
    "SciPy's keyword": ({"constraints": []}, TypeError, "'constraints'.*jaxsqp.scipy"),
    "bounds shape": ({"bounds": (np.zeros(3), 1)}, ValueError, r"lower side.*\(2,\)"),
    "bounds tree": ({"bounds": (0, {"a": 1})}, ValueError, "upper side.*prefix"),
    "bounds NaN": ({"bounds": (0, [1, np.nan])}, ValueError, r"upper side.*nan for x\[1\]"),
    "bounds crossed": ({"bounds": ([0, 2], 1)}, ValueError, r"lower 2 above upper 1 for x\[1\]"),
    "list of pairs": ({"bounds": [(0, 1), (0, 1)]}, TypeError, "jaxsqp.scipy"),
    "tuple of pairs": ({"bounds": ((0, 1), (2, 3))}, TypeError, "jaxsqp.scipy"),
    "Bounds": ({"bounds": Bounds(0, 1)}, TypeError, "jaxsqp.scipy"),
    "dictionary": ({"ineq": {"type": "ineq", "fun": sum}}, TypeError, "ineq.*jaxsqp.scipy"),
    "constraint object": ({"eq": LinearConstraint([1, 1])}, TypeError, "eq.*jaxsqp.scipy"),
    "NumPy call": ({"f": lambda x: np.sin(x).sum()}, TypeError, "(?s)trace f.*jax.numpy"),
    "math call": ({"eq": lambda x: math.exp(x[0])}, TypeError, "(?s)trace eq.*jax.numpy"),
    "Python if": ({"f": lambda x: x[0] if x[0] > 0 else 0.0}, TypeError, "jnp.where"),
    "assignment": ({"f": assign}, TypeError, r"at\[i\]"),
    "args": ({"args": 1.0}, TypeError, r"args=\(value,\)"),
    "options": ({"options": {"tol": 1e-3}}, TypeError, "jaxsqp.Options"),
    "callback": ({"callback": 3}, TypeError, "callback"),
    "warm start": ({"warm_start": np.zeros(2)}, TypeError, "warm_start must be the Result"),
    "tolerance": (
        {"x0": np.zeros(2, np.float32), "options": Options(tol=1e-10)},
        ValueError,
        "tol=1e-10.*jax_enable_x64",
    ),
}


@pytest.mark.parametrize("name", BAD)
def test_bad_input(name):
    arguments, kind, words = BAD[name]
    with pytest.raises(kind, match=words):
        jaxsqp.solve(**{"f": jnp.sum, "x0": np.zeros(2), **arguments})


def test_the_users_own_error_is_left_as_it_is():
    with pytest.raises(KeyError, match="missing"):
        jaxsqp.solve(lambda x: x["missing"], {"present": 1.0})


def test_there_is_no_message_under_jit():
    with pytest.raises(TypeError, match="outside"):
        jax.jit(lambda x0: jaxsqp.solve(jnp.square, x0).message)(1.0)
