"""The verdict on a pair that came from anywhere: that of a run, with the user's tolerance."""

from typing import NamedTuple

import numpy as np

from bleaq_jax.functions.oracle import Oracle
from bleaq_jax.judge.claims import Judged
from bleaq_jax.judge.host.feasibility import allowance, excess_of, violations
from bleaq_jax.judge.host.leeway import Leeway
from bleaq_jax.judge.host.verdict import Evidence, gaps_of, verdict
from bleaq_jax.numerics import tolerances
from bleaq_jax.result import Check


class Pair(NamedTuple):
    given: np.ndarray  # `xu`, then `xl`
    xu: np.ndarray  # the nearest that is allowed
    seen: np.ndarray  # the same for `xl`, and then any multipliers that the leader takes
    worst: np.ndarray  # for a pessimist, each of the leader's rows at its worst; else empty


def judged(oracle: Oracle, pair: Pair, evidence: Evidence, tolerance: float) -> Judged:
    n, leeway = pair.xu.size, Leeway(tolerances.FEASIBLE(), tolerance)
    xl = pair.seen[: pair.given.size - n]
    inside = np.append(pair.xu, xl)
    outside, sizes = np.abs(pair.given - inside), np.abs(inside) + oracle.units
    within = outside <= allowance(sizes, sizes, leeway)

    upper, lower = oracle.values(0, pair.xu, pair.seen[None]), oracle.values(1, pair.xu, xl[None])
    found = verdict(oracle, pair.xu, xl, evidence.granting(leeway))
    stays, value = found.upheld and within[n:].all(), upper[0, 0]
    if pair.worst.size:  # a pessimist's pair is the follower's worst for the leader
        size = min(1 + abs(value), oracle.scales[0][0])
        same = max(tolerance, tolerances.NEGLIGIBLE) * size + tolerances.GAIN * abs(value)
        stays &= pair.worst[0] - value <= same
        upper = np.maximum(upper, pair.worst)
    allowed = (
        within[:n].all()
        and not violations(oracle, 0, pair.xu, pair.seen[None], upper, leeway).any()
    )

    # A gap is measured from the best answer found, also for a pair that breaks a constraint.
    gap = max(lower[0, 0] - evidence.least, 0.0) if np.isfinite(lower[0, 0]) else np.inf
    if evidence.each:
        gap = gaps_of(oracle, pair.xu, xl, evidence).max()
    elif evidence.check == Check.STATISTICAL:
        gap = found.gap
    broken = outside, excess_of(oracle, 0, upper[0]), excess_of(oracle, 1, lower[0])
    return Judged(
        stays and allowed and np.isfinite(value), stays, np.concatenate(broken).max(), gap
    )
