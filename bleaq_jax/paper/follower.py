"""The paper's two ways to solve a follower: one quadratic program, and evolution."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from bleaq_jax.functions.evaluation import Meter, evaluate
from bleaq_jax.functions.scaling import Player, Task
from bleaq_jax.judge.traced.verdict import tie_margin
from bleaq_jax.numerics import tolerances, variation
from bleaq_jax.numerics.arrays import choose, eps, finite, join, largest, take
from bleaq_jax.numerics.traced import qp, randomness
from bleaq_jax.numerics.traced.ranking import best_first, fitness, is_feasible
from bleaq_jax.paper import quadratic, steady_state
from bleaq_jax.paper.steady_state import OFFSPRING, SIZE, Luck

MODEL_TOLERANCE = 1e-4  # δ_min, in the units of f; the leader breeds the errors that it lets in
SAMPLE_WIDTH = 0.1  # of a mutation: full steps, about 5% of the box, blur the model
TIE_PROBE = 0.01  # of the box
STRETCH = 10  # generations between tests of the variance, which costs more than a generation
GENERATIONS_PER_VARIABLE = 500  # a cap, as an indifferent follower's variance need not fall


class Answer(NamedTuple):
    """A point of the follower; or a batch of them."""

    xl: Array  # (m,)
    values: Array  # (1 + constraints,)
    cost: Array  # the follower's fitness


def assess(lower: Player, xu: Array, xl: Array, meter: Meter) -> tuple[Answer, Meter]:
    """Evaluate a batch. No lane is ever idle, so even an expensive player takes it whole."""
    values, meter = evaluate(lower._replace(expensive=False), xu, xl, jnp.ones((), bool), meter)
    return Answer(xl, values, fitness(values[..., 0], lower.violation(values))), meter


def solve_quadratic(
    task: Task, xu: Array, start: Array, stream: Array, meter: Meter
) -> tuple[Answer, Array, Meter]:
    """The minimum of a model fitted around `start`, and whether the follower bears it out."""
    lower, box, dim = task.lower, task.lower.box, task.lower.dim
    draw = randomness.uniform(stream, (quadratic.points_needed(dim), dim))
    sample, meter = assess(
        lower, xu, box.clip(start + SAMPLE_WIDTH * variation.mutation(draw, 1.0)), meter
    )
    valid = jnp.isfinite(sample.cost)
    model = quadratic.fit(sample.xl, sample.values[:, :1], valid, start)
    rows, jacobian = jnp.zeros(0), jnp.zeros((0, dim))
    if lower.constraints:
        planes = quadratic.fit(sample.xl, sample.values[:, 1:], valid, start, linear=True)
        rows, jacobian = planes(start), planes.gradients
    gradient = model.gradients[0]
    curvature, axes = jnp.linalg.eigh(model.hessian)
    # Flat and concave directions get a slight curvature, as the program has to be convex.
    slight = tolerances.SLIGHT() * (largest(curvature) + largest(gradient)) + eps()
    program = qp.Program(
        gradient=gradient,
        inverse_hessian=(axes / jnp.maximum(curvature, slight)[None]) @ axes.T,
        constraints=rows,
        jacobian=jacobian,
        is_equality=jnp.asarray(lower.is_equality),
        low=jnp.maximum(box.floor - start, -1),
        high=jnp.minimum(box.ceiling - start, 1),
    )
    answer, meter = assess(lower, xu, box.clip(start + finite(qp.minimise(program).step)), meter)
    miss = jnp.abs(model(answer.xl)[0] - answer.values[0]) * lower.scale[0]
    accepted = (miss < MODEL_TOLERANCE) & is_feasible(answer.cost)
    accepted &= answer.cost <= jnp.min(sample.cost) + tie_margin(task, answer.cost)
    indifferent = jnp.abs(curvature[0]) + jnp.abs(gradient @ axes[:, 0]) < slight
    answer, meter = lax.cond(
        accepted & indifferent,
        lambda: _break_tie(task, xu, answer, axes[:, 0], meter),
        lambda: (answer, meter),
    )
    return answer, accepted, meter


def _break_tie(
    task: Task, xu: Array, answer: Answer, line: Array, meter: Meter
) -> tuple[Answer, Meter]:
    """Move along a `line` of minima to where a parabola through F is least, if f stays the same."""
    box = task.lower.box
    probes = box.clip(answer.xl[None] + TIE_PROBE * jnp.outer(jnp.arange(-1.0, 2.0), line))
    upper, meter = evaluate(task.upper, xu, probes, jnp.ones((), bool), meter)
    behind, here, ahead = upper[:, 0]
    bend = behind - 2 * here + ahead
    step = finite(jnp.where(bend > 0, TIE_PROBE * (behind - ahead) / (2 * bend), 0))
    moved, meter = assess(task.lower, xu, box.clip(answer.xl + step * line), meter)
    return choose(moved.cost <= answer.cost + tie_margin(task, answer.cost), moved, answer), meter


def evolve(
    lower: Player, xu: Array, founders: Array, stream: Array, meter: Meter
) -> tuple[Answer, Meter]:
    """The best member of an evolution from random points and `founders` (few, m), unless NaN."""
    box, count = lower.box, founders.shape[0]
    draw = randomness.uniform(randomness.fork(stream, "members"), (SIZE, lower.dim))
    xl = box.scatter(draw, finite(founders[:1]))
    xl = xl.at[:count].set(jnp.where(jnp.isnan(founders), xl[:count], founders))
    members, meter = assess(lower, xu, xl, meter)
    initial_spread = variation.spread(xl)

    # One table holds the members, because a CPU pays for each gather and update, not for its size.
    def pack(answer: Answer) -> Array:
        return jnp.hstack([answer.xl, answer.values, answer.cost[:, None]])

    def generation(carry: tuple[Array, Meter], luck: Luck) -> tuple[tuple[Array, Meter], None]:
        table, meter = carry
        cost = table[:, -1]
        parents = steady_state.best_leading(cost, steady_state.winners(cost, luck))
        children = steady_state.breed(take(table, parents)[:, : lower.dim], luck)
        offspring, meter = assess(lower, xu, box.clip(children), meter)
        pool = join(take(table, luck.challenged), pack(offspring))
        survivors = take(pool, best_first(pool[:, -1], OFFSPRING))
        for place, row in zip(luck.challenged, survivors, strict=True):
            table = lax.dynamic_update_index_in_dim(
                table, row, place, 0, allow_negative_indices=False
            )
        return (table, meter), None

    def stretch(carry: tuple) -> tuple:
        table, meter, number = carry
        luck = steady_state.draw_luck(randomness.fork(stream, number), STRETCH, lower.dim)
        return *lax.scan(generation, (table, meter), luck)[0], number + STRETCH

    def unfinished(carry: tuple) -> Array:
        table, meter, number = carry
        converged = steady_state.has_converged(table[:, : lower.dim], initial_spread)
        return ~converged & (number < GENERATIONS_PER_VARIABLE * lower.dim) & ~meter.refused

    table, meter, _ = lax.while_loop(unfinished, stretch, (pack(members), meter, 0))
    best = take(table, jnp.argmin(table[:, -1]))
    return Answer(best[: lower.dim], best[lower.dim : -1], best[-1]), meter


def respond(
    task: Task, xu: Array, start: Array, model_first: bool, stream: Array, meter: Meter
) -> tuple[Answer, Meter]:
    """One lower-level call. `start` is a neighbour's response, or NaN if there is none."""
    lower, meter = task.lower, meter.add([0, 0, 0, 0, 1], ~meter.refused)
    if not model_first:
        return evolve(lower, xu, start[None], stream, meter)
    unknown = Answer(
        start, jnp.full(1 + lower.constraints, jnp.nan, float), jnp.full((), jnp.inf, float)
    )
    answer, accepted, meter = lax.cond(
        jnp.isnan(start[0]),
        lambda: (unknown, jnp.zeros((), bool), meter),
        lambda: solve_quadratic(task, xu, start, randomness.fork(stream, "sample"), meter),
    )
    founders = jnp.stack([start, answer.xl])
    return lax.cond(
        accepted, lambda: (answer, meter), lambda: evolve(lower, xu, founders, stream, meter)
    )
