"""The leader's descent over a sparse follower, whose pieces are too many and too small to walk."""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np

from bleaq_jax.follower.host.interface import Answer, row
from bleaq_jax.leader.host.reduced import Member, ReducedProblem, best_of
from bleaq_jax.numerics import tolerances
from bleaq_jax.numerics.host import bundle
from bleaq_jax.numerics.host.simplex import Outcome

LOOK_BACK = 10  # steps, after which a descent that lags behind gives up


def along_slopes(
    reduced: ReducedProblem, start: Answer, frozen: Any, halted: Callable[[], Any], rival: float
) -> Member:
    """A bundle method on the exact hypergradients of F and of the leader's constraints."""
    follower: Any = reduced.exact
    system, x = follower.system, follower.system.layout.x
    low, high = (np.where(frozen, start.z[x], side[x]) for side in (system.low, system.high))
    best, latest, trail = reduced.member(start), start, list[float]()
    by_xu, count = np.append(False, reduced.own_rows), system.leader_inequalities
    patience = 2 * LOOK_BACK + low.size  # beyond, it only chases the follower's rounding

    def solved(at: np.ndarray) -> bundle.Point | None:
        nonlocal best, latest
        trail.append(best.value)
        lags = len(trail) > LOOK_BACK and trail[-LOOK_BACK] - best.value < (best.value - rival) / 10
        rests = len(trail) > patience and trail[-patience] - best.value < reduced.margin(best.value)
        if lags or rests or halted() or np.abs(at).max() > tolerances.ENDLESS**0.5:
            raise StopIteration
        answer = row(follower.any_answer((at * system.units[x])[None], latest), 0)
        if answer.outcome != Outcome.OPTIMAL:
            return None
        best, latest = best_of(best, reduced.member(answer)), answer
        _, rows, slopes = system.leader(answer.z[: system.layout.s.start])
        rows[1 : 1 + count] += tolerances.EXACT  # the method ends on either side of a limit
        through = [
            slope[x] if own else follower.convex.sensitivity(answer.z, slope)[0]
            for slope, own in zip(slopes, by_xu, strict=True)
        ]
        defined = np.isfinite(rows).all() and np.isfinite(through).all()
        return bundle.Point(at, rows, np.array(through)) if defined else None

    least_gain = reduced.margin(best.upper[0]) / system.leader_scales[0] / 10
    with contextlib.suppress(StopIteration):
        bundle.minimise(solved, start.z[x], (low, high), count, least_gain)
    return best
