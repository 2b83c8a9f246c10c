"""The two loops that drive the core: planning a solve, watching it and differentiating it."""
