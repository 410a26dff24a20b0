"""All that a compiled program depends on, besides its own function and arguments."""

import contextlib
import hashlib
import os
import platform
from functools import cache
from pathlib import Path
from typing import Any

import jax
import jaxlib

# The solver is about a thousand small kernels, on which XLA's defaults spend three times as long
# compiling for no gain in running time. The first of these sets that XLA accepts is used on a CPU.
# XLA drops barriers before it fuses, unless told not to; see `arrays.once`.
# It also cuts a program into 32 modules for LLVM, each of which begins as a copy of the whole.
LIGHT = {
    "xla_backend_optimization_level": 1,
    "xla_disable_hlo_passes": "cse_barrier_expander",
    "xla_cpu_parallel_codegen_split_count": 2,
}
CPU_OPTIONS: tuple[dict[str, Any], ...] = (
    LIGHT | {"xla_cpu_use_fusion_emitters": False},
    LIGHT,
)
SETTINGS = (
    "jax_enable_x64",
    "jax_default_device",
    "jax_default_matmul_precision",
    "jax_default_prng_impl",
    "jax_threefry_partitionable",
    "jax_disable_most_optimizations",
)


@cache
def compiler_options(barriers: bool = True) -> dict[str, Any]:
    """Without `barriers` for code that may hold a user's, on which XLA can abort."""
    for options in CPU_OPTIONS if jax.default_backend() == "cpu" else ():
        try:
            jax.jit(lambda x: x, compiler_options=options).lower(0).compile()
        except jax.errors.JaxRuntimeError:  # XLA's options come and go between releases
            continue
        return {k: v for k, v in options.items() if barriers or k != "xla_disable_hlo_passes"}
    return {}


def unoptimised(options: dict[str, Any]) -> dict[str, Any]:
    """For a third of the time to compile, and three times the time to run."""
    return options and options | {"xla_backend_optimization_level": 0}


def settings() -> tuple[Any, ...]:
    """JAX's settings in this thread."""
    return tuple(
        getattr(jax.config, name) if hasattr(jax.config, name) else jax.config.values.get(name)
        for name in SETTINGS
    )


def default_device() -> Any:
    chosen = getattr(jax.config, "jax_default_device", None)
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def maker() -> str:
    """A hash of this package's source, the libraries and the processor."""
    versions = jax.__version__, jaxlib.__version__, platform.python_version()
    return hashlib.sha256(f"{source()} {versions} {_processor()}".encode()).hexdigest()[:16]


def describe() -> str:
    device = default_device()
    options = CPU_OPTIONS, os.environ.get("XLA_FLAGS"), settings()
    return f"{maker()} {device.device_kind} {device.client.platform_version} {options}"


def source() -> str:
    """A hash of the code that is running, which an upgrade may since have replaced on disk."""
    return _SOURCE


def _hash_of_source() -> str:
    total = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        with contextlib.suppress(OSError):  # such as an editor's lock, which is a broken link
            total.update(path.read_bytes())
    return total.hexdigest()[:16]


_SOURCE = _hash_of_source()


@cache
def _processor() -> str:
    """Machine code uses every instruction that the processor has, and home folders are shared."""
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as file:
        for line in file:
            if line.startswith(("flags", "Features")):
                return line
    return f"{platform.machine()} {platform.processor()} {platform.node()}"
