"""Mixed complementarity problems, by a semismooth Newton method.

The problem is to find `w` in a box at which each term is 0, or positive on its variable's low
bound, or negative on its high one. A step on the active set is tried first, and ends a warm start.
Where it gains too little, a damped step on the Fischer-Burmeister function takes its place (De
Luca, Facchinei and Kanzow, 1996). That crawls where the problem is degenerate, so after a few such
steps the linearised problem is solved by pivoting.

Variables should have a size of about 1; the terms need not.
"""

from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from bleaq_jax.numerics import tolerances
from bleaq_jax.numerics.host import lemke
from bleaq_jax.numerics.host.simplex import never

STEPS = 120
ROUND = 8  # steps, after which the terms are scaled anew; if they gained little, it is the end
SMALL = 100  # variables, in which pivoting costs as much as a few steps
DAMPINGS = 1e-4, 1e-2, 1.0, 1e2  # of Levenberg and Marquardt, where Newton's step fails
LENGTHS = 1.0, 0.5, 0.2, 0.05, 0.01
ARMIJO = 1e-4
STALLED = 1e-10  # an error that no step lowers is rounding, up to here


class Point(NamedTuple):
    w: np.ndarray
    terms: np.ndarray
    slopes: np.ndarray  # of the terms in `w`
    pushes: np.ndarray  # and in the problem's parameters
    notes: Any = None  # whatever else the function has computed

    def tangent(self, w: np.ndarray) -> "Point":
        return self._replace(w=w, terms=self.terms + self.slopes @ (w - self.w))

    def scales(self) -> np.ndarray:
        """Of each term: its steepest slope, if it has any."""
        own, given = (np.abs(part).max(axis=1, initial=0) for part in (self.slopes, self.pushes))
        found = np.where(own > 0, own, np.maximum(given, np.abs(self.terms)))
        return np.where(found > 0, found, 1.0)

    def sizes(self) -> np.ndarray:
        """Of what makes up each term."""
        return self.scales() + np.abs(self.slopes) @ np.abs(self.w)


Function = Callable[[np.ndarray], Point | None]  # None where it is not defined
Box = tuple[np.ndarray, np.ndarray]


def solve(function: Function, point: Point, box: Box, halted: Any) -> tuple[Point, bool]:
    """The last point, and whether it is a solution. `function` is only called within the box."""

    def extended(w: np.ndarray) -> Point | None:
        inside = np.clip(w, *box)
        if not np.isfinite(w).all() or (found := function(inside)) is None:
            return None
        return found.tangent(w)

    at_once = halted if point.w.size > SMALL else never  # a brief round may still give an answer
    for number in range(STEPS // ROUND):
        due = 2 if point.w.size <= SMALL else ROUND - 1 if number else None
        scales = point.scales()
        first = merit = _merit(point, scales, box)
        for step in range(ROUND):
            if (left := error(point, box)) <= tolerances.EXACT / 10:
                return _settled(point, box), True
            if at_once():
                return point, False
            trials = _trials(point, scales, box, step == due, at_once)
            for w, share in islice(trials, 1 if left <= tolerances.EXACT else None):
                trial = extended(w)
                if trial and (after := _merit(trial, scales, box)) <= share * merit:
                    point, merit = trial, after
                    break
                if at_once():
                    return point, False
            else:
                first = 0.0
                break
        if merit >= 0.8 * first or halted():
            break
    return _settled(point, box), error(point, box) <= STALLED


def error(point: Point, box: Box) -> float:
    """The largest natural residual, as a share of what makes up its term."""
    scales = point.scales()
    moved = np.clip(point.terms / scales, point.w - box[1], point.w - box[0])
    return float(np.max(np.abs(moved) * scales / point.sizes()))


def sides(point: Point, box: Box, scales: np.ndarray | None = None) -> np.ndarray:
    """-1 or 1 where the low or the high bound holds a variable, else 0."""
    wish = point.w - point.terms / (point.scales() if scales is None else scales)
    return np.where((wish <= box[0]) | (box[0] == box[1]), -1, wish >= box[1])


def sensitivity(point: Point, free: np.ndarray) -> tuple[np.ndarray, bool]:
    """How a solution moves with the parameters while only the `free` variables do; and whether
    there is just one such move."""
    scales, moves = point.scales()[free, None], np.zeros(point.pushes.shape)
    matrix = point.slopes[free][:, free] / scales
    moves[free], regular = _solved(matrix, -point.pushes[free] / scales)
    return moves, regular


def _settled(point: Point, box: Box) -> Point:
    held = sides(point, box)
    near = np.where(held < 0, box[0], np.where(held > 0, box[1], point.w))
    return point._replace(w=np.clip(np.where(abs(near - point.w) <= STALLED, near, point.w), *box))


def _trials(
    point: Point, scales: np.ndarray, box: Box, pivots: bool, halted: Callable[[], Any]
) -> Iterator[tuple[np.ndarray, float]]:
    """Points to try, each with the share of the merit that it may leave."""
    w, terms, slopes = point.w, point.terms / scales, point.slopes / scales[:, None]
    held = sides(point, box, scales)
    goal, free = np.where(held < 0, box[0], np.where(held > 0, box[1], w)), held == 0
    goal[free] -= _solved(slopes[free][:, free], (terms + slopes @ (goal - w))[free])[0]
    yield goal, 0.5
    if pivots:
        yield lemke.solve(slopes, terms - slopes @ w, box, halted), 0.5

    residual, own, through = _fischer(w, terms, box)
    matrix = through[:, None] * slopes + np.diag(own)
    move, regular = _solved(matrix, residual)
    for length in LENGTHS if regular else ():
        yield w - length * move, 1 - ARMIJO * length
    normal, gradient = matrix.T @ matrix, residual @ matrix
    size = min(1.0, np.abs(residual).max())
    dampings = (tolerances.ACTIVE,) * (not regular) + DAMPINGS
    for damping in dampings if np.abs(gradient).max() > tolerances.ACTIVE * size else ():
        move = _solved(normal + damping * size * np.eye(w.size), gradient)[0]
        yield w - move, 1 - ARMIJO * LENGTHS[-1]
    if not pivots:
        yield lemke.solve(slopes, terms - slopes @ w, box, halted), 0.5


def _merit(point: Point, scales: np.ndarray, box: Box) -> float:
    residual = _fischer(point.w, point.terms / scales, box)[0]
    return residual @ residual


def _fischer(w: np.ndarray, terms: np.ndarray, box: Box) -> tuple[np.ndarray, ...]:
    """A residual that is 0 just at solutions; and its slopes in each variable and in its term."""
    inner, by_room, by_term = _least(box[1] - w, -terms)
    residual, by_height, by_inner = _least(w - box[0], -inner)
    return residual, by_height + by_inner * by_room, by_inner * by_term


def _least(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, ...]:
    """`a + b - hypot(a, b)` without its cancellation, and both slopes. `a` may be infinite."""
    a = np.minimum(a, 1e100)
    length = np.hypot(a, b) + 1e-300
    value = np.where(a + b > 0, 2 * a * b / (np.abs(a + b) + length), a + b - length)
    return value, 1 - a / length, 1 - b / length


def _solved(matrix: np.ndarray, side: np.ndarray) -> tuple[np.ndarray, bool]:
    """By least squares if the matrix is singular, and whether it is not."""
    from scipy.linalg import lapack, lstsq

    if not matrix.size:
        return side, True
    factors, _, solution, singular = lapack.dgesv(matrix, side)
    if not singular and lapack.dgecon(factors, 1.0)[0] > tolerances.DEPENDENT:
        return solution, True
    options = {"check_finite": False, "lapack_driver": "gelsy"}
    return lstsq(matrix, side, tolerances.DEPENDENT, **options)[0], False
