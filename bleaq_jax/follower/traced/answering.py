"""The follower's answer to one `xu`, with what its derivative needs. Each way is a program."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from bleaq_jax.follower.traced.alone import search_at, task_at
from bleaq_jax.follower.traced.check import conclude
from bleaq_jax.follower.traced.sensitivity import active_set
from bleaq_jax.follower.traced.slopes import Anchor, kinks_of
from bleaq_jax.follower.traced.surrogate import Aim, Solved, Start, descend, model_kind
from bleaq_jax.functions.derivatives import linearise
from bleaq_jax.functions.evaluation import new_meter
from bleaq_jax.functions.model import Model
from bleaq_jax.functions.scaling import Task
from bleaq_jax.numerics.arrays import eps, take
from bleaq_jax.numerics.traced import newton, randomness


def by_search(
    kinked: bool, model: Model, xu: Array, _: Array, words: Array
) -> tuple[Array, Anchor]:
    return _searched(kinked, model, xu, None, words)


def _searched(
    kinked: bool, model: Model, xu: Array, start: Array | None, words: Array
) -> tuple[Array, Anchor]:
    task, responses = search_at(model, xu, start, randomness.stream_of(words))
    verdict = conclude(task, jnp.min(responses.cost), responses)
    return _anchored(task, verdict.best.solved, verdict.upheld, kinked)


def by_descent(
    kinked: bool, model: Model, xu: Array, start: Array, words: Array
) -> tuple[Array, Anchor]:
    if model.convex and model.convex.proved:  # it has no other basin to stray into
        return _searched(kinked, model, xu, start, words)
    with jax.default_matmul_precision("highest"):
        task, meter = task_at(model, xu, randomness.stream_of(words))
        lower, yes, one = task.lower, jnp.ones((), bool), jnp.ones(1, bool)
        # A small first step, which the curvature then lengthens, stays in the basin.
        metric = newton.FIRST_RADIUS**2 * model_kind(lower).identity(lower.dim)
        tolerance = jnp.asarray(32 * eps() if lower.exact else lower.noise)
        aim = Aim(
            jnp.zeros(1), ~yes, ~yes, tolerance, 30 * tolerance, 0 * tolerance, ~yes, one, yes
        )
        begin = Start(lower.box.encode(start)[None], metric[None], ~one)
        solved = take(descend(task, jnp.zeros((1, xu.size)), begin, aim, one, meter)[0], 0)
    return _anchored(task, solved, ~solved.unbounded, kinked)


@jax.default_matmul_precision("highest")
def by_newton(_: bool, model: Model, xu: Array, start: Array, words: Array) -> tuple[Array, Anchor]:
    """For a smooth follower that has only bounds."""
    low, high = model.lower.bounds
    xl, gradient = newton.minimise(lambda xl: model.outputs(1, xu, xl)[0], start, low, high)
    side = 1.0 * ((xl >= high) & (gradient < 0)) - ((xl <= low) & ((gradient > 0) | (low == high)))
    return xl, Anchor(1.0 * (side == 0), side, jnp.ones(1), 0 * xl[0] + 1)


def has_slacks(model: Model) -> bool:
    return bool(model.lower.formula.outline.differentiable and kinks_of(model.lower.formula))


def _anchored(task: Task, solved: Solved, stands: Any, kinked: bool) -> tuple[Array, Anchor]:
    lower, fixed = task.lower, task.upper.box.low
    found = (lower.violation(solved.values) == 0) & solved.converged & stands
    found &= jnp.all(jnp.isfinite(fixed))
    pressure = 0 * solved.xl
    if lower.exact:
        point = jnp.zeros((1, fixed.size)), solved.xl[None], jnp.ones(1, bool)
        slopes = linearise(lower, *point, new_meter())[1][0]
        pressure = slopes[0] + solved.multipliers @ slopes[1:]
    held, pinned = active_set(lower, solved, pressure)
    typical = lower.box.width * (
        jnp.sqrt(solved.metric) if solved.metric.ndim == 1 and not kinked else 1
    )
    return jnp.where(found, lower.box.decode(solved.xl), jnp.nan), Anchor(
        scaling=jnp.where(pinned, 0, typical),
        side=pinned * jnp.where(pressure > 0, -1.0, 1.0),
        weights=jnp.append(True, held) / lower.scale,
        smooth=jnp.where(found & (solved.smooth | kinked), 1.0, jnp.nan),
    )
