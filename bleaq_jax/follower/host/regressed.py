"""A follower whose objective is noisy: descents on response surfaces, from several starts.

Without noise they go on to rounding, and need neither repeats nor levels of effort.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from bleaq_jax.follower.host.interface import Answer, answers, row, stack
from bleaq_jax.functions.means import samples
from bleaq_jax.functions.oracle import Oracle
from bleaq_jax.judge.host.feasibility import violations
from bleaq_jax.judge.host.leeway import FOREIGN
from bleaq_jax.judge.host.verdict import Evidence
from bleaq_jax.numerics.host import regression, surfaces
from bleaq_jax.numerics.host.regression import FIRST_RADIUS, GROWTH, INSIDE, Asking, End
from bleaq_jax.numerics.host.simplex import Outcome
from bleaq_jax.numerics.host.surfaces import Region, Space
from bleaq_jax.result import Check

REPEATS = 4  # at each point of a design, at the lowest level of effort
FINEST = 3  # the level of an answer that is to be checked
BASINS = 3  # that an answer remembers, for the next to start from
NEIGHBOURS = 6  # and two for each variable, which a start must beat
REGROWTH = 1.5  # of a remembered region
STEPS = 40, 10  # of a descent at the lowest level, and at any other


class Effort(NamedTuple):
    """Of the search for basins at one `xu`."""

    points: int  # random ones
    starts: int  # the most descents from them
    refined: int  # the most that go on to finer levels


SEARCH, CHECK = Effort(256, 3, BASINS), Effort(4096, 16, 2 * BASINS)


class Regressed:
    expensive, proves = True, False

    def __init__(self, oracle: Oracle, halted: Callable[[], Any]) -> None:
        self.oracle, self.halted, self.box = oracle, halted, oracle.boxes[1]
        self.moving, rows = self.box.width > 0, oracle.model.lower.formula.outline.inequalities
        limits = self.box.floor[self.moving], self.box.ceiling[self.moving]
        self.space, self.size = Space(*limits, rows, oracle.scales[1]), int(self.moving.sum())
        self.noisy = oracle.model.lower.formula.tape.noisy

    def forget(self) -> None:
        """It keeps nothing."""

    def respond(
        self, xu: np.ndarray, near: Answer | None, rng: np.random.Generator, level: int = 1
    ) -> Answer:
        """The basins are sought at the first `xu`, and followed to the others."""
        level *= self.noisy
        basins = self._survey(xu[0], near, level, SEARCH, rng)
        regions = [self._reused(end.region) for end in basins]
        others = self._run(xu[1:], [self._follow(regions, level, rng) for _ in xu[1:]])
        return self._answers(xu, [basins, *others])

    def examine(
        self, xu: np.ndarray, given: Answer | None, rng: np.random.Generator
    ) -> tuple[Answer, Evidence]:
        """The rival comes from a wider search, and counts only if its descent has settled. Whether
        the `given` answer will do is for the judge's samples to say."""
        basins = self._survey(xu, given, FINEST, CHECK, rng)
        if not basins[0].settled:
            basins = self._survey(
                xu, row(self._answers(xu[None], [basins]), 0), FINEST, SEARCH, rng
            )
        best = row(self._answers(xu[None], [basins]), 0)
        found = best.outcome == Outcome.OPTIMAL and basins[0].settled and not self.halted()
        none = given is None and best.outcome == Outcome.INFEASIBLE
        floor = basins[0].value if found else np.inf if none else -np.inf
        return given or best, Evidence(Check.STATISTICAL, floor, rival=best, leeway=FOREIGN)

    def worst_tie(self, answer: Answer, rng: np.random.Generator) -> float:
        """Samples cannot tell a tie."""
        return np.nan

    def _survey(
        self,
        xu: np.ndarray,
        near: Answer | None,
        level: int,
        effort: Effort,
        rng: np.random.Generator,
    ) -> list[End]:
        """The distinct minima at one `xu`, best first."""
        if not self.size:
            return [End(Region.around(np.zeros(0), 1), 0.0, settled=True)]
        # Chance narrows a region now and then, and nothing else would widen it again.
        known = [self._reused(old.moved(old.centre, REGROWTH)) for old in self._regions(near)]
        points = rng.uniform(size=(effort.points, self.size))
        rows = self._sample(np.tile(xu, (len(points), 1)), points)
        valid = np.isfinite(rows).all(axis=1)
        starts = [points[0]]
        if valid.any():
            starts = _dips(
                points[valid], surfaces.merits_of(self.space, rows[valid]), effort.starts
            )
        # A narrow basin holds its descent only if the region begins small.
        radii = [FIRST_RADIUS] + [min(2 / len(points) ** (1 / self.size), FIRST_RADIUS / 3)] * (
            len(starts) - 1
        )
        regions = known + list(map(Region.around, starts, radii))
        ends = _distinct(self._run(xu, [self._descend(region, 0, rng) for region in regions]))
        for finer in range(1, level + 1):
            close = _contenders(ends)[: effort.refined]
            refined = self._run(xu, [self._descend(end.region, finer, rng) for end in close])
            ends = _distinct(refined, ends[len(close) :])
        return ends[:BASINS]

    def _follow(self, regions: list[Region], level: int, rng: Any) -> Asking[list[End]]:
        if not self.size:
            return [End(regions[0], 0.0, settled=True)]
        ends = []
        for region in regions:
            ends.append((yield from self._descend(region, 0 if regions[1:] else level, rng)))
        if not (level and regions[1:]):
            return _distinct(ends)
        close, refined = _contenders(_distinct(ends)), []
        for end, region in zip(ends, regions, strict=True):
            if any(end is other for other in close):
                start = region._replace(centre=end.region.centre)
                refined.append((yield from self._descend(start, level, rng)))
        return _distinct(refined)

    def _descend(self, region: Region, level: int, rng: np.random.Generator) -> Asking[End]:
        repeats, steps = REPEATS * GROWTH**level, STEPS[level > 0] + 2 * self.size
        descent = regression.descend(self.space, region, repeats, steps, rng, self.halted)
        return descent if self.noisy else regression.unrepeated(descent)

    def _reused(self, region: Region) -> Region:
        """At another `xu`. One that has shrunk to rounding would not get far."""
        return region if self.noisy else Region.around(region.centre, FIRST_RADIUS)

    def _answers(self, xu: np.ndarray, basins: list[list[End]]) -> Answer:
        self.oracle.counter.solved(len(xu))
        found = [(ends[0].region.centre, np.zeros(1)) for ends in basins]
        if self.space.scales.size > 1:
            found = self._run(xu, [regression.restored(self.space, ends[0]) for ends in basins])
        batch = []
        for x, ends, (point, values) in zip(xu, basins, found, strict=True):
            xl, value = self._decode(point[None]), ends[0].value
            shortfall = violations(self.oracle, 1, x, xl, values[None], FOREIGN).sum()
            causes = {
                Outcome.UNDEFINED: shortfall == np.inf,
                Outcome.INFEASIBLE: shortfall > 0,
                Outcome.UNBOUNDED: value == -np.inf,
                Outcome.GAVE_UP: value == np.inf and ends[0].jacobian is not None,
            }
            rest = Outcome.OPTIMAL if value < np.inf else Outcome.UNDEFINED
            outcome = next((cause for cause, holds in causes.items() if holds), rest)
            z = np.full((BASINS, self.size * (1 + self.size)), np.nan)
            for i, end in enumerate(end for end in ends if np.isfinite(end.value)):
                z[i] = np.append(*end.region)
            known = {"z": z.reshape(1, -1), "shortfall": np.array([shortfall])}
            one = answers(self.oracle, x[None], xl, [outcome], **known)
            batch.append(row(one, 0))
        return stack(batch)

    def _regions(self, near: Answer | None) -> list[Region]:
        if near is None or not near.z.size:
            return []
        size, kept = self.size, near.z.reshape(BASINS, -1)
        return [Region(z[:size], z[size:].reshape(size, size)) for z in kept if np.isfinite(z[0])]

    def _run(self, xu: np.ndarray, askers: list[Any]) -> list[Any]:
        """`xu` may be one for all."""
        each = np.broadcast_to(xu, (len(askers), xu.shape[-1]))
        return regression.together(askers, lambda whose, unit: self._sample(each[whose], unit))

    def _sample(self, xu: np.ndarray, unit: np.ndarray) -> np.ndarray:
        return samples(self.oracle, 1, xu, self._decode(unit))

    def _decode(self, unit: np.ndarray) -> np.ndarray:
        xl = np.tile(self.box.origin, (len(unit), 1))
        xl[:, self.moving] += unit * self.box.width[self.moving]
        return np.clip(xl, self.box.low, self.box.high)


def _dips(points: np.ndarray, merits: np.ndarray, most: int) -> list[np.ndarray]:
    """The best few that beat their nearest neighbours, as the rim of a narrow basin does although
    much of a wide one is lower (Törn and Viitanen's topographical search)."""
    from scipy.spatial import KDTree

    count = min(2 * points.shape[1] + NEIGHBOURS, len(points))
    around = KDTree(points).query(points, [*range(1, count + 1)])[1]
    dips = np.flatnonzero(merits <= merits[around].min(axis=1))
    chosen: list[np.ndarray] = []
    for point in points[dips[np.argsort(merits[dips])]]:  # noise makes many at a basin's bottom
        if all(np.abs(point - other).max() > FIRST_RADIUS / most for other in chosen):
            chosen.append(point)
        if len(chosen) == most:
            break
    return chosen


def _distinct(ends: list[End], worse: Any = ()) -> list[End]:
    """Best first, without those that lie in the region of one before. A descent that has not
    settled shows its luckiest mean, so it ranks by the other end of its resolution."""
    kept: list[End] = []
    for end in (*sorted(ends, key=lambda e: e.value + e.resolution * (not e.settled)), *worse):
        same = [i for i, other in enumerate(kept) if _holds(other, end)]
        if not kept or (end.value < np.inf and not same):
            kept.append(end)
        elif same and _is_wider(end, kept[same[0]]):
            kept[same[0]] = end
    return kept


def _is_wider(end: End, other: End) -> bool:
    """Around the same minimum, which it then places better."""
    same = _holds(end, other) and end.value - other.value < end.resolution + other.resolution
    return end.settled and same and end.region.radius > other.region.radius


def _holds(end: End, other: End) -> bool:
    return bool(np.linalg.norm(end.region.place(other.region.centre)) < INSIDE)


def _contenders(ends: list[End]) -> list[End]:
    """The first, and those after it that may still prove better."""
    limit = ends[0].value + ends[0].resolution
    count = max(i for i, end in enumerate(ends) if not i or end.value - end.resolution < limit)
    return ends[: count + 1]
