"""Dense convex quadratic programs on the host.

A known active set is tried first, by a few steps of the primal-dual active set method
(Hintermüller, Ito and Kunisch, 2002). It needs one factorisation, which many right-hand sides can
share. Where that fails, DAQP (Arnström, Bemporad and Axehill, 2022) finds the set.
"""

from typing import Any, NamedTuple

import numpy as np

from bleaq_jax.numerics import tolerances
from bleaq_jax.numerics.simplex import Optimum, Outcome

TRIALS = 4  # active sets to try before asking DAQP
REFINEMENTS = 6  # at most, to take the regularisation out again
HUGE = 1e30  # DAQP's infinity
EQUALITY, UNBOUNDED, INFEASIBLE = 5, -3, (-1, -6)  # DAQP's codes


class Face:
    """The optimality conditions with some bounds and rows held as equalities, factorised.

    They are regularised, so flat directions and redundant rows keep the values that they start with.
    """

    def __init__(self, hessian: np.ndarray, matrix: np.ndarray, held: np.ndarray) -> None:
        from scipy.linalg import lapack

        size = len(hessian)
        self.held, self.free, self.rows = (
            held,
            np.flatnonzero(~held[:size]),
            np.flatnonzero(held[size:]),
        )
        free, normals = self.free.size, matrix[np.ix_(self.rows, self.free)]
        self.system = np.zeros((free + self.rows.size,) * 2)
        self.system[:free, :free] = (
            hessian if free == size else hessian[np.ix_(self.free, self.free)]
        )
        self.system[free:, :free], self.system[:free, free:] = normals, normals.T
        curvature = np.abs(np.diagonal(hessian))
        typical = curvature.max() or 1.0
        shift = np.where(curvature > 0, curvature, typical)[self.free]
        shift = tolerances.REGULARISATION * np.append(shift, np.full(self.rows.size, -1 / typical))
        self.factor = lapack.dgetrf(self.system + np.diag(shift))[:2] if shift.size else None
        self._back = lapack.dgetrs

    def solve(self, side: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A solution for each column of `side`, and whether it is one."""
        solution, rest = np.zeros_like(side), side
        allowed = tolerances.SOLVED * np.abs(side).max(axis=0, initial=0)
        for _ in range(REFINEMENTS if self.factor else 0):
            solution = solution + self._back(*self.factor, rest)[0]
            rest = side - self.system @ solution
            if (np.abs(rest) <= allowed).all():
                break
        return solution, (np.abs(rest) <= 1e6 * allowed).all(axis=0)


class Solution(NamedTuple):
    """A row for each program."""

    x: np.ndarray
    rates: np.ndarray  # as in `Optimum`
    sides: np.ndarray  # -1 or 1 where the low or the high limit holds, else 0
    optimal: np.ndarray


class Quadratics:
    """Programs that share a Hessian and a matrix. Limits list the variables, then the rows."""

    def __init__(self, hessian: np.ndarray, matrix: np.ndarray) -> None:
        self.hessian, self.matrix, self.size = hessian, matrix, len(hessian)
        self.norms = np.append(np.ones(self.size), np.abs(matrix).max(axis=1, initial=0))
        self._face: Face | None = None

    def face(self, held: np.ndarray) -> Face:
        if self._face is None or (self._face.held != held).any():
            self._face = Face(self.hessian, self.matrix, held)
        return self._face

    def on_set(self, cost: Any, low: Any, high: Any, start: Any, sides: np.ndarray) -> Solution:
        """Solve a batch with the same limits holding, and say which set each would try next."""
        size, face = self.size, self.face(sides != 0)
        limit = np.where(sides < 0, low, np.where(sides > 0, high, 0))
        x = np.where(face.held[:size], limit[:, :size], start)
        slope, missing = cost + x @ self.hessian, limit[:, size:] - x @ self.matrix.T
        step, _ = face.solve(np.hstack([-slope[:, face.free], missing[:, face.rows]]).T)
        x[:, face.free] += step[: face.free.size].T
        multipliers = np.zeros_like(missing)
        multipliers[:, face.rows] = step[face.free.size :].T
        rates = np.hstack([cost + x @ self.hessian + multipliers @ self.matrix, -multipliers])

        levels = np.hstack([x, x @ self.matrix.T])
        reach = tolerances.EXACT * self.norms * (1 + np.abs(x).max(axis=1, keepdims=True))
        terms = np.abs(cost) + np.abs(x) @ np.abs(self.hessian)
        noise = tolerances.EXACT * terms.max(axis=1, keepdims=True)
        below, above = levels < low - reach, levels > high + reach
        leaves = (sides * rates * self.norms > noise) & (low < high)
        wanted = np.where(below, -1, np.where(above, 1, np.where(leaves, 0, sides)))
        unmet = (sides != 0) & (np.abs(levels - limit) > reach) | (sides == 0) & (
            np.abs(rates) > noise
        )
        optimal = ~(below | above | leaves | unmet).any(axis=1) & np.isfinite(rates).all(axis=1)
        return Solution(x, np.where(sides != 0, rates, 0), wanted, optimal)

    def solve(self, cost: Any, low: Any, high: Any, start: Any, sides: Any) -> tuple[Optimum, Any]:
        """One program, from a guess at its `sides`. Also returns the right ones."""
        batch, fixed = (cost[None], low[None], high[None]), low == high
        for _ in range(TRIALS):
            sides = np.where(fixed, 1, sides)
            found = self.on_set(*batch, start[None], sides)
            if found.optimal[0]:
                return Optimum(Outcome.OPTIMAL, found.x[0], found.rates[0]), sides
            if (found.sides[0] == sides).all():
                break
            sides = found.sides[0]
        rough = by_daqp(self.hessian, cost, self.matrix, low, high)
        if rough.outcome != Outcome.OPTIMAL:
            return rough, 0 * sides
        sides = np.where(fixed, 1, -np.sign(rough.rates)).astype(int)
        found = self.on_set(*batch, rough.x[None], sides)
        return Optimum(rough.outcome, found.x[0], found.rates[0]) if found.optimal[
            0
        ] else rough, sides


def by_daqp(hessian: Any, cost: Any, matrix: Any, low: Any, high: Any) -> Optimum:
    """There may be no limits for the variables."""
    import daqp

    scale = max(np.abs(np.diagonal(hessian)).max(), tolerances.ACTIVE * np.abs(cost).max()) or 1.0
    if not (np.isfinite(scale) and np.isfinite(matrix).all() and (low <= high).all()):
        return Optimum(Outcome.UNDEFINED)
    x, _, code, details = daqp.solve(
        hessian / scale,
        cost / scale,
        np.ascontiguousarray(matrix),
        np.minimum(high, HUGE),
        np.maximum(low, -HUGE),
        np.where(low == high, EQUALITY, 0).astype(np.intc),
        primal_tol=tolerances.ACTIVE / 10,
        iter_limit=1000 + 20 * len(low),
    )
    if code > 0 and np.isfinite(x).all():
        return Optimum(Outcome.OPTIMAL, x, -scale * details["lam"])
    failures = dict.fromkeys(INFEASIBLE, Outcome.INFEASIBLE) | {UNBOUNDED: Outcome.UNBOUNDED}
    return Optimum(failures.get(code, Outcome.UNDEFINED))


def least_curvature(hessian: np.ndarray) -> int:
    """1 if the matrix is positive definite, 0 if it is semidefinite within rounding, else -1."""
    from scipy.linalg import lapack

    diagonal = np.diagonal(hessian)
    flat = diagonal <= 0
    if hessian[flat].any():
        return -1
    curved = hessian[np.ix_(~flat, ~flat)] if flat.any() else hessian
    shift = np.diag(diagonal[~flat])
    if not curved.size or not lapack.dpotrf(curved - tolerances.DEFINITE * shift)[1]:
        return 0 if flat.any() else 1
    return -1 if lapack.dpotrf(curved + tolerances.SEMIDEFINITE * shift)[1] else 0
