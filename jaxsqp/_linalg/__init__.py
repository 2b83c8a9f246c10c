"""Dense, low-rank and sparse matrices behind two protocols, and one system to solve with them."""
