"""What the leader's search on the host asks of any follower."""

from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from bleaq_jax.functions.oracle import Oracle
from bleaq_jax.judge.host.verdict import Evidence, excess_of, verdict
from bleaq_jax.numerics import tolerances
from bleaq_jax.numerics.host.simplex import Outcome
from bleaq_jax.result import Check

Rows = TypeVar("Rows", bound=tuple)
TOO_DENSE = "too large for dense algebra"


class NotConvex(Exception):
    """A follower that was taken for convex has turned out not to be, at some `xu`.

    Any other reason to leave the host is given as its argument.
    """


class Answer(NamedTuple):
    """The follower's answer to `xu`, in the user's units; or a batch of them."""

    xu: np.ndarray
    xl: np.ndarray
    multipliers: np.ndarray  # NaN where there are none
    z: np.ndarray  # whatever else the follower needs to start from here again
    outcome: Any  # an `Outcome`
    shortfall: Any  # how far an infeasible follower is from an answer, if that is known
    worst: np.ndarray  # for a pessimist, each of the leader's rows at its worst; else empty
    endless: Any  # among the follower's optima, F falls without limit


class Follower(Protocol):
    """`searched.py` is the shortest example. A follower evaluates its own rows with
    `oracle.values(1, ...)`, and counts the problems that it solves with `oracle.counter.solved`."""

    expensive: bool  # each answer is expensive, so the leader takes fewer starts and a linear Ψ
    proves: bool  # its evidence is a checked bound, as a rule

    def respond(self, xu: np.ndarray, near: Answer | None, rng: np.random.Generator) -> Answer:
        """The answers to a batch of `xu`, with ties broken for the leader."""

    def examine(
        self, xu: np.ndarray, given: Answer | None, rng: np.random.Generator
    ) -> tuple[Answer, Evidence]:
        """The best answer that care can find, which is the `given` one if that will do, and the
        evidence for the judge."""

    def forget(self) -> None:
        """Drop warm starts and read what is read only once, so that a generation and its counts
        depend on the run's state alone."""


def answers(oracle: Oracle, xu: Any, xl: Any, outcome: Any, **known: Any) -> Answer:
    """A batch, without whatever is not `known`."""
    count, rows = len(xu), oracle.model.lower.formula.outline.rows - 1
    none = np.empty((count, 0))
    return Answer(
        xu,
        np.asarray(xl),
        known["multipliers"] if "multipliers" in known else np.full((count, rows), np.nan),
        known.get("z", none),
        np.asarray(outcome, int),
        known["shortfall"] if "shortfall" in known else np.ones(count),
        known.get("worst", none),
        known["endless"] if "endless" in known else np.zeros(count, bool),
    )


def row(batch: Rows, index: Any) -> Rows:
    """One of a batch, or with `None` a batch of one."""
    return type(batch)(*(np.asarray(field)[index] for field in batch))


def stack(rows: list[Rows]) -> Rows:
    return type(rows[0])(*map(np.array, zip(*rows, strict=True)))


def as_seen(oracle: Oracle, batch: Answer) -> np.ndarray:
    """What the leader's formula takes after `xu`."""
    priced = oracle.model.traits.multipliers
    return np.hstack([batch.xl, batch.multipliers]) if priced else batch.xl


def leader_values(oracle: Oracle, batch: Answer) -> np.ndarray:
    return oracle.values(0, batch.xu, as_seen(oracle, batch))


def favourite(oracle: Oracle, batch: Answer, costs: np.ndarray, margin: float) -> int:
    """Of answers to one `xu`: the follower's best and, among its equals, the leader's."""
    tied = np.flatnonzero(costs <= costs.min() + margin)
    if tied.size == 1 or not np.isfinite(costs.min()):
        return int(tied[0])
    values = leader_values(oracle, row(batch, tied)).copy()
    values[batch.endless[tied], 0] = -np.inf
    broken = excess_of(oracle, 0, values)
    broken = np.where(broken > tolerances.ACTIVE, broken, 0).sum(axis=1)
    return int(
        tied[np.lexsort((values[:, 0], np.where(np.isnan(values[:, 0]), np.inf, broken)))[0]]
    )


def evidence_of(oracle: Oracle, best: Answer, check: Check, wide: bool = False) -> Evidence:
    """That no answer is better than the `best`, with sizes from how the formulas vary. If ties are
    `wide`, the judge must allow for them."""
    if best.outcome != Outcome.OPTIMAL:
        has_none = best.outcome in (Outcome.INFEASIBLE, Outcome.UNDEFINED)
        return Evidence(check, np.inf if has_none else -np.inf, 0.0, oracle.scales[1][1:], True)
    least, scale = oracle.values(1, best.xu, best.xl[None])[0, 0], oracle.scales[1][0]
    size = (10 if wide else 0.5) * (min(1.0, scale) + abs(least))
    return Evidence(check, least, size, 10 * oracle.spans(1, best.xu, best.xl))


def upholds(oracle: Oracle, answer: Answer, evidence: Evidence) -> bool:
    return answer.outcome == Outcome.OPTIMAL and verdict(oracle, *answer[:2], evidence).upheld
