"""Branch and cut on a linear program with whole numbers and complementary pairs.

HiGHS solves each node, but only a checked bound or a checked ray closes one. So `Frontier.bound`
holds at any time, whatever the cutoff was. The tree dives from its lowest node, and branches by
pseudo-costs (Achterberg, Koch and Martin, 2005).
"""

import heapq
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from bleaq_jax.numerics import tolerances
from bleaq_jax.numerics.host import duality
from bleaq_jax.numerics.host.simplex import Optimum, Outcome, Simplex

NEAR = 1e-6  # of a step: a nearer value is tried as a whole one, and a bound is not rounded past it
ROUNDS, ROOT_ROUNDS = 2, 100  # of cuts, before a node branches
POINTS = 16  # that a turn keeps
LEAST_GAIN = 1e-6  # of the mean, so that a child that gains nothing does not hide its sibling's

Limits = tuple[np.ndarray, np.ndarray]  # of the variables, and then the rows


class Program(NamedTuple):
    """Minimise `cost @ x + constant`."""

    cost: np.ndarray
    constant: float
    matrix: Any
    low: np.ndarray
    high: np.ndarray
    steps: np.ndarray  # each variable is a multiple of its own, unless that is 0
    grain: float = 0.0  # the same for `cost @ x`
    pairs: np.ndarray = np.zeros((0, 2), int)  # of variables or rows, one of which is at its `rest`
    rest: np.ndarray = np.zeros((0, 2))
    late: int | None = None  # from here on, whole variables wait until the rules have seen a point


class Rules(Protocol):
    """What a program leaves unsaid."""

    cutoff: float  # no value from here on is of interest

    def narrow(self, low: np.ndarray, high: np.ndarray) -> None:
        """Tighten a node's limits, in place."""

    def cuts(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """Rows that `x` breaks and that hold in every node, and their upper limits."""

    def examine(self, x: np.ndarray, low: np.ndarray, high: np.ndarray) -> list[Limits]:
        """Of a point that meets all that the program says, but for its `late` variables: the
        nodes that leave it out, if it is to be left out."""


class Frontier(NamedTuple):
    """A tree between two turns, as arrays."""

    nodes: np.ndarray = np.array([[-np.inf, -1, 0, 0]])  # as a `Node`, with a count of changes
    changes: np.ndarray = np.zeros((0, 3))
    floor: float = np.inf  # the least bound of a closed node
    gains: np.ndarray = np.zeros((2, 0))  # for each way to branch: their sum, and their count
    work: float = 0.0
    root: float = -np.inf  # its bound

    @property
    def bound(self) -> float:
        return float(self.nodes[:, 0].min(initial=self.floor))


class Node(NamedTuple):
    bound: float
    way: int  # in which it branched from its parent, or -1
    distance: float  # by which that moved the parent's point
    changes: np.ndarray  # rows of a position and its limits, where those are not the root's


class Search:
    """One turn. It starts from no basis and no cuts, so it depends on its arguments alone."""

    def __init__(
        self, program: Program, rules: Rules, frontier: Frontier, halted: Callable[[], Any]
    ) -> None:
        self.program, self.rules, self.halted = program, rules, halted
        self.simplex, self.ceilings = Simplex(program.matrix, halted), np.zeros(0)  # of the cuts
        self.floor, self.work = float(frontier.floor), float(frontier.work)
        self.root = float(frontier.root)
        self.whole = np.flatnonzero(program.steps)
        ways = 2 * (self.whole.size + len(program.pairs))
        self.gains = frontier.gains.copy() if frontier.gains.size else np.zeros((2, ways))
        self.heap: list[tuple[float, int, Node]] = []
        self.numbers = itertools.count(0, -1)  # of equals, the latest comes first
        self.points: list[np.ndarray] = []  # at which its dives began
        ends = np.cumsum(frontier.nodes[:, 3]).astype(int).tolist()
        for (bound, way, distance, count), end in zip(frontier.nodes.tolist(), ends, strict=True):
            self._push(Node(bound, int(way), distance, frontier.changes[end - int(count) : end]))

    def run(self, work: float) -> Frontier:
        """Until that much more has been done, and the last dive has ended."""
        end = self.work + work
        while self.heap and self.work < end and not self.halted():
            children = self._solve(heapq.heappop(self.heap)[2], True)
            while children and not self.halted() and self.work < end + work:
                for node in children[:-1]:
                    self._push(node)
                children = self._solve(children[-1], False)
            for node in children:
                self._push(node)
        nodes = [node for *_, node in sorted(self.heap, reverse=True) if not self._closes(node[0])]
        table = np.array([(*node[:3], len(node.changes)) for node in nodes]).reshape(-1, 4)
        changes = np.concatenate([np.zeros((0, 3)), *(node.changes for node in nodes)])
        return Frontier(table, changes, self.floor, self.gains, self.work, self.root)

    def rounded(self, bound: float) -> float:
        """Up to the next value that the objective can take."""
        constant, grain = self.program.constant, self.program.grain
        if not (grain and math.isfinite(bound)):
            return bound
        return max(bound, constant + grain * math.ceil((bound - constant) / grain - NEAR))

    @property
    def _enough(self) -> float:
        """The bound that closes a node. One above a closed node's would add nothing."""
        target, grain = min(self.rules.cutoff, self.floor), self.program.grain
        return min(target, self.rounded(target) - grain * (1 - 2 * NEAR))

    def _closes(self, bound: float) -> bool:
        if closes := bound >= self._enough:
            self._close(bound)
        return closes

    def _close(self, bound: float) -> None:
        self.floor = min(self.floor, self.rounded(bound))

    def _push(self, node: Node) -> None:
        heapq.heappush(self.heap, (node.bound, next(self.numbers), node))

    def _solve(self, node: Node, first: bool) -> list[Node]:
        """Its children, of which the last is the one to dive into."""
        if self._closes(node.bound):
            return []
        low, high = self.program.low.copy(), self.program.high.copy()
        at = node.changes[:, 0].astype(int)
        low[at], high[at] = node.changes[:, 1:].T
        self.rules.narrow(low, high)
        for rounds in itertools.count():
            found, least, slopes = self._relaxed(low, high)
            if found.outcome == Outcome.INFEASIBLE:
                return []
            if found.outcome != Outcome.OPTIMAL:
                return [node] if self.halted() else self._blindly(node, found.outcome, low, high)
            bound = max(least, node.bound)
            if node.way >= 0 and math.isfinite(node.bound):
                self.gains[:, node.way] += (bound - node.bound) / node.distance, 1
            node = node._replace(bound=bound, way=-1)
            self.root = self.root if node.changes.size else bound
            if self._closes(bound):
                return []
            if rounds < (ROUNDS if node.changes.size else ROOT_ROUNDS) and self._cut(found.x):
                continue
            self.points += [found.x] * (first and len(self.points) < POINTS)
            if children := self._branched(found.x, low, high, NEAR, self.program.late):
                break
            children = [(-1, 0.0, *limits) for limits in self.rules.examine(found.x, low, high)]
            if self._closes(bound):
                return []
            if not self._cut(found.x):
                break
        for tolerance in (NEAR, tolerances.EXACT):  # beside a big M, a tiny fraction carries a row
            children = children or self._branched(found.x, low, high, tolerance, None)
        if not children:
            self._close(bound)
        return self._nodes(bound, children, self._within_reach(least, slopes, low, high))

    def _blindly(self, node: Node, outcome: Outcome, low: Any, high: Any) -> list[Node]:
        """Where the simplex method has given up, smaller parts may be easier."""
        program, children = self.program, []
        widths = (high - low)[self.whole]
        undecided = np.flatnonzero(~self._decided(low, high))
        if (free := self.whole[(widths > 0) & (widths < np.inf)]).size:
            at, step = free[0], program.steps[free[0]]
            middle = (round(low[at] / step) + round(high[at] / step)) // 2
            children = [(at, -np.inf, middle * step), (at, (middle + 1) * step, np.inf)]
        elif undecided.size:
            pair, rest = program.pairs[undecided[0]], program.rest[undecided[0]]
            children = list(zip(pair, rest, rest, strict=True))
        if outcome != Outcome.GAVE_UP or not children:
            self._close(node.bound)
            return []
        parts = [(-1, 0.0, *narrowed((low, high), *child)) for child in children]
        return self._nodes(node.bound, parts, (low, high))

    def _decided(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        pairs, rest = self.program.pairs, self.program.rest
        return np.logical_or(*((low[pairs] == rest) & (high[pairs] == rest)).T)

    def _relaxed(self, low: np.ndarray, high: np.ndarray) -> tuple[Optimum, float, Any]:
        """The LP's solution, a checked bound, and the slopes at which the variables raise that."""
        simplex, cost = self.simplex, self.program.cost
        low, high = np.append(low, self.ceilings - np.inf), np.append(high, self.ceilings)
        found = simplex.solve(cost, low, high)
        self.work += 1 + low.size / 100
        if found.outcome != Outcome.OPTIMAL:
            return found, -np.inf, None
        x, sizes = found.x, np.abs(found.x)
        levels, matrices = np.append(x, simplex.matrix @ x), (simplex.matrix, simplex.magnitudes)
        tangent = duality.Tangent(levels, cost, np.abs(cost), None, *matrices, low, high, 1 + sizes)
        terms = tangent.terms @ sizes + np.abs(found.rates[x.size :]) @ (matrices[1] @ sizes)
        gap, slopes = duality.linear_gap(tangent, found.rates, tolerances.ACTIVE * (1 + terms))
        least = self.program.constant + cost @ x - gap - tolerances.SOLVED / 10 * terms
        return found, -np.inf if math.isnan(least) else least, slopes

    def _cut(self, x: np.ndarray) -> bool:
        if (cuts := self.rules.cuts(x)) is not None:
            self.simplex.extend(cuts[0])
            self.ceilings = np.append(self.ceilings, cuts[1])
        return cuts is not None

    def _within_reach(self, least: float, slopes: np.ndarray, low: Any, high: Any) -> Limits:
        """Without the whole values at which the slopes lift the bound to the cutoff."""
        room = self._enough - least
        at = self.whole[np.abs(slopes[self.whole]) > tolerances.ACTIVE]
        if not math.isfinite(room):
            return low, high
        steps, rising = self.program.steps[at], slopes[at] > 0
        reach = np.floor(room / np.abs(slopes[at]) / steps + NEAR)
        # Counted in steps, so that equal limits are the same float.
        ends = steps * (
            np.round(np.where(rising, low[at], high[at]) / steps) + np.sign(slopes[at]) * reach
        )
        floors, ceilings = low.copy(), high.copy()
        ceilings[at] = np.where(rising, np.minimum(high[at], ends), high[at])
        floors[at] = np.where(rising, low[at], np.maximum(low[at], ends))
        if ((ceilings < high) | (floors > low)).any():
            self._close(self._enough)
        return floors, ceilings

    def _branched(self, x: Any, low: Any, high: Any, tolerance: float, late: Any) -> list[Any]:
        """On a whole number or else on a pair: each child's way, distance and limits."""
        program, whole = self.program, self.whole
        counts = x[whole] / program.steps[whole]
        below = np.floor(counts)
        distances, first = np.column_stack([counts - below, below + 1 - counts]), 0
        wanted = (distances.min(axis=1) > tolerance) & (whole < (late or x.size))
        if paired := not wanted.any():
            levels = np.append(x, program.matrix @ x)[program.pairs]
            distances, first = np.abs(levels - program.rest), 2 * whole.size
            wanted = (distances.min(axis=1) > tolerance) & ~self._decided(low, high)
        if not wanted.any():
            return []
        sums, times = self.gains[:, first : first + distances.size]
        mean = sums.sum() / times.sum() if sums.any() else 1.0
        rates = np.where(times > 0, sums / np.maximum(times, 1), mean).reshape(-1, 2)
        gains = np.maximum(rates, LEAST_GAIN * mean) * distances
        i, children = int(np.argmax(np.where(wanted, gains.prod(axis=1), -1))), []
        for side in (0, 1) if gains[i, 0] > gains[i, 1] else (1, 0):
            if paired:
                at, limits = program.pairs[i, side], (program.rest[i, side],) * 2
            else:
                at, edge = whole[i], (below[i] + side) * program.steps[whole[i]]
                limits = (edge, np.inf) if side else (-np.inf, edge)
            way = first + 2 * i + side
            children.append((way, distances[i, side], *narrowed((low, high), at, *limits)))
        return children

    def _nodes(self, bound: float, children: list[Any], within: Limits) -> list[Node]:
        nodes = []
        for way, distance, low, high in children:
            low, high = np.maximum(low, within[0]), np.minimum(high, within[1])
            at = np.flatnonzero((low != self.program.low) | (high != self.program.high))
            if (low[at] <= high[at]).all():
                nodes.append(Node(bound, way, distance, np.array([at, low[at], high[at]]).T))
        return nodes


def narrowed(limits: Limits, at: Any, floor: float, ceiling: float) -> Limits:
    """A copy, with one position also between these."""
    low, high = limits[0].copy(), limits[1].copy()
    low[at], high[at] = max(low[at], floor), min(high[at], ceiling)
    return low, high
