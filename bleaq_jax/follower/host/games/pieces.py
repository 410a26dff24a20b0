"""The leader's best among the solutions of a small game, piece by piece.

While the same bounds and constraints hold, the followers' conditions are smooth equations, and the
leader's problem in `x` and `w` together is an ordinary one. That finds an optimum on a kink, on the
edge of the followers' feasible set, or within a continuum of equilibria.
"""

import contextlib
import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from bleaq_jax.follower.host.games.joint import Joint
from bleaq_jax.judge.host.feasibility import violations
from bleaq_jax.numerics import tolerances
from bleaq_jax.numerics.host import complementarity
from bleaq_jax.numerics.host.active_set import by_daqp
from bleaq_jax.numerics.host.complementarity import Point
from bleaq_jax.numerics.host.simplex import Outcome

LARGEST = 120  # entries of `x` and `w`: each step is dense in all of them
PIECES, FLIPS = 50, 6  # that a walk crosses; neighbours that it tries at one point
ITERATIONS = 60
TRIED = 256  # other pieces, by their tangents
LEAPS = 3  # the best of those, and as many more, are solved
NEARNESS = 0.1  # the curvature that F is taken to have, to rank them
FAR = 1e2  # the slope of a cost beside that, so that it leads to the end of the ties
ON_EDGE = 1e-7  # a scaled variable this near its bound, or a term this near 0, may change sides


class Place(NamedTuple):
    x: np.ndarray
    point: Point
    sides: np.ndarray  # of the piece
    score: tuple[float, float]  # the leader's violation and F, scaled
    final: bool = False  # SLSQP has converged


def suits(joint: Joint) -> bool:
    differentiable = joint.oracle.model.upper.formula.outline.differentiable
    return differentiable and joint.n + joint.units.size <= LARGEST


def may_tie(joint: Joint, point: Point) -> bool:
    """Whether other solutions may lie right beside this one."""
    free = (complementarity.sides(point, joint.box) == 0) | _loose(point)
    return not complementarity.sensitivity(point, free & (joint.box[0] < joint.box[1]))[1]


def towards(joint: Joint, x: np.ndarray, point: Point, direction: np.ndarray) -> np.ndarray:
    """The move of `w` along the tangent of its ties that goes furthest in a `direction` of `xl`."""
    cost = np.pad(direction, (x.size, point.w.size - joint.m))
    cost *= -FAR / (np.abs(cost).max() or 1)
    return _along_ties(joint, x, point, (np.zeros(1), cost[None]))


def slid(joint: Joint, x: np.ndarray, point: Point) -> Point:
    """The leader's projected gradient steps along the ties, in a game too large for a walk."""
    sides, reach = np.zeros(0), FAR
    place = Place(x, point, sides, _score(joint, x, point.w))
    for _ in range(ITERATIONS):
        rows, slopes = joint.leader(x, place.point.w)
        slopes[0] *= reach / (np.abs(slopes[0, x.size :]).max() or 1)
        move = _along_ties(joint, x, place.point, (rows, slopes))
        if np.abs(move[: joint.m]).max() <= ON_EDGE or joint.halted():
            break
        end, outcome = joint.solved(x, np.clip(place.point.w + move, *joint.box))
        trial = Place(x, end, sides, _score(joint, x, end.w)) if end and not outcome else place
        place, reach = (trial, 4 * reach) if _beats(trial, place) else (place, reach / 8)
    return place.point


def walk(joint: Joint, x: np.ndarray, point: Point, frozen: Any) -> Place:
    """To where no piece that meets there is better. It solves the conditions only nearly."""
    place = Place(x, point, complementarity.sides(point, joint.box), _score(joint, x, point.w))
    for _ in range(PIECES):
        ends = []
        # After a long way SLSQP's curvature and scales are stale, and it takes that for the end.
        for sides in itertools.chain([place.sides], _neighbours(joint, place)):
            ends.append(_optimum(joint, place, sides, frozen))
            if ends[-1] and _beats(ends[-1], place):
                place = ends[-1]
                break
        else:
            final = (place.final or bool(ends[0] and ends[0].final)) and not joint.halted()
            final &= all(end and end.final for end in ends[1:])
            return (ends[0] or place)._replace(final=final)
    return place._replace(final=False)


def leaps(
    joint: Joint, x: np.ndarray, point: Point, frozen: Any, rng: np.random.Generator
) -> Iterator[Place]:
    """The optima of a few other pieces, at any `x`. Newton's method misses an equilibrium that few
    starts lead to, or that exists only elsewhere. Tangents tell which pieces hold any."""
    leader, z, found = joint.leader(x, point.w), np.append(x, point.w), []
    for sides in _other_sides(joint, complementarity.sides(point, joint.box), rng):
        if joint.halted():
            return
        if (step := _tangent_step(joint, x, point, leader, sides, frozen)) is not None:
            found.append((step @ (leader[1][0] + NEARNESS * step / 2), sides, z + step))
    found.sort(key=lambda piece: piece[0])
    for i in [*range(len(found))[:LEAPS], *LEAPS + rng.permutation(len(found[LEAPS:]))[:LEAPS]]:
        _, sides, goal = found[i]
        start = Place(goal[: x.size], point._replace(w=goal[x.size :]), sides, (np.inf, np.inf))
        if (end := _optimum(joint, start, sides, frozen)) is not None:
            yield end


def _loose(point: Point) -> np.ndarray:
    return np.abs(point.terms) <= ON_EDGE * point.scales()


def _along_ties(
    joint: Joint, x: np.ndarray, point: Point, leader: tuple[np.ndarray, np.ndarray]
) -> np.ndarray:
    """The best move of `w` on the piece on which every limit without a price may be left."""
    sides, m, rows = complementarity.sides(point, joint.box), joint.m, joint.constraints
    loose = _loose(point) & (joint.box[0] < joint.box[1])
    sides[:m][loose[:m]] = 0
    sides[rows][(loose & (point.w - joint.box[0] <= ON_EDGE))[rows]] = -1
    step = _tangent_step(joint, x, point, leader, sides, True)
    return 0 * point.w if step is None else step[x.size :]


def _tangent_step(
    joint: Joint,
    x: np.ndarray,
    point: Point,
    leader: tuple[np.ndarray, np.ndarray],
    sides: np.ndarray,
    frozen: Any,
) -> np.ndarray | None:
    """The best move of `x` and `w` by the `leader`'s rows and slopes, to the tangent of a piece."""
    (rows, slopes), scales, z = leader, point.scales(), np.append(x, point.w)
    matrix = np.vstack([np.hstack([point.pushes, point.slopes]) / scales[:, None], slopes[1:]])
    limits, fixed = -np.append(point.terms / scales, rows[1:]), joint.box[0] == joint.box[1]
    is_equality = np.arange(1, rows.size) > joint.oracle.model.upper.formula.outline.inequalities
    below = np.where(np.append((sides <= 0) & ~fixed, is_equality), limits, -np.inf)
    above = np.where(np.append((sides >= 0) & ~fixed, np.ones_like(is_equality)), limits, np.inf)
    low, high = _limits(joint, x, sides, frozen)
    ends = np.append(low - z, below), np.append(high - z, above)
    step = by_daqp(NEARNESS * np.eye(z.size), slopes[0], matrix, *ends)
    return step.x if step.outcome == Outcome.OPTIMAL else None


def _other_sides(joint: Joint, own: np.ndarray, rng: np.random.Generator) -> list[np.ndarray]:
    """Of all other pieces if they are few; else of some, which differ in a few places or many."""
    options = [
        [-1] if low == high else [0, *[-1] * bool(low > -np.inf), *[1] * bool(high < np.inf)]
        for low, high in zip(*joint.box, strict=True)
    ]
    if math.prod(map(len, options)) <= TRIED:
        every = np.array(list(itertools.product(*options)))
    else:
        drawn = np.column_stack([rng.choice(choice, TRIED) for choice in options])
        shares = own.size ** -rng.uniform(0, 0.8, (TRIED, 1))
        every = np.unique(np.where(rng.uniform(size=drawn.shape) < shares, drawn, own), axis=0)
    return list(every[(every != own).any(axis=1)])


def _limits(joint: Joint, x: np.ndarray, sides: np.ndarray, frozen: Any) -> tuple[Any, Any]:
    """Of `x` and `w` on a piece."""
    (low, high), (least, most) = joint.box, (np.where(frozen, x, end) for end in joint.x_box)
    return np.append(least, np.where(sides > 0, high, low)), np.append(
        most, np.where(sides < 0, low, high)
    )


def _neighbours(joint: Joint, place: Place) -> Iterator[np.ndarray]:
    """The sides of pieces that meet at this place: all changed, then one at a time."""
    (low, high), point = joint.box, place.point
    at = np.where(point.w - low <= ON_EDGE, -1, high - point.w <= ON_EDGE)
    loose = np.abs(point.terms) <= ON_EDGE * point.sizes()
    either = np.flatnonzero((at != 0) & loose & (low < high))
    for chosen in [either] * (either.size > 1) + list(either[:FLIPS]):
        sides = place.sides.copy()
        sides[chosen] = np.where(sides[chosen] == 0, at[chosen], 0)
        yield sides


def _optimum(joint: Joint, start: Place, sides: np.ndarray, frozen: Any) -> Place | None:
    """On one piece; None unless it is found, and is no worse than the start."""
    from scipy.optimize import Bounds, minimize

    n, outline = joint.n, joint.oracle.model.upper.formula.outline
    low, high = _limits(joint, start.x, sides, frozen)
    z, moving = np.clip(np.append(start.x, start.point.w), low, high), low < high
    # SLSQP's tolerances are absolute, and the price of a penalty that is paid is huge.
    stretch = np.where(np.arange(z.size) < n + joint.m, 1, np.maximum(1, np.abs(z)))
    steepest = np.abs(start.point.slopes * stretch[n:]).max(axis=1)
    weights = np.where(sides > 0, -1, 1) / np.maximum(start.point.scales(), steepest)
    stretch = stretch[moving]
    signs = np.append(1, np.full(outline.rows - 1, -1))  # SciPy's inequalities are at least 0
    last: dict[bytes, Any] = {}

    def linearised(at: np.ndarray) -> tuple[np.ndarray, np.ndarray, Point]:
        if at.tobytes() not in last:
            z[moving] = np.clip(at * stretch, low[moving], high[moving])
            if joint.halted() or not np.isfinite(z).all():
                raise StopIteration
            if (point := joint.together(z[:n], z[n:].copy())) is None:
                raise StopIteration
            rows, slopes = joint.leader(z[:n], z[n:])
            if not np.isfinite(rows).all():
                raise StopIteration
            own = weights[:, None] * np.hstack([point.pushes, point.slopes])
            jacobian = np.vstack([signs[:, None] * slopes, own])[:, moving] * stretch
            last.clear()
            last[at.tobytes()] = np.append(signs * rows, weights * point.terms), jacobian, point
        return last[at.tobytes()]

    def rows_of(chosen: Any) -> dict[str, Any]:
        return {
            "fun": lambda at: linearised(at)[0][chosen],
            "jac": lambda at: linearised(at)[1][chosen].copy(),
        }

    if not moving.any():
        return None
    joint.oracle.counter.worked(z.size)
    if np.all(frozen) and 0 < start.score[0] < np.inf:  # SLSQP is slow to find that it has no room
        leader = joint.leader(start.x, start.point.w)
        if _tangent_step(joint, start.x, start.point, leader, sides, frozen) is None:
            return None
    with contextlib.suppress(StopIteration):
        first, number = z[moving] / stretch, np.arange(outline.rows)
        jacobian = linearised(first)[1]
        equal = np.append(number > outline.inequalities, sides == 0)
        limited = np.append(number > 0, joint.box[0] < joint.box[1]) & ~equal & jacobian.any(axis=1)
        parts = ("eq", _independent(jacobian, equal)), ("ineq", np.flatnonzero(limited))
        found = minimize(
            x0=first,
            method="SLSQP",
            bounds=Bounds(low[moving] / stretch, high[moving] / stretch),
            constraints=[{"type": kind, **rows_of(rows)} for kind, rows in parts if rows.size],
            options={"ftol": tolerances.SOLVED, "maxiter": ITERATIONS},
            **rows_of(0),
        )
        point = linearised(found.x)[2]
        end = Place(z[:n].copy(), point, sides, _score(joint, z[:n], point.w), found.success)
        if complementarity.error(point, joint.box) <= ON_EDGE and not _beats(start, end):
            return end
    return None


def _independent(jacobian: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """Those of the chosen rows that the others do not imply, since SLSQP takes no more."""
    from scipy.linalg import qr

    rows = np.flatnonzero(chosen)
    if not rows.size:
        return rows
    triangle, order = qr(jacobian[rows].T, mode="r", pivoting=True, check_finite=False)
    return rows[order[: np.sum(np.abs(np.diagonal(triangle)) > tolerances.ACTIVE)]]


def _score(joint: Joint, x: np.ndarray, w: np.ndarray) -> tuple[float, float]:
    oracle, xu, xl = joint.oracle, x * joint.x_units, (w * joint.units)[None, : joint.m]
    rows = oracle.values(0, xu, xl)
    return float(violations(oracle, 0, xu, xl, rows).sum()), float(rows[0, 0] / oracle.scales[0][0])


def _beats(new: Place, old: Place) -> bool:
    (broken, value), (before, rival) = new.score, old.score
    if broken or before:
        return broken < before
    return value < rival - tolerances.ACTIVE * (1e-2 + abs(rival))
