"""CUTEst problems, as sif2jax ships them."""

import csv
import importlib
import importlib.util
import re
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from benchmarks.problem import Problem

_LINES = Path(__file__).with_name("cutest.csv").read_text().splitlines()
ALL = {row["name"]: row for row in csv.DictReader(_LINES)}
CLASSIC = {name: row for name, row in ALL.items() if re.fullmatch(r"HS\d+", name)}


def _import_alone(module):
    """Import a module without running its packages, which load every problem there is."""
    parts = module.split(".")
    for end in range(1, len(parts)):
        package = ".".join(parts[:end])
        if package not in sys.modules:
            sys.modules[package] = importlib.util.module_from_spec(
                importlib.util.find_spec(package)
            )
    return importlib.import_module(module)


def load(name, module):
    source = getattr(_import_alone(f"sif2jax.cutest.{module}"), name)()
    x0, unravel = ravel_pytree(jax.tree.map(lambda leaf: jnp.asarray(leaf, float), source.y0))

    def f(x):
        return jnp.reshape(source.objective(unravel(x), source.args), ()).astype(float)

    def rows(x, which, sign):
        return sign * ravel_pytree(source.constraint(unravel(x))[which])[0].astype(float)

    ineq, eq = (
        g if hasattr(source, "constraint") and jax.eval_shape(g, x0).size else None
        for g in (lambda x: rows(x, 1, -1), lambda x: rows(x, 0, 1))
    )
    sides = source.bounds or (x0 - np.inf, x0 + np.inf)
    return Problem(
        f, ineq, eq, *(np.asarray(ravel_pytree(part)[0], float) for part in (*sides, x0))
    )


def problems(listed):
    """The name, the problem and the best known objective of each, loaded one at a time."""
    for name, row in listed.items():
        yield name, load(name, row["module"]), float(row["best"]) if row["best"] else None
        jax.clear_caches()
