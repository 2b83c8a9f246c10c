"""The ℓ∞ QP of step 2 and the correction of step 4, with two solvers behind one protocol."""
