"""Followers with whole numbers. Each kind proposes assignments, among which the best one is."""

from collections.abc import Callable
from enum import Enum
from typing import Any, NamedTuple

import numpy as np

from bleaq_jax.follower.host.interface import (
    Answer,
    Follower,
    answers,
    evidence_of,
    favourite,
    leader_values,
    row,
    stack,
    worst_of,
)
from bleaq_jax.functions.oracle import Oracle
from bleaq_jax.judge.host.feasibility import violations
from bleaq_jax.judge.host.leeway import SOLVED, Leeway, leeway_of
from bleaq_jax.judge.host.terms import objective_of
from bleaq_jax.judge.host.ties import ties
from bleaq_jax.judge.host.verdict import Evidence
from bleaq_jax.numerics import tolerances
from bleaq_jax.numerics.host import lattice
from bleaq_jax.numerics.host.simplex import Outcome, never
from bleaq_jax.result import Check

TIE_STEPS = 1000
WORST_FEW = 64  # assignments, under which the worst tie of the other variables is sought
AT_ONCE = 2**15, 64  # assignments between two looks at the clock, for a formula and a black box


class Purpose(Enum):
    ANSWER, CHECK, WORST_TIE = range(3)


SEARCH_STARTS = {Purpose.ANSWER: 8, Purpose.CHECK: 128, Purpose.WORST_TIE: 8}  # of a local search


class Proposal(NamedTuple):
    assignments: Any  # (count, whole variables)
    outcome: Outcome = Outcome.INFEASIBLE  # if none of them is feasible
    floor: float | None = None  # a checked bound on f, if the proposer has one
    has_all_ties: bool = True
    size: float = 0.0  # of the terms of that bound


Proposer = Callable[[np.ndarray, np.random.Generator, Purpose], Proposal]  # for an `xu`


class Whole:
    """`inner` answers for the continuous variables, given `xu` with an assignment appended."""

    expensive = False

    def __init__(
        self,
        oracle: Oracle,
        halted: Callable[[], Any],
        wide: bool,
        propose: Proposer,
        check: Check,
        inner: Follower | None,
    ) -> None:
        self.oracle, self.halted = oracle, halted
        self.propose, self.kind, self.inner = propose, check, inner
        self.whole, self.proves = np.array(oracle.model.traits.integer[1]), check != Check.SEARCH
        self.leeway = leeway_of(inner is None or inner.proves, wide)

    def forget(self) -> None:
        _ = self.oracle.scales
        for part in (self.inner, self.propose):
            getattr(part, "forget", lambda: None)()

    def respond(self, xu: np.ndarray, near: Answer | None, rng: np.random.Generator) -> Answer:
        found = list[Answer]()
        for x in xu:
            late = bool(found and self.halted())
            proposal = (
                Proposal((), Outcome.GAVE_UP) if late else self.propose(x, rng, Purpose.ANSWER)
            )
            optima = self._optima(x, proposal, self._rest(x, proposal, rng))
            found.append(self._chosen(optima, proposal, rng))
        return stack(found)

    def examine(
        self, xu: np.ndarray, given: Answer | None, rng: np.random.Generator
    ) -> tuple[Answer, Evidence]:
        proposal = self.propose(xu, rng, Purpose.CHECK)
        rest, parts = self._rest(xu, proposal, rng), []
        if rest is not None:
            solved = (row(rest, i) for i in range(len(rest.xu)))
            examined, parts = zip(*(self._examined(answer, rng) for answer in solved), strict=True)
            rest = stack(list(examined))
        optima = self._optima(xu, proposal, rest)
        unproved = self.kind == Check.BRANCH_AND_BOUND and proposal.floor is None
        found = evidence_of(self.oracle, row(optima, 0), Check.SEARCH if unproved else self.kind)
        floor = min(found.floor, np.inf, *(part.floor for part in parts))
        nearest = min(parts, key=lambda part: part.floor, default=found)
        evidence = found._replace(
            floor=floor if proposal.floor is None else min(floor, proposal.floor),
            size=max(nearest.size, proposal.size),
            leeway=self.leeway,
            settles_ties=proposal.has_all_ties and all(part.settles_ties for part in parts),
        )
        return self._chosen(optima, proposal, rng), evidence

    def worst_tie(self, answer: Answer, rng: np.random.Generator) -> float:
        xu, own = answer.xu, answer.xl[self.whole]
        proposal = self.propose(xu, rng, Purpose.WORST_TIE)
        if proposal.outcome == Outcome.UNBOUNDED:  # it is F that has no end
            return np.inf
        others = np.reshape(proposal.assignments, (-1, own.size))
        proposal = proposal._replace(
            assignments=np.vstack([own, others[(others != own).any(axis=1)]])
        )
        rest = self._rest(xu, proposal, rng)
        if (optima := self._optima(xu, proposal, rest)).outcome[0] != Outcome.OPTIMAL:
            return np.nan
        rivals = row(optima, (optima.xl[:, self.whole] != own).any(axis=1))
        worst = worst_of(self.oracle, answer, rivals, 0.0)
        if self.inner is None or rest is None:
            return worst
        # The continuous variables have ties of their own.
        highest = np.argsort(-leader_values(self.oracle, optima)[:, 0])[:WORST_FEW]
        for assignment in optima.xl[highest][:, self.whole]:
            if self.halted():
                break
            lane = np.argmax((proposal.assignments == assignment).all(axis=1))
            worst = np.maximum(worst, self.inner.worst_tie(row(rest, lane), rng))
        return worst

    def _examined(self, answer: Answer, rng: np.random.Generator) -> tuple[Answer, Evidence]:
        inner: Any = self.inner
        if self.halted():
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

    def _optima(self, xu: np.ndarray, proposal: Proposal, rest: Answer | None) -> Answer:
        """The follower's best, and then those that tie with it; or one row for a failure."""
        oracle, (assignments, failure, *_) = self.oracle, proposal
        count, box = len(assignments), oracle.boxes[1]
        failure = Outcome.GAVE_UP if failure == Outcome.OPTIMAL else failure
        if not count:
            return answers(oracle, xu[None], box.origin[None], [failure])
        xl, outcomes, endless = assignments, np.zeros(count, int), np.zeros(count, bool)
        if rest is not None:
            xl, outcomes, endless = np.empty((count, self.whole.size)), rest.outcome, rest.endless
            xl[:, self.whole], xl[:, ~self.whole] = assignments, rest.xl
        costs, shortfall = costs_of(oracle, xu, xl, self.halted)
        if len(costs) < count or ((outcomes == Outcome.GAVE_UP).any() and self.halted()):
            return answers(oracle, xu[None], box.origin[None], [Outcome.GAVE_UP])
        costs[outcomes != Outcome.OPTIMAL] = np.inf
        if (outcomes == Outcome.UNBOUNDED).any() or not np.isfinite(costs.min()):
            i = int(np.argmin(shortfall))
            failure = Outcome.UNBOUNDED if (outcomes == Outcome.UNBOUNDED).any() else failure
            return answers(oracle, xu[None], xl[i, None], [failure], shortfall=shortfall[i, None])
        tied = np.flatnonzero(self._tied(xu, xl, costs, int(np.argmin(costs))))
        tied = tied[np.argsort(costs[tied], kind="stable")]
        return answers(
            oracle, np.tile(xu, (tied.size, 1)), xl[tied], 0 * tied, endless=endless[tied]
        )

    def _tied(self, xu: np.ndarray, xl: np.ndarray, costs: np.ndarray, best: int) -> np.ndarray:
        return ties(objective_of(self.oracle), xu, xl, costs, best, self.leeway.times(0.1))

    def _chosen(self, optima: Answer, proposal: Proposal, rng: np.random.Generator) -> Answer:
        """The leader's favourite. Where some ties are not listed, its steepest descent follows over
        the neighbours that cost the follower no more."""
        oracle, least, best = self.oracle, optima.xl[0], row(optima, favourite(self.oracle, optima))
        unlisted = not (self.inner or proposal.has_all_ties) and best.outcome == Outcome.OPTIMAL
        for _ in range(TIE_STEPS * unlisted):
            around = np.vstack(
                [least, lattice.neighbours(best.xl, *oracle.model.lower.bounds, rng)]
            )
            tied = self._tied(best.xu, around, costs_of(oracle, best.xu, around)[0], 0)
            xl = np.vstack([best.xl, around[tied]])
            batch = answers(oracle, np.tile(best.xu, (len(xl), 1)), xl, np.zeros(len(xl)))
            if not (better := favourite(oracle, batch)) or self.halted():
                break
            best = row(batch, better)
        return best


def costs_of(
    oracle: Oracle, xu: np.ndarray, xl: np.ndarray, halted: Callable[[], Any] = never
) -> tuple[np.ndarray, np.ndarray]:
    """f at each row of `xl`, infinite where it is not feasible; and by how much it is not. Once it
    is `halted`, the last rows are missing."""
    # Without a continuous variable of the follower's, only `xu` can be off, and by little.
    leeway = Leeway(tolerances.EXACT) if all(oracle.model.traits.integer[1]) else SOLVED
    size, found = AT_ONCE[bool(oracle.model.lower.formula.tape.callbacks)], list[np.ndarray]()
    for part in np.split(xl, range(size, len(xl), size)):
        if found and halted():
            break
        values = oracle.values(1, xu, part)
        shortfall = violations(oracle, 1, xu, part, values, leeway).sum(axis=1)
        usable = (shortfall == 0) & ~np.isnan(values[:, 0])
        found.append(np.array([np.where(usable, values[:, 0], np.inf), shortfall]))
    costs, shortfall = np.hstack(found)
    return costs, shortfall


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
            if best == 0 or halted():
                return xl
            xl = around[best]

    def propose(xu: np.ndarray, rng: np.random.Generator, purpose: Purpose) -> Proposal:
        starts = rng.integers(low, high, (SEARCH_STARTS[purpose], low.size), endpoint=True)
        found = [descend(xu, 1.0 * xl, rng) for i, xl in enumerate(starts) if not (i and halted())]
        cut_short = -np.inf if halted() else None
        return Proposal(np.unique(found, axis=0), floor=cut_short)

    return propose
