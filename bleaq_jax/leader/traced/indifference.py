"""Leader decisions at which the follower is indifferent between two answers.

There the leader may get an answer that it gets nowhere else. Such a set has no volume, so
evolution cannot hit it; a root search can.
"""

import jax.numpy as jnp
from jax import Array, lax

from bleaq_jax.functions.evaluation import Meter, evaluate
from bleaq_jax.functions.scaling import Task
from bleaq_jax.leader.traced.bookkeeping import Pair
from bleaq_jax.numerics import variation
from bleaq_jax.numerics.arrays import finite, take
from bleaq_jax.numerics.traced import randomness

SECANT_STEPS = 60  # enough for a double root, where the secant method gains 0.2 digits a step


def find_indifference(
    task: Task, population: Pair, alternatives: Array, active: Array, stream: Array, meter: Meter
) -> tuple[Array, Array, Array, Meter, Array]:
    """On the line from each member to a mate, where its response ties with another.

    The other response is in turn the mate's, a random one, and one of the first two `alternatives`.
    Returns the points, that response, the lanes in which the search found a tie, the meter, and
    the follower's value of both responses there.
    """
    lanes, lower = active.size, task.lower
    draw = randomness.uniform(stream, (lanes, 1 + lower.dim))
    mate = take(
        population, (jnp.arange(lanes) + 1 + variation.as_index(draw[:, 0], lanes - 1)) % lanes
    )
    kind = (jnp.arange(lanes) % 4)[:, None]
    other = jnp.where(
        kind == 1, jnp.nan, jnp.where(kind == 0, mate.xl, alternatives[kind[:, 0] % 2])
    )
    other = jnp.where(jnp.isnan(other), lower.box.scatter(draw[:, 1:], mate.xl), other)
    pair = jnp.stack([population.xl, other])

    def point(t: Array) -> Array:
        return task.upper.box.clip(population.xu + t[:, None] * (mate.xu - population.xu))

    def step(carry: tuple) -> tuple:
        t, last_t, last, start, running, meter, number, level = carry
        values, meter = evaluate(lower, point(t), pair, running, meter)
        difference = jnp.where(running, values[1, :, 0] - values[0, :, 0], last)
        level = jnp.where(running, values[1, :, 0], level)
        start = jnp.where(number == 0, difference, start)
        secant = t - finite(difference * (t - last_t) / (difference - last))
        new_t = jnp.where(number == 0, 1, jnp.clip(secant, -8, 8))
        # Give up on a line that is not closing in on a root.
        running &= (new_t != t) & (jnp.abs(difference) < jnp.abs(start) * 2.0 ** (6 - number))
        new_t = jnp.where(running, new_t, t)
        return new_t, t, difference, start, running, meter, number + 1, level

    def unfinished(carry: tuple) -> Array:
        return jnp.any(carry[4]) & (carry[6] < SECANT_STEPS)

    zero = jnp.zeros(lanes)
    first = zero, zero, zero, zero, active, meter, 0, zero
    t, _, last, start, _, meter, _, level = lax.while_loop(unfinished, step, first)
    found = active & (jnp.abs(last) < task.material * jnp.abs(start))
    return point(t), other, found, meter, level
