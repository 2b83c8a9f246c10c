"""Algorithm A. Start at `algorithm.py`."""
