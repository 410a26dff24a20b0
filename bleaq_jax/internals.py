"""JAX's private and experimental interfaces, each with what happens when it is missing."""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import numpy as np


def is_tracing() -> bool:
    """Whether the caller is inside `jit`, `vmap` or another transformation."""
    try:
        from jax.extend.core import find_top_trace
    except ImportError:  # where older releases keep it
        find_top_trace = vars(jax.core)["find_top_trace"]
    return type(find_top_trace(())).__name__ != "EvalTrace"


def bind(primitive: Any, values: list[Any], params: dict[str, Any]) -> list[Any]:
    """Apply one equation of a jaxpr."""
    found = primitive.get_bind_params(params)
    functions, params = found if isinstance(found, tuple) else ((), found)
    result = primitive.bind(*functions, *values, **params)
    return result if primitive.multiple_results else [result]


def call_python(function: Any, result: Any, arguments: list[Any], vmap_method: str) -> jax.Array:
    """Call a function of NumPy arrays from a program.

    `pure_callback` is the fallback. It turns its arguments into JAX arrays on one of XLA's
    threads, where that can deadlock and where `jax.enable_x64` does not reach.
    """
    try:
        from jax.experimental.buffer_callback import buffer_callback
    except ImportError:
        pass
    else:
        if jax.default_backend() == "cpu":
            return buffer_callback(_Filling(function), result, vmap_method=vmap_method)(*arguments)
    return jax.pure_callback(function, result, *arguments, vmap_method=vmap_method)


class _Filling:
    """Writes a function's result into XLA's buffer. Equal if the functions are."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function

    def __call__(self, _: Any, result: Any, *arguments: Any) -> None:
        np.asarray(result)[...] = self.function(*arguments)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Filling) and self.function == other.function

    def __hash__(self) -> int:
        return hash(self.function)


@cache
def side_device() -> Any:
    """A CPU device with threads of its own, or None: then every program is compiled whole.

    A program that waits for another on the same device can hold the very threads that it needs.
    """
    try:
        from jaxlib.xla_client import make_cpu_client

        client: Any = make_cpu_client(asynchronous=False, num_devices=1)
        return client.local_devices()[0]
    except (ImportError, TypeError):
        return None


def dump_executable(compiled: Any) -> Any:
    """A picklable form of a compiled program, or None: then it is not kept on disk."""
    try:
        from jax.experimental.serialize_executable import serialize

        return serialize(compiled)
    except Exception:  # it holds a callback, or this JAX cannot do it
        return None


def load_executable(dumped: Any, devices: Any) -> Any:
    from jax.experimental.serialize_executable import deserialize_and_load

    _start_lapack()
    return deserialize_and_load(*dumped[:3], backend=devices[0].client, execution_devices=devices)


@cache
def _start_lapack() -> None:
    """JAX does this while lowering. A loaded program that calls LAPACK would crash without it."""
    matrix = jax.ShapeDtypeStruct((2, 2), np.float32)
    jax.jit(jax.lax.linalg.cholesky).lower(matrix)


def gather_from_all_hosts(array: jax.Array) -> np.ndarray:
    """Only runs on several hosts need this, and JAX has no other way."""
    from jax.experimental import multihost_utils

    return multihost_utils.process_allgather(array, tiled=True)
