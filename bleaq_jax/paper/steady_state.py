"""The evolution that both levels share: two offspring at a time challenge two members."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from bleaq_jax.numerics import variation
from bleaq_jax.numerics.arrays import take
from bleaq_jax.numerics.traced import randomness
from bleaq_jax.numerics.traced.ranking import best_first

SIZE = 50  # N and n
PARENTS = 3  # μ
OFFSPRING = 2  # λ, and also r, the members that they challenge
CROSSOVER_RATE = 0.9
MUTATION_RATE = 0.1  # for each variable
VARIANCE_STOP = 1e-5  # α_stop


class Luck(NamedTuple):
    """All that is random in one generation."""

    entrants: Array  # (2, PARENTS): the members in each tournament
    challenged: Array  # (OFFSPRING,): distinct members
    weights: Array  # (4, OFFSPRING): the draws of the crossover
    crosses: Array  # (OFFSPRING, 1)
    mutation: Array  # (OFFSPRING, dim)


def draw_luck(stream: Array, generations: int, dim: int) -> Luck:
    """The luck of several generations along a first axis, as one large draw is the cheapest."""
    draw = randomness.uniform(stream, (generations, PARENTS + 6 + dim, OFFSPRING))
    entrants, places, weights, crosses, genes = jnp.split(
        draw, [PARENTS, PARENTS + 1, PARENTS + 5, PARENTS + 6], axis=1
    )
    first = variation.as_index(places[..., 0], SIZE)
    second = (first + 1 + variation.as_index(places[..., 1], SIZE - 1)) % SIZE
    return Luck(
        entrants=variation.as_index(entrants.mT, SIZE),
        challenged=jnp.concatenate([first, second], axis=1),
        weights=weights,
        crosses=crosses.mT < CROSSOVER_RATE,
        mutation=variation.mutation(genes.mT, MUTATION_RATE),
    )


def winners(score: Array, luck: Luck) -> Array:
    """The winners of the PARENTS tournaments, in the order drawn."""
    left, right = take(score, luck.entrants)
    return jnp.where(left <= right, luck.entrants[0], luck.entrants[1])


def best_leading(score: Array, parents: Array) -> Array:
    """`parents` with the best, the index parent, in front."""
    return take(parents, best_first(take(score, parents), PARENTS))


def breed(parents: Array, luck: Luck) -> Array:
    """Offspring of `parents` (PARENTS, dim), around the first. They may lie outside the box."""
    index, first, second = parents[:, None]
    crossed = variation.crossover(index, first, second, luck.weights)
    # Without crossover the other parents are copied: clones of an elite would take over.
    return jnp.where(luck.crosses, crossed, parents[1:]) + luck.mutation


def has_converged(x: Array, initial_spread: Array) -> Array:
    return variation.variance_ratio(x, initial_spread) < VARIANCE_STOP
