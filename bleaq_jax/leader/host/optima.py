"""The optima that descents have ended at, and whether independent ones agree."""

from enum import Enum
from typing import NamedTuple

import numpy as np

from bleaq_jax.leader.host.reduced import Member, ReducedProblem

STARTS = 24  # independent descents that may end a search; a third of that if solves are expensive
MOST_STARTS = 2  # times as many, after which restarts take over
CROWDED = 1 / 3  # the share of optima met only once at which they take over at once
USUAL = 3  # descents that have ended at one value, after which others need not look beyond it
CONFIDENCE, BEST_FEW = 0.9, 5  # of `gain_left`, and the optima that it rests on


class Record(NamedTuple):
    """Distinct optima by their value, and how often an independent search ended at each."""

    values: np.ndarray
    hits: np.ndarray

    def add(self, reduced: ReducedProblem, member: Member, independent: bool) -> "Record":
        if not np.isfinite(member.value):
            return self
        same = np.flatnonzero(np.abs(self.values - member.value) <= reduced.margin(member.value))
        if not same.size:
            return Record(
                np.append(self.values, member.value), np.append(self.hits, int(independent))
            )
        return self._replace(hits=self.hits + independent * (np.arange(self.hits.size) == same[0]))

    @property
    def best_hits(self) -> int:
        return int(self.hits[np.argmin(self.values)]) if self.values.size else 0

    @property
    def usual(self) -> np.ndarray:
        return self.values[self.hits >= USUAL]

    @property
    def gain_left(self) -> float:
        """An upper confidence bound on how far the optimum lies below the best value, from the best
        few independent outcomes (Zhigljavsky and Žilinskas, 2008, with a tail index of 1)."""
        best = np.sort(np.repeat(self.values, self.hits))[:BEST_FEW]
        if best.size < BEST_FEW:
            return np.inf
        return float((best[-1] - best[0]) * ((1 - CONFIDENCE) ** (-1 / (BEST_FEW - 1)) - 1))

    @property
    def singles(self) -> int:
        """Over the starts, this is the chance that one more finds a new optimum (Good, 1953)."""
        return int(np.sum(self.hits == 1))


class Coverage(NamedTuple):
    """How much of the leader's problem has been looked at."""

    starts: int = 0  # independent descents, or points of an enumeration
    idle: int = 0  # of those descents, the ones that never moved
    agreed: bool = False  # they have stopped finding new optima
    scanned: bool = False  # a grid has been laid over the box
    branched: bool = False  # the tree over the pieces has been tried
    visited: bool = False  # it has solved every piece, though without a bound
    complete: bool = False  # a bound has been met, or every point has been tried
    floor: float = -np.inf  # a checked bound on F
    least: float = np.inf  # the same for the points that an enumeration has tried so far


class Next(Enum):
    MORE_STARTS, RESTARTS, NOTHING = range(3)


def after_starts(record: Record, coverage: Coverage, least: int, hurried: bool) -> Next:
    """What independent descents call for. Those that never moved saw nothing."""
    starts = int(coverage.starts)
    moved, many = starts - int(coverage.idle), starts >= MOST_STARTS * least
    if moved < (min(least, STARTS // 3) if hurried else least) and not many:
        return Next.MORE_STARTS
    # If the best basin is a narrow one among wide ones, a narrower one may be better still.
    wide = coverage.scanned or record.best_hits >= min(BEST_FEW, moved / 4)
    if record.best_hits >= 2 and wide and record.singles <= moved // STARTS:
        return Next.NOTHING
    return Next.RESTARTS if record.singles > CROWDED * starts or many else Next.MORE_STARTS
