"""What the run has learnt about the follower, and the effort that each solve therefore gets."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from bleaq_jax.follower.traced.convex import nothing_found
from bleaq_jax.follower.traced.evolution import NICHE
from bleaq_jax.follower.traced.response import (
    Effort,
    Pass,
    Response,
    alternative_count,
    distinct,
    moved_basin,
    unsolved,
    useful_passes,
)
from bleaq_jax.functions.scaling import Task
from bleaq_jax.numerics.arrays import choose, largest, repeat, take

STIFFEST = 1e4  # an inverse curvature beyond this is that of a flat direction, and is not reused


class Experience(NamedTuple):
    alternatives: (
        Array  # (alternative_count, m): responses from different basins, newest first; NaN if none
    )
    ruggedness: Array  # how often the follower has proved a local solve wrong
    ties: Array  # breaking a tie has paid off
    metric: Array  # each lane's last inverse Hessian
    cold: Array  # (lanes,): where that is not worth reusing
    seen: Array  # (3,): finite values, a feasible follower, an unbounded follower
    multipliers: Any  # of a convex follower: each lane's last

    @property
    def has_alternatives(self) -> Array:
        return ~jnp.isnan(self.alternatives[0, 0])


def inexperience(task: Task, lanes: int) -> Experience:
    alternatives = jnp.full((alternative_count(task), task.lower.dim), jnp.nan, float)
    metric = unsolved(task, jnp.zeros((lanes, task.lower.dim))).solved.metric
    no, cold = jnp.zeros((), bool), jnp.ones(lanes, bool)
    multipliers = task.lower.convex and nothing_found(task.lower, lanes).multipliers
    return Experience(
        alternatives, jnp.zeros((), int), no, metric, cold, jnp.zeros(3, bool), multipliers
    )


def effort_for(
    task: Task, known: Experience, active: Array, thorough: Array, generation: Array, bar: Array
) -> Effort:
    """A warm start always; a global search if `thorough`, and more often the more it has paid."""
    lane, passes = jnp.arange(active.size), np.arange(Pass.TILT + 1)[:, None]
    period = jnp.where(known.ruggedness < 3, 16 >> (2 * known.ruggedness), 1) * (1 + task.expensive)
    searched = (known.ruggedness > 0) & (generation % period == 0)
    # Where idle lanes are free, a few lanes are enough to find out what kind of follower this is.
    scouts = thorough & ((lane < 2) | (not task.lower.expensive) | (known.ruggedness > 0))
    always = np.isin(passes, [Pass.WARM, Pass.HOP, Pass.ALTERNATIVE])
    wanted = jnp.select(
        [always, passes == Pass.TILT, np.isin(passes, [Pass.SAMPLE, Pass.ROAM])],
        [True, known.ties | scouts, known.ruggedness > 2],
        searched | scouts,
    )
    wanted &= useful_passes(task, known.has_alternatives)[:, None] & active
    bar = jnp.where(thorough | known.ties | (not task.lower.expensive), jnp.inf, bar)
    # An explorer that looks poor may only have inherited the wrong basin.
    exploring = (np.arange(len(Pass)) == Pass.ALTERNATIVE)[:, None] & (4 * lane >= 3 * active.size)
    bar = jnp.where(exploring, jnp.inf, bar)
    careful, yes = known.ruggedness > 0, jnp.ones((), bool)
    samples = (2 if task.lower.expensive else 16) << jnp.clip(known.ruggedness - 3, 0, 3)
    tilt, anywhere = jnp.ones(active.size), jnp.full(active.size, -jnp.inf, float)
    return Effort(wanted, bar, samples, tilt, lane >= 0, careful, ~yes, yes, anywhere, 0 * tilt[0])


def learn(task: Task, known: Experience, response: Response, active: Array) -> Experience:
    """Take note of a batch of solves."""
    solved = response.solved
    moved = (
        active & moved_basin(response) & (response.source < Pass.TILT) & (response.violation == 0)
    )
    pair = take((solved.xl, response.displaced), jnp.argmax(moved * (1 + response.outdone)))
    slid = active & (response.source == Pass.POLISH) & ~response.outdone
    sizes = largest(solved.metric.reshape(active.size, -1))
    curvature = solved.metric, ~solved.smooth | ~(sizes < STIFFEST) | (response.violation > 0)
    spare = known.metric, known.cold
    if task.expensive:  # most lanes idle for long, so they take the curvature of the best one
        best = jnp.argmin(jnp.where(active, response.score, jnp.inf))
        spare = choose(active[best], repeat(take(curvature, best), active.size), spare)
    metric, cold = choose(active, curvature, spare)
    finite = jnp.isfinite(response.cost) & (jnp.isfinite(response.score) | (response.violation > 0))
    seen = jnp.stack([finite, response.violation == 0, solved.unbounded]) & active
    return Experience(
        alternatives=with_alternatives(known.alternatives, jnp.stack(pair), jnp.any(moved)),
        ruggedness=jnp.maximum(known.ruggedness, jnp.any(moved & response.outdone)),
        ties=known.ties | jnp.any(slid & distinct(task, solved.xl, response.displaced)),
        metric=metric,
        cold=cold,
        seen=known.seen | jnp.any(seen, axis=1),
        multipliers=task.lower.convex
        and choose(active, response.findings.multipliers, known.multipliers),
    )


def with_alternatives(alternatives: Array, pair: Array, wanted: Array) -> Array:
    """Put those of two responses (2, m) that are new at the front."""
    new = wanted & ~jnp.any(jnp.all(jnp.abs(alternatives - pair[:, None]) < NICHE, axis=2), axis=1)
    for xl, fresh in zip(pair, new, strict=True):
        alternatives = jnp.where(
            fresh, jnp.concatenate([xl[None], alternatives[:-1]]), alternatives
        )
    return alternatives
