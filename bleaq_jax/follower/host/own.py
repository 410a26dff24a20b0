"""The user's own solver of the follower. It is believed until the check."""

from collections.abc import Callable
from functools import cache

import numpy as np

from bleaq_jax.follower.host.interface import Answer, Follower, answers, row, upholds, with_rival
from bleaq_jax.functions.oracle import Oracle
from bleaq_jax.judge.host.feasibility import violations
from bleaq_jax.judge.host.leeway import FOREIGN
from bleaq_jax.judge.host.verdict import Evidence
from bleaq_jax.numerics.host.simplex import Outcome

ROUNDED = 1e-5  # how far from a whole number or outside a bound a solver's answer may lie


class Own:
    expensive, proves = True, False  # only the last answer is examined

    def __init__(self, oracle: Oracle, examiner: Callable[[], Follower]) -> None:
        self.oracle, self.examiner = oracle, cache(examiner)
        self.whole = np.array(oracle.model.traits.integer[1])

    def forget(self) -> None:
        _ = self.oracle.scales

    def respond(self, xu: np.ndarray, near: Answer | None, rng: np.random.Generator) -> Answer:
        return self.respond_each(xu, [near] * len(xu))

    def respond_each(self, xu: np.ndarray, near: list[Answer | None]) -> Answer:
        """With a guess of its own for each row."""
        oracle, box = self.oracle, self.oracle.boxes[1]
        middle = self._allowed(box.origin + box.width / 2)
        guesses = [a.xl if a and a.outcome == Outcome.OPTIMAL else middle for a in near]
        oracle.counter.solved(len(xu))
        given = oracle.solver_answers(xu, np.array(guesses))
        defined = np.isfinite(given).all(axis=1)
        xl = np.where(defined[:, None], self._allowed(given), middle)
        values = oracle.values(1, xu, xl)
        moved = np.abs(xl - given)
        broken = np.hstack(
            [violations(oracle, 1, xu, xl, values, FOREIGN), moved * (moved > ROUNDED)]
        )
        shortfall = np.where(defined, broken.sum(axis=1), 1e6)
        outcome = np.where(
            shortfall > 0, Outcome.INFEASIBLE, Outcome.UNDEFINED * np.isnan(values[:, 0])
        )
        return answers(oracle, xu, xl, outcome, shortfall=shortfall)

    def examine(
        self, xu: np.ndarray, given: Answer | None, rng: np.random.Generator
    ) -> tuple[Answer, Evidence]:
        examiner = self.examiner()
        examiner.forget()
        rival, evidence = examiner.examine(xu, row(examiner.respond(xu[None], given, rng), 0), rng)
        evidence = with_rival(self.oracle, evidence, rival).granting(FOREIGN)
        if given is not None and upholds(self.oracle, given, evidence):
            return given._replace(multipliers=rival.multipliers), evidence
        return rival, evidence

    def worst_tie(self, answer: Answer, rng: np.random.Generator) -> float:
        examiner = self.examiner()
        own = row(examiner.respond(answer.xu[None], answer, rng), 0)
        return examiner.worst_tie(own, rng) if own.outcome == Outcome.OPTIMAL else np.nan

    def _allowed(self, xl: np.ndarray) -> np.ndarray:
        return np.clip(
            np.where(self.whole, np.round(xl) + 0.0, xl), *self.oracle.model.lower.bounds
        )
