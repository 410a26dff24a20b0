"""The wide search, for a leader whose descents keep ending in different basins.

Each restart adapts a normal distribution to the objective's large-scale shape. Its offspring are
ranked on F(xu, Ψ(xu)), so only a few of a thousand need a follower solve. Those improve Ψ and test
its ranking; where that does not hold, the distribution learns from them alone.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from bleaq_jax.follower.traced.evolution import NICHE
from bleaq_jax.follower.traced.response import leader_score
from bleaq_jax.functions.evaluation import Meter, evaluate
from bleaq_jax.functions.scaling import Task
from bleaq_jax.leader import stopping
from bleaq_jax.leader.traced.bookkeeping import Pair
from bleaq_jax.numerics import variation
from bleaq_jax.numerics.adaptation import Cloud, folded, weights_of
from bleaq_jax.numerics.arrays import choose, finite, largest
from bleaq_jax.numerics.psi import Fit
from bleaq_jax.numerics.traced import randomness
from bleaq_jax.numerics.traced.ranking import gains

UP_TO = 128  # leader variables; the distribution has their square
FIRST_COUNT, MOST = 256, 1024  # offspring at a time; each restart doubles them
CONCORDANT = 0.7  # the share of pairs that Ψ must put in the right order
NARROW = 3e-3  # of the box: a distribution this small has chosen its basin
LONGEST = 60, 4  # generations, and more for each variable
SAME = 1e-6  # scaled values of F


class Restarts(NamedTuple):
    cloud: Cloud
    age: Array  # generations in the last
    record: Array  # the elite's fitness when that began
    books: stopping.Restarts


def no_restarts(n: int) -> Restarts:
    zero, worst = jnp.zeros((), int), jnp.full((), jnp.inf, float)
    return Restarts(Cloud.around(jnp.zeros(n)), zero, worst, stopping.Restarts(zero, zero, zero))


def rank(
    task: Task,
    restarts: Restarts,
    psi: Fit,
    anchor: tuple[Array, Array],
    stream: Array,
    meter: Meter,
    predicts: bool,
) -> tuple[Array, Array, Array, Meter]:
    """A generation's offspring, their predicted responses, and their fitness on those.

    `anchor` is a solved pair near them. Unless Ψ `predicts`, all have infinite fitness.
    """
    box = task.upper.box
    xu = folded(restarts.cloud.points(_draws(restarts, stream)), box.floor, box.ceiling)
    xl = task.lower.box.clip(anchor[1] + predicts * finite(psi(xu) - psi(anchor[0])))
    wanted = (jnp.arange(MOST) < _count(restarts)) & predicts
    values, meter = evaluate(task.upper, xu, xl, wanted, meter)
    return xu, xl, jnp.where(wanted, leader_score(task, values, jnp.zeros(MOST)), jnp.inf), meter


def to_solve(predicted: Array, lanes: int) -> Array:
    """Half are the best by Ψ, and half are as they come."""
    best, others = (
        jnp.argsort(predicted)[jnp.arange(lanes // 2) % MOST],
        jnp.arange(lanes // 2, lanes),
    )
    return jnp.concatenate([best, others % MOST])


def adapt(
    restarts: Restarts, predicted: Array, chosen: Array, solved: Array, stream: Array
) -> Restarts:
    """Learn from the `predicted` fitness of all, or from the `solved` fitness of the `chosen`."""
    some = slice(None, None, max(1, chosen.size // 32))
    guessed, known = predicted[chosen][some], solved[some]
    agree = (guessed < guessed[:, None]) & (known < known[:, None])
    holds = jnp.sum(agree) >= CONCORDANT * jnp.maximum(jnp.sum(known < known[:, None]), 1)
    scores = jnp.where(holds, predicted, jnp.full(MOST, jnp.inf).at[chosen].min(solved))
    ranks = jnp.zeros(MOST).at[jnp.argsort(scores)].set(jnp.arange(MOST, dtype=float))
    weights = weights_of(ranks, jnp.where(holds, _count(restarts), min(chosen.size, MOST)))
    cloud = restarts.cloud.adapted(_draws(restarts, stream), weights)
    return restarts._replace(cloud=cloud, age=restarts.age + 1)


def has_settled(restarts: Restarts) -> Array:
    longest = LONGEST[0] + LONGEST[1] * restarts.cloud.mean.size
    return ~(restarts.cloud.size > NARROW) | (restarts.age >= longest)


def weigh(task: Task, restarts: Restarts, elite: Pair) -> Restarts:
    """Book the last restart, if there was one. Its end has been refined."""
    box, gained = task.upper.box, gains(elite.score, restarts.record, SAME)
    there = largest(folded(restarts.cloud.mean, box.floor, box.ceiling) - elite.xu) < NICHE
    books = stopping.after_restart(restarts.books, gained, there)
    books = choose(restarts.books.number > 0, books, restarts.books)
    return restarts._replace(record=elite.score, books=books)


def begin(restarts: Restarts, wanted: Array, stream: Array) -> Restarts:
    mean = 0.2 + 0.6 * randomness.uniform(stream, restarts.cloud.mean.shape)
    books = restarts.books._replace(number=restarts.books.number + 1)
    fresh = restarts._replace(cloud=Cloud.around(mean), age=0 * restarts.age, books=books)
    return choose(wanted, fresh, restarts)


def _count(restarts: Restarts) -> Array:
    return jnp.minimum(FIRST_COUNT << jnp.clip(restarts.books.number - 1, 0, 8), MOST)


def _draws(restarts: Restarts, stream: Array) -> Array:
    return variation.as_normal(*randomness.uniform(stream, (2, MOST, restarts.cloud.mean.size)))
