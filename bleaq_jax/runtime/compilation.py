"""How the solver's programs are compiled."""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any

import jax
from jax.extend.core import find_top_trace

# The solver is about a thousand small kernels, on which XLA's defaults spend three times as long
# compiling for no gain in running time. The first of these sets that XLA accepts is used on a CPU.
# XLA drops barriers before it fuses, unless told not to; see `arrays.once`.
LIGHT = {"xla_backend_optimization_level": 1, "xla_disable_hlo_passes": "cse_barrier_expander"}
CPU_OPTIONS: tuple[dict[str, Any], ...] = (
    LIGHT | {"xla_cpu_use_fusion_emitters": False},
    LIGHT,
)


def is_tracing() -> bool:
    """Whether the caller is inside `jit`, `vmap` or another transformation."""
    return type(find_top_trace(())).__name__ != "EvalTrace"


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jax.jit` with a static first argument and, where JAX allows it, the solver's options."""
    nested = jax.jit(function, static_argnums=0)

    @cache
    def outermost() -> Callable[..., Any]:
        return jax.jit(function, static_argnums=0, compiler_options=supported_options())

    @wraps(function)
    def call(*arguments: Any) -> Any:
        return (nested if is_tracing() else outermost())(*arguments)

    return call


@cache
def supported_options() -> dict[str, Any]:
    for options in CPU_OPTIONS if jax.default_backend() == "cpu" else ():
        try:
            jax.jit(lambda x: x, compiler_options=options).lower(0).compile()
        except jax.errors.JaxRuntimeError:  # XLA's options come and go between releases
            continue
        return options
    return {}
