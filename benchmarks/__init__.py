"""The measurements behind the manual. Run them with `python -m benchmarks`."""

import jax

jax.config.update("jax_enable_x64", True)
