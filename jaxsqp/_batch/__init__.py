"""`solve_batch`: many problems of one shape, on every core or device."""

from jaxsqp._batch.entry import solve_batch

__all__ = ["solve_batch"]
