"""What the search has seen of the leader's optima, and when that is enough."""

from typing import Any, NamedTuple

import numpy as np

from bleaq_jax.methods.hosted.landscape import Landscape, Member

STARTS = 24  # independent descents that may end a search; a third of that if solves are dear
MOST_STARTS = 2  # times as many, after which restarts take over
CROWDED = 1 / 3  # the share of optima met only once at which they take over at once
CONFIRMATIONS = 3  # restarts that must end at the best optimum
FRUITLESS = 8  # or restarts in a row that find no better one
USUAL = 3  # descents that have ended at one value, after which others need not look beyond it
AMPLE = 6000  # units of work, after which a search settles for less evidence
LITTLE = 0.02  # of |F|: what may then be left to gain
CONFIDENCE, BEST_FEW = 0.9, 5  # of that estimate, and the optima that it rests on


class Tally(NamedTuple):
    """Distinct optima by their value, and how often an independent search ended at each."""

    values: np.ndarray
    hits: np.ndarray

    def add(self, land: Landscape, member: Member, independent: bool) -> "Tally":
        if not np.isfinite(member.value):
            return self
        same = np.flatnonzero(np.abs(self.values - member.value) <= land.margin(member.value))
        if not same.size:
            return Tally(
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


class Progress(NamedTuple):
    starts: Any = 0  # independent descents, or points of an enumeration
    idle: Any = 0  # of those descents, the ones that never moved
    restart: Any = 0  # its number, or 0 before the first
    age: Any = 0  # its descents so far
    stale: Any = 0  # of those, since it last gained
    confirmed: Any = 0  # restarts that ended at the best optimum
    fruitless: Any = 0  # restarts since that was found
    branched: Any = False  # branch and bound has been tried
    covered: Any = False  # it has been over every piece
    scanned: Any = False  # a grid has been laid over the box
    floor: Any = -np.inf  # a checked bound on F, from that or from an enumeration
    least: Any = np.inf  # the same for the points that an enumeration has covered so far
    work: Any = 0.0  # LPs and QPs solved, weighted by their size
    gained_at: Any = 0.0  # the work when the elite last moved to a better basin


def after_starts(tally: Tally, progress: Progress, least: int, work: float) -> str:
    """Whether independent descents have seen "enough", need "more", or must yield to "restarts"."""
    starts, moved = int(progress.starts), int(progress.starts - progress.idle)
    wanted = min(least, STARTS // 3) if work > AMPLE / 4 or progress.covered else least
    if moved < wanted and starts < MOST_STARTS * least:
        return "more"
    if progress.covered and tally.values.size:
        return "enough"
    if tally.best_hits >= 2 and tally.singles <= moved // STARTS:
        return "enough"
    return (
        "restarts" if tally.singles > CROWDED * starts or starts >= MOST_STARTS * least else "more"
    )


def after_restarts(tally: Tally, progress: Progress) -> bool:
    patience = FRUITLESS * (1 if is_confirmed(tally, progress) else 3)
    return progress.confirmed >= CONFIRMATIONS or progress.fruitless >= patience


def is_confirmed(tally: Tally, progress: Progress) -> bool:
    """Whether more speaks for the best optimum than that nothing better has turned up."""
    if not progress.restart or tally.best_hits >= 2 or progress.confirmed >= 2:
        return True
    return bool(tally.values.size and tally.gain_left <= LITTLE * abs(tally.values.min()))


def after_ample_work(tally: Tally, progress: Progress) -> bool:
    """Whether a long search that does not find its best optimum again may end all the same: if most
    of its work has brought nothing, or its last part and little is left to gain."""
    if progress.work < AMPLE or tally.hits.sum() < BEST_FEW:
        return False
    little = tally.gain_left <= LITTLE * abs(tally.values.min())
    return progress.work > (1.2 if little else 3) * progress.gained_at
