"""Selection, crossover and mutation, in NumPy or in JAX. Randomness comes as uniform draws."""

import math

from bleaq_jax.numerics.arrays import AnyArray, namespace

ALONG_WEIGHT = 0.1  # the paper's ω_ξ
ACROSS_CAP = 2.0  # the paper's ω_η grows without limit as the parents close in
MUTATION_INDEX = 20.0  # the distribution index that the paper's authors use


def as_normal(radial: AnyArray, angular: AnyArray) -> AnyArray:
    """Standard normal numbers from two arrays of uniform ones (Box and Muller)."""
    xp = namespace(radial)
    return xp.sqrt(-2 * xp.log(radial)) * xp.cos(2 * math.pi * angular)


def as_index(draw: AnyArray, size: int | AnyArray) -> AnyArray:
    """Integers below `size` from uniform numbers."""
    return namespace(draw).minimum((draw * size).astype(int), size - 1)


def tournament(score: AnyArray, draw: AnyArray) -> AnyArray:
    """The winners of binary tournaments among `score` (size,); `draw` is (2, ...)."""
    first, second = as_index(draw, score.size)
    return namespace(draw).where(score[first] <= score[second], first, second)


def crossover(index: AnyArray, first: AnyArray, second: AnyArray, draw: AnyArray) -> AnyArray:
    """Parent-centric crossover around the `index` parents (..., dim); `draw` is (4, ...)."""
    xp, (along, across) = namespace(draw), as_normal(draw[:2], draw[2:])[..., None]
    outward = index - (index + first + second) / 3
    weight = 1 / xp.maximum(xp.mean(xp.abs(outward), axis=-1, keepdims=True), 1 / ACROSS_CAP)
    return index + ALONG_WEIGHT * along * outward + weight * across * (second - first) / 2


def mutation(draw: AnyArray, rate: AnyArray | float) -> AnyArray:
    """Polynomial mutation, as a step in box widths that is zero with probability 1 - `rate`."""
    xp = namespace(draw)
    # A draw below the rate is still uniform once rescaled, so it also sets the step.
    signed = xp.minimum(2 * draw / rate - 1, 1)
    size = 1 - (1 - xp.abs(signed)) ** (1 / (MUTATION_INDEX + 1))
    return xp.where(draw < rate, xp.sign(signed) * size, 0)


def spread(x: AnyArray) -> AnyArray:
    """The variance of each variable over the members of `x` (..., size, dim)."""
    return x.var(axis=-2)


def variance_ratio(x: AnyArray, initial: AnyArray) -> AnyArray:
    """The paper's α: the population's variances relative to their initial values, summed."""
    return (spread(x) / namespace(x).where(initial > 0, initial, 1)).sum(axis=-1)
