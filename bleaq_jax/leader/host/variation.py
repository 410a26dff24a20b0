"""Where descents start."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from bleaq_jax.follower.host import walk
from bleaq_jax.follower.host.interface import Answer, row
from bleaq_jax.leader import breeding
from bleaq_jax.leader.host.descents import MANY, Context
from bleaq_jax.leader.host.reduced import Member, ReducedProblem
from bleaq_jax.leader.starts import leaning
from bleaq_jax.numerics import adaptation
from bleaq_jax.numerics.variation import tournament

OPEN_DECADES = 2.0  # where a bound is infinite, starts also lie this far nearer and further out
LEAPS = 0.5  # the share of children that come from a relaxation, where there is one
LEAPS_FROM = 5  # variables; with fewer, walks are short and leaps would only narrow the starts
GRID = (64, 11, 5), (17, 7, 4)  # points on each axis for 1 to 3 variables; if solves are expensive
FINEST_PROBE = 1e-2  # a child descends, so a finer one would only return to its parent
FINE, ROUGH = 1e-9, 2e-3  # of the box: a cloud's last size, without and with an exact descent


def landmarks(reduced: ReducedProblem) -> np.ndarray:
    """The middle, "nothing at all" and "as much as possible", which random points all miss."""
    return reduced.decode(np.outer([0.5, 0, 1], np.ones(reduced.whole.size)))


def scanned(reduced: ReducedProblem, context: Context, most: int) -> np.ndarray:
    """The best local minima of a grid with its faces, one for each value. A grid sees the narrow
    basin beside a wide one that takes in every descent."""
    moving, rng = reduced.box.width > 0, context.rng
    count = GRID[reduced.follower.expensive][int(moving.sum()) - 1]
    shifts = rng.uniform(-0.5, 0.5, moving.sum())[:, None] * (np.arange(count) % (count - 1) > 0)
    axes = (np.arange(count) + shifts) / (count - 1)
    unit = np.zeros((count ** len(axes), moving.size))
    unit[:, moving] = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(len(unit), -1)
    xu, scores = reduced.decode(unit), np.full((2, len(unit)), np.inf)
    for first in range(0, len(xu), count):
        batch = reduced.any_answers(xu[first : first + count], None, rng)
        scores[:, first : first + count] = reduced.rate(batch)[1:]
        if context.halted():
            break
    ranks = np.unique(scores.T, axis=0, return_inverse=True)[1].reshape([count] * len(axes))
    around = np.lib.stride_tricks.sliding_window_view(np.pad(ranks, 1, "edge"), [3] * len(axes))
    lowest = np.flatnonzero(ranks.ravel() == around.reshape(ranks.size, -1).min(axis=1))
    return xu[lowest[np.unique(ranks.flat[lowest], return_index=True)[1][:most]]]


def random_points(reduced: ReducedProblem, count: int, rng: np.random.Generator) -> np.ndarray:
    box, odd = reduced.box, (np.arange(count) % 2 > 0)[:, None]
    xu = reduced.decode(leaning(rng.uniform(size=(count, reduced.whole.size))))
    closed = np.isfinite(box.floor), np.isfinite(box.ceiling)
    anchor = np.select(closed, [box.origin, box.origin + box.width], 0)
    stretch = 10 ** rng.uniform(-OPEN_DECADES, OPEN_DECADES, xu.shape)
    stretched = np.clip(anchor + stretch * (xu - anchor), box.low, box.high)
    stretched = np.where(reduced.whole, np.round(stretched) + 0.0, stretched)
    return np.where(np.isinf(box.ceiling - box.floor) & odd, stretched, xu)


def starts(reduced: ReducedProblem, count: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """Independent ones. A leap from a random point saves most of a long walk, and lands better."""
    for xu in random_points(reduced, count, rng):
        if can_leap(reduced) and xu.size >= LEAPS_FROM and rng.uniform() < 1 - LEAPS / 2:
            answer = row(reduced.exact.any_answer(xu[None]), 0)  # type: ignore[union-attr]
            xu = _leap(reduced, answer, rng)
        yield xu


def can_leap(reduced: ReducedProblem) -> bool:
    return reduced.exact is not None and reduced.exact.walks and reduced.exact.pieces.by_simplex


def _leap(reduced: ReducedProblem, answer: Answer, rng: np.random.Generator) -> np.ndarray:
    follower: Any = reduced.exact
    system, z = follower.system, walk.leap(follower.pieces, answer.z, rng)
    return (
        answer.xu
        if z is None
        else reduced.decode(reduced.encode((z * system.units)[system.layout.x]))
    )


def _drawn_in(reduced: ReducedProblem, xu: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """With many variables moved most of the way to the middle. Some will have run onto a plateau
    near a bound, where no slope brings them back."""
    unit = reduced.encode(xu)
    drawn = 0.5 + rng.uniform(0, 0.4) * (unit - 0.5) + 0.02 * rng.normal(size=xu.size)
    return reduced.decode(np.where(rng.uniform(size=xu.size) < rng.uniform(0.3, 1.3), drawn, unit))


def child(
    reduced: ReducedProblem, population: list[Member], rng: np.random.Generator
) -> tuple[np.ndarray, Member]:
    """An `xu`, and the parent that it is near. The population is best first."""
    ranks = np.arange(len(population))
    parent = population[tournament(ranks, rng.uniform(size=2))]
    if parent.violation == 0 and rng.uniform() < LEAPS and can_leap(reduced):
        return _leap(reduced, parent.answer, rng), parent
    if reduced.whole.size > MANY and not can_leap(reduced) and rng.uniform() < 0.5:
        return _drawn_in(reduced, parent.answer.xu, rng), parent
    members = reduced.encode(np.array([member.answer.xu for member in population]))
    number = rng.integers(breeding.CYCLE, size=1)
    draw = rng.uniform(size=(breeding.DRAWS + reduced.whole.size, 1))
    (unit,), (near,) = breeding.children(members, ranks, number, draw, FINEST_PROBE)
    return reduced.decode(unit), population[near]


def adapted(
    reduced: ReducedProblem,
    context: Context,
    count: int,
    start: Member | None = None,
    frozen: Any = False,
) -> np.ndarray:
    """The best `xu` of an evolution with `count` offspring at a time that adapts its variation.

    From a `start` it moves only the continuous variables, and begins small.
    """
    rng, n, box, near = context.rng, reduced.whole.size, reduced.box, start and start.answer
    moving = (box.width > 0) & ~(reduced.whole | frozen)
    unit = reduced.encode(start.answer.xu) if start else rng.uniform(0.1, 0.9, n)
    cloud = adaptation.Cloud.around(unit[moving], *([0.02] if start else []))
    best, least, stale = reduced.decode(unit), (np.inf, np.inf), 0
    while (
        cloud.size > (ROUGH if reduced.exact else FINE)
        and stale < 30 + 10 * n
        and not context.halted()
    ):
        draws, points = rng.normal(size=(count, cloud.mean.size)), np.tile(unit, (count, 1))
        points[:, moving] = adaptation.folded(
            cloud.points(draws), box.floor[moving], box.ceiling[moving]
        )
        xu = reduced.decode(points)
        _, violations, values = reduced.rate(reduced.any_answers(xu, near, rng))
        order = np.lexsort((values, violations))
        score, stale = (violations[order[0]], values[order[0]]), stale + 1
        if score < least:
            best, least, stale = xu[order[0]], score, 0
        cloud = cloud.adapted(draws, adaptation.weights_of(np.argsort(order), count))
    return best
