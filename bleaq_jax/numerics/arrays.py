"""Small helpers for named tuples of arrays."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

Tree = TypeVar("Tree")
AnyArray = Any  # of JAX in a compiled search, and of NumPy on the host


def eps() -> float:
    """The rounding unit of the precision JAX is set to; every tolerance is a power of it."""
    return float(jnp.finfo(jnp.result_type(float)).eps)


def once(tree: Tree) -> Tree:
    """Compute these arrays here. XLA would otherwise copy their formulas into every use.

    Not for a loop over a few hundred bytes: XLA makes one kernel of that, and aborts on a barrier.
    """
    return jax.lax.optimization_barrier(tree)


def choose(condition: Array, new: Tree, old: Tree) -> Tree:
    """`new` where `condition` holds, else `old`; the condition covers the leading axes."""

    condition = once(condition)

    def pick(a: Any, b: Any) -> Array:
        if a is b:
            return a
        trailing = max(jnp.ndim(a), jnp.ndim(b)) - condition.ndim
        return jnp.where(condition.reshape(condition.shape + (1,) * trailing), a, b)

    return jax.tree.map(pick, new, old)


def take(tree: Tree, index: Any) -> Tree:
    """Index the first axis of every array. Indices must be in range."""
    if isinstance(index, int | slice):
        return jax.tree.map(lambda a: a[index], tree)
    options: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
    return jax.tree.map(lambda a: a.at[index].get(**options), tree)


def join(first: Tree, second: Tree) -> Tree:
    """Concatenate along the first axis."""
    return jax.tree.map(lambda a, b: jnp.concatenate([a, b]), first, second)


def repeat(tree: Tree, size: int) -> Tree:
    """Add a first axis of the given size."""
    return jax.tree.map(lambda a: jnp.broadcast_to(a, (size, *jnp.shape(a))), tree)


def strongly_typed(tree: Tree) -> Tree:
    """Drop JAX's weak types, which would make a state compile differently from its successor."""
    return jax.tree.map(lambda a: jax.lax.convert_element_type(a, jnp.result_type(a)), tree)


def namespace(x: Any) -> Any:
    """NumPy for an array on the host, else `jax.numpy`."""
    return np if isinstance(x, np.ndarray | np.generic | bool) else jnp


def is_key(value: Any) -> bool:
    return isinstance(value, Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)


def largest(x: Array) -> Array:
    """The maximum norm along the last axis."""
    return jnp.max(jnp.abs(x), axis=-1, initial=0)


def varied(tree: Any, moved: list[Any]) -> tuple[list[Array], list[Array], Callable[..., Any]]:
    """The leaves whose tangents in `moved` are not None, those tangents, and a function that puts
    other values of these leaves into the tree."""
    leaves, structure = jax.tree.flatten(tree)
    places = [i for i, tangent in enumerate(moved) if tangent is not None]

    def given(causes: list[Array]) -> Any:
        new = dict(zip(places, causes, strict=True))
        return jax.tree.unflatten(structure, [new.get(i, leaf) for i, leaf in enumerate(leaves)])

    return [leaves[i] for i in places], [moved[i] for i in places], given


def diagonal_of(matrix: Array) -> Array:
    """`jnp.diagonal` traces a form for each platform, and a branch between them."""
    return matrix.ravel()[:: len(matrix) + 1]


def finite(x: Array) -> Array:
    """`x` with zeros in place of NaN and infinity."""
    xp = namespace(x)
    return xp.where(xp.isfinite(x), x, 0)
