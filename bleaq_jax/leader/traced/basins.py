"""The leader's basins found so far: where to refine next, and when to stop looking."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from bleaq_jax.follower.traced.evolution import NICHE
from bleaq_jax.functions.scaling import Task
from bleaq_jax.leader.traced.bookkeeping import Pair
from bleaq_jax.leader.traced.layout import Layout
from bleaq_jax.numerics import tolerances, variation
from bleaq_jax.numerics.arrays import choose, largest, take
from bleaq_jax.numerics.traced.ranking import best_first, gains, is_feasible

REMEMBERED = 16  # basins
DISTINCT = 1e-4  # of F's spread: minima whose values are closer count as one, as on a plateau
MANY = 8  # basins; more of them lengthen the search only where it is cheap
SMALL = 8  # variables in all
FEW = 12  # leader variables; in more, further descents seldom find a better basin
BREEDING_UP_TO = 32  # leader variables; in more, only refiners make progress
GENERATIONS_PER_DESCENT = 8  # on average; the search does not wait for slower refiners
LONGEST_WAIT = 100  # generations


class Basins(NamedTuple):
    xu: Array  # (REMEMBERED, n): where refiners ended, newest first
    score: Array  # (REMEMBERED,), infinite where empty
    found: Array  # how many distinct basins
    ended: Array  # refiners, in all
    hits: Array  # of those, the ones that ended at the best basin's value or merged into it
    refined: Array  # the best fitness at which a refiner ended
    certified: Array  # the best at which one ended at a smooth optimum
    descents: Array  # refiners that ended since the elite last moved to a better basin
    quiet: Array  # generations since then
    still: Array  # generations since the elite last improved at all
    best: Array  # the elite's fitness at that time
    kinked: Array  # most of the last responses sat on kinks, where they are less accurate
    blurred: Array  # the elite's did
    distinct: Array  # the least difference in fitness between two basins


def no_basins(n: int) -> Basins:
    zero, worst = jnp.zeros((), int), jnp.full(REMEMBERED, jnp.inf, float)
    xu, none = jnp.zeros((REMEMBERED, n)), worst[0]
    counts, distinct = (zero, zero, zero), jnp.full((), DISTINCT, float)
    return Basins(xu, worst, *counts, none, none, *counts, none, zero > 0, zero > 0, distinct)


def with_kinks(basins: Basins, scores: Array, smooth: Array, elite: Array) -> Basins:
    """Note which responses of a batch were not `smooth`. Those without an answer score infinity."""
    answered, best = jnp.isfinite(scores), jnp.argmin(scores)
    return basins._replace(
        kinked=2 * jnp.sum(answered & ~smooth) > jnp.sum(answered),
        blurred=jnp.where(take(scores, best) < elite, ~take(smooth, best), basins.blurred),
    )


def calibrated(task: Task, basins: Basins, scores: Array) -> Basins:
    """Judge basins by how F varies over solved pairs. Over all pairs it may vary far more."""
    feasible = is_feasible(scores)
    spread = jnp.std(jnp.where(feasible, scores, 0), where=feasible)
    distinct = jnp.clip(DISTINCT * spread, jnp.minimum(task.material, DISTINCT), DISTINCT)
    return basins._replace(distinct=jnp.where(jnp.sum(feasible) > 3, distinct, DISTINCT))


def fine_margin(task: Task, basins: Basins, score: Array) -> Array:
    """The least gain in the leader's value that is worth pursuing."""
    blurred = basins.kinked | basins.blurred | (not task.lower.exact)
    noise = jnp.where(blurred, tolerances.NOISE(exact=False), task.lower.noise)
    return jnp.maximum(task.upper.margin(30 * noise, score), 3 * noise * (not task.lower.exact))


def shadowed(basins: Basins, refined: Pair, running: Array) -> Array:
    """Which refiners have come close to a better refiner, or to the end of one."""
    xu = jnp.concatenate([basins.xu, refined.xu])
    score = jnp.concatenate([basins.score, jnp.where(running, refined.score, jnp.inf)])
    return jnp.any(_near(refined.xu, xu) & (score < refined.score[:, None]), axis=1)


def update(
    task: Task,
    basins: Basins,
    elite: Array,
    refined: Pair,
    ended: Array,
    merged: Array,
    certain: Array,
) -> Basins:
    """Book one generation: the `elite` fitness, and the refiners that `ended` by themselves."""
    known = jnp.isfinite(basins.score)
    scores = jnp.where(ended, refined.score, jnp.inf)
    margin = basins.distinct
    if task.upper.blur is not None:
        margin = jnp.maximum(margin, task.upper.blur)
    alike = ~gains(scores[:, None], basins.score, margin)
    alike &= ~gains(basins.score, scores[:, None], margin)
    new = jnp.isfinite(scores) & ~jnp.any(known & (alike | _near(refined.xu, basins.xu)), axis=1)
    # Remembering one basin a generation is enough, and cheap.
    xu, score = take(
        (refined.xu, scores), jnp.argmin(jnp.where(new, scores, jnp.inf)[None], axis=1)
    )
    memory = jnp.concatenate([xu, basins.xu[:-1]]), jnp.concatenate([score, basins.score[:-1]])
    best = jnp.minimum(basins.refined, jnp.min(scores))
    at_best = ended & ~gains(best, scores, margin)
    at_best |= merged & _near(refined.xu, take(basins.xu, jnp.argmin(basins.score)[None]))[:, 0]
    improved = gains(elite, basins.best, fine_margin(task, basins, basins.best))
    leapt = improved & gains(elite, basins.best, margin)
    return Basins(
        *choose(jnp.any(new), memory, (basins.xu, basins.score)),
        found=basins.found + jnp.any(new),
        ended=basins.ended + jnp.sum(ended | merged),
        hits=jnp.where(gains(jnp.min(scores), basins.refined, margin), 0, basins.hits)
        + jnp.sum(at_best),
        refined=best,
        certified=jnp.minimum(basins.certified, jnp.min(jnp.where(certain, scores, jnp.inf))),
        descents=jnp.where(leapt & (basins.found > 0), 0, basins.descents)
        + jnp.sum(ended | merged),
        quiet=jnp.where(leapt, 0, basins.quiet + 1),
        still=jnp.where(improved, 0, basins.still + 1),
        best=jnp.where(improved, elite, basins.best),
        kinked=basins.kinked,
        blurred=basins.blurred,
        distinct=margin,
    )


def choose_seeds(
    task: Task, basins: Basins, candidates: Pair, eligible: Array, refined: Pair, running: Array
) -> tuple[Pair, Array]:
    """A member for each idle refiner, and whether there was one. Candidate 0 is the elite.

    The elite comes first if no refiner has matched it; then the best in unvisited places.
    """
    busy = jnp.where(running, refined.score, jnp.inf)
    visited = _near(candidates.xu, jnp.concatenate([basins.xu, refined.xu]))
    visited = jnp.any(visited & jnp.isfinite(jnp.concatenate([basins.score, busy])), axis=1)
    matched = jnp.minimum(basins.refined, jnp.min(busy))
    unrefined = gains(candidates.score[0], matched, fine_margin(task, basins, matched))
    other = eligible & ~visited & (candidates.score > candidates.score[0])
    score = jnp.where(
        jnp.where(jnp.arange(other.size) == 0, unrefined, other), candidates.score, jnp.inf
    )
    place = jnp.sum(jnp.tri(running.size, k=-1, dtype=bool) & ~running, axis=1)
    chosen = take(best_first(score, running.size), place)
    return take(candidates, chosen), ~running & jnp.isfinite(take(score, chosen))


def converged(
    task: Task,
    layout: Layout,
    basins: Basins,
    population: Pair,
    rugged: Array,
    agreed: Array | bool,
    refining: bool,
) -> Array:
    """Whether the elite has stopped improving, and refiners have stopped finding new basins.

    `rugged` tells that the follower has several basins, which makes each generation expensive;
    `agreed` that independent global searches have ended at the elite.
    """
    elite = population.score[0]
    margin = fine_margin(task, basins, elite)
    collapsed = (
        variation.variance_ratio(population.xu, jnp.asarray(1 / 12)) < tolerances.COLLAPSED()
    )
    settled = basins.still >= _patience(task, basins, collapsed)
    if not refining:
        return settled
    settled |= ~gains(elite, basins.certified, margin) & is_feasible(elite)
    settled &= ~gains(elite, basins.refined, margin)
    wanted = jnp.where(agreed, 1, _descents_wanted(task, basins, elite, rugged))
    overdue = basins.quiet >= GENERATIONS_PER_DESCENT * wanted + 4 * task.upper.dim
    return settled & ((basins.descents >= layout.refiners * wanted) | overdue)


def is_crowded(basins: Basins, rugged: Array) -> Array:
    """Whether refiners keep ending in new basins.

    On a follower's kinks they end anywhere, and so they do on the jumps of one that is `rugged`.
    """
    scattered = (basins.found > 1) & (2 * basins.found > basins.ended) & ~rugged
    # Many may also stop on the sides of one sharp valley, of which many others reach the bottom.
    valley = gains(basins.refined, basins.certified, basins.distinct) & (basins.hits >= MANY)
    return (scattered | (basins.found >= MANY)) & ~basins.kinked & ~valley


def short_patience(task: Task) -> int:
    """The generations that breeding gets where it is expensive, or unlikely to find anything."""
    return 6 + 2 * min(task.upper.dim, 7)


def _patience(task: Task, basins: Basins, collapsed: Array) -> Array:
    """How many generations without a gain end the search, where no optimum is certified."""
    n = task.upper.dim
    patience = jnp.where(collapsed, 4, jnp.where(basins.found > 1, min(16 + 4 * n, 50), 12))
    # Gains that trickle in, as along a jump, are far apart: wait longer than they have lasted.
    patience = jnp.maximum(patience, jnp.minimum(3 * (basins.quiet - basins.still), LONGEST_WAIT))
    futile = task.expensive or n > BREEDING_UP_TO
    return jnp.minimum(patience, short_patience(task)) if futile else patience


def _descents_wanted(task: Task, basins: Basins, elite: Array, rugged: Array) -> Array:
    """How many descents each refiner must end without finding a better basin."""
    n = task.upper.dim
    # Look further where that is cheap, or where constraints are likely to make several basins.
    small = n + task.lower.dim <= SMALL
    worthwhile = (small or task.upper.constraints + task.lower.constraints > 0) and n <= FEW
    least = 3 if worthwhile else 1
    # Each basin seen, and a lack of any feasible one, is a reason to suspect more.
    suspected = jnp.where(is_feasible(elite), basins.found, MANY)
    usual = jnp.where(suspected > 1, jnp.minimum(suspected + least, MANY), least)
    cheap = (small | ~rugged) & (n == 1 and not task.expensive)  # in more, restarts do better
    # On a follower's kinks refiners end anywhere, so their count says little about the leader.
    riddled = (basins.found > MANY) & ~basins.kinked
    return jnp.where(cheap & riddled, jnp.minimum(2 * basins.found, 3 * MANY), usual)


def _near(xu: Array, others: Array) -> Array:
    return largest(xu[:, None] - others) < NICHE
