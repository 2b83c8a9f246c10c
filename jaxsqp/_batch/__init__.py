"""`solve_batch`: many problems of one shape, on every core or device."""
