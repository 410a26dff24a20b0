"""A tree over the pieces, where there are few (Bard and Moore, 1990).

A node relaxes the pairs that it has not decided. If the leader's problem is then convex, its best
value bounds all the node's pieces. If not, as with a price times a quantity, only a ray closes a
node, and the tree visits every piece. It also branches on the leader's kinks and whole numbers.
"""

from typing import Any, NamedTuple

import numpy as np

from bleaq_jax.follower.host import walk
from bleaq_jax.follower.host.pieces import Goal, Pieces
from bleaq_jax.numerics import tolerances
from bleaq_jax.numerics.host import duality
from bleaq_jax.numerics.host.simplex import Outcome
from bleaq_jax.numerics.host.sqp import Linear, Reached

MOST_PAIRS = 48  # with more, a search seldom ends
FEW_PAIRS = 16  # with more, to visit every piece takes longer than many descents
MOST_NODES = 1500
STRICT = 1.234e-7  # a multiplier that the simplex method can tell from 0, and no limit of a model


class Bounded(NamedTuple):
    z: np.ndarray | None  # the best point below the cutoff, if one was found
    floor: float  # a checked bound on the scaled F of every piece
    covered: bool  # without a bound, every piece has been solved


class Node(NamedTuple):
    parent: Reached | None
    low: np.ndarray
    high: np.ndarray


def is_small(pieces: Pieces) -> bool:
    """A price hides its jumps from a descent, so with multipliers a long tree still pays."""
    if pieces.system.sparse:
        return False
    priced = pieces.quadratic and pieces.system.oracle.model.traits.multipliers
    most = MOST_PAIRS if pieces.bounds_hold or priced else FEW_PAIRS if pieces.by_simplex else -1
    return pieces.pairs.sign.size + pieces.system.layout.slacks <= most


def best_piece(pieces: Pieces, cutoff: float, margin: float, whole: np.ndarray) -> Bounded:
    """Depth first. `cutoff` and `margin` are in scaled values of F."""
    none, size = np.zeros(pieces.pairs.sign.size, bool), pieces.system.layout.size
    start = pieces.at(np.append(pieces.system.sample, np.zeros(pieces.size - size)), Goal())
    root = Node(None, *pieces.limits((pieces.low, pieces.high), none, ~none))
    search = _by_bounds if pieces.bounds_hold else _one_by_one
    return search(pieces, start, [root], cutoff, margin, whole)


def best_tie(pieces: Pieces, z: np.ndarray, tolerance: float) -> tuple[np.ndarray | None, bool]:
    """The leader's best among the optimal answers to one `xu`, and whether a bound shows it. With
    `xu` fixed, a bilinear F is linear."""
    point, base, held = walk.optimal_face(pieces, z, tolerance)
    start, root = pieces.at(point.z, Goal()), Node(None, *pieces.limits(base, held, held))
    scale = pieces.system.leader_scales[0]
    margin = tolerances.SAME_OPTIMUM / 10 * min(1, 1 / scale)
    best, floor, _ = _by_bounds(pieces, start, [root], np.inf, margin, np.zeros(1, bool))
    if best is None:
        return None, floor == np.inf
    value = pieces.at(np.append(best, np.zeros(pieces.size - best.size)), Goal()).value
    return best, value - floor <= 10 * margin + tolerances.SAME_OPTIMUM * abs(value)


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
        children, bound = [], -np.inf
        for careful in (False, True):  # the SQP may stop short where the Hessian is semidefinite
            reached = pieces.carefully(reached.point.z, low, high) if careful else reached
            if reached.outcome != Outcome.OPTIMAL:
                break
            value, children = (
                reached.point.value,
                _children(pieces, reached.point, low, high, whole),
            )
            if not children and value < cutoff - margin:
                best, cutoff = reached.point.z[:size], value
            if value >= cutoff - margin:
                bound = max(bound, _bound(pieces, reached, low, high, cutoff - margin))
            if children or bound >= cutoff - margin or pieces.by_simplex:
                break
        if reached.outcome == Outcome.INFEASIBLE:
            continue
        if reached.outcome != Outcome.OPTIMAL:
            nodes += _nodes(None, low, high, children := _blind_split(pieces, low, high))
        elif bound < cutoff - margin:
            nodes += _nodes(reached, low, high, children)
        if bound >= cutoff - margin or not children:
            floor = min(floor, bound)
    # Where the follower might leave a kink's slack loose, the pieces are not all of its answers.
    return Bounded(best, floor if not nodes and pieces.system.kinks_are_convex else -np.inf, False)


def _solved(pieces: Pieces, start: Linear, low: Any, high: Any) -> Reached:
    """Where the SQP gives up, the simplex method finds a ray, or a start within the limits."""
    reached = pieces.solve(start, Goal(), low, high)
    if reached.outcome != Outcome.GAVE_UP or pieces.by_simplex:
        return reached
    vertex = pieces.vertex(np.zeros(pieces.size), low, high)
    if vertex.outcome != Outcome.OPTIMAL:
        return Reached(vertex.outcome, start, None)
    return pieces.carefully(vertex.x, low, high)


def _bound(pieces: Pieces, reached: Reached, low: Any, high: Any, enough: float) -> float:
    """The rates of any solution give one, a parent's too."""
    tangent, value = pieces.tangent(reached.point, low, high), reached.point.value
    return value - duality.gap(tangent, reached.rates, value - enough)


def _blind_split(pieces: Pieces, low: Any, high: Any) -> list[tuple[Any, ...]]:
    """For a node that has no solution to go by: on a pair or a kink that it has not decided."""
    if (pair := _undecided(pieces, low, high)) is not None:
        return _pair_split(pieces, pair, low, high)
    return _kink_split(pieces, low[pieces.gaps] == 0)


def _kink_split(pieces: Pieces, closed: np.ndarray) -> list[tuple[Any, ...]]:
    """The ways to close a gap of the first kink that has none closed."""
    owners = pieces.system.owners
    loose = np.setdiff1d(owners, owners[closed])[:1]
    return [(pieces.gaps.start + gap, 0, 0) for gap in np.flatnonzero(np.isin(owners, loose))]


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
    """The first such pair."""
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
    if pieces.system.owners.size and (children := _kink_split(pieces, pieces.zeros(point)[2])):
        return children
    distance = np.abs(point.z - np.round(point.z))[: whole.size] * whole
    if distance.max() > tolerances.EXACT:  # beside a big M, a tiny fraction carries a whole row
        i = np.argmax(distance)
        return [(i, low[i], np.floor(point.z[i])), (i, np.ceil(point.z[i]), high[i])]
    return []
