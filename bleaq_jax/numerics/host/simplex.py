"""Linear programs that differ only in their costs and bounds, by HiGHS from its last basis."""

from collections.abc import Callable
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from bleaq_jax.numerics import tolerances
from bleaq_jax.numerics.host import duality

PIVOTS = 2000  # between two looks at the clock
RAYS = 8  # that are kept, as the next program is often infeasible for the same reason
MOST_PIVOTS = 100  # for each variable and row; beyond, the simplex method is cycling
VISIBLE, WIDEST = 1e-5, 1e10  # the least cost that HiGHS should see, and the largest that it takes


class Outcome(IntEnum):
    OPTIMAL = 0  # says the solver; only `duality.gap` proves it
    INFEASIBLE = 1  # with a ray that was checked, unless there are whole numbers
    UNBOUNDED = 2  # with a direction that was checked
    UNDEFINED = 3  # the program's own numbers were not finite
    GAVE_UP = 4  # or was halted: nothing is known


class Optimum(NamedTuple):
    """Bounds and `rates` list the variables, and then the rows."""

    outcome: Outcome
    x: Any = None
    rates: Any = None  # of the least value, as each bound that holds is moved up


def never() -> None:
    """In place of `halted`, where there is no clock."""


class Simplex:
    def __init__(self, matrix: Any, halted: Callable[[], Any] = never) -> None:
        import highspy  # SciPy and HiGHS take a second to import, which few runs need
        from scipy import sparse

        self.highs: Any = highspy.Highs()  # its stubs lack some of its methods
        self.codes, self.refused = highspy.HighsModelStatus, highspy.HighsStatus.kError
        self.matrix, self.magnitudes, self.halted = matrix, abs(matrix), halted
        options: dict[str, Any] = {
            "output_flag": False,
            "presolve": "off",  # it would discard the basis
            "primal_feasibility_tolerance": tolerances.ACTIVE,
            "dual_feasibility_tolerance": tolerances.ACTIVE,
            "mip_feasibility_tolerance": tolerances.ACTIVE,
            "small_matrix_value": 1e-12,
            "large_matrix_value": np.inf,
            "simplex_iteration_limit": PIVOTS,
            "mip_rel_gap": 0.0,
            "mip_abs_gap": tolerances.ACTIVE,
            "mip_heuristic_run_feasibility_jump": False,  # a fixed cost that small programs feel
        }
        for name, value in options.items():
            self.highs.setOptionValue(name, value)
        columns, (rows, self.size) = sparse.csc_array(matrix), matrix.shape
        self.bounds, self.cost = np.zeros((2, self.size + rows)), np.zeros(self.size)
        zeros, entries = np.zeros(self.size), (columns.indptr, columns.indices, columns.data)
        sizes = self.size, rows, columns.nnz, 1, 1, 0.0  # by columns, minimised, with no offset
        limits = zeros, zeros, np.zeros(rows), np.zeros(rows)
        status = self.highs.passModel(*sizes, zeros, *limits, *entries, zeros.astype(np.int32))
        self.loaded = status != self.refused
        self.cuts = np.zeros((0, self.size + rows))  # from the last rays

    def forget(self) -> None:
        """Drop the basis, so that what follows does not depend on what went before."""
        self.highs.clearSolver()
        self.cuts = self.cuts[:0]

    def extend(self, rows: np.ndarray) -> None:
        """Add rows below the others, and keep the basis."""
        from scipy import sparse

        (row, column), count = np.nonzero(rows), len(rows)
        starts, zeros = np.searchsorted(row, np.arange(count)).astype(np.int32), np.zeros(count)
        entries = row.size, starts, column.astype(np.int32), rows[row, column]
        self.loaded &= self.highs.addRows(count, zeros, zeros, *entries) != self.refused
        if sparse.issparse(self.matrix):
            self.matrix = sparse.vstack([self.matrix, sparse.csr_array(rows)], "csr")
        else:
            self.matrix = np.vstack([self.matrix, rows])
        self.magnitudes = abs(self.matrix)
        self.bounds = np.hstack([self.bounds, np.zeros((2, count))])
        self.cuts = np.hstack([self.cuts, np.zeros((len(self.cuts), count))])

    def inverse_rows(self, variables: np.ndarray) -> np.ndarray:
        """The weights of the rows that express each by those outside the last basis; or zeros."""
        places = {j: i for i, j in enumerate(self.highs.getBasicVariables()[1])}
        none = np.zeros(self.matrix.shape[0])
        return np.array(
            [
                self.highs.getBasisInverseRow(places[j])[1] if j in places else none
                for j in variables
            ]
        )

    def refutes(self, low: np.ndarray, high: np.ndarray) -> bool:
        """Whether these limits are infeasible for a known reason."""
        known = len(self.cuts) > 0 and duality.proves_infeasible(
            self.cuts, low, high, tolerances.ACTIVE
        )
        return known or is_empty(low, high)

    def solve(
        self, cost: np.ndarray, low: np.ndarray, high: np.ndarray, whole: Any = ()
    ) -> Optimum:
        """`whole` lists variables that must be integers; then there are no `rates`."""
        if not np.isfinite(cost).all() or np.isnan(low).any() or np.isnan(high).any():
            return Optimum(Outcome.UNDEFINED)
        if self.refutes(low, high):
            return Optimum(Outcome.INFEASIBLE)
        # A basis that has gone bad, or costs that lie too far apart, are worth a second start.
        for scale in (_scale_of(cost), np.abs(cost).max() or 1.0):
            if not self._load(cost / scale, low, high):
                return Optimum(Outcome.GAVE_UP)
            outcome, found = self._branch(whole) if len(whole) else self._pivot()
            if outcome != Outcome.GAVE_UP:
                break
            self.forget()
        if outcome != Outcome.OPTIMAL:
            return Optimum(outcome)
        x = np.minimum(np.maximum(found.col_value, low[: self.size]), high[: self.size])
        return Optimum(outcome, x, scale * np.array(found.col_dual + found.row_dual))

    def _load(self, cost: np.ndarray, low: np.ndarray, high: np.ndarray) -> bool:
        """Pass on what has changed, and tell whether HiGHS took it."""
        statuses = []
        if (changed := np.flatnonzero(cost != self.cost).astype(np.int32)).size:
            statuses.append(self.highs.changeColsCost(changed.size, changed, cost[changed]))
        moved = (low != self.bounds[0]) | (high != self.bounds[1])
        changed = np.flatnonzero(moved).astype(np.int32)
        split = np.searchsorted(changed, self.size)
        if (at := changed[:split]).size:
            statuses.append(self.highs.changeColsBounds(at.size, at, low[at], high[at]))
        if (at := changed[split:]).size:
            statuses.append(self.highs.changeRowsBounds(at.size, at - self.size, low[at], high[at]))
        taken = self.loaded and self.refused not in statuses
        unknown = 0.0 if taken else np.nan  # which differs from anything, so all is passed again
        self.cost, self.bounds = cost + unknown, np.array([low, high]) + unknown
        return taken

    def _pivot(self) -> tuple[Outcome, Any]:
        """Every status but these is a limit, an interrupt or an error."""
        for _ in range(1 + MOST_PIVOTS * self.bounds.shape[1] // PIVOTS):
            self.highs.run()
            status = self.highs.getModelStatus()
            if status != self.codes.kIterationLimit or self.halted():
                break
        if status == self.codes.kOptimal:
            return Outcome.OPTIMAL, self.highs.getSolution()
        either = status == self.codes.kUnboundedOrInfeasible
        if (either or status == self.codes.kInfeasible) and self._has_ray():
            return Outcome.INFEASIBLE, None
        if status == self.codes.kUnbounded and self._has_direction():
            return Outcome.UNBOUNDED, None
        return Outcome.GAVE_UP, None

    def _branch(self, whole: Any) -> tuple[Outcome, Any]:
        """HiGHS's branch and bound. It leaves nothing to check, so it only ever proposes."""

        def heed(event: Any) -> None:
            event.interrupt(bool(self.halted()))

        count, columns = len(whole), np.array(whole, np.int32)
        self.highs.changeColsIntegrality(count, columns, np.ones(count, np.uint8))
        self.highs.setOptionValue("simplex_iteration_limit", 2**31 - 1)
        self.highs.cbMipInterrupt.subscribe(heed)
        try:
            self.highs.run()
            status, found = self.highs.getModelStatus(), self.highs.getSolution()
        finally:
            self.highs.cbMipInterrupt.unsubscribe(heed)
            self.highs.setOptionValue("simplex_iteration_limit", PIVOTS)
            self.highs.changeColsIntegrality(count, columns, np.zeros(count, np.uint8))
        if status == self.codes.kOptimal:
            return Outcome.OPTIMAL, found
        if status == self.codes.kInfeasible:
            return Outcome.INFEASIBLE, None
        endless = status in (self.codes.kUnbounded, self.codes.kUnboundedOrInfeasible)
        relaxed = self._pivot()[0] if endless else Outcome.GAVE_UP
        return Outcome.GAVE_UP if relaxed == Outcome.OPTIMAL else relaxed, None

    def _has_ray(self) -> bool:
        low, high = self.bounds
        _, exists, ray = self.highs.getDualRay()
        if not exists:  # HiGHS gives none for a row without entries
            empty = self.magnitudes @ np.ones(self.size) == 0
            ray = empty * np.sign(np.clip(0, low[self.size :], high[self.size :]))
        cut = duality.cut_of(self.matrix, self.magnitudes, np.array(ray))
        self.cuts = np.vstack([cut, self.cuts[: RAYS - 1]])
        return duality.proves_infeasible(cut, low, high)

    def _has_direction(self) -> bool:
        low, high = self.bounds
        _, exists, direction = self.highs.getPrimalRay()
        if not exists:  # nor for a variable without entries
            direction = -np.sign(self.cost) * (np.ones(low.size - self.size) @ self.magnitudes == 0)
            direction *= np.isinf(np.where(direction > 0, high[: self.size], low[: self.size]))
        moves = np.append(direction, self.matrix @ direction)
        sizes = np.full(self.size, np.abs(direction).max())
        moving = np.abs(moves) > tolerances.BALANCED * np.append(sizes, self.magnitudes @ sizes)
        limits = np.where(moves > 0, high, low)[moving]
        return bool(self.cost @ direction < 0 and (np.abs(limits) >= tolerances.NO_BOUND).all())


def is_empty(low: np.ndarray, high: np.ndarray) -> bool:
    """Whether some limits leave no number between them."""
    return bool(((low > high) | (low == np.inf) | (high == -np.inf)).any())


def _scale_of(cost: np.ndarray) -> float:
    """The largest cost, unless that would put the small ones under HiGHS's absolute tolerance."""
    sizes = np.abs(cost)
    largest = sizes.max()
    smallest = sizes.min(where=sizes > tolerances.SOLVED * largest, initial=largest)
    return max(min(largest, smallest / VISIBLE), largest / WIDEST) or 1.0
