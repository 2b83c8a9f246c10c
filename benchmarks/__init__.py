"""The measurements behind the manual. Run them with `python -m benchmarks`."""

import os
import warnings

import jax

# Here, and not in __main__, so that the processes of isolated measurements get them too.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # they may share a GPU
jax.config.update("jax_enable_x64", True)
warnings.simplefilter("ignore")  # the peers warn freely, and every answer is judged anyway
