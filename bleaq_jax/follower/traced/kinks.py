"""A convex follower with a slack variable for each kink, so that Newton's method applies.

Its variables are `xl` and then the slacks, and its inequalities begin with the kinks' gaps.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bleaq_jax.functions.lifting import lifted, owners_of
from bleaq_jax.functions.model import Formula
from bleaq_jax.functions.operations import Outline, Request, perform
from bleaq_jax.functions.scaling import Player
from bleaq_jax.numerics.arrays import finite, join, largest
from bleaq_jax.numerics.box import Box


class _Smooth(NamedTuple):
    """In place of a `Formula`."""

    outputs: Any
    outline: Outline

    def answer(self, request: Request, packed: Array, data: Any) -> Array:
        return perform(lambda *z: self.outputs(*z, data), self.outline, request, packed)


def row_count(lower: Player) -> int:
    """The constraints of `smoothed(lower)`."""
    return lower.constraints + owners_of(lower.formula, lower.convex.kinks).size


def smoothed(lower: Player) -> Player:
    """A slack's unit is how far its terms move over the box."""
    if not (kinks := lower.convex.kinks):
        return lower
    owners, (upper, box) = owners_of(lower.formula, kinks), lower.frame.boxes
    formula, zero = _smooth(lower.formula, kinks), jnp.zeros(owners.max() + 1)
    xu, xl = (side.origin + 0.4 * side.width for side in (upper, box))
    slopes = jax.jacfwd(lambda xl: formula.outputs(xu, join(xl, zero), lower.data))(xl)
    width = zero.at[owners].max(largest(finite(slopes[1 : 1 + owners.size] * box.width)))
    width, far = jnp.where(width > 0, width, 1), zero + jnp.inf
    scale = jnp.concatenate([lower.scale[:1], width[owners], lower.scale[1:]])
    frame = lower.frame._replace(
        boxes=(upper, join(box, Box(-far, far, zero, width, -far, far))),
        scales=(lower.frame.scales[0], scale),
    )
    return lower._replace(formula=formula, frame=frame)


def with_slacks(lower: Player, smooth: Player, xu: Array, xl: Array) -> Array:
    """One lane's `xl`, and the true value of each kink there."""
    if smooth is lower:
        return xl
    point = lower.frame.boxes[0].decode(xu), lower.box.decode(xl)
    slacks = lifted(lower.formula, lower.convex.kinks, lower.data, *point, None).slacks
    return join(xl, slacks / smooth.box.width[xl.size :])


@lru_cache(maxsize=8)
def _smooth(formula: Formula, kinks: tuple[int, ...]) -> _Smooth:
    outline, owners = formula.outline, owners_of(formula, kinks)

    @jax.jit  # so that Python replays the tape once
    def outputs(xu: Array, v: Array, data: Any) -> Array:
        rows, gaps, _ = lifted(formula, kinks, data, xu, v[: outline.m], v[outline.m :])
        return jnp.concatenate([rows[:1], gaps, rows[1:]])

    m, inequalities = outline.m + int(owners.max()) + 1, outline.inequalities + owners.size
    return _Smooth(outputs, outline._replace(m=m, inequalities=inequalities))
