"""The follower whose answer comes with a certificate."""

from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import chain, islice
from typing import Any

import numpy as np

from bleaq_jax.follower.host import branching, walk
from bleaq_jax.follower.host.adverse import adverse_ties
from bleaq_jax.follower.host.convex import Convex
from bleaq_jax.follower.host.flats import Flats
from bleaq_jax.follower.host.interface import (
    Answer,
    Follower,
    NotConvex,
    Unsolved,
    answers,
    evidence_of,
    favourite,
    row,
    stack,
    upholds,
    with_rival,
    worst_of,
)
from bleaq_jax.follower.host.newton import Newton
from bleaq_jax.follower.host.pieces import Pieces
from bleaq_jax.follower.host.system import System
from bleaq_jax.functions.oracle import Oracle
from bleaq_jax.judge.host import verdict as judge
from bleaq_jax.judge.host.leeway import SOLVED, leeway_of
from bleaq_jax.judge.host.terms import objective_of
from bleaq_jax.judge.host.ties import ties
from bleaq_jax.judge.host.verdict import Evidence
from bleaq_jax.numerics import tolerances
from bleaq_jax.numerics.host.simplex import Outcome
from bleaq_jax.result import Check

TIE_STARTS = 3, 24  # among the ties, for a leader that may have several optima there; in the check
CHEAP_UP_TO = 20  # entries of `z`, in which Newton's method is nearly as cheap as one QP
CHEAP_WALK = 100  # entries of `z`; with more, a walk is the last resort
NARROWER = 1, 1e-3, 1e-6  # times `tie`, for as long as the judge refutes what that proposes
CAREFUL_UP_TO = 500  # entries of `z`; with more, the primal method takes seconds
UNDEFINED = "f is not finite at some xu"
ROOM = 1e-5  # in scaled constraints: enough for the solvers to tell an inside from an edge


class Exact:
    """A smooth follower that only looks convex has an `examiner`, which does its checks."""

    def __init__(
        self,
        oracle: Oracle,
        halted: Callable[[], Any],
        wide: bool,
        examiner: Follower | None = None,
        sparse: bool = False,
    ) -> None:
        self.oracle, self.halted, self.examiner, self.wide = oracle, halted, examiner, wide
        self.leeway = leeway_of(True, wide)
        self.system, (low, high) = System(oracle, sparse=sparse), oracle.model.upper.bounds
        # A smaller scaled multiplier proposes a tie.
        self.tie = float(self.leeway.share / 10 * self.system.usual_slope)
        self.proves, large = examiner is None, oracle.layout.size > CHEAP_UP_TO
        self.expensive = sparse or not self.proves or (large and not self.system.polynomial)
        self.enumerable = bool(np.all(np.array(oracle.model.traits.integer[0]) | (low == high)))
        self.convex = (
            Convex(self.system, halted)
            if self.system.polynomial
            else Newton(self.system, halted, self.proves)
        )

    @cached_property
    def pieces(self) -> Pieces:
        return Pieces(self.system, self.halted)

    @property
    def walks(self) -> bool:
        """Whether descents go from piece to piece. A large sparse QP has far too many."""
        return not self.system.sparse or self.pieces.flat

    @cached_property
    def flats(self) -> Flats | None:
        """If a QP in a box has ties, and is so large that a walk along them is expensive."""
        system, matrices = self.system, self.convex.matrices
        plain = system.fixed and not (system.layout.rows or system.sparse or self.wide)
        if not plain or system.layout.size <= CHEAP_WALK:
            return None
        tied = matrices.quadratics and not (matrices.definite or matrices.simplex)
        return Flats(self.convex) if tied else None

    def forget(self) -> None:
        self.convex.forget()
        self.pieces.forget()

    def respond(self, xu: np.ndarray, near: Answer | None, rng: np.random.Generator) -> Answer:
        batch = self.any_answer(xu, near)
        if self.convex.shares_work and not self.oracle.model.traits.multipliers:
            return batch
        near = near if self.wide and near and near.outcome == Outcome.OPTIMAL else None
        each = (row(batch, i) for i in range(len(xu)))
        return stack(
            [a if self.halted() else self._untied(a, rng, TIE_STARTS[0], near) for a in each]
        )

    def may_tie(self, answer: Answer) -> bool:
        if not self.walks:
            return self._ties_matter(answer)
        return self.oracle.model.traits.multipliers or self.convex.may_tie(answer.z, self.tie)

    def _ties_matter(self, answer: Answer) -> bool:
        """Whether the leader feels a random move along the ties. Flows by origin are not unique,
        but their sums are, and a walk among them would be slow and idle."""
        system, z, v = self.system, answer.z[: self.system.layout.s.start], self.system.layout.v
        if system.fixed and self.convex.matrices.definite:
            return False
        moved, wish = z.copy(), np.random.default_rng(0).normal(size=system.layout.variables)
        moved[v] += self.convex.along_ties(answer.z, self.tie, wish) / 10
        here, there = (system.leader(point)[1] for point in (z, moved))
        return not (np.abs(there - here) <= tolerances.ACTIVE * (1 + np.abs(here))).all()

    def any_answer(self, xu: np.ndarray, near: Answer | None = None) -> Answer:
        """As `respond`, with ties left as they fall."""
        system, x = self.system, self.system.layout.x
        usable = near is not None and near.outcome == Outcome.OPTIMAL and near.z.size
        start = near.z if near is not None and usable else system.sample
        points = np.repeat(start[None], len(xu), axis=0)
        points[:, x] = xu / system.units[x]
        points, outcomes = self.convex.solve(points)
        self.convex.require_tight(points[outcomes == Outcome.OPTIMAL])
        return self.answers_at(points, outcomes)

    def least_infeasible(self, answer: Answer) -> Answer:
        """For a follower without an answer, the `xl` that breaks its constraints the least."""
        if answer.outcome != Outcome.INFEASIBLE:
            return answer
        z, shortfall = self.convex.least_infeasible(answer.z)
        return row(self.answers_at(z[None], Outcome.INFEASIBLE), 0)._replace(shortfall=shortfall)

    def further_in(self, answer: Answer, frozen: np.ndarray) -> np.ndarray | None:
        """If the follower's feasible set has shrunk to nothing at this `xu`, one just beside it at
        which the set has an inside."""
        system, x = self.system, self.system.layout.x
        if system.sparse:
            return None
        cost, low, high = self.convex.program(answer.z)
        high[cost.size :] -= ROOM * ~system.is_equality
        if (
            self.convex.optimum(cost, low, high, answer.z[system.layout.v]).outcome
            != Outcome.INFEASIBLE
        ):
            return None
        z = walk.nearest_feasible(self.pieces, answer.z, frozen, ROOM)
        if z is None:
            return None
        move = (z - answer.z)[x] * system.units[x] * ~frozen
        outside = system.terms(answer.z[None])[0, system.constraints].max(initial=0)
        return answer.xu + (2 * outside + tolerances.EXACT) / ROOM * move

    def answers_at(self, points: np.ndarray, outcomes: Any = Outcome.OPTIMAL) -> Answer:
        system, layout = self.system, self.system.layout
        z, rows = points * system.units, self.oracle.model.lower.formula.outline.rows - 1
        outcomes, multipliers = (
            np.broadcast_to(outcomes, len(z)),
            z[:, layout.multipliers][:, :rows],
        )
        return answers(
            self.oracle, z[:, layout.x], z[:, system.y], outcomes, z=points, multipliers=multipliers
        )

    def answer_at(self, z: np.ndarray) -> Answer:
        self.convex.require_tight(z[None])
        return row(self.answers_at(z[None]), 0)

    def examine(
        self, xu: np.ndarray, given: Answer | None, rng: np.random.Generator
    ) -> tuple[Answer, Evidence]:
        usable = given is not None and given.z.size
        answer = given if given and usable else row(self.respond(xu[None], None, rng), 0)
        if self.wide:  # a pessimist's answer must be the very worst
            answer = self._untied(answer, rng, TIE_STARTS[1])
        if self.examiner is not None:
            rival, evidence = self.examiner.examine(xu, answer, rng)
            refuted = answer.outcome == Outcome.OPTIMAL or rival.outcome == Outcome.OPTIMAL
            if refuted and not upholds(self.oracle, answer, evidence):
                raise NotConvex
            return answer, evidence
        answer, evidence = self.certified(answer, rng)
        wanted = self.enumerable and answer.outcome == Outcome.OPTIMAL and not answer.endless
        return self._with_best_tie(answer, evidence) if wanted else (answer, evidence)

    def worst_tie(self, answer: Answer, rng: np.random.Generator) -> float:
        found = [answer]
        if self.may_tie(answer):
            for factor in NARROWER:
                points = list(adverse_ties(self.pieces, answer.z, factor * self.tie, rng))
                if not points or np.isinf(points).any():
                    return np.inf if points else np.nan
                others = (row(self.answers_at(z[None]), 0)._replace(xu=answer.xu) for z in points)
                found += (tied := [a for a in others if self._are_tied(answer, a)])
                if len(tied) == len(points):
                    break
        return worst_of(self.oracle, answer, stack(found))

    def _with_best_tie(self, answer: Answer, evidence: Evidence) -> tuple[Answer, Evidence]:
        """A bound on F needs one over the follower's optima, too."""
        pieces = self.pieces
        if self.system.sparse:
            return answer, evidence._replace(
                settles_ties=not self.convex.may_tie(answer.z, self.tie)
            )
        if not self.may_tie(answer):
            return answer, evidence._replace(settles_ties=True)
        if self.oracle.model.traits.multipliers or not (pieces.bounds_hold or pieces.by_simplex):
            return answer, evidence
        for factor in NARROWER:
            z, settled = branching.best_tie(pieces, answer.z, factor * self.tie)
            best = answer if z is None else self.answer_at(z)._replace(xu=answer.xu)
            if upholds(self.oracle, best, found := with_rival(self.oracle, evidence, answer)):
                return best, found._replace(settles_ties=settled)
            if self._are_tied(answer, best):  # a narrower look would miss this true tie
                break
        return answer, evidence

    def certified(self, answer: Answer, rng: np.random.Generator) -> tuple[Answer, Evidence]:
        """This answer if its certificate holds, or else one that is solved with more care."""
        if not self.proves:
            return answer, Evidence(Check.NONE, -np.inf)
        for candidate in self._candidates(answer, rng):
            evidence = self.evidence(candidate)
            if candidate.outcome == Outcome.OPTIMAL and not self._is_defined(candidate, evidence):
                if not self.enumerable:
                    raise NotConvex(UNDEFINED)  # a walk would keep coming back here
                undefined = candidate._replace(outcome=Outcome.UNDEFINED)
                return undefined, self.evidence(undefined)
            if candidate.outcome == Outcome.INFEASIBLE or upholds(self.oracle, candidate, evidence):
                return candidate, evidence
        if candidate.outcome != Outcome.OPTIMAL:
            return candidate, evidence
        # The relaxation is loose, or no one tangent is a bound, as at the tip of a cone.
        if not (self.system.polynomial or self.halted()):
            raise Unsolved
        if self.system.layout.follower_kinks and not self.halted():
            raise NotConvex
        return candidate._replace(outcome=Outcome.GAVE_UP), evidence

    def _is_defined(self, answer: Answer, evidence: Evidence) -> bool:
        """The conditions of an LP or a QP lack the term of f that has no `xl` in it."""
        if np.isfinite(evidence.floor) or not self.system.polynomial:
            return True
        return bool(np.isfinite(self.oracle.values(1, answer.xu, answer.xl[None])[0, 0]))

    def _candidates(self, answer: Answer, rng: np.random.Generator) -> Iterator[Answer]:
        yield answer
        careful = self._careful(answer)
        for factor in NARROWER:
            if (untied := self._untied(careful, rng, TIE_STARTS[0], None, factor)) is careful:
                break
            yield untied
        if untied is careful or not self.wide:  # a pessimist takes only the worst
            yield careful

    def evidence(self, answer: Answer) -> Evidence:
        """From the answer's own multipliers. Those may bound f only to a share of a penalty, and
        then the answer that the follower gives without the leader's say is its rival."""
        self.system.require_pattern(answer.z)
        if answer.outcome != Outcome.OPTIMAL:
            return evidence_of(self.oracle, answer, Check.CERTIFICATE)
        system, layout, z = self.system, self.system.layout, self._point_of(answer)
        self.convex.require_convex(z)
        tangent = system.tangent(z, judge.LEAST_SIZE)
        value = (
            system.follower_value(z[None])[0]
            if layout.follower_kinks
            else self.oracle.values(1, answer.xu, answer.xl[None])[0, 0]
        )
        rates, wider = np.append(0 * z[layout.v], -z[layout.multipliers]), self.leeway.share
        found = judge.certificate(tangent, rates, value, system.scales[0], wider / SOLVED.share)
        found, gap = found._replace(leeway=self.leeway), value - found.floor
        plain = system.polynomial and not system.sparse
        sure = min(
            SOLVED.share * system.usual_slope * system.scales[0],
            tolerances.EXACT * found.size if plain else gap,
        )
        if not sure < gap <= judge.allowed_gap(value, found.size):
            return found
        if plain and layout.size <= CAREFUL_UP_TO:
            return with_rival(self.oracle, found, self._careful(answer))
        return with_rival(self.oracle, found, row(self.any_answer(answer.xu[None], answer), 0))

    def _careful(self, answer: Answer) -> Answer:
        z, outcome = self.convex.solve_carefully(self._point_of(answer))
        return row(self.answers_at(z[None], outcome), 0)

    def _point_of(self, answer: Answer) -> np.ndarray:
        """The pair that the user would get, with the rest of its `z`."""
        z, known = answer.z.copy(), self.system.y.stop
        z[:known] = np.append(answer.xu, answer.xl) / self.system.units[:known]
        return z

    def ways(self, rng: np.random.Generator) -> Iterator[tuple[np.ndarray, float]]:
        """Into the set of ties, in opposite pairs: a worst case lies at one end or the other."""
        while True:
            direction = rng.normal(size=self.system.layout.m)
            for sign in (1, -1):
                yield sign * direction, 1.0 if self.wide else min(1, 2 * rng.uniform())

    def _untied(
        self,
        answer: Answer,
        rng: np.random.Generator,
        starts: int,
        near: Answer | None = None,
        factor: float = 1,
    ) -> Answer:
        if answer.outcome != Outcome.OPTIMAL or not self.may_tie(answer):
            return answer
        plain, found = self.pieces.plain, [answer]
        # What was the best tie nearby, perhaps after a thorough check, is likely to be so here.
        hint = [((near.xl - answer.xl) / self.system.units[self.system.y], 1.0)] if near else []
        ways = [None] if plain else chain([None], hint, islice(self.ways(rng), starts - 1))
        for start, way in enumerate(ways):
            walked = walk.break_ties(self.pieces, answer.z, factor * self.tie, way)
            if walked.outcome == Outcome.UNBOUNDED:  # for a pessimist that rules this `xu` out
                feasible = self.answer_at(walked.z)._replace(endless=np.True_)
                return answer._replace(outcome=Outcome.UNBOUNDED) if self.wide else feasible
            found.append(self.answer_at(walked.z))
            apart = np.ptp([other.z for other in found], axis=0).max()
            if (start == 2 + len(hint) and apart < tolerances.ACTIVE) or self.halted():
                break
        best = found[1] if plain else found[favourite(self.oracle, stack(found))]
        # A false tie makes a pessimist's `xu` look worse, so no check would ever come to it.
        if self.wide and factor > NARROWER[-1] and not self._are_tied(answer, best):
            return self._untied(answer, rng, starts, near, factor * NARROWER[1])
        return best

    def _are_tied(self, answer: Answer, other: Answer) -> bool:
        xl = np.array([answer.xl, other.xl])
        costs = self.oracle.values(1, answer.xu, xl)[:, 0]
        return bool(ties(objective_of(self.oracle), answer.xu, xl, costs, 0, self.leeway)[1])
