"""Algorithm A on a flat problem. Start reading at `loop.py`."""
