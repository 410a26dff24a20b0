"""Followers with whole numbers. Each kind proposes assignments, among which the best one is."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from bleaq_jax.follower.host.interface import (
    Answer,
    Follower,
    answers,
    evidence_of,
    favourite,
    row,
    stack,
)
from bleaq_jax.functions.oracle import Oracle
from bleaq_jax.judge.host.verdict import Evidence, excess_of
from bleaq_jax.numerics import tolerances
from bleaq_jax.numerics.host import lattice
from bleaq_jax.numerics.host.simplex import Outcome
from bleaq_jax.result import Check

TIE_STEPS = 1000
SEARCH_STARTS = 8, 128  # of a local search; in the check


class Proposal(NamedTuple):
    assignments: Any  # (count, whole variables)
    outcome: Outcome = Outcome.INFEASIBLE  # if none of them is feasible
    floor: float | None = None  # a checked bound on f, if the proposer has one
    has_all_ties: bool = True
    size: float = 0.0  # of the terms of that bound


Proposer = Callable[[np.ndarray, np.random.Generator, bool], Proposal]  # of xu, and "thoroughly"


class Whole:
    """`inner` answers for the continuous variables, given `xu` with an assignment appended."""

    expensive = False

    def __init__(
        self, oracle: Oracle, propose: Proposer, check: Check, inner: Follower | None, wide: bool
    ) -> None:
        self.oracle, self.propose, self.kind, self.inner = oracle, propose, check, inner
        self.whole, self.proves = np.array(oracle.model.traits.integer[1]), check != Check.SEARCH
        self.tie = tolerances.SAFE_TIE if wide else 1e2 * tolerances.EXACT

    def forget(self) -> None:
        _ = self.oracle.scales
        for part in (self.inner, self.propose):
            getattr(part, "forget", lambda: None)()

    def respond(self, xu: np.ndarray, near: Answer | None, rng: np.random.Generator) -> Answer:
        found = []
        for x in xu:
            proposal = self.propose(x, rng, False)
            found.append(self._best(x, proposal, self._rest(x, proposal, rng), rng)[0])
        return stack(found)

    def examine(
        self, xu: np.ndarray, given: Answer | None, rng: np.random.Generator
    ) -> tuple[Answer, Evidence]:
        proposal = self.propose(xu, rng, True)
        rest, parts = self._rest(xu, proposal, rng), []
        if rest is not None:
            solved = (row(rest, i) for i in range(len(rest.xu)))
            examined, parts = zip(*(self._examined(answer, rng) for answer in solved), strict=True)
            rest = stack(list(examined))
        best, least = self._best(xu, proposal, rest, rng)
        unproved = self.kind == Check.BRANCH_AND_BOUND and proposal.floor is None
        check = Check.SEARCH if unproved else self.kind
        found = evidence_of(self.oracle, best, check, self.tie == tolerances.SAFE_TIE)
        floor = min(found.floor, least, *(part.floor for part in parts))
        floor = floor if proposal.floor is None else min(floor, proposal.floor)
        nearest = min(parts, key=lambda part: part.floor, default=found)
        evidence = found._replace(
            floor=floor,
            size=max(found.size, nearest.size, proposal.size),
            settles_ties=proposal.has_all_ties and all(part.settles_ties for part in parts),
        )
        return best, evidence

    def _examined(self, answer: Answer, rng: np.random.Generator) -> tuple[Answer, Evidence]:
        inner: Any = self.inner
        if inner.halted():
            return answer, Evidence(self.kind, -np.inf)
        if answer.outcome == Outcome.OPTIMAL or inner.proves:
            return inner.examine(answer.xu, answer, rng)
        return answer, evidence_of(inner.oracle, answer, Check.SEARCH)

    def _rest(self, xu: np.ndarray, proposal: Proposal, rng: np.random.Generator) -> Answer | None:
        """The continuous variables, for each assignment."""
        count = len(proposal.assignments)
        if self.inner is None or not count:
            self.oracle.counter.solved(count > 0)
            return None
        given = np.hstack([np.tile(xu, (count, 1)), proposal.assignments])
        return self.inner.respond(given, None, rng)

    def _best(
        self, xu: np.ndarray, proposal: Proposal, rest: Answer | None, rng: np.random.Generator
    ) -> tuple[Answer, float]:
        """With the least f, from which a tie may differ."""
        oracle, (assignments, failure, *_) = self.oracle, proposal
        count, box = len(assignments), oracle.boxes[1]
        failure = Outcome.GAVE_UP if failure == Outcome.OPTIMAL else failure
        if not count:
            return row(answers(oracle, xu[None], box.origin[None], [failure]), 0), np.inf
        xl, outcomes, endless = assignments, np.zeros(count, int), np.zeros(count, bool)
        if rest is not None:
            xl, outcomes, endless = np.empty((count, self.whole.size)), rest.outcome, rest.endless
            xl[:, self.whole], xl[:, ~self.whole] = assignments, rest.xl
        costs, shortfall = costs_of(oracle, xu, xl, exact=self.inner is None)
        costs[outcomes != Outcome.OPTIMAL] = np.inf
        if (outcomes == Outcome.UNBOUNDED).any() or not np.isfinite(costs.min()):
            i = int(np.argmin(shortfall))
            failure = Outcome.UNBOUNDED if (outcomes == Outcome.UNBOUNDED).any() else failure
            none = answers(oracle, xu[None], xl[i, None], [failure], shortfall=shortfall[i, None])
            return row(none, 0), np.inf
        # A large term that the follower cannot move makes no tie, beyond its rounding.
        least, spread = abs(costs.min()), np.ptp(costs[np.isfinite(costs)])
        margin = self.tie * (min(1.0, oracle.scales[1][0]) + min(least, spread))
        margin += tolerances.GAIN * least
        tied = np.flatnonzero(costs <= costs.min() + margin)
        batch = answers(
            oracle, np.tile(xu, (tied.size, 1)), xl[tied], 0 * tied, endless=endless[tied]
        )
        best = row(batch, favourite(oracle, batch, costs[tied], margin))
        if rest is None and not proposal.has_all_ties:
            best = self._among_unlisted_ties(best, costs.min() + margin, rng)
        return best, costs.min()

    def _among_unlisted_ties(self, best: Answer, most: float, rng: np.random.Generator) -> Answer:
        """The leader's steepest descent over the neighbours that cost the follower no more."""
        oracle = self.oracle
        for _ in range(TIE_STEPS):
            around = lattice.neighbours(best.xl, *oracle.model.lower.bounds, rng)
            xl = np.vstack([best.xl, around[costs_of(oracle, best.xu, around)[0] <= most]])
            batch = answers(oracle, np.tile(best.xu, (len(xl), 1)), xl, np.zeros(len(xl)))
            if not (better := favourite(oracle, batch, np.zeros(len(xl)), 0)):
                break
            best = row(batch, better)
        return best


def costs_of(oracle: Oracle, xu: Any, xl: Any, exact: bool = True) -> tuple[np.ndarray, np.ndarray]:
    """f at each row of `xl`, infinite where it is not feasible; and by how much it is not."""
    values, scales = oracle.values(1, xu, xl), oracle.scales[1][1:]
    excess = excess_of(oracle, 1, values)
    allowed = (
        np.minimum(tolerances.EXACT * scales, tolerances.NEGLIGIBLE)
        if exact
        else tolerances.NEGLIGIBLE
    )
    shortfall = np.where(excess > allowed, excess / scales, 0).sum(axis=1)
    return np.where((shortfall == 0) & ~np.isnan(values[:, 0]), values[:, 0], np.inf), shortfall


def every_assignment(low: np.ndarray, high: np.ndarray) -> Proposer:
    grid = lattice.points(low, high, np.arange(lattice.count(low, high)))
    return lambda *_: Proposal(grid)


def local_search(oracle: Oracle, halted: Callable[[], Any]) -> Proposer:
    """Steepest descents over neighbouring assignments, from random ones."""
    low, high = oracle.model.lower.bounds

    def descend(xu: np.ndarray, xl: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        while True:
            around = np.vstack([xl, lattice.neighbours(xl, low, high, rng)])
            best = np.lexsort(costs_of(oracle, xu, around))[0]
            if best == 0:
                return xl
            xl = around[best]

    def propose(xu: np.ndarray, rng: np.random.Generator, thoroughly: bool) -> Proposal:
        starts = rng.integers(low, high, (SEARCH_STARTS[thoroughly], low.size), endpoint=True)
        found = [descend(xu, 1.0 * xl, rng) for i, xl in enumerate(starts) if not (i and halted())]
        cut_short = -np.inf if len(found) < len(starts) else None
        return Proposal(np.unique(found, axis=0), floor=cut_short)

    return propose
