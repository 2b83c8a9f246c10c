"""A flat test problem, and a way to write one for both JAX and CasADi."""

import dataclasses
import types
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

JAX = types.SimpleNamespace(
    sin=jnp.sin,
    cos=jnp.cos,
    exp=jnp.exp,
    sum=jnp.sum,
    cumsum=jnp.cumsum,
    stack=lambda *parts: jnp.hstack(parts),
    sum_by=jax.ops.segment_sum,
)


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """Minimise f subject to ineq <= 0, eq = 0 and bounds. Each function takes (x, *args)."""

    f: Callable
    ineq: Callable | None
    eq: Callable | None
    lower: np.ndarray
    upper: np.ndarray
    x0: np.ndarray
    args: tuple = ()  # an example, for its shapes
    model: Callable | None = None

    @classmethod
    def of(cls, model, x0, lower=-np.inf, upper=np.inf, args=()):
        """`model(ops, x, *args)` gives the objective, and lists of inequalities and equalities."""
        x0 = np.array(x0, float)
        shapes = jax.eval_shape(lambda x: model(JAX, x, *args), x0)

        def rows(which):
            return (lambda *at: jnp.hstack(model(JAX, *at)[which])) if shapes[which] else None

        sides = (np.full_like(x0, side) for side in (lower, upper))
        return cls(lambda *at: model(JAX, *at)[0], rows(1), rows(2), *sides, x0, args, model)

    def start(self, *args):
        return self.x0

    def bounds(self, *args):
        return self.lower, self.upper

    def keywords(self, *args):
        """The constraints, as keywords of `jaxsqp.solve`."""
        return {"ineq": self.ineq, "eq": self.eq, "bounds": self.bounds(*args)}

    def rows(self, x, *args):
        """The inequalities and then the equalities."""
        return jnp.hstack([jnp.zeros(0), *(g(x, *args) for g in (self.ineq, self.eq) if g)])

    def row_counts(self):
        parts = (self.ineq, self.eq)
        return [jax.eval_shape(g, self.x0, *self.args).size if g else 0 for g in parts]

    def floors(self):
        """With these, the constraints read floors <= rows <= 0."""
        return np.repeat([-np.inf, 0.0], self.row_counts())
