"""A follower who breaks ties against the leader.

Each of the leader's rows has an adversary: the same follower, under a leader who wants that row
as high as possible. An equality has two.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from bleaq_jax.follower.host.interface import Answer, Follower, leader_values, row
from bleaq_jax.functions.derived import adversary
from bleaq_jax.functions.oracle import Oracle
from bleaq_jax.functions.structure import degrees_of
from bleaq_jax.judge.host.verdict import Evidence
from bleaq_jax.numerics.host.simplex import Outcome


class Pessimistic:
    def __init__(
        self, oracle: Oracle, halted: Callable[[], Any], follower_of: Callable[[Oracle], Follower]
    ) -> None:
        formula, self.oracle, self.halted = oracle.model.upper.formula, oracle, halted
        exposed = [0, *(1 + np.flatnonzero(degrees_of(formula).powers[1:] > 0))]
        self.split = 1 + formula.outline.inequalities
        aims = [(i, sign) for i in exposed for sign in ((1, -1) if i >= self.split else (1,))]
        self.adversaries = [
            follower_of(oracle.about(adversary(oracle.model, *aim))) for aim in aims
        ]
        self.expensive, self.proves = self.adversaries[0].expensive, self.adversaries[0].proves

    def forget(self) -> None:
        for follower in self.adversaries:
            follower.forget()

    def respond(self, xu: np.ndarray, near: Answer | None, rng: np.random.Generator) -> Answer:
        return self._worst([follower.respond(xu, near, rng) for follower in self.adversaries])

    def examine(
        self, xu: np.ndarray, given: Answer | None, rng: np.random.Generator
    ) -> tuple[Answer, Evidence]:
        """If one adversary has no answer, or gives up, then so does the follower."""
        # An adversary's `z` has the slacks of its own row, so only the first can start from it.
        starts = [given and given._replace(worst=given.worst[:0])] + [None] * (
            len(self.adversaries) - 1
        )
        examined = [a.examine(xu, s, rng) for a, s in zip(self.adversaries, starts, strict=True)]
        worst = row(self._worst([row(answer, None) for answer, _ in examined]), 0)
        settled = all(evidence.settles_ties for _, evidence in examined)
        floor = -np.inf if worst.outcome == Outcome.GAVE_UP else examined[0][1].floor
        return worst, examined[0][1]._replace(floor=floor, settles_ties=settled)

    def worst_tie(self, answer: Answer, rng: np.random.Generator) -> float:
        return float(answer.worst[0])

    def _worst(self, batches: list[Answer]) -> Answer:
        values = np.array([leader_values(self.oracle, batch) for batch in batches])
        values[..., self.split :] = np.abs(values[..., self.split :])
        worst = np.hstack([values[0, :, :1], values[..., 1:].max(axis=0)])
        outcome = np.max([batch.outcome for batch in batches], axis=0)
        if self.halted():  # an adversary that was cut short may have missed the worst
            outcome = np.full_like(outcome, Outcome.GAVE_UP)
        return batches[0]._replace(worst=worst, outcome=outcome)
