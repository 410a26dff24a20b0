"""Followers with whole numbers. Each kind proposes assignments, among which the best one is."""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from bleaq_jax.follower.convex import Convex
from bleaq_jax.follower.interface import (
    Answer,
    Follower,
    Verdict,
    answers,
    challenged,
    excess_of,
    favourite,
    row,
    stack,
)
from bleaq_jax.functions.oracle import Oracle
from bleaq_jax.functions.structure import degrees_of
from bleaq_jax.numerics import lattice, tolerances
from bleaq_jax.numerics.simplex import Outcome, Simplex
from bleaq_jax.result import Check

MOST_TIES = 256  # assignments that branch and bound lists for the leader to choose from
SEARCH_STARTS = 8, 128  # of a local search; in the check
INTEGRAL = 1e-7  # the distance from a whole number that an LP's rounding explains


class Proposal(NamedTuple):
    assignments: np.ndarray  # (count, whole variables)
    outcome: Outcome = Outcome.INFEASIBLE  # if none of them is feasible


Proposer = Callable[[np.ndarray, np.random.Generator, bool], Proposal]  # of xu, and "thoroughly"


class Whole:
    """`inner` answers for the continuous variables, given `xu` with an assignment appended."""

    dear = False

    def __init__(
        self, oracle: Oracle, propose: Proposer, check: Check, inner: Follower | None, wide: bool
    ) -> None:
        self.oracle, self.propose, self.kind, self.inner = oracle, propose, check, inner
        self.whole = np.array(oracle.model.traits.integer[1])
        self.tie = tolerances.SAFE_TIE if wide else 1e2 * tolerances.EXACT

    def forget(self) -> None:
        _ = self.oracle.scales
        for part in (self.inner, self.propose):
            getattr(part, "forget", lambda: None)()

    def respond(self, xu: np.ndarray, near: Answer | None, rng: np.random.Generator) -> Answer:
        return stack([self._best(x, rng, False) for x in xu])

    def check(self, answer: Answer, rng: np.random.Generator) -> Verdict:
        rival = self._best(answer.xu, rng, True)
        return challenged(
            self.oracle, answer, rival, self.kind, max(self.tie, 5 * tolerances.ACTIVE)
        )

    def _best(self, xu: np.ndarray, rng: np.random.Generator, thoroughly: bool) -> Answer:
        oracle, (assignments, failure) = self.oracle, self.propose(xu, rng, thoroughly)
        count, box = len(assignments), oracle.boxes[1]
        if not count:
            return row(answers(oracle, xu[None], box.origin[None], [failure]), 0)
        xl, outcomes = assignments, np.zeros(count, int)
        if self.inner is None:
            oracle.tally.solved(1)
        else:
            rest = self.inner.respond(np.hstack([np.tile(xu, (count, 1)), assignments]), None, rng)
            if thoroughly:
                solved = [row(rest, i) for i in range(count)]
                rest = stack([a if a.outcome else self.inner.check(a, rng).answer for a in solved])
            xl, outcomes = np.empty((count, self.whole.size)), rest.outcome
            xl[:, self.whole], xl[:, ~self.whole] = assignments, rest.xl
        costs, shortfall = costs_of(oracle, xu, xl, exact=self.inner is None)
        costs[outcomes != Outcome.OPTIMAL] = np.inf
        if (outcomes == Outcome.UNBOUNDED).any() or not np.isfinite(costs.min()):
            i = int(np.argmin(shortfall))
            failure = Outcome.UNBOUNDED if (outcomes == Outcome.UNBOUNDED).any() else failure
            return row(
                answers(oracle, xu[None], xl[i, None], [failure], shortfall=shortfall[i, None]), 0
            )
        margin = self.tie * (min(1.0, oracle.scales[1][0]) + abs(costs.min()))
        tied = np.flatnonzero(costs <= costs.min() + margin)
        batch = answers(oracle, np.tile(xu, (tied.size, 1)), xl[tied], 0 * tied)
        return row(batch, favourite(oracle, batch, costs[tied], margin))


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


def local_search(oracle: Oracle) -> Proposer:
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
        return Proposal(np.unique([descend(xu, 1.0 * xl, rng) for xl in starts], axis=0))

    return propose


class Branching:
    """Branch and bound on the exact LP or QP. HiGHS does it if both levels are linear in `xl`."""

    def __init__(self, convex: Convex, wide: bool) -> None:
        self.convex, self.system = convex, convex.system
        model = self.system.oracle.model
        self.whole = np.flatnonzero(model.traits.integer[1])
        leader = degrees_of(model.upper.formula, True)
        self.linear_leader = leader.powers.max() <= 1 and not leader.kinks
        self.linear_leader &= model.upper.formula.outline.differentiable
        self.tie = tolerances.SAFE_TIE if wide else tolerances.ACTIVE

    def forget(self) -> None:
        self.convex.forget()

    def __call__(self, xu: np.ndarray, rng: np.random.Generator, thoroughly: bool) -> Proposal:
        system, z = self.system, self.system.zero.copy()
        z[system.layout.x] = xu / system.units[system.layout.x]
        program = self.convex.program(z)
        if self.convex.matrices.simplex and self.linear_leader:
            found, outcome = self._by_highs(z, *program)
        else:
            found, outcome = self._by_hand(*program)
        solutions = np.reshape(found, (len(found), system.layout.variables))
        if len(found):
            points = np.tile(z, (len(found), 1))
            points[:, system.layout.v] = solutions
            self.convex.require_tight(points)
        return Proposal(np.round(solutions[:, self.whole]) + 0.0, outcome)

    def _by_highs(self, z: Any, cost: Any, low: Any, high: Any) -> tuple[list[Any], Outcome]:
        """The follower's optimum, then the leader's among those as good."""
        system, v = self.system, self.system.layout.v
        first = self.convex.optimum(cost, low, high, None, self.whole)
        if first.outcome != Outcome.OPTIMAL:
            return [], first.outcome
        z[v] = first.x
        _, rows, slopes = system.leader(z)
        slopes, inequalities = slopes[:, v], system.oracle.model.upper.formula.outline.inequalities
        constant_sum = np.linalg.matrix_rank(np.array([cost, slopes[0]])) < 2 and cost.any()
        if (constant_sum or not slopes[0].any()) and not slopes[1:].any():
            return [first.x], Outcome.INFEASIBLE
        limit, least = slopes[1:] @ first.x - rows[1:], cost @ first.x
        floor = np.where(np.arange(limit.size) < inequalities, -np.inf, limit)
        ties = Simplex(np.vstack([self.convex.matrices.quadratics.matrix, cost, slopes[1:]]))
        ceiling = least + self.tie * (np.abs(cost).max() + abs(least)) / 1e2
        limits = np.hstack([low, -np.inf, floor]), np.hstack([high, ceiling, limit])
        second = ties.solve(slopes[0], *limits, self.whole)
        return [first.x] + [second.x] * (second.outcome == Outcome.OPTIMAL), Outcome.INFEASIBLE

    def _by_hand(self, cost: Any, low: Any, high: Any) -> tuple[list[Any], Outcome]:
        """Depth first. Nodes that may hold a tie are split too, so that the leader can choose."""
        hessian, whole = self.convex.matrices.quadratics.hessian, self.whole
        nodes, best = [(low, high)], math.inf
        found: list[Any] = []
        while nodes:
            low, high = nodes.pop()
            relaxed = self.convex.optimum(cost, low, high, np.clip(0, low, high)[: cost.size])
            if relaxed.outcome in (Outcome.UNBOUNDED, Outcome.UNDEFINED):
                return [], relaxed.outcome
            if relaxed.outcome == Outcome.INFEASIBLE:
                continue
            x = relaxed.x
            value = cost @ x + x @ hessian @ x / 2
            margin = self.tie * (1 + abs(value))
            if value > best + (margin if len(found) < MOST_TIES else -margin):
                continue
            distance, unfixed = np.abs(x - np.round(x))[whole], (low < high)[whole]
            if distance.max() > INTEGRAL:
                i = whole[np.argmax(distance)]
                ranges = [(low[i], math.floor(x[i])), (math.ceil(x[i]), high[i])]
                ranges = ranges[:: 1 if x[i] % 1 > 0.5 else -1]
            elif unfixed.any() and not self.convex.matrices.definite:
                i = whole[np.argmax(unfixed)]
                at = round(x[i])
                ranges = [(low[i], at - 1), (at + 1, high[i]), (at, at)]
            else:
                found, best = [*found, x] if value > best - margin else [x], min(best, value)
                continue
            for ends in itertools.filterfalse(lambda ends: ends[0] > ends[1], ranges):
                nodes.append((low.copy(), high.copy()))
                nodes[-1][0][i], nodes[-1][1][i] = ends
        return found, Outcome.INFEASIBLE
