"""The while_loop round the method: planning it, watching it and differentiating it."""
