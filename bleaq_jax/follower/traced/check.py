"""The check behind `verified`: every lane searches the follower's problem at the same `xu`."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from bleaq_jax.follower.traced.response import (
    Effort,
    Pass,
    Response,
    alternative_count,
    are_apart,
    distinct,
    leader_score,
    solve_followers,
    stops_short,
    unsolved,
    useful_passes,
)
from bleaq_jax.follower.traced.surrogate import Start
from bleaq_jax.functions.evaluation import Meter
from bleaq_jax.functions.scaling import Task
from bleaq_jax.judge.traced.verdict import certifies, tie_margin, upholds
from bleaq_jax.numerics import variation
from bleaq_jax.numerics.arrays import choose, repeat, take
from bleaq_jax.numerics.traced import randomness
from bleaq_jax.numerics.traced.ranking import gains, is_feasible

WIDEST = 1e6  # start regions; a wider box stands for none
TILTS = 2  # lanes for a follower that is proved convex: a light one and a heavy one break its ties


class Verdict(NamedTuple):
    best: Response  # one lane: the follower's best answer, and among equals the leader's
    gap: Array  # what the follower gains by leaving the answer that was checked
    upheld: Array  # that gain is within tolerance
    feasible: Array  # `best` meets the constraints of both levels
    worst_tie: Array  # the highest F among the answers that tie with it
    certified: Any = (
        None  # of a convex follower: `best` meets a bound, from which `gap` is measured
    )


def check_lanes(task: Task) -> int:
    """The width of a batch of follower solves, in the search as in the check."""
    size = max(task.upper.dim // 2, task.lower.dim)
    return 8 if size > 32 else 16 if size > 12 or task.expensive else 32


def check_starts(task: Task, xl: Array, lanes: int, stream: Array) -> Array:
    """Lane 0 starts at the answer itself, odd lanes at hops from it, the rest anywhere."""
    box, lane = task.lower.box, jnp.arange(lanes)[:, None]
    draw = randomness.uniform(stream, (lanes, xl.size))
    # Short hops free a descent stuck at a kink or a saddle; long ones reach the next ripple.
    short = (2 * draw - 1) * 1e-5 ** (lane / lanes)
    hop = jnp.where(lane % 4 == 1, short, 2 * variation.mutation(draw, min(1, 2 / xl.size)))
    # A start region that is narrower than the box must not hide the rest of it.
    span = box.ceiling - box.floor
    whole_box = (lane % 8 == 6) & (span > 2) & (span < WIDEST)
    anywhere = jnp.where(whole_box, box.floor + draw * span, box.scatter(draw, xl))
    return jnp.where(lane == 0, xl, jnp.where(lane % 2, box.clip(xl + hop), anywhere))


def check_effort(task: Task, lanes: int, has_alternatives: Array | bool) -> Effort:
    """Every pass in every lane; where idle lanes are free, each costly pass in only a few."""
    lane = jnp.arange(lanes)
    wanted = jnp.ones((Pass.TILT + 1, lanes), bool)
    if task.lower.expensive:
        wanted = jnp.stack(
            [
                lane < 10,  # WARM
                lane < 2,  # HOP
                (lane == 0) | (lane == 2) | (lane == 4),  # SMOOTH
                lane == 0,  # ALTERNATIVE
                lane == 6,  # EVOLVE
                (lane >= 3) & (lane < 9) & (lane % 2 == 1),  # SAMPLE
                lane < 0,  # ROAM
                lane == 0,  # RELAX
                lane == 0,  # RETURN
                lane < 2,  # TILT
            ]
        )
        wanted &= (lane < TILTS) | (not task.lower.is_proved)
    wanted &= useful_passes(task, has_alternatives)[:, None]
    # A heavy tilt starts the follower where the leader wants it, which finds separate ties.
    tilt = jnp.where(lane % 2, 3e4, 1.0)
    # Random points find narrow basins in few dimensions, and ever less in more.
    dim = task.lower.dim
    samples = jnp.asarray(max(8, 64 // dim) if task.lower.expensive else 32 if dim <= 12 else 4)
    bar, yes = jnp.full((len(Pass), lanes), jnp.inf, float), jnp.ones((), bool)
    return Effort(wanted, bar, samples, tilt, lane >= 0, yes, yes, yes, -bar[0], jnp.zeros(()))


def within(task: Task, effort: Effort, meter: Meter) -> Effort:
    """Under a small budget, random points get at most a quarter of what is left."""
    each = jnp.maximum(jnp.sum(effort.wanted[Pass.SAMPLE]), 1) * alternative_count(task)
    affordable = jnp.maximum((meter.limit - meter.spent) // (4 * each), 1)
    return effort._replace(samples=jnp.minimum(effort.samples, affordable))


def search(task: Task, xu: Array, xl: Array, stream: Array, meter: Meter) -> tuple[Response, Meter]:
    """The check's lanes as a batch of their own, knowing nothing of the follower."""
    lanes = TILTS if task.lower.is_proved else check_lanes(task)
    starts = check_starts(task, xl, lanes, randomness.fork(stream, "starts"))
    return solve_followers(
        task,
        repeat(xu, lanes),
        Start(starts, unsolved(task, starts).solved.metric, jnp.ones(lanes, bool)),
        jnp.full((alternative_count(task), task.lower.dim), jnp.nan, float),
        check_effort(task, lanes, False),
        randomness.fork(stream, "follower"),
        meter,
    )


def conclude(task: Task, cost: Array, responses: Response, ties: Array | bool = False) -> Verdict:
    """Compare the lanes of a check with `cost`, the follower's value of the checked answer."""
    least = jnp.min(responses.cost)
    tied = (responses.cost <= least + tie_margin(task, least)) & responses.solved.converged
    tied &= ~stops_short(task, responses, take(responses, jnp.argmin(responses.cost)))
    tied |= responses.cost == least
    scores = jnp.where(tied, leader_score(task, responses.upper, responses.violation, 1), jnp.inf)
    # Unless the follower is known to have `ties`, a close answer is the same one, solved worse.
    echo = ~distinct(task, responses.solved.xl, responses.solved.xl[0]) & is_feasible(scores[0])
    scores = jnp.where(echo & ~jnp.asarray(ties), jnp.maximum(scores, scores[0]), scores)
    # The checked answer stays unless another is really better, or the leader would collect noise.
    favourite = jnp.where(jnp.isfinite(jnp.min(scores)), jnp.argmin(scores), jnp.argmax(tied))
    margin = task.upper.margin(task.material, scores[0])
    lane = choose(tied[0] & ~gains(jnp.min(scores), scores[0], margin), 0 * favourite, favourite)
    best = take(responses._replace(score=scores), lane)
    gap = jnp.where(is_feasible(cost), jnp.maximum(cost - least, 0), jnp.inf)
    upheld = upholds(task, cost, least, jnp.any(responses.solved.unbounded)) & ~best.blind
    others = jnp.where(
        are_apart(responses.solved.xl, best.solved.xl), responses.upper[:, 0], -jnp.inf
    )
    worst = jnp.max(jnp.where(tied, jnp.fmax(responses.worst, others), -jnp.inf))
    felt = worst > best.upper[0] + task.upper.margin(1e2 * task.material, best.upper[0])
    worst = jnp.where(felt, worst, best.upper[0])
    verdict = Verdict(best, gap, upheld, is_feasible(best.score), worst)
    if not task.lower.convex:
        return verdict
    floor = jnp.max(responses.findings.floor)
    certified = certifies(task, best.cost, floor) & ~best.blind
    gap = jnp.where(certified & upheld, jnp.maximum(best.cost - floor, 0), gap)
    # Where a bound has settled the lanes, no search stands behind an answer that misses it.
    upheld &= certified | ~certifies(task, least, floor)
    return verdict._replace(gap=gap, upheld=upheld, certified=certified)
