"""What tells one problem or method from another, across processes and releases."""

import dataclasses
import hashlib
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bleaq_jax import storage
from bleaq_jax.functions.model import Model
from bleaq_jax.numerics import tolerances
from bleaq_jax.numerics.arrays import is_key
from bleaq_jax.problem import Problem

PROBES = 4  # points at which a problem's functions are compared


def describe(method: Any) -> str:
    """A method as text. Defaults are left out, so a new option does not orphan older files."""
    if not dataclasses.is_dataclass(method):
        return type(method).__name__ if " at 0x" in repr(method) else repr(method)
    options = [
        f"{field.name}={describe(getattr(method, field.name))}"
        for field in dataclasses.fields(method)
        if getattr(method, field.name) != field.default
    ]
    return f"{type(method).__name__}({', '.join(options)})"


def digest(tree: Any) -> str:
    """A hash of the names, shapes and values of the leaves."""
    total = hashlib.sha256()
    if isinstance(tree, Problem):  # only what a problem uses counts, so older hashes still hold
        asked = tree.upper.integer, tree.lower.integer, tree.upper.multipliers, tree.pessimistic
        total.update(repr(asked).encode() * any(asked))
    for name, leaf in storage.named_leaves(tree).items():
        leaf = jax.random.key_data(leaf) if is_key(leaf) else leaf
        leaf = np.asarray(leaf, jnp.result_type(leaf))
        total.update(f"{name}{leaf.shape}".encode() + leaf.tobytes())
    return total.hexdigest()[:16]


def fingerprint(model: Model) -> str:
    """A hash of both tapes with their numbers. It shows every edit outside a black box, but another
    release of JAX may trace the same code to another tape."""
    sides = [(side.formula.tape.digest, digest(side.constants)) for side in model.parts]
    return hashlib.sha256(repr([sides, model.traits]).encode()).hexdigest()[:16]


def probe(model: Model, count: int = PROBES) -> list[Any]:
    """Each level's outputs at fixed points. Unlike its tape, these outlast an upgrade of JAX.

    A level with a black box gives None, as its calls are expensive and must all be counted.
    """
    points = _spread(model.upper.bounds, 2, count), _spread(model.lower.bounds, 3, count)
    prices = model.upper.formula.outline.m - model.lower.formula.outline.m
    priced = points[0], np.pad(points[1], ((0, 0), (0, prices)), constant_values=1)
    return [
        None
        if side.formula.tape.callbacks
        else np.asarray(jax.vmap(partial(model.outputs, level))(*(priced, points)[level]))
        for level, side in enumerate(model.sides)
    ]


def agree(stored: list[Any], probes: list[Any]) -> bool:
    """Whether two results of `probe` are equal, but for another machine's rounding."""
    return all(
        a is b if a is None or b is None else np.shape(a) == np.shape(b) and close(a, b)
        for a, b in zip(stored, probes, strict=True)
    )


def close(a: Any, b: Any, near_zero: bool = False) -> bool:
    return np.allclose(
        a, b, rtol=tolerances.SAME_VALUE(), atol=near_zero * tolerances.SAME_ZERO(), equal_nan=True
    )


def _spread(bounds: tuple[Any, Any], prime: int, count: int) -> np.ndarray:
    """Irregular points in a box, the same in every release."""
    low, high = map(flat, bounds)
    low = np.where(np.isfinite(low), low, np.minimum(high, 0) - 1)
    high = np.where(np.isfinite(high), high, np.maximum(low, 0) + 1)
    shares = np.arange(1, count * low.size + 1) * np.sqrt(prime) % 1
    return low + shares.reshape(count, -1) * (high - low)


def flat(tree: Any) -> np.ndarray:
    """`flatten` on the host."""
    return np.concatenate([np.asarray(leaf, float).ravel() for leaf in jax.tree.leaves(tree)])
