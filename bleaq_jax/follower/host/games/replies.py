"""Whether any follower gains by moving alone: at a glance for the search, and for the judge."""

from collections.abc import Callable
from typing import Any

import numpy as np

from bleaq_jax.follower.host.games.joint import STRICTLY, Joint
from bleaq_jax.follower.host.interface import Follower, NotConvex, answers, row, with_rival
from bleaq_jax.functions import players
from bleaq_jax.functions.convexity import proof_of
from bleaq_jax.functions.derived import indifferent_leader
from bleaq_jax.functions.model import Model
from bleaq_jax.functions.oracle import Oracle
from bleaq_jax.functions.structure import degrees_of
from bleaq_jax.judge.host import verdict as judge
from bleaq_jax.judge.host.terms import objective_of
from bleaq_jax.judge.host.ties import ties
from bleaq_jax.judge.host.verdict import Evidence
from bleaq_jax.numerics.host import duality
from bleaq_jax.numerics.host.active_set import least_curvature
from bleaq_jax.numerics.host.complementarity import Point
from bleaq_jax.numerics.host.simplex import Outcome
from bleaq_jax.result import Check

SAMPLES, NEARBY = 64, 8  # of each follower's box; and those of them that lie beside its answer
DESCENTS, APART = 3, 0.15  # from the best samples, which are this share of the box from each other
SAME = 1e-6  # scaled: nearer solutions are one

Single = Callable[[Oracle, bool], Follower]  # the follower of an ordinary model, if trusted or not


class Replies:
    def __init__(self, joint: Joint, single: Single, trusting: bool) -> None:
        self.joint, self.oracle, self.single, self.trusting = joint, joint.oracle, single, trusting
        model = self.oracle.model
        self.places = {i: (k, j) for k in model.kinds for j, i in enumerate(k.members.tolist())}
        self.leaders: dict[int, Any] = {}
        # A quadratic is convex wherever its Hessian says so. The others need a proof.
        self.quadratic, self.proved = np.zeros((2, model.followers), bool)
        for kind in model.kinds if trusting else ():
            powers, smooth = degrees_of(kind.formula).powers, not kind.kinks.size
            self.quadratic[kind.members] = smooth and powers[0] <= 2 and (powers[1:] <= 1).all()
            for i in kind.members[~self.quadratic[kind.members]].tolist():
                if not proof_of(self._alone(i, self.oracle.bounds)).convex:
                    break
                self.proved[i] = True

    def convex(self, point: Point) -> np.ndarray:
        """Which followers are known to be, against the others' variables at this point."""
        found, within = self.proved.copy(), point.notes.within
        for kind in self.oracle.model.kinds:
            if self.quadratic[kind.members[0]]:
                blocks = within[kind.variables[:, :, None], kind.variables[:, None]]
                found[kind.members] = (
                    blocks[:, 0, 0] >= 0
                    if blocks.shape[1] == 1
                    else [least_curvature(block) >= 0 for block in blocks]
                )
        return found

    def gains(self, x: np.ndarray, point: Point, rng: np.random.Generator) -> tuple[Any, Any]:
        """What each follower is seen to gain by leaving a stationary point, and at which `w`."""
        joint, doubtful = self.joint, ~self.convex(point)
        if not doubtful.any():
            return np.zeros(doubtful.size), point.w
        m, owners, box = joint.m, joint.owners, self.oracle.boxes[1]
        xl, now = (point.w * joint.units)[:m], point.notes.objectives
        own = self._samples(xl, rng)
        costs, broken = self._rated(x, point, own)
        order = np.lexsort((costs, broken), axis=0)
        ranks, taken = np.argsort(order, axis=0).astype(float), xl
        for descent in range(1 + DESCENTS):
            if descent:
                far = np.abs(own - taken) > APART * box.width
                ranks[self._by_owner(far, owners[:m]) == 0] += SAMPLES
                taken = own[ranks.argmin(axis=0)[owners[:m]], np.arange(m)]
                start = np.append(taken / joint.units[:m], point.w[m:])
                if (end := joint.replied(x, xl, start)) is None:
                    continue
                w, value = end.w, end.notes.objectives
                excess = self._broken(x, end, end.notes.values[joint.constraints])
            else:
                best, everyone = order[0], np.arange(now.size)
                w = np.append(own[best[owners[:m]], np.arange(m)] / joint.units[:m], point.w[m:])
                value, excess = costs[best, everyone], broken[best, everyone]
            away = self._by_owner(np.abs(w - point.w)[:m] > SAME, owners[:m]) > 0
            gains = np.where(doubtful & away & (excess == 0) & (value < now), now - value, 0)
            for i in np.argsort(-gains / joint.sizes)[: np.count_nonzero(gains)]:
                pair = np.array([np.where(owners[:m] == i, (w * joint.units)[:m], xl), xl])
                f, both = objective_of(self.oracle, i), np.array([value[i], now[i]])
                if not ties(f, x * joint.x_units, pair, both, 0, STRICTLY)[1]:
                    return gains / joint.sizes, w
                gains[i] = 0
        return np.zeros(now.size), point.w

    def evidence(
        self, xu: np.ndarray, xl: np.ndarray, prices: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, Evidence]:
        """Each follower's best reply to `xl`, and the evidence that it has no better one."""
        joint, at, best = self.joint, np.append(xu, xl), xl.copy()
        start = np.append(xl, np.nan_to_num(prices)) / joint.units
        point = joint.replied(x := xu / joint.x_units, xl, start)

        convex, usable, each = self.proved, np.zeros_like(self.proved), list[Evidence]()
        if point and self.trusting:
            convex = self.convex(point)
            usable = self._broken(x, point, point.notes.values[joint.constraints]) == 0
        for i in range(self.proved.size):
            kind, member = self.places[i]
            own, found = kind.variables[member], None
            if point and usable[i] and not kind.kinks.size:
                hopeful = not (convex[i] or self.quadratic[i])
                if convex[i] or (hopeful and proof_of(self._alone(i, (at, at))).convex):
                    found, best[own] = self._certificate(i, point), (point.w * joint.units)[own]
            if found is None and joint.halted():
                found = Evidence(Check.NONE, -np.inf)
            if found is None:
                best[own], found = self._examined(self._alone(i, (at, at)), xl[own], rng)
            each.append(found)
        return best, judge.of_game(at, each)

    def _certificate(self, follower: int, point: Point) -> Evidence | None:
        """From the multipliers of a convex follower's reply, if they show it to be the best."""
        joint, terms, (kind, member) = self.joint, point.notes, self.places[follower]
        own, rows = kind.variables[member], joint.m + kind.rows[member]
        units, size, sizes = (
            joint.units[own],
            joint.sizes[follower],
            joint.row_sizes[rows - joint.m],
        )
        y, prices, limits = point.w[own], point.w[rows], terms.values[rows] / sizes
        matrix = terms.within[rows][:, own] * units / sizes[:, None]
        hessian = terms.within[own][:, own] * units * units[:, None] / size
        gradient = terms.values[own] * units / size - prices @ matrix
        reach = np.minimum(self.oracle.boxes[1].width[own] / units, 1e2)
        summands = np.abs(hessian) @ (np.abs(y) + judge.LEAST_SIZE * reach)
        if not self.quadratic[
            follower
        ]:  # its curvature holds only here, and may be huge at an edge
            summands = np.minimum(summands, 1 + np.abs(hessian) @ np.abs(y))
        levels = matrix @ y
        floors = np.where(joint.is_equality[rows - joint.m], levels - limits, -np.inf)
        tangent = duality.Tangent(
            np.append(y, levels),
            gradient,
            summands + np.abs(gradient),
            hessian if self.quadratic[follower] and hessian.any() else None,
            matrix,
            np.abs(matrix),
            np.append(joint.box_apart[0][own], floors),
            np.append(joint.box_apart[1][own], levels - limits),
            reach,
        )
        value = terms.objectives[follower]
        found = judge.certificate(tangent, np.append(0 * y, -prices), value, size, 1.0)
        tight = abs(value - found.floor) <= judge.allowed_gap(value, found.size)
        reply = answers(self.oracle, np.empty((1, 0)), (y * units)[None], [Outcome.OPTIMAL])
        return found._replace(rival=row(reply, 0), least=value) if tight else None

    def _examined(
        self, model: Model, own: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, Evidence]:
        """By the follower that `solve` would use, if there were no others."""
        oracle, at = self.oracle.about(model), model.upper.bounds[0]
        given = row(answers(oracle, at[None], own[None], [Outcome.OPTIMAL]), 0)
        try:
            best, found = self.single(oracle, self.trusting).examine(at, given, rng)
        except NotConvex:
            best, found = self.single(oracle, False).examine(at, given, rng)
        return best.xl if best.outcome == Outcome.OPTIMAL else own, with_rival(oracle, found, best)

    def _alone(self, follower: int, bounds: tuple[np.ndarray, np.ndarray]) -> Model:
        """Its model, while `xu` and the others' variables lie within these bounds."""
        (kind, member), model = self.places[follower], self.oracle.model
        if id(kind) not in self.leaders:
            self.leaders[id(kind)] = indifferent_leader(model, kind)
        return players.single(model, kind, member, self.leaders[id(kind)]._replace(bounds=bounds))

    def _samples(self, xl: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """A Latin hypercube that reaches the bounds, and a few points that leave a saddle."""
        box, count = self.oracle.boxes[1], SAMPLES - NEARBY
        cells = rng.permuted(np.tile(np.arange(count)[:, None], xl.size), axis=0)
        shares = (cells - 1 + rng.uniform(size=cells.shape)) / (count - 2)
        low, high = np.minimum(box.origin, xl), np.maximum(box.origin + box.width, xl)
        steps = rng.normal(size=(NEARBY // 2, xl.size)) * np.logspace(-4, -1, NEARBY // 2)[:, None]
        nearby = xl + np.vstack([steps, -steps]) * box.width
        return np.clip(np.vstack([low + (high - low) * shares, nearby]), box.low, box.high)

    def _rated(self, x: np.ndarray, point: Point, own: np.ndarray) -> tuple[np.ndarray, ...]:
        """Each follower's objective and violation, at each of its deviations."""
        joint, count = self.joint, self.proved.size
        xl = (point.w * joint.units)[: joint.m]
        points = np.hstack([np.tile(np.append(x * joint.x_units, xl), (len(own), 1)), own])
        costs, rows = np.split(self.oracle.batched(players.deviated, None, points, 1), [count], 1)
        return costs, np.where(np.isnan(costs), np.inf, self._broken(x, point, rows))

    def _broken(self, x: np.ndarray, point: Point, rows: np.ndarray) -> np.ndarray:
        """By how much each follower's constraints are."""
        excess = np.minimum(self.joint.excess(x, point, rows), 1e100)
        return self._by_owner(excess, self.joint.owners[self.joint.constraints])

    def _by_owner(self, amounts: np.ndarray, owners: np.ndarray) -> np.ndarray:
        """Summed along the last axis, for each follower."""
        return amounts @ (1.0 * (owners[:, None] == np.arange(self.proved.size)))
