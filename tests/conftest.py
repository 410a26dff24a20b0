"""Tests run in float64; one that needs float32 uses `jax.enable_x64(False)`."""

import jax

from bleaq_jax.runtime import compilation

jax.config.update("jax_enable_x64", True)
# Tests spend their time compiling, and this halves it. Subprocesses keep the usual options.
compilation.CPU_OPTIONS = tuple(
    options | {"xla_backend_optimization_level": 0} for options in compilation.CPU_OPTIONS
)
