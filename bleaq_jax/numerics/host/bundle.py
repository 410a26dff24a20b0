"""A variable-metric bundle method, for expensive functions with kinks.

Each step minimises the highest of the last tangents plus a BFGS quadratic, within the constraints'
tangents (Lukšan and Vlček, 1999). A step that fails still leaves a tangent, so the next one follows
the kink, where a line search would stall. Variables and rows should have a size of about 1.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bleaq_jax.numerics import tolerances
from bleaq_jax.numerics.host.active_set import by_daqp
from bleaq_jax.numerics.host.simplex import Outcome

STEPS = 500
TANGENTS, RECENT = 40, 5  # the latest, which are kept; and which may tell the curvature
SERIOUS = 0.1  # of the gain that it promised: a step that gains less leaves the centre where it is
STIFFER = 4.0  # the most that one step adds to the curvature along it; the rest is a kink
LOCALITY = 0.05  # of the quadratic: a tangent from far off is lowered by at least this much


class Point(NamedTuple):
    x: np.ndarray
    rows: np.ndarray  # the objective, the inequalities and the equalities
    slopes: np.ndarray


class Step(NamedTuple):
    move: np.ndarray
    fall: float  # of the objective, by the tangents
    prices: np.ndarray  # of the constraints
    restored: float  # the share of their violation that it removes


def minimise(
    function: Callable[[np.ndarray], Point | None],
    x: np.ndarray,
    bounds: tuple[np.ndarray, np.ndarray],
    inequalities: int,
    least_gain: float,
) -> None:
    """`function` returns None where it is not defined, and keeps the best point for itself."""
    if (centre := function(x)) is None:
        return
    is_equality = np.arange(centre.rows.size - 1) >= inequalities

    def broken(point: Point) -> np.ndarray:
        return np.where(is_equality, np.abs(point.rows[1:]), np.maximum(point.rows[1:], 0))

    size = np.abs(centre.slopes[0]).max() or 1.0  # so the first step is about one unit long
    metric, known, penalties = size * np.eye(x.size), [centre], np.zeros(is_equality.size)
    for number in range(STEPS):
        if (step := _step(centre, known, metric, bounds, is_equality, size)) is None:
            return
        penalties = np.maximum(2 * np.abs(step.prices), (penalties + np.abs(step.prices)) / 2)
        promised = step.fall + step.restored * penalties @ broken(centre)
        if promised <= least_gain and broken(centre).max(initial=0) <= tolerances.EXACT:
            return
        if np.abs(step.move / (1 + np.abs(centre.x))).max() < tolerances.SOLVED:
            return
        trial, size = function(np.clip(centre.x + step.move, *bounds)), max(promised, least_gain)
        if trial is None:
            metric = _updated(metric, step.move, STIFFER * metric @ step.move)
            continue
        move, change = _secant(trial, [centre, *known[-RECENT:]], step.prices, metric)
        if not number and (bend := change @ move) > 0:
            metric = bend / (move @ move) * np.eye(x.size)
        metric, known = _updated(metric, move, change), [*known[1 - TANGENTS :], trial]
        gained = centre.rows[0] - trial.rows[0] + penalties @ (broken(centre) - broken(trial))
        if gained >= SERIOUS * promised - least_gain / 10:
            centre = trial


def _step(
    centre: Point,
    known: list[Point],
    metric: np.ndarray,
    bounds: tuple[np.ndarray, np.ndarray],
    is_equality: np.ndarray,
    size: float,
) -> Step | None:
    """The QP in the move and the objective's change, in units in which it gains about `size`."""
    places, values, slopes = (np.array(part) for part in zip(centre, *known, strict=True))
    apart, slopes = centre.x - places, slopes[:, 0]
    errors = np.abs(centre.rows[0] - values[:, 0] - np.sum(slopes * apart, axis=1))
    errors = np.maximum(errors, LOCALITY * np.sum(apart @ metric * apart, axis=1))
    units, rows = np.sqrt(size / np.diagonal(metric)), centre.rows[1:]
    hessian = np.pad(metric * units * units[:, None] / size, (0, 1))
    hessian[-1, -1] = 1e-3  # DAQP wants some
    cuts = np.column_stack([slopes * units / size, -np.ones(len(slopes))])
    steepest = np.abs(cuts).max(axis=1)
    cuts, errors = cuts / steepest[:, None], errors / steepest
    normals = np.pad(centre.slopes[1:] * units, ((0, 0), (0, 1)))
    norms = np.abs(normals).max(axis=1, initial=0)
    norms = np.where(norms > 0, norms, 1)
    matrix, below = np.vstack([cuts, normals / norms[:, None]]), np.full(1 + len(cuts), -np.inf)
    low, high = ((side - centre.x) / units for side in bounds)
    for restored in (1.0, 0.5, 0.1, 0.0):  # tangents of constraints may leave no room
        limits = -np.where(is_equality | (rows > 0), restored, 1) * rows / norms
        found = by_daqp(
            hessian,
            np.eye(1, len(hessian), len(hessian) - 1)[0],
            matrix,
            np.concatenate([low, below, np.where(is_equality, limits, -np.inf)]),
            np.concatenate([high, [np.inf], errors / size, limits]),
        )
        if found.outcome == Outcome.OPTIMAL:
            prices = -found.rates[len(hessian) + len(cuts) :] * size / norms
            return Step(found.x[:-1] * units, -size * found.x[-1], prices, restored)
    return None


def _secant(
    point: Point, others: list[Point], prices: np.ndarray, metric: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The move and the change in the Lagrangian's gradient, from the one of the `others` that most
    likely lies on the same side of every kink."""
    moves = np.array([point.x - other.x for other in others])
    changes = np.array([np.append(1, prices) @ (point.slopes - other.slopes) for other in others])
    lengths = np.sum(moves @ metric * moves, axis=1)
    jumps = np.sum(np.linalg.solve(metric, changes.T).T * changes, axis=1)
    ratios = np.divide(jumps, lengths, out=np.full(len(others), np.inf), where=lengths > 0)
    chosen = 0 if ratios[0] < STIFFER**2 else np.argmin(ratios)
    share = min(1, STIFFER / np.sqrt(ratios[chosen] or 1))
    return moves[chosen], share * changes[chosen] + (1 - share) * metric @ moves[chosen]


def _updated(metric: np.ndarray, move: np.ndarray, change: np.ndarray) -> np.ndarray:
    """By BFGS, damped as Powell does, and in the same way against too much curvature."""
    expected = metric @ move
    old, new = move @ expected, move @ change
    if not old > 0:
        return metric
    wanted = np.clip(new, old / 5, STIFFER * old)
    if wanted != new:
        change = expected + (wanted - old) / (new - old) * (change - expected)
    return metric - np.outer(expected, expected) / old + np.outer(change, change) / wanted
