"""The leader's offspring, and Ψ's verdict on which of them deserve a follower solve."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from bleaq_jax.follower.traced.response import Response, leader_score
from bleaq_jax.functions.evaluation import Meter, evaluate
from bleaq_jax.functions.scaling import Task
from bleaq_jax.leader.starts import leaning
from bleaq_jax.leader.traced.bookkeeping import Pair
from bleaq_jax.numerics.arrays import largest, once, take
from bleaq_jax.numerics.traced import randomness, variation
from bleaq_jax.numerics.traced.ranking import best_first

LONGEST_STRIDE = 200.0  # times the distance between two members


class Brood(NamedTuple):
    """Lanes along the first axis."""

    xu: Array
    copied: Array  # the response of the closest solved member
    predicted: Array  # by Ψ


def breed(task: Task, population: Pair, count: int, stream: Array) -> Array:
    """Children of a population that is sorted best first, in a cycle of four kinds.

    Crossover around the elite, as in the paper; crossover around a tournament winner; the same
    with polynomial mutation, which hops between basins; and a probe of the elite at a random
    scale, which finds a way on when the population has collapsed at an edge. Every eighth child
    instead strides on from a member past the elite, to follow a jump that no gradient sees.
    """
    n, kind = task.upper.dim, (jnp.arange(count) % 4)[:, None]
    draw = randomness.uniform(stream, (11 + n, count))
    draw = once(draw)
    parents = take(
        population.xu, variation.tournament(population.score, draw[:6].reshape(2, 3, -1))
    )
    elite, genes = population.xu[0], draw[11:].T
    index = jnp.where(kind == 0, elite, parents[0])
    child = variation.crossover(index, parents[1], parents[2], draw[6:10])
    hop = variation.mutation(genes, min(1, max(0.1, 1.5 / n)))
    probe = (
        elite + variation.mutation(genes, min(1, 2 / n)) * 10 * task.material ** draw[10, :, None]
    )
    stride = elite + (elite - parents[0]) * LONGEST_STRIDE ** draw[10, :, None] / 2
    child = jnp.where(kind == 3, probe, child + (kind == 2) * 2 * hop)
    return task.upper.box.clip(jnp.where((jnp.arange(count) % 8 == 5)[:, None], stride, child))


def explore(task: Task, elite: Array, count: int, stream: Array) -> Array:
    draw = randomness.uniform(stream, (count, task.upper.dim))
    return task.upper.box.scatter(leaning(draw), elite)


def screen(
    task: Task, population: Pair, brood: Brood, lanes: int, trusted: Array, meter: Meter
) -> tuple[Brood, Array, Meter]:
    """Fill `lanes` from the brood, with those that Ψ rates best if it is `trusted`.

    Also returns which of them to solve. Where evaluations are expensive, even a rough Ψ is worth
    following, and only the few that it expects among the best members are solved.
    """
    trusted |= task.expensive
    values, meter = evaluate(task.upper, brood.xu, brood.predicted, trusted, meter)
    order = jnp.arange(values.shape[0])
    score = jnp.where(trusted, leader_score(task, values, jnp.zeros(order.size)), order)
    chosen = best_first(score, lanes)
    if not task.expensive:
        return take(brood, chosen), jnp.ones(lanes, bool), meter
    promising = (take(score, chosen) < population.score[2]) & (order[:lanes] < lanes // 4)
    return take(brood, chosen), promising, meter


def judge_psi(task: Task, brood: Brood, response: Response, solved: Array, trusted: Array) -> Array:
    """Trust Ψ while it halves the error of copying on most offspring, which it had not seen."""
    predicted, copied = (largest(guess - response.solved.xl) for guess in brood[:0:-1])
    good = solved & (response.violation == 0) & (predicted <= copied / 2 + task.material)
    return jnp.where(jnp.any(solved), jnp.sum(good) >= 0.6 * jnp.sum(solved), trusted)
