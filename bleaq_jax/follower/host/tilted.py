"""An exact follower under a noisy leader, whose samples can break no tie."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from bleaq_jax.follower.host.interface import Answer, Follower, upholds
from bleaq_jax.follower.host.regressed import Regressed
from bleaq_jax.functions.derived import with_linear_leader
from bleaq_jax.functions.oracle import Oracle
from bleaq_jax.judge.host.verdict import Evidence
from bleaq_jax.numerics.host.simplex import Outcome

APART = 1e-3  # of the box: two answers to one `xu` that differ by more are a tie


class Tilted:
    """A fixed slope stands in for F. Its opposite shows whether there was a choice to make."""

    def __init__(
        self, oracle: Oracle, halted: Callable[[], Any], inner: Callable[[Oracle], Follower]
    ) -> None:
        self.oracle = oracle
        self.width = np.where(oracle.boxes[1].width > 0, oracle.boxes[1].width, 1)
        slope = np.random.default_rng(0).uniform(0.5, 1.5, self.width.size) / self.width

        def under(slope: np.ndarray) -> Follower:
            return inner(oracle.about(with_linear_leader(oracle.model, slope)))

        self.inner, self.opposite = under(slope), cache(lambda: under(-slope))
        # A design needs a few digits at many `xu`, and a global search of a black box gives all.
        costly = oracle.model.lower.formula.tape.callbacks
        self.quick: Follower = Regressed(oracle, halted) if costly else self.inner
        self.expensive, self.proves = self.inner.expensive, self.inner.proves

    def forget(self) -> None:
        self.inner.forget()

    def respond(self, xu: np.ndarray, near: Answer | None, rng: np.random.Generator) -> Answer:
        return (self.quick if len(xu) > 1 else self.inner).respond(xu, near, rng)

    def examine(
        self, xu: np.ndarray, given: Answer | None, rng: np.random.Generator
    ) -> tuple[Answer, Evidence]:
        best, evidence = self.inner.examine(xu, given, rng)
        # Any other answer would lose the samples of F that were taken at this one.
        return given if given and upholds(self.oracle, given, evidence) else best, evidence

    def worst_tie(self, answer: Answer, rng: np.random.Generator) -> float:
        """Samples cannot tell a tie."""
        return np.nan

    def has_ties(self, xu: np.ndarray, rng: np.random.Generator) -> bool:
        """At any of a batch of `xu`."""
        self.opposite().forget()
        one, other = (side.respond(xu, None, rng) for side in (self.inner, self.opposite()))
        both = (one.outcome == Outcome.OPTIMAL) & (other.outcome == Outcome.OPTIMAL)
        return bool((np.abs(one.xl - other.xl)[both] > APART * self.width).any())
