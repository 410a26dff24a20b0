"""The leader's problem with the follower eliminated."""

from typing import NamedTuple

import numpy as np

from bleaq_jax.follower.host.exact import Exact
from bleaq_jax.follower.host.games.independent import Independent
from bleaq_jax.follower.host.interface import (
    Answer,
    Follower,
    answers,
    leader_values,
    leader_violations,
    row,
)
from bleaq_jax.functions.oracle import Oracle
from bleaq_jax.functions.structure import degrees_of
from bleaq_jax.numerics import tolerances
from bleaq_jax.numerics.host.simplex import Outcome

NO_ANSWER = 1e6  # a violation beyond any of the leader's own


class Precision(NamedTuple):
    """How well noisy samples have shown an optimum."""

    resolution: float = 0.0  # a smaller gain nearby would have gone unseen
    radius: float = 0.0  # of the last region, as a share of the box
    settled: bool = False  # that region encloses it
    resolved: bool = False  # and the resolution is fine beside F's variation

    @property
    def gain_left(self) -> float:
        """A kink can hide one resolution, and an optimum that counts as equal another."""
        return 2 * self.resolution


class Member(NamedTuple):
    answer: Answer
    upper: np.ndarray  # the leader's rows, in the user's units
    violation: float  # scaled; 0 if the pair is feasible
    value: float  # F; infinite unless the pair is feasible, or minus that if F has no bound
    precision: Precision = Precision()

    @property
    def score(self) -> tuple[float, float]:
        return float(self.violation), float(self.value)


def best_of(*members: Member) -> Member:
    """The first of equals."""
    return min(members, key=lambda member: member.score)


class ReducedProblem:
    def __init__(self, oracle: Oracle, follower: Follower) -> None:
        self.oracle, self.follower, self.box = oracle, follower, oracle.boxes[0]
        self.core = follower.as_one if isinstance(follower, Independent) else follower
        self.exact = self.core if isinstance(self.core, Exact) else None
        self.certified = self.exact is not None and self.exact.examiner is None  # checks are proofs
        self.whole = np.array(oracle.model.traits.integer[0])
        formula = oracle.model.upper.formula
        self.own_rows = degrees_of(formula).powers[1:] == 0  # constraints that ignore the follower
        self.constraints = formula.outline.rows - 1

    def decode(self, unit: np.ndarray) -> np.ndarray:
        """An allowed `xu` from unit coordinates. Whole numbers get equal shares of the box."""
        box = self.box
        rounded = np.floor(box.origin + (box.width + 1) * unit)
        return self.clip(np.where(self.whole, rounded, box.origin + box.width * unit))

    def encode(self, xu: np.ndarray) -> np.ndarray:
        width = self.box.width + self.whole
        return (xu - self.box.origin + self.whole / 2) / np.where(width > 0, width, 1)

    def clip(self, xu: np.ndarray) -> np.ndarray:
        return np.clip(xu, self.box.low, self.box.high)

    def solve(self, xu: np.ndarray, near: Member | None, rng: np.random.Generator) -> list[Member]:
        return self.members(self.follower.respond(xu, near and near.answer, rng))

    def any_answers(self, xu: np.ndarray, near: Answer | None, rng: np.random.Generator) -> Answer:
        """The cheapest answers to a batch. They may leave ties unbroken."""
        if self.exact:
            return self.exact.any_answer(xu, near)
        return self.follower.respond(xu, near, rng)

    def members(self, batch: Answer) -> list[Member]:
        return [
            Member(row(batch, i), *rest)
            for i, rest in enumerate(zip(*self.rate(batch), strict=True))
        ]

    def member(self, answer: Answer, vouched: bool = False) -> Member:
        return Member(answer, *(part[0] for part in self.rate(row(answer, None), vouched)))

    def rate(self, batch: Answer, vouched: bool = False) -> tuple[np.ndarray, ...]:
        """The leader's rows, violations and values."""
        upper = batch.worst if batch.worst.size else leader_values(self.oracle, batch)
        broken = np.minimum(leader_violations(self.oracle, batch, upper, vouched), NO_ANSWER / 1e3)
        violation = np.where(
            batch.outcome == Outcome.OPTIMAL, broken.sum(axis=1), NO_ANSWER * (1 + batch.shortfall)
        )
        undefined = (batch.outcome >= Outcome.UNDEFINED) | ~np.isfinite(upper[:, 0]) & (
            violation < NO_ANSWER
        )
        violation = np.where(undefined, np.inf, violation)
        value = np.where(batch.endless, -np.inf, upper[:, 0])
        return upper, violation, np.where(violation == 0, value, np.inf)

    def admissible(self, xu: np.ndarray) -> np.ndarray:
        """Which rows of `xu` meet the constraints that need no answer of the follower."""
        if not self.own_rows.any() or not len(xu):
            return np.ones(len(xu), bool)
        somewhere = np.tile(self.oracle.boxes[1].origin, (len(xu), 1))
        batch = answers(self.oracle, xu, somewhere, 0)
        broken = leader_violations(self.oracle, batch, leader_values(self.oracle, batch), False)
        return np.logical_not(broken[:, self.own_rows].any(axis=1))

    def multipliers(self, answer: Answer) -> np.ndarray:
        """In the user's units."""
        several = self.follower
        return (
            several.multipliers(answer) if isinstance(several, Independent) else answer.multipliers
        )

    def margin(self, value: float) -> float:
        """Closer optima count as one."""
        variation = self.oracle.scales[0][0]
        size = min(abs(value), 1e2 * variation)  # the rest is a constant, which only rounds
        return tolerances.SAME_OPTIMUM * (min(1.0, variation) + size) + tolerances.GAIN * abs(value)

    def beats(self, new: Member, old: Member) -> bool:
        """By more than the margin, or by 1% in violation."""
        if old.violation > 0:
            return new.violation < 0.99 * old.violation
        return new.value < old.value - self.margin(old.value)

    def blank(self) -> Member:
        centre = self.decode(np.full((1, self.whole.size), 0.5))
        answer = answers(
            self.oracle, centre, self.oracle.boxes[1].origin[None], [Outcome.UNDEFINED]
        )
        return Member(row(answer, 0), np.full(1 + self.constraints, np.nan), np.inf, np.inf)
