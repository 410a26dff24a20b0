"""The way from a caller's `jit`, `vmap` or `grad` to code on the host, and back.

The user's functions are read while tracing, as they may close over traced values. Those values
are the operands of one callback, which puts them back into the model.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bleaq_jax import internals
from bleaq_jax.follower.choice import missing_bound
from bleaq_jax.functions.model import Model
from bleaq_jax.numerics.arrays import is_key
from bleaq_jax.numerics.box import flatten
from bleaq_jax.runtime import environment
from bleaq_jax.settings import unguarded


def relay(
    function: Callable[..., Any],
    blank: Any,
    wide: Model,
    model: Model,
    *arguments: Any,
    elsewhere: Callable[..., Any] | None = None,
) -> Any:
    """`function(wide, model, *arguments)` on the host, once for each lane of a `vmap`.

    Args:
        function: Gets no traced value. What it returns has no derivative.
        blank: NumPy arrays of the shapes and types to return, and the answer to invalid bounds.
        wide: The model as `running.host_model` gives it.
        elsewhere: Traced in its place, without `wide`, in a program that is not for a CPU.
    """
    model.require_no_hidden_tracers()
    leaves, structure = jax.tree.flatten((None if wide is model else wide, model, arguments))
    generators = [jax.random.key_impl(leaf) if is_key(leaf) else None for leaf in leaves]
    leaves = [jax.random.key_data(leaf) if is_key(leaf) else leaf for leaf in leaves]
    # What is known stays out of the caller's program, which may be in float32 and would round it.
    known = [None if _is_traced(leaf) else np.array(leaf) for leaf in leaves]
    x64 = environment.settings()[0]

    @unguarded
    def on_host(*operands: Any) -> list[np.ndarray]:
        given = map(np.array, operands)  # copies, as XLA takes its buffers back
        arrays = [next(given) if leaf is None else leaf for leaf in known]
        with jax.enable_x64(x64):  # this may be one of XLA's threads
            wide, model, arguments = jax.tree.unflatten(structure, map(_keyed, arrays, generators))
            wide = model if wide is None else _with_flat_bounds(wide)
            found = function(wide, model, *arguments) if _has_valid_bounds(wide) else blank
        pairs = zip(jax.tree.leaves(found), jax.tree.leaves(blank), strict=True)
        return [np.asarray(leaf, like.dtype).reshape(like.shape) for leaf, like in pairs]

    @unguarded
    def on_device(traced: Callable[..., Any], *operands: Any) -> list[Any]:
        given = iter(operands)
        arrays = [next(given) if leaf is None else leaf for leaf in known]
        _, model, arguments = jax.tree.unflatten(structure, map(_keyed, arrays, generators))
        pairs = zip(*map(jax.tree.leaves, (traced(model, *arguments), blank)), strict=True)
        return [jnp.asarray(leaf, like.dtype).reshape(like.shape) for leaf, like in pairs]

    ways = on_host, elsewhere and partial(on_device, elsewhere)
    types = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(blank)]
    operands = [jax.lax.stop_gradient(leaf) for leaf in leaves if _is_traced(leaf)]
    return jax.tree.unflatten(jax.tree.structure(blank), _call(ways, types, *operands))


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _call(ways: Any, types: Any, *operands: Any) -> Any:
    """Under `grad` alone this is an ordinary call, as a custom rule sees plain values."""
    function, elsewhere = ways
    if not internals.is_tracing():
        return jax.device_put(function(*operands))

    def called_back(*operands: Any) -> Any:
        # The caller's program holds its own device until this returns.
        with jax.default_device(internals.side_device("callbacks")):
            return function(*operands)

    def on_cpu(*operands: Any) -> Any:
        return internals.call_python(called_back, types, list(operands), "sequential")

    if elsewhere is None:
        return on_cpu(*operands)
    return internals.by_platform(on_cpu, elsewhere, types, list(operands))


@_call.defjvp
def _no_slopes(ways: Any, types: Any, primals: tuple, _: tuple) -> tuple[Any, Any]:
    zeros = [
        np.zeros(t.shape, t.dtype if t.dtype.kind == "f" else jax.dtypes.float0) for t in types
    ]
    return _call(ways, types, *primals), zeros


def _with_flat_bounds(wide: Model) -> Model:
    with jax.enable_x64(True):
        return wide.with_bounds(*(tuple(map(flatten, side.bounds)) for side in wide.sides))


def _has_valid_bounds(model: Model) -> bool:
    """What is required of bounds that can be seen."""
    for low, high in (side.bounds for side in model.sides):
        if not ((low <= high) & (low < np.inf) & (high > -np.inf)).all():
            return False
    return not missing_bound(model)


def _keyed(array: Any, generator: Any) -> Any:
    return array if generator is None else jax.random.wrap_key_data(array, impl=generator)


def _is_traced(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)
