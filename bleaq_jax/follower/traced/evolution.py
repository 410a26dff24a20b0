"""The follower's evolutionary search, one population for each lane of a batch.

It only has to find the right basin, as a local solve follows.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from bleaq_jax.functions.evaluation import Meter, evaluate
from bleaq_jax.functions.scaling import BLOCK, Player
from bleaq_jax.numerics import variation
from bleaq_jax.numerics.arrays import choose, largest, take
from bleaq_jax.numerics.traced import randomness
from bleaq_jax.numerics.traced.loops import in_blocks
from bleaq_jax.numerics.traced.ranking import fitness, is_feasible

VARIANCE_STOP = 1e-3  # a population this tight sits in one basin
FINAL_VARIANCE_STOP = 1e-10  # when no local solve follows
NICHE = 0.02  # of the box: closer points are taken to share a basin


class Course(NamedTuple):
    """How long an evolution runs."""

    samples: Array  # generations of uniform random points
    generations: Array  # of breeding, after those
    level: Array  # (lanes,): the incumbent's value, to rank by the rise per distance; or NaN
    alone: Array  # no local solve follows, so the evolution has to finish the job


def evolve(
    player: Player,
    xu: Array,
    founders: Array,
    incumbent: Array,
    course: Course,
    active: Array,
    stream: Array,
    meter: Meter,
) -> tuple[Array, Meter]:
    """The best point that each lane finds away from its `incumbent`, whose basin is known.

    `founders`, of shape (size, dim), are the first generation of every lane; rows of NaN are
    replaced by random points.
    """
    lanes, (size, dim) = active.size, founders.shape
    start, end = (edge[:, None] for edge in player.box.region(incumbent))

    def generation(carry: tuple) -> tuple:
        members, scores, running, meter, number = carry
        running &= number < course.samples + course.generations  # a block may go on past the end
        fresh = randomness.fork(stream, number)
        draw = randomness.uniform(fresh, (lanes, size, dim))

        def sample() -> Array:
            given = (number == 0) & ~jnp.isnan(founders)
            return jnp.where(given, founders, start + draw * (end - start))

        def breed() -> Array:
            # The lanes share their choice of parents and weights, which costs them nothing.
            choices = randomness.uniform(randomness.fork(fresh, "parents"), (8, size))
            children = jax.vmap(_breed, (0, 0, 0, None))(members, scores, draw, choices)
            return player.box.clip(children)

        if player.eager:
            children = jnp.where(number < course.samples, sample(), breed())
        else:
            children = lax.cond(number < course.samples, sample, breed)
        values, meter = evaluate(player, xu[:, None], children, running[:, None], meter)
        score = fitness(values[..., 0], player.violation(values))
        # Plain values favour the incumbent's own slopes over the rim of a narrow basin.
        rise = (score - course.level[:, None]) / jnp.sum((children - incumbent[:, None]) ** 2, -1)
        score = jnp.where(is_feasible(score) & jnp.isfinite(rise), rise, score)
        known = (largest(children - incumbent[:, None]) < NICHE / 4) & ~course.alone
        better = (number == 0) | ((score < scores) & ~known)
        members = choose(better, children, members)
        scores = jnp.where(better, jnp.where(known, jnp.inf, score), scores)
        if player.expensive:  # otherwise an idle lane costs as much as a busy one
            alpha = variation.variance_ratio(members, (end - start)[:, 0] ** 2 / 12)
            running &= alpha > jnp.where(course.alone, FINAL_VARIANCE_STOP, VARIANCE_STOP)
        return members, scores, running, meter, number + 1

    def unfinished(carry: tuple) -> Array:
        *_, running, meter, number = carry
        return jnp.any(running) & (number < course.samples + course.generations) & ~meter.refused

    empty = jnp.zeros((lanes, size, dim)), jnp.zeros((lanes, size))
    members, scores, _, meter, _ = in_blocks(
        unfinished, generation, (*empty, active, meter, 0), BLOCK if player.eager else 1
    )
    return jax.vmap(take)(members, jnp.argmin(scores, axis=1)), meter


def _breed(members: Array, scores: Array, draw: Array, choices: Array) -> Array:
    index = take(members, variation.tournament(scores, choices[:2]))
    first, second = take(members, variation.as_index(choices[2:4], scores.size))
    children = variation.crossover(index, first, second, choices[4:])
    return children + variation.mutation(draw, max(0.1, 0.5 / members.shape[1]))
