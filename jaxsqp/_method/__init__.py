"""The core: Algorithm A, which never sees a function. Start at `algorithm.py`."""
