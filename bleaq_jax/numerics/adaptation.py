"""Variation that learns the objective's large-scale shape, in NumPy or in JAX.

This is the matrix adaptation evolution strategy (Beyer and Sendhoff, 2017): it behaves as CMA-ES
does, and needs no decomposition.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from bleaq_jax.numerics.arrays import namespace

FIRST_SPREAD = 0.25  # of the box


class Cloud(NamedTuple):
    """A normal distribution: `mean + spread * shape @ z`."""

    mean: Any  # (n,)
    spread: Any
    shape: Any  # (n, n)
    path: Any  # (n,): where the mean has been heading, in terms of z

    @staticmethod
    def around(mean: Any, spread: Any = FIRST_SPREAD) -> "Cloud":
        xp = namespace(mean)
        return Cloud(mean, xp.asarray(spread, float), xp.eye(mean.size), xp.zeros(mean.size))

    @property
    def size(self) -> Any:
        """The largest standard deviation of any variable."""
        return self.spread * (self.shape**2).sum(axis=1).max() ** 0.5

    def points(self, draws: Any) -> Any:
        """From standard normal `draws` (count, n)."""
        return self.mean + self.spread * draws @ self.shape.T

    def adapted(self, draws: Any, weights: Any) -> "Cloud":
        """Move towards the draws with positive `weights`, which sum to 1."""
        xp, n, mass = namespace(draws), self.mean.size, 1 / (weights @ weights)
        haste, one = (mass + 2) / (mass + n + 5), 2 / ((n + 1.3) ** 2 + mass)
        many = xp.minimum(1 - one, 2 * (mass + 1 / mass - 2) / ((n + 2) ** 2 + mass))
        step = weights @ draws
        path = (1 - haste) * self.path + xp.sqrt(mass * haste * (2 - haste)) * step
        change = one * xp.outer(path, path) + many * (draws.T * weights) @ draws
        shape = (1 - (one + many) / 2) * self.shape + self.shape @ change / 2
        damping = 1 + haste + 2 * xp.maximum(xp.sqrt(xp.abs(mass - 1) / (n + 1)) - 1, 0)
        usual = math.sqrt(n) * (1 - 1 / (4 * n) + 1 / (21 * n * n))
        growth = xp.minimum(haste / damping * (xp.sqrt(path @ path) / usual - 1), 1)
        return Cloud(self.points(step), self.spread * xp.exp(growth), shape, path)


def weights_of(ranks: Any, count: Any) -> Any:
    """For the better half of `count` points; the best has rank 0."""
    xp = namespace(ranks)
    raw = xp.maximum(xp.log((count + 1) / 2) - xp.log(ranks + 1.0), 0)
    return raw / raw.sum()


def folded(unit: Any, floor: Any, ceiling: Any) -> Any:
    """Mirror points back into a box. Clipping would pile them up on its faces."""
    xp = namespace(unit)
    unit = xp.where((floor == 0) & (ceiling <= 1), 1 - xp.abs(unit % 2 - 1), unit)
    unit = xp.where(unit < floor, -unit, xp.where(unit > ceiling, 2 - unit, unit))
    return xp.clip(unit, floor, ceiling)


def usual_count(n: int) -> int:
    return 4 + int(3 * np.log(n))
