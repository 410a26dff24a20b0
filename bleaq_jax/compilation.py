"""How the solver's programs are compiled."""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any

import jax
from jax.extend.core import find_top_trace

# The solver is thousands of small operations. With this preset XLA compiles them several times
# faster, and they also run faster. Other backends ignore it.
OPTIONS = {"xla_cpu_opt_preset": "CPU_OPT_PRESET_FAST_COMPILE"}


def is_tracing() -> bool:
    """Whether the caller is inside `jit`, `vmap` or another transformation."""
    return type(find_top_trace(())).__name__ != "EvalTrace"


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jax.jit` with a static first argument and, where JAX allows it, the solver's options."""
    nested = jax.jit(function, static_argnums=0)

    @cache
    def outermost() -> Callable[..., Any]:
        return jax.jit(function, static_argnums=0, compiler_options=_supported_options())

    @wraps(function)
    def call(*arguments: Any) -> Any:
        return (nested if is_tracing() else outermost())(*arguments)

    return call


@cache
def _supported_options() -> dict[str, Any]:
    try:
        jax.jit(lambda x: x, compiler_options=OPTIONS).lower(0).compile()
    except jax.errors.JaxRuntimeError:  # XLA's options come and go between releases
        return {}
    return OPTIONS
