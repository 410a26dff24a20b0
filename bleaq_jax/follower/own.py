"""The user's own solver of the follower. It is believed until the check."""

from collections.abc import Callable
from functools import cache

import numpy as np

from bleaq_jax.follower.interface import (
    Answer,
    Follower,
    Verdict,
    answers,
    challenged,
    excess_of,
    row,
)
from bleaq_jax.functions.oracle import Oracle, solver_answer
from bleaq_jax.numerics import tolerances
from bleaq_jax.numerics.simplex import Outcome

ROUNDED = 1e-5  # how far from a whole number or outside a bound a solver's answer may lie


class Own:
    dear = True

    def __init__(self, oracle: Oracle, examiner: Callable[[], Follower]) -> None:
        self.oracle, self.examiner = oracle, cache(examiner)
        self.whole = np.array(oracle.model.traits.integer[1])

    def forget(self) -> None:
        pass

    def respond(self, xu: np.ndarray, near: Answer | None, rng: np.random.Generator) -> Answer:
        oracle, box = self.oracle, self.oracle.boxes[1]
        middle = self._allowed(box.origin + box.width / 2)
        guess = middle if near is None or near.outcome != Outcome.OPTIMAL else near.xl
        oracle.tally.solved(len(xu))
        given = np.array([oracle.call(solver_answer, None, x, guess) for x in xu])
        defined = np.isfinite(given).all(axis=1)
        xl = np.where(defined[:, None], self._allowed(given), middle)
        values = oracle.values(1, xu, xl)
        excess = np.hstack([excess_of(oracle, 1, values), np.abs(xl - given)])
        limit = np.append(
            np.full(values.shape[1] - 1, tolerances.NEGLIGIBLE), np.full(xl.shape[1], ROUNDED)
        )
        shortfall = np.where(defined, np.where(excess > limit, excess, 0).sum(axis=1), 1e6)
        outcome = np.where(
            shortfall > 0, Outcome.INFEASIBLE, Outcome.UNDEFINED * np.isnan(values[:, 0])
        )
        return answers(oracle, xu, xl, outcome, shortfall=shortfall)

    def check(self, answer: Answer, rng: np.random.Generator) -> Verdict:
        examiner = self.examiner()
        examiner.forget()
        rival = row(examiner.respond(answer.xu[None], answer, rng), 0)
        if rival.outcome != Outcome.OPTIMAL:
            return Verdict(False, np.inf, examiner.check(answer, rng).check, rival)
        *_, check, rival = examiner.check(rival, rng)
        verdict = challenged(self.oracle, answer, rival, check, tolerances.NEGLIGIBLE)
        kept = answer._replace(multipliers=rival.multipliers)
        return verdict._replace(answer=kept) if verdict.upheld else verdict

    def _allowed(self, xl: np.ndarray) -> np.ndarray:
        return np.clip(
            np.where(self.whole, np.round(xl) + 0.0, xl), *self.oracle.model.lower.bounds
        )
