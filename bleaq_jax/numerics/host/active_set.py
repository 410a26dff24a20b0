"""Dense convex quadratic programs on the host.

A known active set is tried first, by a few steps of the primal-dual active set method
(Hintermüller, Ito and Kunisch, 2002). It needs one factorisation, which many right-hand sides can
share. Where that fails, DAQP (Arnström, Bemporad and Axehill, 2022) finds the set.
What DAQP leaves in doubt goes to the primal method.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bleaq_jax.numerics import tolerances
from bleaq_jax.numerics.host import duality, matrices, primal
from bleaq_jax.numerics.host.simplex import Optimum, Outcome, Simplex, is_empty, never

DIRECT_UP_TO = 100  # variables and rows; DAQP solves a smaller one faster than NumPy can
WELL_CONDITIONED = 1e-4  # the least eigenvalue over the largest, for DAQP's own digits to do
SPARSE_FROM = 200  # unknowns of a system that is mostly zeros
REFINEMENTS = 6  # at most, to take the regularisation out again
HUGE = 1e30  # DAQP's infinity
EQUALITY, SOLVED = 5, 1  # DAQP's codes for a kind of limit, and for its only sure ending


class Face:
    """The optimality conditions with some bounds and rows held as equalities, factorised.

    They are regularised, so flat directions and redundant rows keep their first values.
    """

    def __init__(
        self, whole: Any, curvature: np.ndarray, held: np.ndarray, lifted: Any = None
    ) -> None:
        """`whole` holds no bound and every row; `curvature` is the diagonal of its Hessian. A
        `lifted` system has more unknowns at its end, and the same solutions with less fill."""
        size, typical = curvature.size, curvature.max() or 1.0
        self.held, self.free, self.rows = (
            held,
            np.flatnonzero(~held[:size]),
            np.flatnonzero(held[size:]),
        )
        kept = np.append(self.free, size + self.rows)
        self.system = whole if kept.size == held.size else whole[kept][:, kept]
        shift = np.where(curvature > 0, curvature, typical)[self.free]
        shift = tolerances.REGULARISATION * np.append(shift, np.full(self.rows.size, -1 / typical))
        self.shift = shift
        if lifted is None:
            self.inverse = _inverse(self.system, shift)
            return
        more = np.arange(held.size, lifted.shape[0])
        wider = np.append(kept, more)
        inverse = _inverse(lifted[wider][:, wider], np.append(shift, 0 * more))
        self.inverse = lambda side: inverse(
            np.concatenate([side, np.zeros((more.size, *side.shape[1:]))])
        )[: kept.size]

    def flat_part(self, move: np.ndarray) -> np.ndarray:
        """Of a move in the variables: what neither the Hessian nor the held limits feel."""
        kept, flat = np.append(move[self.free], np.zeros(self.rows.size)), np.zeros(move.size)
        for _ in range(2 * bool(kept.size)):
            kept = self.inverse(self.shift * kept) * (self.shift > 0)
        flat[self.free] = kept[: self.free.size]
        return flat

    def solve(self, side: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A solution for each column of `side`, and whether it is one."""
        solution, rest = np.zeros_like(side), side
        allowed = tolerances.SOLVED * np.abs(side).max(axis=0, initial=0)
        for _ in range(REFINEMENTS if side.size else 0):
            solution = solution + self.inverse(rest)
            rest = side - self.system @ solution
            if (np.abs(rest) <= allowed).all():
                break
        return solution, (np.abs(rest) <= 1e6 * allowed).all(axis=0)


def _bordered(inner: np.ndarray, normals: np.ndarray) -> Any:
    from scipy import sparse

    free, size = inner.shape[0], inner.shape[0] + normals.shape[0]
    if matrices.is_sparse(inner) or (
        size >= SPARSE_FROM
        and 4 * (np.count_nonzero(inner) + 2 * np.count_nonzero(normals)) < size**2
    ):
        border = sparse.csc_array(normals)
        return sparse.block_array(
            [[sparse.csc_array(inner), border.T], [border, None]], format="csr"
        )
    if size == free:
        return inner
    system = np.zeros((size, size))
    system[:free, :free], system[free:, :free], system[:free, free:] = inner, normals, normals.T
    return system


def _inverse(system: Any, shift: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    from scipy import sparse
    from scipy.linalg import lapack

    if sparse.issparse(system):
        factors = _sparse_factors(system, shift, 1e-3)
        return np.zeros_like if factors is None else factors.solve
    if shift.size and shift.min() > 0 and (root := _cholesky(system, shift)) is not None:
        return lambda side: lapack.dpotrs(root, side, lower=True)[0]
    factor = lapack.dgetrf(system + np.diag(shift))[:2] if shift.size else ()
    return lambda side: lapack.dgetrs(*factor, side)[0]


def _sparse_factors(symmetric: Any, shift: np.ndarray, least_pivot: float) -> Any:
    """With a `shift` of the diagonal, unless that is singular."""
    from scipy.sparse.linalg import splu

    try:
        return splu(matrices.with_diagonal(symmetric, shift).tocsc(), "MMD_AT_PLUS_A", least_pivot)
    except RuntimeError:
        return None


def _is_definite(symmetric: Any, shift: Any) -> bool:
    if not matrices.is_sparse(symmetric):
        return _cholesky(symmetric, shift) is not None
    found = _sparse_factors(symmetric, shift, 0.0)  # pivots on the diagonal are Cholesky's
    return bool(found and (found.perm_r == found.perm_c).all() and found.U.diagonal().min() > 0)


def _cholesky(symmetric: np.ndarray, shift: Any) -> np.ndarray | None:
    """With a `shift` of the diagonal, if that is definite. Copies would cost as much again."""
    from scipy.linalg import lapack

    shifted = symmetric.copy()
    shifted.flat[:: len(shifted) + 1] += shift
    root, failed = lapack.dpotrf(shifted.T, lower=True, clean=False, overwrite_a=True)
    return None if failed else root


class Solution(NamedTuple):
    """A row for each program."""

    x: np.ndarray
    rates: np.ndarray  # as in `Optimum`
    sides: np.ndarray  # -1 or 1 where the low or the high limit holds, else 0
    optimal: np.ndarray


class Quadratics:
    """Programs that share a Hessian and a matrix. Limits list the variables, then the rows."""

    def __init__(
        self, hessian: Any, matrix: Any, conditioned: bool, halted: Callable[[], Any] = never
    ) -> None:
        self.halted = halted
        self.direct = conditioned and sum(matrix.shape) <= DIRECT_UP_TO
        self.hessian, self.matrix, self.size = hessian, matrix, hessian.shape[0]
        self.norms = np.append(np.ones(self.size), matrices.largest(matrix, 1))
        self._face: Face | None = None
        self.factorised = 0

    @cached_property
    def lifted(self) -> Any:
        """As `Face` takes it."""
        return None

    @cached_property
    def whole(self) -> Any:
        return _bordered(self.hessian, self.matrix)

    @cached_property
    def simplex(self) -> Simplex:
        return Simplex(self.matrix, self.halted)

    def forget(self) -> None:
        if "simplex" in vars(self):
            self.simplex.forget()

    @cached_property
    def magnitudes(self) -> np.ndarray:
        return abs(self.hessian)

    def is_unique(self, holds: np.ndarray) -> bool:
        """Whether a minimum is the only one, if these limits hold at all; where unsure, no."""
        free, rows = ~holds[: self.size], self.matrix[holds[self.size :]]
        normals, inner = rows[:, free], self.hessian[free][:, free]
        return not free.any() or least_curvature(inner + normals.T @ normals) > 0

    def face(self, held: np.ndarray) -> Face:
        if self._face is None or (self._face.held != held).any():
            self._face = Face(self.whole, np.abs(self.hessian.diagonal()), held, self.lifted)
            self.factorised += 1
        return self._face

    def on_set(
        self, cost: Any, low: Any, high: Any, start: Any, sides: np.ndarray, rates: Any = None
    ) -> Solution:
        """Solve a batch with the same limits holding, and say which set each would try next.
        Multipliers that are not unique stay near the `rates`."""
        size, face = self.size, self.face(sides != 0)
        limit = np.where(sides < 0, low, np.where(sides > 0, high, 0))
        x = np.where(face.held[:size], limit[:, :size], start)
        slope, missing = cost + x @ self.hessian, limit[:, size:] - x @ self.matrix.T
        multipliers = np.zeros_like(missing)
        if rates is not None:
            multipliers[:, face.rows] = -rates[size + face.rows]
            slope += multipliers @ self.matrix
        step, _ = face.solve(np.hstack([-slope[:, face.free], missing[:, face.rows]]).T)
        x[:, face.free] += step[: face.free.size].T
        multipliers[:, face.rows] += step[face.free.size :].T
        rates = np.hstack([cost + x @ self.hessian + multipliers @ self.matrix, -multipliers])

        levels = np.hstack([x, x @ self.matrix.T])
        reach = tolerances.EXACT * self.norms * (1 + np.abs(x).max(axis=1, keepdims=True))
        terms = np.abs(cost) + np.abs(x) @ self.magnitudes
        noise = tolerances.EXACT * terms.max(axis=1, keepdims=True)
        below, above = levels < low - reach, levels > high + reach
        leaves = (sides * rates * self.norms > noise) & (low < high)
        wanted = np.where(below, -1, np.where(above, 1, np.where(leaves, 0, sides)))
        unmet = (sides != 0) & (np.abs(levels - limit) > reach) | (sides == 0) & (
            np.abs(rates) > noise
        )
        optimal = ~(below | above | leaves | unmet).any(axis=1) & np.isfinite(rates).all(axis=1)
        return Solution(x, np.where(sides != 0, rates, 0), wanted, optimal)

    def near_set(
        self, cost: Any, low: Any, high: Any, start: Any, sides: Any, tries: int, rates: Any = None
    ) -> tuple[Optimum, Any] | None:
        """The optimum and its sides, if so many changes of the given ones lead there."""
        changes = np.inf
        for _ in range(tries):
            sides = np.where(low == high, 1, sides)
            found = self.on_set(cost[None], low[None], high[None], start[None], sides, rates)
            if found.optimal[0]:
                return Optimum(Outcome.OPTIMAL, found.x[0], found.rates[0]), sides
            before, changes = changes, int(np.sum(found.sides[0] != sides))
            if not changes or (changes > before and matrices.is_sparse(self.matrix)):
                break
            sides = found.sides[0]
        return None

    def solve(
        self, cost: Any, low: Any, high: Any, start: Any, sides: Any, rates: Any = None
    ) -> tuple[Optimum, Any]:
        """One program, from a guess at its `sides` and `rates`. Also returns the right sides."""
        if "simplex" in vars(self) and self.simplex.refutes(low, high):
            return Optimum(Outcome.INFEASIBLE), sides
        tries, fixed = 0 if self.direct else 2 + self.size // 20, low == high
        if found := self.near_set(cost, low, high, start, sides, tries):
            return found
        rough = self._by_daqp(cost, low, high)
        if rough.outcome == Outcome.OPTIMAL and not self.direct:
            if found := self.near_set(cost, low, high, rough.x, _sides_of(rough, fixed), 1):
                return found
            tangent = self.tangent(cost, low, high, rough.x)
            enough = tolerances.EXACT * tangent.terms @ tangent.reach
            if not duality.gap(tangent, rough.rates, enough) <= enough:
                mended = self.carefully(cost, low, high, rough.x)
                rough = rough if mended.outcome == Outcome.GAVE_UP else mended
        elif rough.outcome == Outcome.GAVE_UP:
            rough = self.carefully(cost, low, high)
        return rough, _sides_of(rough, fixed)

    def carefully(self, cost: Any, low: Any, high: Any, start: Any = None) -> Optimum:
        """By the primal method, from a feasible `start` or else from a vertex."""
        if start is None:
            vertex = self.simplex.solve(0 * cost, low, high)
            if vertex.outcome != Outcome.OPTIMAL:
                return vertex
            start = vertex.x
        return primal.minimise(self.hessian, cost, self.matrix, low, high, start, self.halted)

    def tangent(self, cost: Any, low: Any, high: Any, x: np.ndarray) -> duality.Tangent:
        levels, gradient = np.append(x, self.matrix @ x), cost + self.hessian @ x
        terms = np.abs(cost) + self.magnitudes @ np.abs(x)
        rows = self.matrix, np.abs(self.matrix), low, high
        return duality.Tangent(levels, gradient, terms, self.hessian, *rows, 1 + np.abs(x))

    def _by_daqp(self, cost: Any, low: Any, high: Any) -> Optimum:
        """With a unit diagonal, or beside one stiff variable DAQP takes the others for flat."""
        diagonal = np.diagonal(self.hessian)
        if diagonal.min() <= 0 or (
            self.direct and diagonal.min() > WELL_CONDITIONED * diagonal.max()
        ):
            return by_daqp(self.hessian, cost, self.matrix, low, high)
        units = np.append(np.sqrt(diagonal.min() / diagonal), np.ones(len(self.matrix)))
        own = units[: self.size]
        found = by_daqp(
            self.hessian * own * own[:, None],
            cost * own,
            self.matrix * own,
            low / units,
            high / units,
        )
        return (
            found if found.outcome else Optimum(found.outcome, found.x * own, found.rates / units)
        )


def _sides_of(found: Optimum, fixed: np.ndarray) -> np.ndarray:
    if found.outcome != Outcome.OPTIMAL:
        return np.zeros(fixed.size, int)
    return np.where(fixed, 1, -np.sign(found.rates)).astype(int)


def by_daqp(hessian: Any, cost: Any, matrix: Any, low: Any, high: Any) -> Optimum:
    """There may be no limits for the variables.

    DAQP's other endings leave a limit broken (2, 4), come without a ray or a direction (-1, -3,
    and -6 for equalities that clash), or are limits and errors. Each counts as giving up.
    """
    import daqp

    scale = max(np.abs(np.diagonal(hessian)).max(), tolerances.ACTIVE * np.abs(cost).max()) or 1.0
    if not (np.isfinite(scale) and np.isfinite(matrix).all()) or np.isnan([low, high]).any():
        return Optimum(Outcome.UNDEFINED)
    if is_empty(low, high):
        return Optimum(Outcome.INFEASIBLE)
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
    if code == SOLVED and np.isfinite(x).all():
        return Optimum(Outcome.OPTIMAL, x, -scale * details["lam"])
    return Optimum(Outcome.GAVE_UP)


def least_curvature(hessian: Any, rescaled: bool = False) -> int:
    """2 if small and well conditioned, perhaps only when `rescaled` to a unit diagonal; 1 if
    definite, 0 if semidefinite to rounding, else -1."""
    diagonal = hessian.diagonal()
    small, sizes = diagonal.size <= DIRECT_UP_TO, diagonal if rescaled else diagonal.max()
    if small and _is_definite(hessian, -WELL_CONDITIONED * sizes + 0 * diagonal):
        return 2
    if diagonal.min() > 0 and _is_definite(hessian, -tolerances.DEFINITE * diagonal):
        return 1
    largest = np.abs(matrices.entries(hessian)).max(initial=0)
    rounding = tolerances.SEMIDEFINITE * (diagonal + 1e-3 * largest)
    return -1 if largest and not _is_definite(hessian, rounding) else 0
