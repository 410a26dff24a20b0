"""The leader's descent over a sparse follower, whose pieces are too many and too small to walk."""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np

from bleaq_jax.follower.host.exact import Exact
from bleaq_jax.follower.host.interface import Answer, row
from bleaq_jax.leader.host.reduced import Member, ReducedProblem, best_of
from bleaq_jax.numerics import tolerances
from bleaq_jax.numerics.host.simplex import Outcome

STEPS = 200
INSIDE = 1e-11  # of a scaled inequality: SLSQP ends on either side of it


def along_slopes(
    reduced: ReducedProblem, start: Answer, frozen: Any, halted: Callable[[], Any]
) -> Member:
    """SLSQP on the exact hypergradients of F and of the leader's constraints."""
    from scipy.optimize import Bounds, minimize

    follower: Any = reduced.exact
    system, x = follower.system, follower.system.layout.x
    low, high = (np.where(frozen, start.z[x], side[x]) for side in (system.low, system.high))
    best, latest, known = reduced.member(start), start, dict[bytes, Any]()
    by_xu = np.append(False, reduced.own_rows)

    def solved(at: np.ndarray) -> Any:
        nonlocal best, latest
        if at.tobytes() not in known:
            if halted() or not np.abs(at).max() < tolerances.ENDLESS**0.5:
                raise StopIteration
            xu = np.clip(at, low, high) * system.units[x]
            answer = row(follower.any_answer(xu[None], latest), 0)
            rows, slopes = np.full(by_xu.size, np.inf), None  # from which SLSQP backs off
            if answer.outcome == Outcome.OPTIMAL:
                best, latest = best_of(best, reduced.member(answer)), answer
                _, rows, slopes = system.leader(answer.z[: system.layout.s.start])
            known.clear()  # slopes need the follower's factors, which are those of the last point
            known[at.tobytes()] = rows, slopes
        return known[at.tobytes()]

    def slopes_at(at: np.ndarray, part: slice) -> np.ndarray:
        if (slopes := solved(at)[1]) is None:
            raise StopIteration
        pairs = zip(slopes[part], by_xu[part], strict=True)
        return np.array([s[x] if own else _through(follower, latest, s) for s, own in pairs])

    split = 1 + system.leader_inequalities
    constraints = [
        {
            "type": kind,
            "fun": lambda at, part=part, room=room: -solved(at)[0][part] - room,
            "jac": lambda at, part=part: -slopes_at(at, part),
        }
        for kind, part, room in (("ineq", slice(1, split), INSIDE), ("eq", slice(split, None), 0))
        if by_xu[part].size
    ]
    with contextlib.suppress(StopIteration):
        # Its first step is as long as the gradient, so that is made about one unit.
        unit = np.abs(slopes_at(start.z[x], slice(1))).max() or 1.0
        least_gain = reduced.margin(best.upper[0]) / system.leader_scales[0] / 1e3
        minimize(
            lambda at: solved(at)[0][0] / unit,
            start.z[x],
            jac=lambda at: slopes_at(at, slice(1))[0] / unit,
            method="SLSQP",
            bounds=Bounds(low, high),
            constraints=constraints,
            options={"maxiter": STEPS, "ftol": least_gain / unit},
        )
    return best


def _through(follower: Exact, answer: Answer, slope: np.ndarray) -> np.ndarray:
    gradient, _ = follower.convex.sensitivity(answer.z, slope)
    if not np.isfinite(gradient).all():
        raise StopIteration
    return gradient
