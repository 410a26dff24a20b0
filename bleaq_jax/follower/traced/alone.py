"""The follower's problem by itself, at one `xu`: the check, outside a run."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bleaq_jax.follower.traced.check import check_effort, check_starts, conclude, search
from bleaq_jax.follower.traced.response import (
    Response,
    alternative_count,
    solve_followers,
    unsolved,
)
from bleaq_jax.follower.traced.surrogate import Start
from bleaq_jax.functions.evaluation import Meter, measure, new_meter, outputs
from bleaq_jax.functions.model import Model
from bleaq_jax.functions.noise import with_noise
from bleaq_jax.functions.scaling import Task, task_of
from bleaq_jax.judge.traced import pairs
from bleaq_jax.judge.traced.verdict import tie_margin
from bleaq_jax.numerics import tolerances
from bleaq_jax.numerics.box import Box, box_of
from bleaq_jax.numerics.traced import randomness
from bleaq_jax.numerics.traced.ranking import is_feasible

DECISIONS, LANES = 4, 8  # of `search_each`, and for each of those


def task_at(model: Model, xu: Array, stream: Array, limit: Any = None) -> tuple[Task, Meter]:
    """Fixing the leader's variables hands `xu` over unrounded, and scales the functions there."""
    task = task_of(model.at(xu), True)
    frame, meter = measure(task, randomness.fork(stream, "scales"), new_meter(limit))
    frame, meter = with_noise(task.in_frame(frame), randomness.fork(stream, "noise"), meter)
    return task.in_frame(frame), meter


def search_at(model: Model, xu: Array, xl: Array | None, stream: Array) -> tuple[Task, Response]:
    """Every lane's answer to `xu`. Lane 0 starts from `xl`, or from the middle of the box."""
    with jax.default_matmul_precision("highest"):
        task, meter = task_at(model, xu, stream)
        box = task.lower.box
        first = box.clip(jnp.full(task.lower.dim, 0.5)) if xl is None else box.encode(xl)
        responses, _ = search(task, jnp.zeros(task.upper.dim), first, stream, meter)
    return task, responses


def check_of_pair(
    model: Model, xu: Array, xl: Array, tolerance: Array, stream: Array
) -> tuple[Array, Array, Array, Array]:
    """Of a pair from anywhere: whether it holds, its violation and gap, and the answer to take."""
    boxes = box_of(model.upper.bounds), box_of(model.lower.bounds)
    pair = pairs.within(boxes, (xu, xl), tolerance)
    task, responses = search_at(model, pair.inside[0], pair.inside[1], stream)
    values = [outputs(player, *pair.inside) for player in task]
    best = conclude(task, values[1][0], responses).best
    rival = pairs.Rival(best.solved.xl, best.cost, best.blind, jnp.any(responses.solved.unbounded))
    found = pairs.judged(task, pair, values, rival, tolerance, stream)
    better = ~found.stays & is_feasible(best.cost) & ~best.blind
    answer = jnp.where(better, boxes[1].decode(best.solved.xl), xl)
    return found.ok, found.violation, found.gap, answer


class Found(NamedTuple):
    """A row for each decision, in the user's units."""

    xl: Array
    multipliers: Array
    cost: Array
    margin: Array  # within which costs tie
    worst_tie: Array  # the highest F that was met among other optimal answers, or minus infinity
    violation: Array  # scaled
    unbounded: Array
    counts: Array  # of the whole search
    refused: Array


def search_each(
    wide: bool, model: Model, xu: Array, starts: Array, used: Array, words: Array, limit: Array
) -> Found:
    """A global search at each of `DECISIONS` rows of `xu`. If `wide`, near ties count as ties."""
    stream = randomness.stream_of(words)
    with jax.default_matmul_precision("highest"):
        task, meter = task_at(model, xu[0], stream, limit)
        # In a box of unit width around zero, `xu` reaches the functions unrounded.
        endless = jnp.full(xu.shape[1], jnp.inf)
        same = Box(-endless, endless, 0 * xu[0], 0 * xu[0] + 1, -endless, endless)
        task = task.in_frame(task.frame._replace(boxes=(same, task.lower.box)))
        if wide:
            task = task._replace(lower=task.lower._replace(tie=tolerances.WIDE_TIE()))
        lower, streams = task.lower, randomness.fork(stream, jnp.arange(DECISIONS))
        first = jax.vmap(lambda xl, own: check_starts(task, lower.box.encode(xl), LANES, own))(
            starts, streams
        )
        first = first.reshape(DECISIONS * LANES, -1)
        effort = jax.tree.map(
            lambda part: jnp.tile(part, DECISIONS) if part.ndim else part,
            check_effort(task, LANES, False),
        )
        responses, meter = solve_followers(
            task,
            jnp.repeat(xu, LANES, axis=0),
            Start(first, unsolved(task, first).solved.metric, jnp.ones(len(first), bool)),
            jnp.full((alternative_count(task), lower.dim), jnp.nan, float),
            effort._replace(wanted=effort.wanted & jnp.repeat(used, LANES)),
            randomness.fork(stream, "follower"),
            meter,
        )
    groups = jax.tree.map(lambda part: part.reshape(DECISIONS, LANES, *part.shape[1:]), responses)
    verdicts = jax.vmap(lambda group: conclude(task, jnp.min(group.cost), group))(groups)
    best, felt = verdicts.best, verdicts.worst_tie > verdicts.best.upper[:, 0]
    return Found(
        lower.box.decode(best.solved.xl),
        best.solved.multipliers * lower.scale[0] / lower.scale[1:],
        best.cost * lower.scale[0],
        tie_margin(task, best.cost) * lower.scale[0],
        jnp.where(felt, verdicts.worst_tie * task.upper.scale[0], -jnp.inf),
        best.violation,
        jnp.any(groups.solved.unbounded, axis=1),
        meter.counts,
        meter.refused,
    )
