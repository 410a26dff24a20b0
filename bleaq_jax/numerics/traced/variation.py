"""Selection, crossover and mutation. Each takes its randomness as uniform draws."""

import jax.numpy as jnp
from jax import Array

from bleaq_jax.numerics.traced.randomness import as_index, as_normal

ALONG_WEIGHT = 0.1  # the paper's ω_ξ
ACROSS_CAP = 2.0  # the paper's ω_η grows without limit as the parents close in
MUTATION_INDEX = 20.0  # the distribution index that the paper's authors use


def tournament(score: Array, draw: Array) -> Array:
    """The winners of binary tournaments among `score` (size,); `draw` is (2, ...)."""
    first, second = as_index(draw, score.size)
    return jnp.where(score[first] <= score[second], first, second)


def crossover(index: Array, first: Array, second: Array, draw: Array) -> Array:
    """Parent-centric crossover around the `index` parents (..., dim); `draw` is (4, ...)."""
    along, across = as_normal(draw[:2], draw[2:])[..., None]
    outward = index - (index + first + second) / 3
    weight = jnp.minimum(1 / jnp.mean(jnp.abs(outward), axis=-1, keepdims=True), ACROSS_CAP)
    return index + ALONG_WEIGHT * along * outward + weight * across * (second - first) / 2


def mutation(draw: Array, rate: Array | float) -> Array:
    """Polynomial mutation, as a step in box widths that is zero with probability 1 - `rate`."""
    # A draw below the rate is still uniform once rescaled, so it also sets the step.
    signed = jnp.minimum(2 * draw / rate - 1, 1)
    size = 1 - (1 - jnp.abs(signed)) ** (1 / (MUTATION_INDEX + 1))
    return jnp.where(draw < rate, jnp.sign(signed) * size, 0)


def spread(x: Array) -> Array:
    """The variance of each variable over the members of `x` (..., size, dim)."""
    return jnp.var(x, axis=-2)


def variance_ratio(x: Array, initial: Array) -> Array:
    """The paper's α: the population's variances relative to their initial values, summed."""
    return jnp.sum(spread(x) / jnp.where(initial > 0, initial, 1), axis=-1)
