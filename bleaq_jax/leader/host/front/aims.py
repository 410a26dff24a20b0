"""The reduced problem of a leader with several objectives, and the pairs that it has solved."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from bleaq_jax.follower.choice import follower_for
from bleaq_jax.follower.host.interface import Answer, as_seen, row
from bleaq_jax.functions import aiming
from bleaq_jax.functions.model import Model
from bleaq_jax.functions.oracle import Oracle
from bleaq_jax.leader.host import variation
from bleaq_jax.leader.host.curving import along_curves
from bleaq_jax.leader.host.descents import (
    Context,
    Descent,
    across_flats,
    on_pieces,
    over_whole_numbers,
)
from bleaq_jax.leader.host.generation import PROBE, plan_for
from bleaq_jax.leader.host.modelling import on_psi
from bleaq_jax.leader.host.reduced import NO_ANSWER, Member, ReducedProblem
from bleaq_jax.numerics import adaptation, psi, tolerances

NARROWEST = 1e2  # margins: the least span of a frame
CHEAP = 4  # the most effort for each lane, beyond which batches are kept small
# In place of the descents that cannot leave an aim alone.
HOLDING_STILL: dict[Descent, Descent] = {across_flats: on_pieces, along_curves: on_psi}


class Frame(NamedTuple):
    """In which aims are given."""

    origin: np.ndarray
    span: np.ndarray

    @staticmethod
    def around(values: np.ndarray) -> "Frame":
        """The first one, which takes no unit for granted."""
        least, span = values.min(axis=0), np.ptp(values, axis=0)
        return Frame(least, np.where(span > tolerances.EXACT * np.abs(least), span, 1))

    def scaled(self, values: np.ndarray) -> np.ndarray:
        return (values - self.origin) / self.span

    def achievement(self, values: np.ndarray, aim: np.ndarray) -> np.ndarray:
        """What the aimed model computes, without a call of the user's functions."""
        return (aiming.augmented(self.scaled(values)) - aim).max(axis=-1)

    def aim_at(self, values: np.ndarray) -> np.ndarray:
        return np.clip(aiming.augmented(self.scaled(values)), -aiming.REACH, aiming.REACH)


class Pair(NamedTuple):
    """A `Member` that serves any aim."""

    answer: Answer  # its `xu` ends in the aim for which ties were broken
    values: np.ndarray  # the objectives, as minimised
    violation: float
    aim: np.ndarray | None = None  # for which a descent has ended here

    @property
    def settled(self) -> bool:
        return self.aim is not None


class Aimed:
    def __init__(
        self, plain: Oracle, model: Model, halted: Callable[[], Any], trusting: bool
    ) -> None:
        """`plain` has the model that was read with several objectives, and `model` is aimed."""
        self.plain, self.halted, self.trusting = plain, halted, trusting
        self.signs = np.where(plain.model.upper.maximize, -1.0, 1.0)
        self.count, self.n = self.signs.size, plain.model.upper.formula.outline.n
        self.model, self.frozen = model, np.arange(self.n + self.count) >= self.n
        # Aims for one objective alone and, on a surface, for all but one.
        alone, others = 1 - 2 * np.eye(self.count), np.eye(self.count)
        self.ends = aiming.REACH * (np.vstack([alone, others]) if self.count > 2 else alone)
        self.use(Frame(np.zeros(self.count), np.ones(self.count)))
        self.expensive = self.reduced.follower.expensive

    def use(self, frame: Frame) -> None:
        """A frame is data, so this compiles nothing."""
        oracle = self.plain.about(aiming.in_frame(self.model, *frame))
        oracle.expect_values()
        reduced = ReducedProblem(oracle, follower_for(oracle, self.halted, self.trusting))
        _ = oracle.scales  # now, while the budget is sure to allow it
        reduced.follower.forget()
        self.moving = (reduced.box.width > 0) & ~reduced.whole & ~self.frozen
        inner = plan_for(reduced, None, False).descend
        inner = HOLDING_STILL.get(inner, inner) if self.moving.any() else over_whole_numbers(None)
        self.frame, self.reduced, self._descent = frame, reduced, inner
        self.blank = reduced.blank()

    def margins(self, values: np.ndarray) -> np.ndarray:
        """Values that are closer to these are the same."""
        return tolerances.SAME_OPTIMUM * (np.minimum(1.0, self.frame.span) + np.abs(values))

    def frame_of(self, values: np.ndarray) -> Frame:
        """One that just holds these. An objective that does not vary keeps its unit."""
        least, span = values.min(axis=0), np.ptp(values, axis=0)
        varies = span > NARROWEST * self.margins(least)
        return Frame(least, np.where(varies, span, self.frame.span))

    def solve(
        self, xu: np.ndarray, aims: np.ndarray, near: Pair | None, rng: np.random.Generator
    ) -> list[Pair]:
        """One batch, with an aim for each lane. `xu` may still end in other aims."""
        xu = np.hstack([xu[:, : self.n], aims])
        before = self._effort()
        batch = self.reduced.follower.respond(xu, near and near.answer, rng)
        self.expensive |= bool(self._effort() - before > CHEAP * len(xu))
        _, violations, scores = self.reduced.rate(batch)
        values = np.where(scores[:, None] == -np.inf, -np.inf, self.values(batch))
        return list(map(Pair, map(Answer._make, zip(*batch, strict=True)), values, violations))

    def descend(
        self, xu: np.ndarray, aim: np.ndarray, near: Pair | None, known: list[Pair], rng: Any
    ) -> Pair:
        """Where a descent for this aim ends. Ψ is fitted to the `known` pairs, if it needs one."""
        reduced, xu = self.reduced, np.append(xu[: self.n], aim)
        archive = [] if reduced.exact else self._sample(xu, known)
        context = Context(
            rng, self.halted, self.blank, {}, archive, [], np.zeros(0), [], branches=self._branches
        )
        start = near and self.blank._replace(answer=near.answer)
        return self.pair(self._descent(reduced, context, xu, start, self.frozen), aim)

    def polished(self, pair: Pair, rng: np.random.Generator) -> Pair:
        """A descent on Ψ stops short at a jump. If a tiny step gains in some objective and loses in
        none, an evolution goes the rest of the way."""
        reduced, aim = self.reduced, self.frame.aim_at(pair.values)
        if reduced.exact or not self.moving.any():
            return pair
        axes = np.diag(PROBE * reduced.box.width)[self.moving]
        xu = reduced.clip(pair.answer.xu + np.vstack([axes, -axes]))
        around = self.solve(xu, np.tile(aim, (len(xu), 1)), pair, rng)
        if not any(self._dominates(other, pair) for other in around):
            return pair
        context = Context(rng, self.halted, self.blank, {}, [], [], np.zeros(0), [])
        answer = pair.answer._replace(xu=np.append(pair.answer.xu[: self.n], aim))
        count, start = adaptation.usual_count(self.n), self.blank._replace(answer=answer)
        xu = variation.adapted(reduced, context, count, start, self.frozen)
        (end,) = self.solve(xu[None], aim[None], pair, rng)
        return end._replace(aim=aim) if self._dominates(end, pair) else pair

    def _dominates(self, new: Pair, old: Pair) -> bool:
        gains = (old.values - new.values) / self.margins(old.values)
        return bool(new.violation == 0 and gains.max() > 1 and gains.min() > -1e-2)

    def pair(self, member: Member, aim: np.ndarray | None) -> Pair:
        values = self.values(row(member.answer, None))[0]
        values = np.full_like(values, -np.inf) if member.value == -np.inf else values
        return Pair(member.answer, values, member.violation, aim)

    def values(self, batch: Answer) -> np.ndarray:
        return self._rows(batch)[:, : self.count]

    def _rows(self, batch: Answer) -> np.ndarray:
        return self.plain.values(0, batch.xu[:, : self.n], as_seen(self.reduced.oracle, batch))

    def _branches(self, batch: Answer) -> np.ndarray:
        values, constraints = np.split(self._rows(batch), [self.count], axis=1)
        terms = aiming.augmented(self.frame.scaled(values)) - batch.xu[:, self.n :]
        return np.hstack([terms, constraints])

    def _effort(self) -> float:
        """LPs and QPs, and the leader's derivatives, which go into breaking ties."""
        return self.plain.counter.work + self.plain.counter.counts[2]

    def _sample(self, xu: np.ndarray, known: list[Pair]) -> list[Member]:
        """The nearest pairs, as if they had been solved for the aim of `xu`."""
        solved = [pair.answer for pair in known if pair.violation < NO_ANSWER]
        if not solved:
            return []
        points = np.where(self.frozen, xu, [answer.xu for answer in solved])
        apart = np.abs(self.reduced.encode(points) - self.reduced.encode(xu)).max(axis=1)
        nearest = np.argsort(apart)[: psi.coefficient_count("quadratic", int(self.moving.sum()))]
        blank = self.blank._replace(violation=0.0)
        return [blank._replace(answer=solved[i]._replace(xu=points[i])) for i in nearest]
