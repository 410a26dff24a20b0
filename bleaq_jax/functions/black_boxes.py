"""Functions that JAX cannot trace: NumPy code and simulators."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import wraps
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bleaq_jax import internals

# XLA flattens an exception into text and prints it; this keeps the real one for the caller.
_watchers: list[list[BaseException]] = []
# Those of each thread that is driving a run. One may raise, to abandon the step under way.
_guards: dict[int, tuple[Callable[[], None], ...]] = {}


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
    box = _Box(function, (shape,) if isinstance(shape, int) else tuple(shape), batched)

    @wraps(function, updated=())
    def traceable(*arguments: Any) -> Array:
        leaves, structure = jax.tree.flatten(arguments)
        result = jax.ShapeDtypeStruct(box.shape, jnp.result_type(float))
        call = _Call(box, structure, jnp.ndim(leaves[0]), result.dtype)
        method = "broadcast_all" if batched else "sequential"
        return internals.call_python(call, result, list(map(jnp.asarray, leaves)), method)

    return traceable


@dataclass(frozen=True, eq=False)
class _Box:
    function: Callable[..., Any]
    shape: tuple[int, ...]
    batched: bool


@dataclass(frozen=True)
class _Call:
    """Equal from one trace to the next, so that a compiled program is found again."""

    box: _Box
    structure: Any
    point_rank: int  # of the first argument, without a batch
    dtype: Any

    def __call__(self, *leaves: Any) -> np.ndarray:
        values, shape = [np.array(leaf) for leaf in leaves], self.box.shape
        batch = values[0].shape[: values[0].ndim - self.point_rank]
        if self.box.batched:
            values = [v.reshape(int(np.prod(batch)), *v.shape[len(batch) :]) for v in values]
        try:
            if len(running := list(_guards.values())) == 1:  # else, whose call is this?
                for guard in running[0]:
                    guard()
            returned = self.box.function(*jax.tree.unflatten(self.structure, values))
            if returned is None or np.size(returned) != np.prod(batch + shape):
                found = "None" if returned is None else f"shape {np.shape(returned)}"
                name = getattr(self.box.function, "__name__", "function")
                raise ValueError(f"black box {name} returned {found}, not {batch + shape}")
            return np.asarray(returned, self.dtype).reshape(batch + shape)
        except BaseException as error:
            for caught in _watchers:
                caught.append(error)
            raise


@contextmanager
def guarded(*guards: Callable[[], None]) -> Iterator[None]:
    """Have `guards` called between the evaluations that this thread causes."""
    thread, before = threading.get_ident(), guards_here()
    _guards[thread] = guards
    try:
        yield
    finally:
        _guards.pop(thread)
        if before:
            _guards[thread] = before


def guards_here() -> tuple[Callable[[], None], ...]:
    return _guards.get(threading.get_ident(), ())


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
