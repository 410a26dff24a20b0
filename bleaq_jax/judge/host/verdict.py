"""Whether a pair is feasible for the follower and optimal, by the user's own formulas and units."""

from typing import Any, NamedTuple

import numpy as np

from bleaq_jax.functions import players
from bleaq_jax.functions.oracle import Oracle
from bleaq_jax.judge.host.feasibility import violations
from bleaq_jax.judge.host.leeway import SOLVED, Leeway
from bleaq_jax.judge.host.statistics import tested
from bleaq_jax.judge.host.terms import objective_of
from bleaq_jax.judge.host.ties import VISIBLE, ties
from bleaq_jax.numerics import tolerances
from bleaq_jax.numerics.host import duality
from bleaq_jax.result import Check

SHARE = 1e-8  # of its terms: how far a bound may lie below the best answer, in whatever units
LEAST_SIZE = 1e-4  # of its reach: a variable that is nearer to 0 still rounds like this


class Evidence(NamedTuple):
    """What is known of the follower's problem at one `xu`."""

    check: Check  # how it came about
    floor: float  # a checked bound on f, or the least that a search found; infinite if infeasible
    size: float = 0.0  # of the terms of that bound
    rival: Any = None  # the `Answer` that is best for the follower, with which a pair must tie
    least: float = np.inf  # f there
    leeway: Leeway = SOLVED
    settles_ties: bool = False  # no other optimal answer is better for the leader
    each: tuple["Evidence", ...] = ()  # of several followers, while the others stay
    at: Any = None  # at this `xu`, and this `xl` unless they are independent

    @property
    def is_proof(self) -> bool:
        return self.check >= Check.CERTIFICATE and self.floor > -np.inf

    def granting(self, leeway: Leeway) -> "Evidence":
        """For an answer that comes from elsewhere."""
        return self._replace(leeway=leeway, each=tuple(one.granting(leeway) for one in self.each))


class Verdict(NamedTuple):
    upheld: bool
    gap: float  # the most that the follower could gain, in the user's units
    check: Check


def verdict(oracle: Oracle, xu: np.ndarray, xl: np.ndarray, evidence: Evidence) -> Verdict:
    values = oracle.values(1, xu, xl[None])
    (low, high), whole = oracle.model.lower.bounds, np.array(oracle.model.traits.integer[1])
    feasible = ((low <= xl) & (xl <= high) & (~whole | (xl == np.round(xl)))).all()
    feasible &= not violations(oracle, 1, xu, xl[None], values, evidence.leeway).any()
    if feasible and evidence.check == Check.STATISTICAL and np.isfinite(evidence.floor):
        return Verdict(*tested(oracle, xu, xl, evidence.rival.xl), evidence.check)
    if not (feasible and np.isfinite(value := values[0, 0])):
        return Verdict(False, np.inf, evidence.check)
    if oracle.model.kinds:
        own, gaps = objectives_of(oracle, xu, xl), gaps_of(oracle, xu, xl, evidence)
        each = (_is_best(oracle, xu, xl, own[i], one, i) for i, one in enumerate(evidence.each))
        return Verdict(bool(np.isfinite(gaps).all() and all(each)), gaps.max(), evidence.check)
    gap = max(float(value - evidence.floor), 0.0)
    return Verdict(_is_best(oracle, xu, xl, value, evidence), gap, evidence.check)


def _is_best(
    oracle: Oracle,
    xu: np.ndarray,
    xl: np.ndarray,
    value: float,
    evidence: Evidence,
    follower: int | None = None,
) -> bool:
    """Whether the floor is as good as met, and an answer of this `value` ties with the rival."""
    least = min(value, evidence.least)
    if not least - evidence.floor <= allowed_gap(least, evidence.size):
        return False
    if value == least:
        return True
    pair, own = np.array([xl, xl]), players.variables_of(oracle.model, follower)
    pair[0, own] = evidence.rival.xl
    f = objective_of(oracle, follower)
    return bool(ties(f, xu, pair, np.array([least, value]), 0, evidence.leeway)[1])


def of_game(at: np.ndarray, each: list[Evidence]) -> Evidence:
    """That of several followers is as strong as the weakest of theirs."""
    floors, check = [one.floor for one in each], min(one.check for one in each)
    floor = -np.inf if -np.inf in floors else sum(floors)
    leeway = Leeway(*map(max, zip(*(one.leeway for one in each), strict=True)))
    return Evidence(check, floor, leeway=leeway, each=tuple(each), at=at)


def objectives_of(oracle: Oracle, xu: np.ndarray, xl: np.ndarray) -> np.ndarray:
    """Of each of several followers, as minimised. Empty for an ordinary follower."""
    if not (count := oracle.model.followers):
        return np.zeros(0)
    return oracle.batched(players.deviated, None, np.hstack([xu, xl, xl])[None], 1)[0, :count]


def gaps_of(oracle: Oracle, xu: np.ndarray, xl: np.ndarray, evidence: Evidence) -> np.ndarray:
    """The most that each of them gains by moving alone. Evidence from elsewhere says nothing."""
    if not (evidence.each and (evidence.at == np.append(xu, xl)[: evidence.at.size]).all()):
        return np.full(oracle.model.followers, np.inf)
    gaps = objectives_of(oracle, xu, xl) - [one.floor for one in evidence.each]
    return np.where(np.isnan(gaps), np.inf, np.maximum(gaps, 0.0))


def certificate(
    tangent: duality.Tangent, rates: np.ndarray, value: float, unit: float, leeway: float
) -> Evidence:
    """From any multipliers of a convex follower, whose f is `value` where the tangent touches.

    The tangent measures f in a `unit`. With `leeway`, ties may be that many times as wide.
    """
    size = tangent.gradient.size
    x, pulls = np.abs(tangent.levels[:size]), np.abs(rates[size:]) @ tangent.magnitudes
    terms, slopes = tangent.terms + pulls, tangent.gradient - rates[size:] @ tangent.matrix
    # A variable on which the follower is indifferent might as well be anywhere.
    indifferent = np.abs(slopes) <= leeway * SHARE * terms
    scale = (
        leeway * unit * float(terms @ (x + tangent.reach * np.where(indifferent, 1, LEAST_SIZE)))
    )
    # Curvature absorbs the rounding of its own terms, so however large, they excuse no gap.
    # Nor do multipliers that cancel, as those of redundant rows may at any size.
    linear = unit * float((np.abs(tangent.gradient) + np.abs(tangent.gradient - slopes)) @ x)
    scale = min(scale, max(linear, (1 + abs(value)) / SHARE))
    gap = unit * duality.gap(tangent, rates, allowed_gap(value, scale) / unit / 1e2)
    return Evidence(Check.CERTIFICATE, value - gap, scale)


def allowed_gap(value: float, size: float) -> float:
    """Small beside both f and its terms, unless that would ask for digits that they lack."""
    small = min(VISIBLE * (1 + abs(value)), SHARE * size)
    return max(small, tolerances.SOLVED / 10 * (size + abs(value)))
