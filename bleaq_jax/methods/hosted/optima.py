"""The optima that descents have ended at, and whether independent ones agree."""

from enum import Enum
from typing import NamedTuple

import numpy as np

from bleaq_jax.methods.hosted.landscape import Landscape, Member

STARTS = 24  # independent descents that may end a search; a third of that if solves are dear
MOST_STARTS = 2  # times as many, after which restarts take over
CROWDED = 1 / 3  # the share of optima met only once at which they take over at once
USUAL = 3  # descents that have ended at one value, after which others need not look beyond it
CONFIDENCE, BEST_FEW = 0.9, 5  # of `gain_left`, and the optima that it rests on


class Record(NamedTuple):
    """Distinct optima by their value, and how often an independent search ended at each."""

    values: np.ndarray
    hits: np.ndarray

    def add(self, land: Landscape, member: Member, independent: bool) -> "Record":
        if not np.isfinite(member.value):
            return self
        same = np.flatnonzero(np.abs(self.values - member.value) <= land.margin(member.value))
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


class Next(Enum):
    MORE_STARTS, RESTARTS, NOTHING = range(3)


def after_starts(record: Record, starts: int, idle: int, least: int, hurried: bool) -> Next:
    """What independent descents call for. The `idle` ones never moved, so they saw nothing."""
    moved, many = starts - idle, starts >= MOST_STARTS * least
    if moved < (min(least, STARTS // 3) if hurried else least) and not many:
        return Next.MORE_STARTS
    if record.best_hits >= 2 and record.singles <= moved // STARTS:
        return Next.NOTHING
    return Next.RESTARTS if record.singles > CROWDED * starts or many else Next.MORE_STARTS
