"""From a user's functions and pytrees to a flat problem: checks, traces and derivatives."""
