"""Whether a pair is feasible for the follower and optimal, by the user's own formulas and units."""

from typing import Any, NamedTuple

import numpy as np

from bleaq_jax.functions import players
from bleaq_jax.functions.oracle import LEAST_SIZE, Oracle
from bleaq_jax.judge.host.statistics import tested
from bleaq_jax.numerics import tolerances
from bleaq_jax.numerics.host import duality
from bleaq_jax.result import Check

SHARE = 1e-8  # of its terms: the largest gap or violation, in whatever units


class Evidence(NamedTuple):
    """What is known of the follower's problem at one `xu`."""

    check: Check  # how it came about
    floor: float  # a checked bound on f, or the least that a search found; infinite if infeasible
    size: float = 0.0  # of the terms of f at the answer
    spans: Any = 0.0  # of the terms of each constraint there
    settles_ties: bool = False  # no other optimal answer is better for the leader
    rival: Any = None  # with noise: the best answer found, which is sampled beside the pair
    each: tuple["Evidence", ...] = ()  # of several followers, while the others stay
    at: Any = None  # at this `xu` and `xl`

    @property
    def is_proof(self) -> bool:
        return self.check >= Check.CERTIFICATE and self.floor > -np.inf


class Verdict(NamedTuple):
    upheld: bool
    gap: float  # the most that the follower could gain, in the user's units
    check: Check


def verdict(oracle: Oracle, xu: np.ndarray, xl: np.ndarray, evidence: Evidence) -> Verdict:
    values = oracle.values(1, xu, xl[None])[0]
    (low, high), whole = oracle.model.lower.bounds, np.array(oracle.model.traits.integer[1])
    feasible = ((low <= xl) & (xl <= high) & (~whole | (xl == np.round(xl)))).all()
    feasible &= (excess_of(oracle, 1, values) <= allowance(evidence.spans)).all()
    if feasible and evidence.check == Check.STATISTICAL and np.isfinite(evidence.floor):
        return Verdict(*tested(oracle, xu, xl, evidence.rival.xl), evidence.check)
    if not (feasible and np.isfinite(values[0])):
        return Verdict(False, np.inf, evidence.check)
    if oracle.model.kinds:
        own, gaps = objectives_of(oracle, xu, xl), gaps_of(oracle, xu, xl, evidence)
        allowed = [allowed_gap(f, one.size) for f, one in zip(own, evidence.each, strict=False)]
        return Verdict(bool(allowed and (gaps <= allowed).all()), gaps.max(), evidence.check)
    gap = max(float(values[0] - evidence.floor), 0.0)
    return Verdict(bool(gap <= allowed_gap(values[0], evidence.size)), gap, evidence.check)


def of_game(at: np.ndarray, each: list[Evidence], spans: np.ndarray) -> Evidence:
    """That of several followers is as strong as the weakest of theirs."""
    floors, check = [one.floor for one in each], min(one.check for one in each)
    floor = -np.inf if -np.inf in floors else sum(floors)
    return Evidence(check, floor, sum(one.size for one in each), spans, each=tuple(each), at=at)


def objectives_of(oracle: Oracle, xu: np.ndarray, xl: np.ndarray) -> np.ndarray:
    """Of each of several followers, as minimised. Empty for an ordinary follower."""
    if not (count := oracle.model.followers):
        return np.zeros(0)
    return oracle.batched(players.deviated, None, np.hstack([xu, xl, xl])[None], 1)[0, :count]


def gaps_of(oracle: Oracle, xu: np.ndarray, xl: np.ndarray, evidence: Evidence) -> np.ndarray:
    """The most that each of them gains by moving alone. Evidence from elsewhere says nothing."""
    if not (evidence.each and np.array_equal(evidence.at, np.append(xu, xl))):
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
    linear = unit * float((np.abs(tangent.gradient) + pulls) @ x)
    scale = min(scale, max(linear, (1 + abs(value)) / SHARE))
    gap = unit * duality.gap(tangent, rates, allowed_gap(value, scale) / unit / 1e2)
    return Evidence(Check.CERTIFICATE, value - gap, scale)


def allowed_gap(value: float, size: float) -> float:
    """Small beside both f and its terms, unless that would ask for digits that they lack."""
    small = min(5 * tolerances.NEGLIGIBLE * (1 + abs(value)), SHARE * size)
    return max(small, tolerances.SOLVED / 10 * (size + abs(value)))


def allowance(spans: Any, share: Any = SHARE) -> Any:
    """By how much a constraint whose terms are this large may be broken."""
    return np.minimum(np.maximum(tolerances.NEGLIGIBLE, tolerances.SOLVED * spans), share * spans)


def excess_of(oracle: Oracle, level: int, values: np.ndarray) -> np.ndarray:
    """By how much a level's constraints are broken; infinite where they are NaN."""
    return oracle.model.sides[level].formula.outline.excess(values)
