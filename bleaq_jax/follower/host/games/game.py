"""The follower that stands for several: it answers with the leader's best Nash equilibrium."""

from collections.abc import Callable, Iterator
from itertools import chain, islice
from typing import Any

import numpy as np

from bleaq_jax.follower.host.exact import TIE_STARTS
from bleaq_jax.follower.host.games import pieces
from bleaq_jax.follower.host.games.joint import Joint
from bleaq_jax.follower.host.games.replies import SAME, Replies, Single
from bleaq_jax.follower.host.interface import (
    Answer,
    answers,
    evidence_of,
    favourite,
    leader_values,
    row,
    stack,
)
from bleaq_jax.functions.oracle import Oracle
from bleaq_jax.judge.host.verdict import Evidence
from bleaq_jax.numerics import tolerances
from bleaq_jax.numerics.host.complementarity import Point
from bleaq_jax.numerics.host.simplex import Outcome
from bleaq_jax.result import Check

GLANCE, SEARCH, THOROUGH = 2, 6, 32  # starts at one `xu`: beside an answer, without one, with care
MOVES = 4  # of followers that leave a stationary point, before its start is given up
CHEAP_UP_TO = 60  # entries of `w`


class Game:
    def __init__(
        self, oracle: Oracle, halted: Callable[[], Any], trusting: bool, single: Single
    ) -> None:
        self.oracle, self.halted = oracle, halted
        self.joint = Joint(oracle, halted)
        self.replies = Replies(self.joint, single, trusting)
        self.independent = oracle.model.traits.independent
        middle = (oracle.boxes[0].origin + oracle.boxes[0].width / 2) / self.joint.x_units
        point = self.joint.together(middle, self.joint.sample)
        self.proves = bool(point and self.replies.convex(point).all())
        self.expensive = not self.proves or self.joint.units.size > CHEAP_UP_TO

    def forget(self) -> None:
        _ = self.oracle.scales

    def respond(self, xu: np.ndarray, near: Answer | None, rng: np.random.Generator) -> Answer:
        starts, found = SEARCH if near is None else GLANCE, list[Answer]()
        for one in xu:
            if found and self.halted():
                found.append(self._without_answer(one, self.joint.sample, Outcome.GAVE_UP))
                continue
            start = start_of(near or (found[-1] if found else None))
            found.append(self.search(one, start, starts, rng))
        return stack(found)

    def examine(
        self, xu: np.ndarray, given: Answer | None, rng: np.random.Generator
    ) -> tuple[Answer, Evidence]:
        """What is best for one follower depends on the others, so a `given` answer stays."""
        if given is None or given.outcome != Outcome.OPTIMAL:
            given = self.search(xu, None, THOROUGH, rng)
        if given.outcome != Outcome.OPTIMAL:
            return given, evidence_of(self.oracle, given, Check.SEARCH)
        prices = (given.z * self.joint.units)[self.joint.m :]
        return given, self.replies.evidence(xu, given.xl, prices, rng)[1]

    def worst_tie(self, answer: Answer, rng: np.random.Generator) -> float:
        """Among the equilibria at the ends of its ties, and those that a few starts lead to."""
        joint, x, found = self.joint, answer.xu / self.joint.x_units, [answer]
        point, seen = joint.together(x, answer.z), [answer.z[: joint.m]]
        if point and not (self.replies.trusting and joint.is_unique(point)):
            ways = list(np.outer([1, -1], rng.normal(size=joint.m)))
            if self.oracle.model.upper.formula.outline.differentiable:
                ways.append(joint.leader(x, point.w)[1][0, x.size : x.size + joint.m])
            ends = (point.w + pieces.towards(joint, x, point, way) for way in ways)
            for w in chain(ends, islice(self._starts(None, rng), SEARCH)):
                other, outcome = self.equilibrium(x, np.clip(w, *joint.box), rng, seen)
                if self.halted():
                    break
                if other and outcome == Outcome.OPTIMAL:
                    found.append(self.answer_at(answer.xu, other))
        return float(leader_values(self.oracle, stack(found))[:, 0].max())

    def best_replies(
        self, xu: np.ndarray, xl: np.ndarray, rng: np.random.Generator
    ) -> tuple[Answer, Evidence]:
        """Of each follower to an `xl` from anywhere, and the evidence by which to judge that."""
        best, evidence = self.replies.evidence(xu, xl, np.zeros(self.joint.firsts.size), rng)
        return row(answers(self.oracle, xu[None], best[None], [Outcome.OPTIMAL]), 0), evidence

    def search(
        self, xu: np.ndarray, first: np.ndarray | None, starts: int, rng: np.random.Generator
    ) -> Answer:
        """The leader's best of the equilibria that these many starts lead to. Until there is one,
        at least `SEARCH` are tried."""
        joint, found, seen = self.joint, list[Point](), list[np.ndarray]()
        x, last, outcomes, unique = xu / joint.x_units, None, set(), False
        for number, w in enumerate(islice(self._starts(first, rng), max(starts, SEARCH))):
            point, outcome = self.equilibrium(x, w, rng, seen)
            outcomes.add(outcome)
            last = point or last
            if point and outcome == Outcome.OPTIMAL:
                unique = self.replies.trusting and joint.is_unique(point)
                found.append(point)
                # The optima of a convex follower are all joined, so the ties have covered them.
                if unique or (self.independent and self.replies.convex(point).all()):
                    break
            if outcome == Outcome.INFEASIBLE or (found and number + 1 >= starts) or self.halted():
                break
        if found:
            tied = [] if unique else [point for point in found if pieces.may_tie(joint, point)]
            if tied and starts < THOROUGH:
                tied = [self._favourite(xu, tied)]
            found += self._among_ties(x, tied, TIE_STARTS[starts >= THOROUGH], rng)
            return self.answer_at(xu, self._favourite(xu, found))
        if last is None:
            return self._without_answer(xu, joint.sample, Outcome.UNDEFINED)
        if Outcome.INFEASIBLE in outcomes or not (joint.feasible(x, last.w, True) or self.halted()):
            answer = self._without_answer(xu, last.w, Outcome.INFEASIBLE)
            return answer._replace(shortfall=np.float64(joint.shortfall(x, last)))
        return self._without_answer(xu, last.w, Outcome.GAVE_UP)

    def equilibrium(
        self, x: np.ndarray, w: np.ndarray, rng: np.random.Generator, seen: list[np.ndarray]
    ) -> tuple[Point | None, Outcome]:
        """From one start. A follower who leaves a stationary point gives the next. One that has
        been `seen` before counts as none."""
        joint = self.joint
        for _ in range(MOVES):
            point, outcome = joint.solved(x, w)
            if point is None or outcome != Outcome.OPTIMAL:
                return point, outcome
            if any(np.abs(point.w[: joint.m] - other).max() < SAME for other in seen):
                break
            seen.append(point.w[: joint.m])
            gains, better = self.replies.gains(x, point, rng)
            if not gains.any():
                return point, outcome
            if self.halted():
                break
            moves = gains > 0 if self.independent else gains == gains.max()
            w = np.where(moves[joint.owners], better, point.w)
        return point, Outcome.GAVE_UP

    def _starts(self, first: np.ndarray | None, rng: np.random.Generator) -> Iterator[np.ndarray]:
        yield self.joint.sample if first is None else first
        while True:
            yield self.random_start(rng)

    def random_start(self, rng: np.random.Generator) -> np.ndarray:
        """Often on bounds, where many equilibria lie; and often near 0, as a box may be far wider
        than the region in which the functions are tame."""
        joint, box, w = self.joint, self.oracle.boxes[1], self.joint.sample.copy()
        shares = (
            rng.uniform(-0.3, 1.3, joint.m) if rng.uniform() < 0.5 else rng.uniform(size=joint.m)
        )
        xl, zero = box.origin + box.width * shares, np.clip(0, box.low, box.high)
        nearer = 10 ** min(0, rng.uniform(-3, 9))
        w[: joint.m] = (zero + nearer * (xl - zero)) / joint.units[: joint.m]
        return np.clip(w, *joint.box)

    def answer_at(self, xu: np.ndarray, point: Point) -> Answer:
        joint, own = self.joint, point.w[None] * self.joint.units
        known = {"multipliers": own[:, joint.constraints], "z": point.w[None]}
        return row(answers(self.oracle, xu[None], own[:, : joint.m], [Outcome.OPTIMAL], **known), 0)

    def _without_answer(self, xu: np.ndarray, w: np.ndarray, outcome: Outcome) -> Answer:
        xl = (w * self.joint.units)[None, : self.joint.m]
        return row(answers(self.oracle, xu[None], xl, [outcome], z=w[None]), 0)

    def _favourite(self, xu: np.ndarray, points: list[Point]) -> Point:
        return points[favourite(self.oracle, stack([self.answer_at(xu, one) for one in points]))]

    def _among_ties(
        self, x: np.ndarray, tied: list[Point], ways: int, rng: np.random.Generator
    ) -> Iterator[Point]:
        """The leader's local optima from each point, and from so many random ways into the ties.
        Newton's method ends at few of them, and the leader may have an optimum at every corner."""
        joint, felt = self.joint, False
        for number in range(max(len(tied), ways // 2) if tied else 0):
            point, direction = tied[number % len(tied)], rng.normal(size=joint.m)
            moves = [pieces.towards(joint, x, point, sign * direction) for sign in (1, -1)]
            moves = [move for move in moves if self._is_felt(x, point.w, move)]
            felt |= bool(moves)
            shares = np.minimum(1, 2 * rng.uniform(size=len(moves) * (number < ways // 2)))
            starts = [self._solved(x, point.w + s * m) for s, m in zip(shares, moves, strict=False)]
            # On other pieces there may be more ties, which one thorough walk can find.
            if (moves and number < len(tied)) or (not number and ways > TIE_STARTS[0]):
                starts.append(point)
            for start in filter(None, starts):
                end = self._solved(x, self._descended(x, start))
                if self.halted():
                    return
                if end and not self.replies.gains(x, end, rng)[0].any():
                    yield end
            if self.halted() or (number + 1 >= len(tied) and not felt):
                return

    def _is_felt(self, x: np.ndarray, w: np.ndarray, move: np.ndarray) -> bool:
        """By the leader. Often just the prices are open, or a variable that it does not read."""
        joint = self.joint
        xl = ((w + np.outer([0, 0.618, 1], move)) * joint.units)[:, : joint.m]
        rows = self.oracle.values(0, x * joint.x_units, xl) / self.oracle.scales[0]
        return not np.allclose(rows, rows[0], rtol=0, atol=tolerances.EXACT)

    def _descended(self, x: np.ndarray, point: Point) -> np.ndarray:
        if pieces.suits(self.joint):
            return pieces.walk(self.joint, x, point, True).point.w
        if self.oracle.model.upper.formula.outline.differentiable:
            return pieces.slid(self.joint, x, point).w
        return point.w

    def _solved(self, x: np.ndarray, w: np.ndarray) -> Point | None:
        point, outcome = self.joint.solved(x, np.clip(w, *self.joint.box))
        return point if outcome == Outcome.OPTIMAL else None


def start_of(near: Answer | None) -> np.ndarray | None:
    return near.z if near and near.outcome == Outcome.OPTIMAL and near.z.size else None
