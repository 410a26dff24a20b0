"""Branch and bound over the pieces, where there are few and the leader's objective is convex.

A node relaxes the pairs that it has not decided, so its best value bounds all its pieces
(Bard and Moore, 1990). It also branches on the leader's kinks and whole numbers.
"""

from typing import Any, NamedTuple

import numpy as np

from bleaq_jax.follower.pieces import Goal, Pieces
from bleaq_jax.numerics import tolerances
from bleaq_jax.numerics.simplex import Outcome
from bleaq_jax.numerics.sqp import Linear

MOST_PAIRS = 48  # with more, a search seldom ends
MOST_NODES = 1500


class Bounded(NamedTuple):
    z: np.ndarray | None  # the best point below the cutoff, if one was found
    complete: bool  # no piece has a better one


def is_small(pieces: Pieces) -> bool:
    return pieces.bounds_hold and pieces.pairs.sign.size + pieces.system.layout.slacks <= MOST_PAIRS


def best_piece(pieces: Pieces, cutoff: float, margin: float, whole: np.ndarray) -> Bounded:
    """Depth first. `cutoff` and `margin` are in scaled values of F."""
    none, size = np.zeros(pieces.pairs.sign.size, bool), pieces.system.layout.size
    start = pieces.at(np.append(pieces.system.sample, np.zeros(pieces.size - size)), Goal())
    nodes, best = [(start, -np.inf, *pieces.limits((pieces.low, pieces.high), none, ~none))], None
    for _ in range(MOST_NODES):
        while nodes and nodes[-1][1] >= cutoff - margin:
            nodes.pop()
        if not nodes or pieces.halted():
            break
        point, _, low, high = nodes.pop()
        outcome, point, *_ = pieces.solve(point, Goal(), low, high)
        if outcome == Outcome.INFEASIBLE or (
            outcome == Outcome.OPTIMAL and point.value >= cutoff - margin
        ):
            continue
        if outcome != Outcome.OPTIMAL:
            return Bounded(best, False)
        children = _children(pieces, point, low, high, whole)
        if not children:
            best, cutoff = point.z[:size], point.value
        for position, floor, ceiling in children:
            if floor <= ceiling:
                nodes.append((point, point.value, low.copy(), high.copy()))
                nodes[-1][2][position], nodes[-1][3][position] = floor, ceiling
    return Bounded(best, not nodes)


def _children(
    pieces: Pieces, point: Linear, low: Any, high: Any, whole: Any
) -> list[tuple[Any, ...]]:
    """For each, the limits that change. The most promising comes last."""
    pairs, levels, spans = pieces.pairs, point.levels, pieces.spans(point)
    slack = pairs.sign * (levels[pairs.primal] - pairs.limit) / spans[pairs.primal]
    multiplier = pairs.dual_sign * levels[pairs.dual] / spans[pairs.dual]
    both = np.minimum(slack, multiplier) > tolerances.ACTIVE
    if both.any():
        i = np.argmax(both * slack * multiplier)
        held, j = (pairs.primal[i], pairs.limit[i], pairs.limit[i]), pairs.dual[i]
        idle = (j, low[j], 0) if pairs.dual_sign[i] > 0 else (j, 0, high[j])
        in_reach = low[held[0]] <= held[1] <= high[held[0]]
        return [idle, held][:: 1 if slack[i] < multiplier[i] else -1] if in_reach else [idle]
    owners, closed = pieces.system.owners, pieces.zeros(point)[2]
    if (loose := np.setdiff1d(owners, owners[closed])).size:
        return [(pieces.gaps.start + gap, 0, 0) for gap in np.flatnonzero(owners == loose[0])]
    distance = np.abs(point.z - np.round(point.z))[: whole.size] * whole
    if distance.max() > tolerances.NEGLIGIBLE:
        i = np.argmax(distance)
        return [(i, low[i], np.floor(point.z[i])), (i, np.ceil(point.z[i]), high[i])]
    return []
