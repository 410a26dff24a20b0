"""What the leader's search on the host asks of any follower."""

from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from bleaq_jax.functions.oracle import Oracle
from bleaq_jax.judge.host.feasibility import violations
from bleaq_jax.judge.host.leeway import Leeway, leeway_of
from bleaq_jax.judge.host.verdict import Evidence, verdict
from bleaq_jax.numerics import tolerances
from bleaq_jax.numerics.host.simplex import Outcome
from bleaq_jax.result import Check

Rows = TypeVar("Rows", bound=tuple)
TOO_DENSE = "too large for dense algebra"
SEARCHED_APART = 1e-2  # a search ends this far from a flat minimum
STRICT = 1e-11, 1e-9  # of its terms, by which a search may break an inequality and an equality


class NotConvex(Exception):
    """A follower that was taken for convex has turned out not to be, at some `xu`.

    Any other reason to leave the host is given as its argument.
    """


class Unsolved(NotConvex):
    """Newton's method cannot answer for a follower, though that may well be convex."""

    REASON = "Newton's method found no answer with a certificate at some xu"

    def __init__(self) -> None:
        super().__init__(self.REASON)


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

    def worst_tie(self, answer: Answer, rng: np.random.Generator) -> float:
        """The highest F that a few solves find among the other optimal answers to the `xu` of a
        checked one: minus infinity if they find none, and NaN if this follower cannot look."""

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


def leader_violations(
    oracle: Oracle, batch: Answer, upper: np.ndarray, vouched: bool
) -> np.ndarray:
    """Of the leader's rows `upper`. A search must not feed on the tolerance, so it gets little,
    unless a descent has `vouched` for a point that it found on the edge of the feasible set."""
    outline = oracle.model.upper.formula.outline
    if outline.rows == 1:
        return upper[:, :0]
    strict = np.repeat(STRICT, [outline.inequalities, outline.equalities])
    leeway = Leeway(tolerances.NEGLIGIBLE if vouched else strict)
    return violations(oracle, 0, batch.xu, as_seen(oracle, batch), upper, leeway)


def favourite(oracle: Oracle, tied: Answer) -> int:
    """The leader's choice among answers to one `xu` that are equal for the follower."""
    if len(tied.xu) == 1:
        return 0
    values = leader_values(oracle, tied)
    broken = leader_violations(oracle, tied, values, False).sum(axis=1)
    value = np.where(tied.endless, -np.inf, values[:, 0])
    return int(np.lexsort((value, np.where(np.isnan(value), np.inf, broken)))[0])


def worst_of(oracle: Oracle, answer: Answer, tied: Answer, apart: float = 1e-6) -> float:
    """The highest F of those `tied` that are not the `answer` itself, solved again: they lie
    further `apart` than this share of its variables' units."""
    own, others = as_seen(oracle, row(answer, None)), as_seen(oracle, tied)
    units = oracle.units[answer.xu.size :]
    sizes = np.append(units, np.abs(own[0, units.size :]))
    distinct = np.flatnonzero((np.abs(others - own) > apart * sizes).any(axis=1))
    values = leader_values(oracle, row(tied, distinct))[:, 0] if distinct.size else np.zeros(0)
    return float(np.fmax.reduce(values, initial=-np.inf))


def evidence_of(oracle: Oracle, best: Answer, check: Check, wide: bool = False) -> Evidence:
    """That a search found no answer better than the `best`."""
    leeway = leeway_of(False, wide)
    if best.outcome != Outcome.OPTIMAL:
        has_none = best.outcome in (Outcome.INFEASIBLE, Outcome.UNDEFINED)
        return Evidence(check, np.inf if has_none else -np.inf, leeway=leeway, settles_ties=True)
    found = with_rival(oracle, Evidence(check, -np.inf, leeway=leeway), best)
    return found._replace(floor=found.least)


def with_rival(oracle: Oracle, evidence: Evidence, rival: Answer) -> Evidence:
    """Unless the evidence has one already, or this is none."""
    if evidence.rival is not None or evidence.each or rival.outcome != Outcome.OPTIMAL:
        return evidence
    return evidence._replace(rival=rival, least=oracle.values(1, rival.xu, rival.xl[None])[0, 0])


def upholds(oracle: Oracle, answer: Answer, evidence: Evidence) -> bool:
    return answer.outcome == Outcome.OPTIMAL and verdict(oracle, *answer[:2], evidence).upheld
