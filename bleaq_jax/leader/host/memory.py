"""What the descents of one generation leave for the next, as arrays that a checkpoint can hold."""

from typing import NamedTuple

import numpy as np

from bleaq_jax.follower.host.interface import answers
from bleaq_jax.leader.host.reduced import NO_ANSWER, Member, ReducedProblem

ROUTES, ARCHIVE = 4096, 256  # the latest that are remembered


class Routes(NamedTuple):
    """The pieces that walks have crossed, and the scores at which those walks ended."""

    names: np.ndarray  # (pieces,)
    scores: np.ndarray  # (pieces, 2)

    @staticmethod
    def of(routes: dict[int, tuple[float, float]]) -> "Routes":
        names, scores = list(routes)[-ROUTES:], list(routes.values())[-ROUTES:]
        return Routes(np.array(names, np.int64), np.array(scores).reshape(-1, 2))

    def by_name(self) -> dict[int, tuple[float, float]]:
        return dict(zip(self.names.tolist(), map(tuple, self.scores.tolist()), strict=True))


class Archive(NamedTuple):
    """Solved pairs along the first axis, to which Ψ is fitted."""

    xu: np.ndarray
    xl: np.ndarray
    multipliers: np.ndarray
    upper: np.ndarray  # the leader's rows

    @staticmethod
    def of(members: list[Member]) -> "Archive":
        kept = [member for member in members if member.violation < NO_ANSWER][-ARCHIVE:]
        rows = [(*member.answer[:3], member.upper) for member in kept]
        return Archive(*(np.array([row[i] for row in rows]) for i in range(4)))

    def members(self, reduced: ReducedProblem) -> list[Member]:
        if not len(self.xu):
            return []
        known = {"multipliers": self.multipliers, "worst": self.upper}  # so nothing is evaluated
        optimal = np.zeros(len(self.xu))
        return reduced.members(answers(reduced.oracle, self.xu, self.xl, optimal, **known))
