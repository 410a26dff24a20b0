"""The general follower for a leader on the host: a global search for each `xu`, compiled."""

from collections.abc import Callable
from typing import Any

import numpy as np

from bleaq_jax.follower.host.interface import (
    SEARCHED_APART,
    Answer,
    answers,
    evidence_of,
    favourite,
    row,
    stack,
    worst_of,
)
from bleaq_jax.follower.traced.alone import DECISIONS, Found, search_each
from bleaq_jax.functions.derived import continuous
from bleaq_jax.functions.oracle import Oracle, OutOfEvaluations
from bleaq_jax.functions.regions import with_regions
from bleaq_jax.judge.host.verdict import Evidence
from bleaq_jax.numerics.host.simplex import Outcome
from bleaq_jax.result import Check


class Searched:
    expensive, proves = True, False

    def __init__(self, oracle: Oracle, halted: Callable[[], Any], wide: bool) -> None:
        self.oracle, self.halted, self.wide = oracle, halted, wide
        self.plain = oracle.about(continuous(with_regions(oracle)))

    def forget(self) -> None:
        _ = self.oracle.scales

    def respond(self, xu: np.ndarray, near: Answer | None, rng: np.random.Generator) -> Answer:
        box, found = self.oracle.boxes[1], []
        start = box.origin + box.width / 2 if near is None else near.xl
        for first in range(0, len(xu), DECISIONS):
            some = xu[first : first + DECISIONS]
            starts = np.tile(start, (len(some), 1))
            if first and self.halted():
                batch = answers(self.oracle, some, starts, np.full(len(some), Outcome.GAVE_UP))
            else:
                batch = self._search(some, starts, rng)[0]
            found += [row(batch, i) for i in range(len(some))]
        return stack(found)

    def examine(
        self, xu: np.ndarray, given: Answer | None, rng: np.random.Generator
    ) -> tuple[Answer, Evidence]:
        """Every lane searches at the same `xu`."""
        start = given or row(self.respond(xu[None], None, rng), 0)
        batch, _, tied = self._everywhere(xu, start.xl, rng)
        endless = batch.outcome == Outcome.UNBOUNDED
        lane = (
            np.argmax(endless) if endless.any() else tied[favourite(self.oracle, row(batch, tied))]
        )
        best = row(batch, lane)
        evidence = evidence_of(self.oracle, best, Check.SEARCH, self.wide)
        return given if given and evidence.floor == np.inf else best, evidence

    def worst_tie(self, answer: Answer, rng: np.random.Generator) -> float:
        batch, found, tied = self._everywhere(answer.xu, answer.xl, rng)
        apart = worst_of(self.oracle, answer, row(batch, tied), SEARCHED_APART)
        return float(found.worst_tie[tied].max(initial=apart))

    def _everywhere(
        self, xu: np.ndarray, xl: np.ndarray, rng: np.random.Generator
    ) -> tuple[Answer, Found, np.ndarray]:
        """Searches from `xl` and from random points. Also returns those that ended best."""
        box = self.oracle.boxes[1]
        starts = box.origin + box.width * rng.uniform(size=(DECISIONS, box.width.size))
        batch, found = self._search(np.tile(xu, (DECISIONS, 1)), np.vstack([xl, starts[1:]]), rng)
        costs = np.where(batch.outcome == Outcome.OPTIMAL, found.cost, np.inf)
        tied = costs <= costs.min() + found.margin[0]
        return batch, found, np.flatnonzero(tied) if costs.min() < np.inf else np.zeros(1, int)

    def _search(self, xu: Any, starts: Any, rng: np.random.Generator) -> tuple[Answer, Found]:
        count, counter = len(xu), self.oracle.counter
        lanes, words = (
            np.minimum(np.arange(DECISIONS), count - 1),
            rng.integers(2**32, size=2, dtype=np.uint32),
        )
        given = (
            xu[lanes],
            starts[lanes],
            np.arange(DECISIONS) < count,
            words,
            np.int64(min(counter.left, 2**62)),
        )
        found = self.plain.call(search_each, self.wide, *given, large=True)
        counter.counts[:4] += found.counts[:4]
        counter.solved(count)
        if found.refused:
            raise OutOfEvaluations
        causes = found.unbounded, ~np.isfinite(found.violation), found.violation > 0
        outcome = np.select(causes, [Outcome.UNBOUNDED, Outcome.UNDEFINED, Outcome.INFEASIBLE], 0)[
            :count
        ]
        known = {"multipliers": found.multipliers[:count], "shortfall": found.violation[:count]}
        return answers(self.oracle, xu, found.xl[:count], outcome, **known), found
