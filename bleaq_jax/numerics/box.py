"""Unit coordinates, in which the solver does all its work."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bleaq_jax.numerics.arrays import AnyArray, largest, namespace
from bleaq_jax.numerics.tolerances import NO_BOUND

ArrayTree = Any  # an array, or a pytree of them
START_REACH = 10.0  # how far from zero the search starts where a bound is infinite


class Box(NamedTuple):
    """Maps the start region of a level to [0, 1]. Every field has shape (dim,)."""

    low: AnyArray
    high: AnyArray
    origin: AnyArray
    width: AnyArray  # 0 for a fixed variable
    floor: AnyArray  # `low` in unit coordinates: as a rule 0 or -inf
    ceiling: AnyArray  # `high` in unit coordinates: as a rule 1, inf, or 0 for a fixed variable

    @property
    def valid(self) -> AnyArray:
        return jnp.all((self.low <= self.high) & jnp.isfinite(self.width))

    def is_open(self, move: AnyArray) -> AnyArray:
        """For each variable, whether no bound lies the way of this move."""
        return (namespace(move).where(move > 0, self.high, -self.low) >= NO_BOUND) & (
            self.width > 0
        )

    def escape(self, unit: AnyArray) -> AnyArray:
        """How far points lie out, in the directions that no bound ends."""
        return largest(unit * self.is_open(unit))

    def decode(self, unit: AnyArray) -> AnyArray:
        """The user's coordinates, within the bounds whatever `unit` holds."""
        x = jnp.where(unit > self.floor, self.origin + self.width * unit, self.low)
        x = jnp.where(unit >= self.ceiling, self.high, jnp.minimum(x, self.high))
        return jnp.where(jnp.isfinite(x), x, self.origin)

    def encode(self, x: AnyArray) -> AnyArray:
        return self.clip((x - self.origin) / jnp.where(self.width > 0, self.width, 1))

    def clip(self, unit: AnyArray) -> AnyArray:
        return jnp.minimum(jnp.maximum(unit, self.floor), self.ceiling)

    def within(self, region: tuple[AnyArray, AnyArray] | None) -> "Box":
        """With another start region, given by its origin and its width."""
        if region is None:
            return self
        origin, width = region
        floor, ceiling = ((side - origin) / jnp.where(width > 0, width, 1) for side in self[:2])
        return Box(self.low, self.high, origin, width, floor, ceiling)

    def inset(self, margin: AnyArray) -> "Box":
        """With the limits that `clip` keeps moved inwards."""
        margin = margin * (self.width > 0)
        return self._replace(floor=self.floor + margin, ceiling=self.ceiling - margin)

    def region(self, around: AnyArray) -> tuple[AnyArray, AnyArray]:
        """Where to sample: the start region, stretched well past a point that has left it."""
        return self.clip(jnp.minimum(0, 2 * around - 1)), self.clip(jnp.maximum(1, 2 * around))

    def scatter(self, draw: AnyArray, around: AnyArray) -> AnyArray:
        """Spread uniform numbers over `region(around)`."""
        start, end = self.region(around)
        return start + draw * (end - start)


def box_of(bounds: tuple[ArrayTree, ArrayTree], xp: Any = jnp, reach: Any = START_REACH) -> Box:
    low, high = (xp.asarray(flatten(side)) for side in bounds)
    open_low, open_high = (low <= -NO_BOUND) & (low < high), (high >= NO_BOUND) & (low < high)
    near_low, near_high = xp.where(open_low, 0, low), xp.where(open_high, 0, high)
    below = xp.minimum(near_high, 0) - xp.maximum(reach, xp.abs(near_high))
    above = xp.maximum(near_low, 0) + xp.maximum(reach, xp.abs(near_low))
    origin = xp.where(open_low, below, low)
    width = xp.where(open_high, above, high) - origin
    floor = xp.where(open_low, -xp.inf, 0)
    return Box(low, high, origin, width, floor, xp.where(open_high, xp.inf, width > 0))


def flatten(tree: ArrayTree) -> Any:
    """All leaves as one vector of floats. It stays on the host unless something is traced."""
    leaves = jax.tree.leaves(tree)
    xp = jnp if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves) else np
    return xp.concatenate([xp.asarray(leaf, jnp.result_type(float)).ravel() for leaf in leaves])


def unflatten(vector: AnyArray, like: ArrayTree) -> ArrayTree:
    """Undo `flatten`, keeping any leading axes."""
    leaves, structure = jax.tree.flatten(like)
    if len(leaves) == 1 and leaves[0].ndim == 1:
        return jax.tree.unflatten(structure, [vector])
    parts, start = [], 0
    for leaf in leaves:
        parts.append(vector[..., start : start + leaf.size].reshape(vector.shape[:-1] + leaf.shape))
        start += leaf.size
    return jax.tree.unflatten(structure, parts)


def names_of(tree: ArrayTree, root: str) -> list[str]:
    """A name for each entry of `flatten(tree)`, such as "tax", "flow[2, 0]" or "xu[1]"."""
    names = []
    for path, leaf in jax.tree.leaves_with_path(tree):
        stem = jax.tree_util.keystr(path, simple=True, separator=".") or root
        names += [f"{stem}{list(index) if index else ''}" for index in np.ndindex(np.shape(leaf))]
    return names
