"""The feasible pairs that nothing seen so far dominates."""

from typing import NamedTuple

import numpy as np

from bleaq_jax.functions.aiming import augmented
from bleaq_jax.leader.host.front.aims import Aimed, Frame, Pair
from bleaq_jax.numerics.host import spread


class Archive(NamedTuple):
    pairs: list[Pair]
    values: np.ndarray  # (pairs, objectives)
    frame: Frame  # that just holds them; distances are measured in it

    @staticmethod
    def of(aimed: Aimed, pairs: list[Pair], most: int) -> "Archive":
        """Of equal pairs a settled one stays, and else the earlier."""
        pairs = sorted((p for p in pairs if p.violation == 0), key=lambda p: not p.settled)
        values = np.array([pair.values for pair in pairs]).reshape(-1, aimed.count)
        kept = np.flatnonzero(np.isfinite(values).all(axis=1))
        if not kept.size:
            return Archive([], values[:0], aimed.frame)
        # Rounding must not keep a copy alive, nor a pair that is much worse in another objective.
        grain = aimed.margins(aimed.frame.origin) / aimed.frame.span / 10
        graded = np.round(augmented(aimed.frame.scaled(values[kept])) / grain)
        kept = kept[spread.undominated(graded)]
        frame = aimed.frame_of(values[kept])
        if kept.size > 2 * most:
            settled = np.flatnonzero([pairs[i].settled for i in kept])[-most // 2 :]
            kept = kept[np.union1d(spread.thinned(frame.scaled(values[kept]), most), settled)]
        return Archive([pairs[i] for i in kept], values[kept], frame)

    @property
    def points(self) -> np.ndarray:
        return self.frame.scaled(self.values)

    def values_at(self, points: np.ndarray) -> np.ndarray:
        return self.frame.origin + self.frame.span * points

    def best_for(self, aimed: Aimed, aim: np.ndarray) -> Pair:
        return self.pairs[aimed.frame.achievement(self.values, aim).argmin()]

    def lead_of(self, newer: "Archive") -> float:
        """How far the newer one is ahead of this one, at the most."""
        if not (self.pairs and newer.pairs):
            return np.inf if newer.pairs else 0.0
        return spread.lead(newer.points, newer.frame.scaled(self.values))
