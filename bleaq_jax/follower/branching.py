"""A tree over the pieces, where there are few (Bard and Moore, 1990).

A node relaxes the pairs that it has not decided. If the leader's problem is then convex, its best
value bounds all the node's pieces. If not, as with a price times a quantity, only a ray closes a
node, and the tree visits every piece. It also branches on the leader's kinks and whole numbers.
"""

from typing import Any, NamedTuple

import numpy as np

from bleaq_jax.follower.pieces import Goal, Pieces
from bleaq_jax.numerics import duality, tolerances
from bleaq_jax.numerics.simplex import Outcome
from bleaq_jax.numerics.sqp import Linear, Reached

MOST_PAIRS = 48  # with more, a search seldom ends
MOST_NODES = 1500
STRICT = 1.234e-7  # a multiplier that the simplex method can tell from 0, and no limit of a model


class Bounded(NamedTuple):
    z: np.ndarray | None  # the best point below the cutoff, if one was found
    floor: float  # a checked bound on the scaled F of every piece
    covered: bool  # the tree was finished


class Node(NamedTuple):
    parent: Reached | None
    low: np.ndarray
    high: np.ndarray


def is_small(pieces: Pieces) -> bool:
    priced = pieces.quadratic and pieces.system.oracle.model.traits.multipliers
    cheap = pieces.bounds_hold or pieces.by_simplex or priced
    return cheap and pieces.pairs.sign.size + pieces.system.layout.slacks <= MOST_PAIRS


def best_piece(pieces: Pieces, cutoff: float, margin: float, whole: np.ndarray) -> Bounded:
    """Depth first. `cutoff` and `margin` are in scaled values of F."""
    none, size = np.zeros(pieces.pairs.sign.size, bool), pieces.system.layout.size
    start = pieces.at(np.append(pieces.system.sample, np.zeros(pieces.size - size)), Goal())
    root = Node(None, *pieces.limits((pieces.low, pieces.high), none, ~none))
    search = _by_bounds if pieces.bounds_hold else _one_by_one
    return search(pieces, start, [root], cutoff, margin, whole)


def _one_by_one(
    pieces: Pieces, start: Linear, nodes: list[Node], cutoff: float, margin: float, whole: Any
) -> Bounded:
    """A piece's best point is a local one, so this proves nothing."""
    best, solved, nothing = None, 0, Goal(0, np.zeros(pieces.size))
    start, doubtful = pieces.at(start.z, nothing), False
    while nodes and solved < MOST_NODES and not pieces.halted():
        reached, low, high = nodes.pop()
        if not (reached and _within(pieces, reached.point, low, high)):
            reached, solved = pieces.solve(start, nothing, low, high), solved + 1
        pair, children = _undecided(pieces, low, high), []
        if reached.outcome == Outcome.OPTIMAL and pair is not None:
            nodes += _strictly(pieces, pair, reached, low, high)
        elif reached.outcome == Outcome.OPTIMAL:
            low, high = (np.where(np.abs(side) == STRICT, 0, side) for side in (low, high))
            reached = pieces.solve(pieces.at(reached.point.z, Goal()), Goal(), low, high)
            solved += 1
            if reached.outcome == Outcome.OPTIMAL and reached.point.value < cutoff - margin:
                children = _children(pieces, reached.point, low, high, whole)
                if not children:
                    best, cutoff = reached.point.z[: pieces.system.layout.size], reached.point.value
            nodes += _nodes(reached, low, high, children)
        doubtful |= reached.outcome not in (Outcome.OPTIMAL, Outcome.INFEASIBLE)
    return Bounded(best, -np.inf, not (nodes or doubtful))


def _strictly(pieces: Pieces, pair: int, parent: Reached, low: Any, high: Any) -> list[Node]:
    """A pair's children without their overlap, which would hold every degenerate piece twice."""
    nodes = _nodes(parent, low, high, _pair_split(pieces, pair, low, high))
    j, sign = pieces.pairs.dual[pair], pieces.pairs.dual_sign[pair]
    for held in nodes[1:]:
        (held.low if sign > 0 else held.high)[j] = sign * STRICT
    return nodes


def _by_bounds(
    pieces: Pieces, start: Linear, nodes: list[Node], cutoff: float, margin: float, whole: Any
) -> Bounded:
    size = pieces.system.layout.size
    best, floor, solved = None, np.inf, 0
    while nodes and solved < MOST_NODES and not pieces.halted():
        parent, low, high = nodes.pop()
        if parent and parent.point.value >= cutoff - margin:
            bound = _bound(pieces, parent, low, high, cutoff - margin)
            if bound >= cutoff - margin:
                floor = min(floor, bound)
                continue
        reached, solved = _solved(pieces, parent.point if parent else start, low, high), solved + 1
        if reached.outcome == Outcome.INFEASIBLE:
            continue
        if reached.outcome != Outcome.OPTIMAL:
            pair = _undecided(pieces, low, high)
            children = [] if pair is None else _pair_split(pieces, pair, low, high)
            floor = floor if children else -np.inf
            nodes += _nodes(None, low, high, children)
            continue
        point, children = reached.point, _children(pieces, reached.point, low, high, whole)
        if not children and point.value < cutoff - margin:
            best, cutoff = point.z[:size], point.value
        if point.value >= cutoff - margin:
            bound = _bound(pieces, reached, low, high, cutoff - margin)
            if bound >= cutoff - margin or not children:
                floor = min(floor, bound)
                continue
        nodes += _nodes(reached, low, high, children)
    # Where the follower might leave a kink's slack loose, the pieces are not all of its answers.
    proved = not nodes and pieces.system.kinks_are_convex
    return Bounded(best, floor if proved else -np.inf, not nodes and floor > -np.inf)


def _solved(pieces: Pieces, start: Linear, low: Any, high: Any) -> Reached:
    """Where the SQP gives up, the simplex method finds a ray, or a start within the limits."""
    if not pieces.linear:
        vertex = pieces.vertex(np.zeros(pieces.size), low, high)
        if vertex.outcome != Outcome.OPTIMAL:
            return Reached(vertex.outcome, start, None)
    reached = pieces.solve(start, Goal(), low, high)
    if reached.outcome == Outcome.GAVE_UP and not pieces.linear:
        return pieces.carefully(vertex.x, low, high)
    return reached


def _bound(pieces: Pieces, reached: Reached, low: Any, high: Any, enough: float) -> float:
    """From the rates of any solution, and failing that from those of a careful one."""
    value = reached.point.value
    bound = value - duality.gap(
        pieces.tangent(reached.point, low, high), reached.rates, value - enough
    )
    if bound >= enough or pieces.linear or not _within(pieces, reached.point, low, high):
        return bound
    outcome, point, rates, _ = pieces.carefully(reached.point.z, low, high)
    if outcome != Outcome.OPTIMAL:
        return bound
    return max(
        bound,
        point.value - duality.gap(pieces.tangent(point, low, high), rates, point.value - enough),
    )


def _within(pieces: Pieces, point: Linear, low: Any, high: Any) -> bool:
    excess = np.maximum(low - point.levels, point.levels - high)
    return bool((excess <= tolerances.ACTIVE * pieces.spans(point)).all())


def _nodes(parent: Reached | None, low: Any, high: Any, children: list[Any]) -> list[Node]:
    nodes = []
    for position, floor, ceiling in children:
        if floor <= ceiling:
            nodes.append(Node(parent, low.copy(), high.copy()))
            nodes[-1].low[position], nodes[-1].high[position] = floor, ceiling
    return nodes


def _pair_split(pieces: Pieces, i: Any, low: Any, high: Any) -> list[tuple[Any, ...]]:
    """The limits that make a pair's multiplier 0; then those for its slack, if it can be."""
    pairs = pieces.pairs
    (at, limit), j = (pairs.primal[i], pairs.limit[i]), pairs.dual[i]
    idle = (j, low[j], 0) if pairs.dual_sign[i] > 0 else (j, 0, high[j])
    return [idle, (at, limit, limit)] if low[at] <= limit <= high[at] else [idle]


def _undecided(pieces: Pieces, low: Any, high: Any) -> int | None:
    """The first such pair, for a node that has no solution to go by."""
    pairs = pieces.pairs
    priced = np.where(pairs.dual_sign > 0, high[pairs.dual] > 0, low[pairs.dual] < 0)
    held = (low[pairs.primal] == pairs.limit) & (high[pairs.primal] == pairs.limit)
    return int(np.argmax(priced & ~held)) if (priced & ~held).any() else None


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
        return _pair_split(pieces, i, low, high)[:: 1 if slack[i] < multiplier[i] else -1]
    owners, closed = pieces.system.owners, pieces.zeros(point)[2]
    if (loose := np.setdiff1d(owners, owners[closed])).size:
        return [(pieces.gaps.start + gap, 0, 0) for gap in np.flatnonzero(owners == loose[0])]
    distance = np.abs(point.z - np.round(point.z))[: whole.size] * whole
    if distance.max() > tolerances.EXACT:  # beside a big M, a tiny fraction carries a whole row
        i = np.argmax(distance)
        return [(i, low[i], np.floor(point.z[i])), (i, np.ceil(point.z[i]), high[i])]
    return []
