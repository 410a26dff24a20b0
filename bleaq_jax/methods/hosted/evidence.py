"""What the search has seen of the leader's optima, and when that is enough."""

from typing import Any, NamedTuple

import numpy as np

from bleaq_jax.methods.hosted.landscape import Landscape, Member

STARTS = 24  # independent descents that may end a search; a third of that if solves are dear
MOST_STARTS = 4  # times as many, after which restarts take over
CROWDED = 1 / 3  # the share of optima met only once at which they take over at once
CONFIRMATIONS = 3  # restarts that must end at the best optimum
FRUITLESS = 8  # or restarts in a row that find no better one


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
    def singles(self) -> int:
        """Over the starts, this estimates the chance that one more finds a new optimum (Good, 1953)."""
        return int(np.sum(self.hits == 1))


class Progress(NamedTuple):
    starts: Any = 0  # independent descents, or points of an enumeration
    restart: Any = 0  # its number, or 0 before the first
    age: Any = 0  # its descents so far
    stale: Any = 0  # of those, since it last gained
    confirmed: Any = 0  # restarts that ended at the best optimum
    fruitless: Any = 0  # restarts since that was found


def after_starts(tally: Tally, starts: int, least: int) -> str:
    """Whether independent descents have seen "enough", need "more", or must yield to "restarts"."""
    if starts < least:
        return "more"
    if tally.best_hits >= 2 and tally.singles <= starts // STARTS:
        return "enough"
    return (
        "restarts" if tally.singles > CROWDED * starts or starts >= MOST_STARTS * least else "more"
    )


def after_restarts(progress: Progress) -> bool:
    return progress.confirmed >= CONFIRMATIONS or progress.fruitless >= FRUITLESS
