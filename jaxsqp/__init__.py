"""Smooth constrained optimisation for JAX, by sequential quadratic programming."""

from jaxsqp._batch import solve_batch
from jaxsqp._options import Options
from jaxsqp._result import History, Multipliers, Result
from jaxsqp._solve import solve
from jaxsqp._status import Status

__all__ = ["History", "Multipliers", "Options", "Result", "Status", "solve", "solve_batch"]
