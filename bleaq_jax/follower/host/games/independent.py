"""Followers that do not read each other's variables, solved as one and judged one by one.

Their answers are just the optima of any positively weighted sum of their objectives, so that sum
gets a single follower's solver, ties and bounds. The weights only bring them to one size.
"""

from collections.abc import Callable

import numpy as np

from bleaq_jax.follower.host.games.joint import sizes_of
from bleaq_jax.follower.host.interface import Answer, Follower, answers, row, with_rival
from bleaq_jax.functions import derived, players
from bleaq_jax.functions.oracle import SAMPLES, Oracle
from bleaq_jax.judge.host.verdict import Evidence, of_game
from bleaq_jax.numerics.host.simplex import Outcome


class Independent:
    def __init__(self, oracle: Oracle, follower_of: Callable[[Oracle], Follower]) -> None:
        self.oracle, model = oracle, oracle.model
        self.m, rows = oracle.layout.m, model.lower.formula.outline.rows - 1
        self.owners = players.owners(model)[: self.m + rows]
        self.sizes = self._measure()
        self.as_one = follower_of(oracle.about(derived.summed(model, 1 / self.sizes)))
        self.expensive, self.proves = self.as_one.expensive, self.as_one.proves
        oracles = map(oracle.about, derived.each_by_itself(model))
        self.each = [(own, follower_of(own)) for own in oracles]

    def forget(self) -> None:
        self.as_one.forget()
        for _, follower in self.each:
            follower.forget()

    def respond(self, xu: np.ndarray, near: Answer | None, rng: np.random.Generator) -> Answer:
        return self.as_one.respond(xu, near, rng)

    def examine(
        self, xu: np.ndarray, given: Answer | None, rng: np.random.Generator
    ) -> tuple[Answer, Evidence]:
        """A bound on the sum could hide one follower's gap in the rounding of another's."""
        answer, together = self.as_one.examine(xu, given, rng)
        if answer.outcome != Outcome.OPTIMAL:
            return answer, together
        return answer, self._replies(xu, answer.xl, rng)[1]._replace(
            settles_ties=together.settles_ties
        )

    def worst_tie(self, answer: Answer, rng: np.random.Generator) -> float:
        return self.as_one.worst_tie(answer, rng)

    def best_replies(
        self, xu: np.ndarray, xl: np.ndarray, rng: np.random.Generator
    ) -> tuple[Answer, Evidence]:
        """As a game's. A pessimist also needs the worst of them."""
        if self.oracle.model.traits.pessimistic:
            return self.as_one.examine(xu, None, rng)[0], self._replies(xu, xl, rng)[1]
        best, evidence = self._replies(xu, xl, rng)
        return row(answers(self.oracle, xu[None], best[None], [Outcome.OPTIMAL]), 0), evidence

    def multipliers(self, answer: Answer) -> np.ndarray:
        """In the units of each follower's own objective. An answer has those of the sum."""
        return answer.multipliers * self.sizes[self.owners[self.m :]]

    def _replies(
        self, xu: np.ndarray, xl: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, Evidence]:
        """Each follower's optimum, or its part of `xl` if it has none; and the evidence."""
        best, each = xl.copy(), list[Evidence]()
        for i, (oracle, follower) in enumerate(self.each):
            answer, evidence = follower.examine(xu, None, rng)
            if answer.outcome == Outcome.OPTIMAL:
                best[self.owners[: self.m] == i] = answer.xl
            each.append(with_rival(oracle, evidence, answer))
        return best, of_game(xu, each)

    def _measure(self) -> np.ndarray:
        boxes, rng = self.oracle.boxes, np.random.default_rng(0)
        points = [b.origin + b.width * rng.uniform(size=(SAMPLES, b.width.size)) for b in boxes]
        self.oracle.counter.charge(1, SAMPLES, 1)
        slopes = np.abs(self.oracle.call(players.slopes, None, *points))
        steepest = np.nan_to_num(slopes, posinf=0).max(axis=0)
        return sizes_of(steepest * boxes[1].width, self.owners[: self.m])
