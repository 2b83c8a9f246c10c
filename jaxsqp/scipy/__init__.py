"""SciPy's `minimize` on top of the solver, for functions written with JAX or with NumPy."""

from jaxsqp.scipy._minimize import method, minimize

__all__ = ["method", "minimize"]
