"""The leader's offspring, and Ψ's verdict on which of them deserve a follower solve."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from bleaq_jax.follower.traced.response import Response, leader_score
from bleaq_jax.functions.evaluation import Meter, evaluate
from bleaq_jax.functions.scaling import Task
from bleaq_jax.leader.breeding import DRAWS, children
from bleaq_jax.leader.starts import leaning
from bleaq_jax.leader.traced.bookkeeping import Pair
from bleaq_jax.numerics.arrays import largest, once, take
from bleaq_jax.numerics.traced import randomness
from bleaq_jax.numerics.traced.ranking import best_first


class Brood(NamedTuple):
    """Lanes along the first axis."""

    xu: Array
    copied: Array  # the response of the closest solved member
    predicted: Array  # by Ψ


def breed(task: Task, population: Pair, count: int, stream: Array) -> Array:
    draw = once(randomness.uniform(stream, (DRAWS + task.upper.dim, count)))
    xu, _ = children(population.xu, population.score, jnp.arange(count), draw, task.material)
    return task.upper.box.clip(xu)


def explore(task: Task, elite: Array, count: int, stream: Array) -> Array:
    draw = randomness.uniform(stream, (count, task.upper.dim))
    return task.upper.box.scatter(leaning(draw), elite)


def screen(
    task: Task, bar: Array, brood: Brood, lanes: int, trusted: Array, meter: Meter
) -> tuple[Brood, Array, Meter]:
    """Fill `lanes` from the brood, with those that Ψ rates best if it is `trusted`.

    Also returns which of them to solve. Where evaluations are expensive, even a rough Ψ is worth
    following, and only the few that it expects to pass the `bar` are solved.
    """
    trusted = bar > -jnp.inf if task.expensive else trusted
    values, meter = evaluate(task.upper, brood.xu, brood.predicted, trusted, meter)
    order = jnp.arange(values.shape[0])
    score = jnp.where(trusted, leader_score(task, values, jnp.zeros(order.size)), order)
    chosen = best_first(score, lanes)
    if not task.expensive:
        return take(brood, chosen), jnp.ones(lanes, bool), meter
    promising = (take(score, chosen) < bar) & (order[:lanes] < lanes // 4)
    return take(brood, chosen), promising, meter


def judge_psi(task: Task, brood: Brood, response: Response, solved: Array, trusted: Array) -> Array:
    """Trust Ψ while it halves the error of copying on most offspring, which it had not seen."""
    predicted, copied = (largest(guess - response.solved.xl) for guess in brood[:0:-1])
    good = solved & (response.violation == 0) & (predicted <= copied / 2 + task.material)
    return jnp.where(jnp.any(solved), jnp.sum(good) >= 0.6 * jnp.sum(solved), trusted)
