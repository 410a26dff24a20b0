"""Whether the follower only approaches its least value, so that no answer is optimal.

A solver on `exp(-y)` ends where the rest is within its tolerance, and every bound holds there. Such
an answer lies on a ray along which f never rises: a direction of recession (Rockafellar, 1970,
section 27). A flat optimum has one too, but there the points at which f has come ever nearer to its
floor crowd towards an edge, and here they keep moving out.

These are rules for NumPy and `jax.numpy` alike, in unit coordinates and on scaled values. Rays lie
along the leading axes, and three places on each along the last.
"""

from typing import NamedTuple

import numpy as np

from bleaq_jax.numerics import tolerances
from bleaq_jax.numerics.arrays import AnyArray, finite, namespace
from bleaq_jax.numerics.box import Box

SCREEN = np.array([-1.0, 1.0, 8.0])  # places on a ray: behind the answer, ahead, and far ahead
HALVINGS = 40  # of the stretch in which f passes a level: enough for an answer that is far out
CROWDED = (
    0.5  # of the stretch before. Towards the edge of a twelfth power each is shorter than this
)


def rays_from(box: Box, xl: AnyArray, peer: AnyArray, count: int) -> tuple[AnyArray, AnyArray]:
    """`count` rays, and which of them no bound ends: the one from zero, the one through the answer
    of another solve, which follows a valley, and those along the variables that lie furthest out."""
    xp = namespace(xl)
    zero = xp.clip(-box.origin / xp.where(box.width > 0, box.width, 1), box.floor, box.ceiling)
    out, apart = xl - zero, xl - peer
    apart = finite(apart * xp.sign(apart @ out) * xp.abs(out).max() / xp.abs(apart).max())
    oblique = xp.stack([out * box.is_open(out), apart * box.is_open(apart)])
    ahead = xp.where(xp.append(box.is_open(1), box.is_open(-1)), xp.append(out, -out), -np.inf)
    ahead = xp.append(ahead, xp.full(count, -np.inf))
    chosen = xp.argsort(-ahead)[: count - 2, None]
    axes = xp.where(chosen < xl.size, 2, -2) * (chosen % xl.size == xp.arange(xl.size))
    endless = xp.append(xp.any(oblique != 0, axis=1), ahead[chosen[:, 0]] > -np.inf)
    return xp.vstack([oblique, axes * (1 + xp.abs(out))]), endless


class Profile(NamedTuple):
    """Where f passes three levels, each far nearer to its floor than the one before."""

    recedes: AnyArray  # f falls towards the answer, and does not rise beyond it
    falls_on: AnyArray  # it is plainly lower still far ahead
    levels: AnyArray
    above: AnyArray  # a place at which f is above each level
    below: AnyArray  # and one at which it is not

    @staticmethod
    def of(value: AnyArray, screened: AnyArray, grain: AnyArray = 0.0) -> "Profile":
        """From f at the answer and at `SCREEN`. It is huge where a constraint is broken."""
        xp = namespace(screened)
        behind, ahead, floor = (screened[..., i] for i in range(3))
        noise = tolerances.ROUNDING() * (1 + xp.abs(value)) + grain
        height = xp.minimum(behind - floor, 1)
        recedes = (xp.maximum(ahead, floor) <= value + noise) & (height > 1e2 * noise**0.75)
        fall = (10 * noise / height)[..., None] ** (xp.arange(1, 4) / 3)
        levels, ends = floor[..., None] + height[..., None] * fall, xp.ones_like(fall)
        return Profile(recedes, floor < ahead - noise, levels, -ends, ends)

    @property
    def places(self) -> AnyArray:
        return (self.above + self.below) / 2

    def narrowed(self, values: AnyArray) -> "Profile":
        """Given f at `places`."""
        xp, passed = namespace(values), values <= self.levels
        return self._replace(
            above=xp.where(passed, self.above, self.places),
            below=xp.where(passed, self.places, self.below),
        )

    @property
    def has_no_bottom(self) -> AnyArray:
        before, last = (
            self.below[..., 1] - self.above[..., 0],
            self.above[..., 2] - self.below[..., 1],
        )
        return self.recedes & (self.falls_on | (last > CROWDED * before))
