"""The follower whose answer comes with a certificate."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from bleaq_jax.follower import walk
from bleaq_jax.follower.convex import Convex
from bleaq_jax.follower.interface import (
    Answer,
    Follower,
    NotConvex,
    Verdict,
    answers,
    excess_of,
    favourite,
    row,
    stack,
)
from bleaq_jax.follower.pieces import Pieces
from bleaq_jax.follower.system import System
from bleaq_jax.functions.oracle import Oracle
from bleaq_jax.functions.structure import degrees_of
from bleaq_jax.numerics import tolerances
from bleaq_jax.numerics.simplex import Outcome
from bleaq_jax.result import Check

TIE_STARTS = 3, 24  # among the ties, for a leader that may have several optima there; in the check
ROOM = 1e-5  # in scaled constraints: enough for the solvers to tell an inside from an edge


class Exact:
    """A smooth follower that only looks convex has an `examiner`, which does its checks."""

    def __init__(
        self,
        oracle: Oracle,
        halted: Callable[[], Any],
        wide: bool,
        examiner: Follower | None = None,
    ) -> None:
        self.oracle, self.halted, self.examiner = oracle, halted, examiner
        self.tie = tolerances.SAFE_TIE if wide else tolerances.ACTIVE
        self.dear = examiner is not None
        self.system = System(oracle)
        self.convex = Convex(self.system)

    @cached_property
    def pieces(self) -> Pieces:
        return Pieces(self.system, self.halted)

    def forget(self) -> None:
        self.convex.forget()
        self.pieces.forget()

    def respond(self, xu: np.ndarray, near: Answer | None, rng: np.random.Generator) -> Answer:
        batch = self.any_answer(xu, near)
        if self.convex.shares_work and not self.oracle.model.traits.multipliers:
            return batch
        return stack([self._untied(row(batch, i), rng, TIE_STARTS[0]) for i in range(len(xu))])

    def may_tie(self, answer: Answer) -> bool:
        return self.oracle.model.traits.multipliers or self.convex.may_tie(answer.z, self.tie)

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

    def check(self, answer: Answer, rng: np.random.Generator) -> Verdict:
        if self.tie > tolerances.ACTIVE:  # a pessimist's answer must be the very worst
            answer = self._untied(answer, rng, TIE_STARTS[1])
        if self.examiner is not None:
            verdict = self.examiner.check(answer, rng)
            if not verdict.upheld:
                raise NotConvex
            return verdict._replace(answer=answer)
        gap, upheld = self.certificate(answer)
        kept = answer if upheld else row(self.any_answer(answer.xu[None]), 0)
        return Verdict(upheld, gap, Check.CERTIFICATE, kept)

    def certificate(self, answer: Answer) -> tuple[float, bool]:
        """The duality gap in the user's units, and whether it shows that the answer is optimal.

        Each residual is judged as a distance: against the size of the terms that make it up.
        """
        system, layout, z = self.system, self.system.layout, answer.z.copy()
        self.convex.program(z)  # raises unless the follower is convex at this xu
        multipliers = z[layout.multipliers]
        multipliers[~system.is_equality] = np.maximum(multipliers[~system.is_equality], 0)
        terms, jacobian = system.linearised(z)
        spans = abs(system.matrix if system.affine else jacobian) @ (1 + np.abs(z))
        (slope, rows), v = np.split(terms, [layout.variables]), z[layout.v]
        allowed = np.split(1e1 * self.tie * spans, [layout.variables])
        feasible = (np.where(system.is_equality, np.abs(rows), rows) <= allowed[1]).all()

        # By convexity, f can fall by no more than its slope times the room to move.
        room = np.where(slope > 0, v - system.low[layout.v], system.high[layout.v] - v)
        rounding = np.abs(slope) <= allowed[0]
        room = np.where(rounding, np.minimum(room, 1 + np.abs(v)), room)
        balanced = (rounding | (room <= 1e1 * tolerances.ACTIVE * (1 + np.abs(v)))).all()
        balanced &= ((-rows <= allowed[1]) | (multipliers <= 1e1 * self.tie)).all()
        gap = float(np.abs(slope) @ room + np.abs(multipliers) @ np.abs(rows)) * system.scales[0]

        values = self.oracle.values(1, answer.xu, answer.xl[None])[0]
        limit = np.maximum(tolerances.NEGLIGIBLE, tolerances.SOLVED * (spans * system.scales[1:]))
        own = limit[layout.variables :][: values.size - 1]
        feasible &= (excess_of(self.oracle, 1, values) <= own).all()
        floor = tolerances.SOLVED * system.scales[0] * (spans[: layout.variables] @ (1 + np.abs(v)))
        small = gap <= max(5 * tolerances.NEGLIGIBLE * (1 + abs(values[0])), floor)
        return gap, bool(feasible and balanced and small and np.isfinite(values[0]))

    def _untied(self, answer: Answer, rng: np.random.Generator, starts: int) -> Answer:
        upper = self.oracle.model.upper.formula
        if answer.outcome != Outcome.OPTIMAL or not self.may_tie(answer):
            return answer
        structure = degrees_of(upper, True)
        plain = structure.powers.max() <= 1 and not structure.kinks
        found = [answer]
        for start in range(1 if plain else starts):
            walked = walk.break_ties(self.pieces, answer.z, self.tie, rng if start else None)
            if walked.outcome == Outcome.UNBOUNDED and self.tie > tolerances.ACTIVE:
                return answer._replace(outcome=Outcome.UNBOUNDED)
            found.append(self.answer_at(walked.z))
            if (
                start == 2
                and np.ptp([other.z for other in found], axis=0).max() < tolerances.ACTIVE
            ):
                break  # there is only one answer
        if plain:
            return found[1]
        return found[favourite(self.oracle, stack(found), np.zeros(len(found)), 0)]
