"""Functions that JAX cannot trace: NumPy code and simulators."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bleaq_jax.runtime import interrupts

BATCHED = "broadcast_all"  # how `pure_callback` marks a function that takes whole batches

# XLA flattens an exception into text and prints it; this keeps the real one for the caller.
_watchers: list[list[BaseException]] = []


def black_box(
    function: Callable[..., Any], shape: int | tuple[int, ...] = (), *, batched: bool = False
) -> Callable[..., Array]:
    """Wrap a NumPy function or a simulator so that a `Level` can use it.

    Args:
        function: Takes `(xu, xl)` or `(xu, xl, params)` as NumPy arrays. It must be
            deterministic, and may return NaN where it has no value.
        shape: The shape of its result: `()` for an objective, `(k,)` for k constraints.
        batched: If true, every argument, `params` too, has a leading axis of points, and so must
            the result. Batches have a fixed size, so they cost more evaluations in fewer calls.
    """
    if not callable(function):
        raise TypeError(f"black_box needs a function, not {function!r}")
    shape = (shape,) if isinstance(shape, int) else tuple(shape)
    name = getattr(function, "__name__", "function")

    @wraps(function)
    def traceable(*arguments: Any) -> Array:
        dtype = jnp.result_type(float)
        point_rank = jnp.ndim(jax.tree.leaves(arguments)[0])

        def call(*values: Any) -> np.ndarray:
            values = jax.tree.map(np.array, values)
            first = jax.tree.leaves(values)[0]
            batch = first.shape[: first.ndim - point_rank]
            if batched:
                size = int(np.prod(batch))
                values = jax.tree.map(lambda v: v.reshape(size, *v.shape[len(batch) :]), values)
            try:
                interrupts.poll()
                returned = function(*values)
                if returned is None or np.size(returned) != np.prod(batch + shape):
                    found = "None" if returned is None else f"shape {np.shape(returned)}"
                    raise ValueError(f"black box {name} returned {found}, not {batch + shape}")
                return np.asarray(returned, dtype).reshape(batch + shape)
            except BaseException as error:
                for caught in _watchers:
                    caught.append(error)
                raise

        result = jax.ShapeDtypeStruct(shape, dtype)
        method = BATCHED if batched else "sequential"
        return jax.pure_callback(call, result, *arguments, vmap_method=method)

    return traceable


@contextmanager
def original_exceptions() -> Iterator[None]:
    """Raise a black box's own exception in place of the runtime error that XLA makes of it."""
    caught: list[BaseException] = []
    _watchers.append(caught)
    try:
        yield
    except Exception:
        if caught:
            raise caught[0] from None
        raise
    finally:
        _watchers[:] = [other for other in _watchers if other is not caught]
