"""What the leader's search on the host asks of any follower."""

from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from bleaq_jax.functions.oracle import Oracle
from bleaq_jax.numerics import tolerances
from bleaq_jax.numerics.simplex import Outcome
from bleaq_jax.result import Check

Rows = TypeVar("Rows", bound=tuple)


class NotConvex(Exception):
    """A follower that was taken for convex has turned out not to be, at some `xu`."""


class Answer(NamedTuple):
    """The follower's answer to `xu`, in the user's units; or a batch of them."""

    xu: np.ndarray
    xl: np.ndarray
    multipliers: np.ndarray  # NaN where there are none
    z: np.ndarray  # whatever else the follower needs to start from here again
    outcome: Any  # an `Outcome`
    shortfall: Any  # how far an infeasible follower is from an answer, if that is known
    worst: np.ndarray  # for a pessimist, each of the leader's rows at its worst; else empty


class Verdict(NamedTuple):
    upheld: bool
    gap: float  # what the follower could gain, in the user's units
    check: Check
    answer: Answer  # the one to keep: as checked, or a better one


class Follower(Protocol):
    dear: bool  # each answer is worth saving

    def respond(self, xu: np.ndarray, near: Answer | None, rng: np.random.Generator) -> Answer:
        """The answers to a batch of `xu`, with ties broken for the leader."""

    def check(self, answer: Answer, rng: np.random.Generator) -> Verdict: ...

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
    )


def row(batch: Rows, index: Any) -> Rows:
    """One of a batch, or with `None` a batch of one."""
    return type(batch)(*(np.asarray(field)[index] for field in batch))


def stack(rows: list[Rows]) -> Rows:
    return type(rows[0])(*map(np.array, zip(*rows, strict=True)))


def excess_of(oracle: Oracle, level: int, values: np.ndarray) -> np.ndarray:
    """By how much a level's constraints are broken; infinite where they are NaN."""
    split = 1 + oracle.model.sides[level].formula.outline.inequalities
    parts = np.maximum(values[..., 1:split], 0), np.abs(values[..., split:])
    return np.where(np.isnan(values[..., 1:]), np.inf, np.concatenate(parts, axis=-1))


def leader_values(oracle: Oracle, batch: Answer) -> np.ndarray:
    priced = oracle.model.traits.multipliers
    return oracle.values(
        0, batch.xu, np.hstack([batch.xl, batch.multipliers]) if priced else batch.xl
    )


def favourite(oracle: Oracle, batch: Answer, costs: np.ndarray, margin: float) -> int:
    """Of answers to one `xu`: the follower's best and, among its equals, the leader's."""
    tied = np.flatnonzero(costs <= costs.min() + margin)
    if tied.size == 1 or not np.isfinite(costs.min()):
        return int(tied[0])
    values = leader_values(oracle, row(batch, tied))
    broken = excess_of(oracle, 0, values)
    broken = np.where(broken > tolerances.ACTIVE, broken, 0).sum(axis=1)
    return int(
        tied[np.lexsort((values[:, 0], np.where(np.isnan(values[:, 0]), np.inf, broken)))[0]]
    )


def challenged(
    oracle: Oracle, answer: Answer, rival: Answer, check: Check, allowed: float
) -> Verdict:
    """The verdict on an answer, given the best that a check could find.

    `allowed` is the gap that is accepted, as a share of 1 + |f|.
    """
    if rival.outcome == Outcome.UNBOUNDED:
        return Verdict(False, np.inf, check, rival)
    own, other = oracle.values(1, answer.xu, np.array([answer.xl, rival.xl]))
    if not (
        np.isfinite(own[0]) and excess_of(oracle, 1, own).max(initial=0) <= tolerances.NEGLIGIBLE
    ):
        return Verdict(False, np.inf, check, rival)
    gap = max(own[0] - other[0], 0.0) if rival.outcome == Outcome.OPTIMAL else 0.0
    upheld = gap <= allowed * (min(1.0, oracle.scales[1][0]) + abs(own[0]))
    return Verdict(bool(upheld), gap, check, answer if upheld else rival)
