"""How large the terms of a level's rows are at a point, measured by nudging the user's formulas.

A variable's term is its slope times its size. Unlike a row's value, or its variation over the box,
the terms follow the units of the row alone, and a constant has none (Oettli and Prager, 1964).
A point holds `xu`, then `xl`, then any multipliers that the leader takes.
"""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from bleaq_jax.functions import players, summands
from bleaq_jax.functions.oracle import Oracle
from bleaq_jax.functions.structure import degrees_of

NUDGE = 1e-6  # of a move: small enough to be blind to a stiff penalty that is not paid
PROBES = 4  # nudges with other weights, so that terms do not cancel in all of them
ROUNDING = 8 * np.finfo(float).eps  # of a value and its terms: what computing it can lose
MODEST = 1e6  # a variation whose rounding does not show in the user's units
LARGE = 1e10  # one that large units still explain


class Rows(NamedTuple):
    """Some of the user's functions, and what is known of their variables."""

    values: Callable[[np.ndarray], np.ndarray]  # (points, variables) to (points, rows)
    summands: Callable[[np.ndarray], np.ndarray] | None  # the same for all that may be rounded
    variation: np.ndarray  # (rows,), over the box
    low: np.ndarray
    high: np.ndarray
    units: np.ndarray  # a solver errs by a share of these, however near to 0 a variable is
    whole: np.ndarray
    jumps: bool  # so that slopes may show too little, and a nudge too much
    opaque: bool  # a black box, which takes only allowed points

    def sizes(self, points: np.ndarray) -> np.ndarray:
        """Of each variable. A whole number or an exact 0 has not been rounded."""
        return np.abs(points) + self.units * ((points != 0) & ~self.whole)

    def slopes(
        self, points: np.ndarray, values: np.ndarray, moves: np.ndarray, probe: int
    ) -> np.ndarray:
        """Along each point's `moves`, weighted by one of the `PROBES`; 0 where they are not finite.
        The rows have these `values` there."""
        nudged = points + NUDGE * moves * _weights(points.shape[1])[probe]
        if self.opaque:
            nudged = np.where(self.whole, points, np.clip(nudged, self.low, self.high))
        changes = self.values(nudged) - values
        return np.where(np.isfinite(changes), changes / NUDGE, 0)

    def with_jumps(self, terms: np.ndarray | float) -> np.ndarray:
        """In place of measured `terms`, the variation, unless that is huge beside them."""
        unseen = self.opaque and self.whole.any()  # no nudge shows the terms of its whole numbers
        return np.minimum(self.variation, np.maximum(terms, LARGE if unseen else MODEST))

    def inwards(self, points: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """Moves of these sizes, whose nudges stay within the bounds if they can."""
        return np.where(points + NUDGE * sizes > self.high, -sizes, sizes)


def rows_of(oracle: Oracle, level: int) -> Rows:
    formula, n = oracle.model.sides[level].formula, oracle.model.upper.formula.outline.n
    (low, high), whole = oracle.bounds, np.concatenate(oracle.model.traits.integer)
    prices, opaque = np.zeros(n + formula.outline.m - low.size), bool(formula.tape.callbacks)
    measured = partial(oracle.batched, summands.summands, level, level=level, derivatives=1)
    return Rows(
        values=lambda points: oracle.values(level, points[:, :n], points[:, n:]),
        summands=measured if summands.are_known(formula) else None,
        variation=oracle.scales[level],
        low=np.append(low, prices - np.inf),
        high=np.append(high, prices + np.inf),
        units=np.append(oracle.units, prices),
        whole=np.append(whole, prices > 0),
        jumps=opaque or not degrees_of(formula, not level).continuous,
        opaque=opaque,
    )


def objective_of(oracle: Oracle, follower: int | None = None) -> Rows:
    """The follower's f alone, or that of one of several."""
    rows, n = rows_of(oracle, 1), oracle.model.upper.formula.outline.n
    if follower is None:
        every = rows.summands
        return rows._replace(
            values=lambda points: rows.values(points)[:, :1],
            summands=every and (lambda points: every(points)[:, :1]),
            variation=rows.variation[:1],
        )

    def own(points: np.ndarray) -> np.ndarray:
        staying = np.hstack([points, points[:, n:]])
        return oracle.batched(players.deviated, None, staying, 1)[:, follower, None]

    return rows._replace(values=own, summands=None, variation=np.full(1, np.inf), jumps=False)


@lru_cache(maxsize=16)
def _weights(size: int) -> np.ndarray:
    return np.random.default_rng(0).uniform(size=(PROBES, size))
