"""The leader's problem over a linear follower with whole numbers.

The high-point relaxation drops the follower's optimality. Each known answer puts some of it back:
wherever that answer is feasible, the follower does at least as well (Lozano and Smith, 2017). So
the bound needs answers to be feasible, which is checked here, and never needs them to be optimal.
"""

from typing import Any, NamedTuple

import numpy as np

from bleaq_jax.follower.host.linear import Linear, box_of, grain_of, least_of, stacked
from bleaq_jax.judge.host.feasibility import allowance
from bleaq_jax.judge.host.leeway import SOLVED
from bleaq_jax.numerics import tolerances
from bleaq_jax.numerics.host import lattice
from bleaq_jax.numerics.host.mixed import NEAR, Limits, Program, narrowed

MOST_ANSWERS, MOST_ENTRIES = 2000, 2**18  # of which the latest are kept; in their `y`
DEEP = 1e-3  # of f: a greedy answer that cuts off less is not worth its row


class Known(NamedTuple):
    """Answers along the first axis."""

    y: np.ndarray
    values: np.ndarray  # of f
    limits: np.ndarray  # on each link, within which it is feasible
    cuts: np.ndarray  # slopes in `x`: f is at most these times `x`,
    ceilings: np.ndarray  # plus this, which is infinite if the answer gives no cut


class ValueFunction:
    """The program's variables are `x`, `y` and f. A *link* is the leader's part of a follower's
    inequality: a row of the program or, if it has one entry, that variable."""

    def __init__(self, linear: Linear) -> None:
        self.linear, self.n, self.f = linear, linear.n, linear.low.size
        n, leaders, (matrix, floors, sides) = self.n, linear.leaders, linear.followers
        steps, equal = 1.0 * linear.whole, floors == sides
        self.low, self.high = box_of(linear, steps)
        both = np.vstack([matrix.toarray(), -matrix.toarray()[equal]])
        self.given, self.own, self.sides = both[:, :n], both[:, n:], np.append(sides, -sides[equal])
        self.scales = np.append(linear.scales, linear.scales[equal])

        self.linked = self.given.any(axis=1)
        links = self.given[self.linked]
        single = np.count_nonzero(links, axis=1) == 1
        self.sizes = np.where(single, np.abs(links).sum(axis=1), 1)
        self.links = links / self.sizes[:, None]
        self.signs = np.where(single, self.links.sum(axis=1), 1)
        self.positions = np.where(single, np.abs(links).argmax(axis=1), self.f + np.cumsum(~single))
        self.grains = np.array([grain_of(link, steps[:n]) for link in self.links])
        self.kept, self.bars = self._bars()
        self.packs = self.bars.nnz and (self.own >= 0).all() and np.isfinite(self.high[n:]).all()

        wide, free = links[~single], np.full(1 + np.sum(~single), np.inf)
        blocks = [(len(wide), (0, wide)), (1, (n, np.append(linear.slopes, -1)[None]))]
        blocks += [(rows.high.size, (0, rows.matrix)) for rows in (leaders, linear.followers)]
        self.program = Program(
            np.append(linear.cost, 0),
            linear.constant,
            stacked(blocks, self.f + 1),
            np.concatenate([self.low, -free, [0], leaders.low, floors]),
            np.concatenate([self.high, free, [0], leaders.high, sides]),
            np.append(steps, 0),
            grain_of(linear.cost, steps),
            late=n,
        )

    def known(self, y: np.ndarray) -> Known:
        """Of those rows of `y` that are feasible somewhere."""
        linear, n = self.linear, self.n
        sizes = np.abs(self.own.T) * self.scales
        terms = np.abs(self.sides) * self.scales + np.abs(y) @ sizes
        excused = allowance(terms, terms * (~linear.whole[n:] @ sizes > 0), SOLVED.times(1e-3))
        room = self.sides - y @ self.own.T + excused / self.scales
        allowed = (linear.low[n:] <= y) & (y <= linear.high[n:])
        allowed &= ~linear.whole[n:] | (y == np.round(y))
        feasible = allowed.all(axis=1) & (room[:, ~self.linked] >= 0).all(axis=1)
        y, room = y[feasible], room[feasible]
        rounding = tolerances.EXACT * (np.abs(y) @ np.abs(linear.slopes))
        limits = lattice.rounded_down(room[:, self.linked] / self.sizes, self.grains, 0)
        adapts = [self._adapts(*answer) for answer in zip(y, room, strict=True)]
        ceilings = np.where(adapts, (y * self.kept) @ linear.slopes + rounding, np.inf)
        cuts = (y * linear.slopes) @ self.bars
        return Known(y, y @ linear.slopes + rounding, limits, cuts, ceilings)

    def with_answer(self, known: Known, y: np.ndarray) -> Known:
        if (known.y == y).all(axis=1).any():
            return known
        both, most = zip(known, self.known(y[None]), strict=True), MOST_ENTRIES // y.size
        return Known(*(np.concatenate(parts)[-min(most, MOST_ANSWERS) :] for parts in both))

    def narrow(self, known: Known, low: np.ndarray, high: np.ndarray) -> None:
        """By the best answer that is feasible all over a node."""
        everywhere = (self._most(low, high) <= known.limits).all(axis=1)
        high[self.f] = known.values.min(where=everywhere, initial=high[self.f])

    def broken(self, known: Known, point: np.ndarray) -> np.ndarray:
        """The answers whose cuts a point breaks, worst first."""
        excess = point[self.f] - known.cuts @ point[: self.n] - known.ceilings
        found = np.flatnonzero(excess > NEAR / 10 * (1 + abs(point[self.f])))
        return found[np.argsort(-excess[found], kind="stable")]

    def rows(self, known: Known, answers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Their cuts."""
        rows = np.zeros((answers.size, self.f + 1))
        rows[:, : self.n], rows[:, self.f] = -known.cuts[answers], 1
        return rows, known.ceilings[answers]

    def greedy(self, point: np.ndarray) -> np.ndarray | None:
        """For a follower that packs: an answer whose cut a point breaks, whole or not."""
        if not self.packs:
            return None
        slopes, own, most = self.linear.slopes, self.own[~self.linked], self.high[self.n :]
        room, y = self.sides[~self.linked], np.zeros(slopes.size)
        use = (own / np.where(room > 0, room, 1)[:, None]).sum(axis=0) + tolerances.EXACT
        gains, loads = -slopes * (self.kept + self.bars @ point[: self.n]), (own * most).T
        order = np.lexsort((slopes / use, -gains / use))  # what is barred here fills the rest
        for j in order[slopes[order] < 0]:
            if (loads[j] <= room).all():
                y[j], room = most[j], room - loads[j]
        return y if point[self.f] + gains @ y > DEEP * abs(point[self.f]) else None

    def refutation(self, known: Known, point: np.ndarray) -> int | None:
        """The best answer that is feasible at a point, if it is better than the point's own."""
        levels = self.links @ point[: self.n]
        slack = np.where(self.grains > 0, self.grains / 2, tolerances.ACTIVE)
        better = known.values < point[self.f] - 10 * tolerances.ACTIVE
        better &= (levels <= known.limits + slack).all(axis=1)
        return int(np.argmin(np.where(better, known.values, np.inf))) if better.any() else None

    def split(self, known: Known, k: int, point: np.ndarray, node: Limits) -> list[Limits]:
        """Either one link after another is the first to make answer `k` infeasible, or f is at most
        its value (Xu and Wang, 2014). The links' variables stand in for them if they are fewer.
        Nothing, if the point would be in a child."""
        limits, x = known.limits[k], point[: self.n]
        links = np.flatnonzero(self._most(*node) > limits)
        ways = [self._by_links(links, limits, x), self._by_variables(links, limits, x, node)]
        if not (ways := [way for way in ways if way is not None]):
            return []
        children = []
        for at, sign, edge, beyond in min(ways[::-1], key=len):
            outside, inside = sign * np.array([[beyond, np.inf], [-np.inf, edge]])
            children.append(narrowed(node, at, *sorted(outside)))
            node = narrowed(node, at, *sorted(inside))
        return [*children, narrowed(node, self.f, -np.inf, known.values[k])]

    def _by_links(self, links: np.ndarray, limits: np.ndarray, x: np.ndarray) -> list[Any] | None:
        """For each: a position and a sign, the limit on their product, and its next value.
        Without a grain that is the limit again, and the children overlap."""
        # Counted in grains, so that equal limits are the same float.
        beyond = lattice.rounded_down(limits + self.grains, self.grains, 0.5)
        away = (beyond - self.links @ x)[links]
        if (away <= NEAR * np.where(self.grains > 0, self.grains, 1)[links]).any():
            return None
        order = links[np.argsort(away, kind="stable")]
        return [(self.positions[i], self.signs[i], limits[i], beyond[i]) for i in order]

    def _by_variables(self, links: Any, limits: Any, x: Any, node: Limits) -> list[Any] | None:
        """The same for the variables that could raise a link, if all of them are whole."""
        whole, slopes, (low, high) = self.linear.whole[: self.n], self.links[links], node
        x = np.where(whole, np.round(x), x)
        up = np.flatnonzero((slopes > 0).any(axis=0) & (x < high[: self.n]))
        down = np.flatnonzero((slopes < 0).any(axis=0) & (x > low[: self.n]))
        if not (whole[up].all() and whole[down].all() and (slopes @ x <= limits[links]).all()):
            return None
        return [(j, 1, x[j], x[j] + 1) for j in up] + [(j, -1, -x[j], 1 - x[j]) for j in down]

    def _most(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """Of each link in a node."""
        own = np.where(self.signs > 0, high[self.positions], -low[self.positions])
        return np.minimum(own, -least_of(-self.links, low[: self.n], high[: self.n]))

    def _bars(self) -> tuple[np.ndarray, Any]:
        """`kept + bars @ x` is 0 for each `y` that a row of its own lets a binary `x` switch off,
        and else 1. This is only a guess at how an answer adapts; `_adapts` tests it."""
        from scipy import sparse

        linear, n, m = self.linear, self.n, self.f - self.n
        binary = (linear.whole & (self.low >= 0) & (self.high <= 1))[:n]
        kept, bars = np.ones(m), np.zeros((m, n))
        alone = (np.count_nonzero(self.given, axis=1) == 1) & (np.count_nonzero(self.own, 1) == 1)
        for given, own in zip(self.given[alone], self.own[alone], strict=True):
            i, j = np.abs(given).argmax(), np.abs(own).argmax()
            if binary[i] and own[j] > 0 and linear.low[n + j] == 0 and not bars[j].any():
                kept[j], bars[j, i] = given[i] > 0, -np.sign(given[i])
        return kept, sparse.csr_array(bars)

    def _adapts(self, y: np.ndarray, room: np.ndarray) -> bool:
        """Whether an answer is feasible for every `x`, once what that bars is left out. Then it
        gives an interdiction cut (Fischetti, Ljubić, Monaci and Sinnl, 2019)."""
        if not self.bars.nnz:
            return False
        slopes = self.given + (self.own * y) @ self.bars
        most = -least_of(-slopes, self.low[: self.n], self.high[: self.n])
        return bool((most <= room + self.own @ (y * (1 - self.kept))).all())
