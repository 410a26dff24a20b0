"""Tests run in float64; one that needs float32 uses `jax.enable_x64(False)`."""

import jax

jax.config.update("jax_enable_x64", True)
