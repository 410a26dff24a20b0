"""Linear programs that differ only in their costs and bounds, by HiGHS from its last basis."""

from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from bleaq_jax.numerics import tolerances


class Outcome(IntEnum):
    OPTIMAL = 0
    INFEASIBLE = 1
    UNBOUNDED = 2
    UNDEFINED = 3  # something was not finite, or the solver gave up


class Optimum(NamedTuple):
    """Bounds and `rates` list the variables, and then the rows."""

    outcome: Outcome
    x: Any = None
    rates: Any = None  # of the least value, as each bound that holds is moved up


class Simplex:
    def __init__(self, matrix: Any) -> None:
        import highspy  # SciPy and HiGHS take a second to import, which few runs need
        from scipy import sparse

        self.highs: Any = highspy.Highs()  # its stubs lack some of its methods
        self.codes = highspy.HighsModelStatus
        options: dict[str, Any] = {
            "output_flag": False,
            "presolve": "off",  # it would discard the basis
            "primal_feasibility_tolerance": tolerances.ACTIVE,
            "dual_feasibility_tolerance": tolerances.ACTIVE,
            "mip_feasibility_tolerance": tolerances.ACTIVE,
            "small_matrix_value": 1e-12,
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
        self.highs.passModel(*sizes, zeros, *limits, *entries, zeros.astype(np.int32))

    def forget(self) -> None:
        """Drop the basis, so that what follows does not depend on what went before."""
        self.highs.clearSolver()

    def solve(
        self, cost: np.ndarray, low: np.ndarray, high: np.ndarray, whole: Any = ()
    ) -> Optimum:
        """`whole` lists variables that must be integers; then there are no `rates`."""
        if not np.isfinite(cost).all() or np.isnan(low).any() or np.isnan(high).any():
            return Optimum(Outcome.UNDEFINED)
        scale = np.abs(cost).max() or 1.0
        self._load(cost / scale, low, high)
        self._mark(whole, 1)
        try:
            outcome = self._run()
            if outcome != Outcome.OPTIMAL:
                return Optimum(outcome)
            found = self.highs.getSolution()
        finally:
            self._mark(whole, 0)
        x = np.minimum(np.maximum(found.col_value, low[: self.size]), high[: self.size])
        return Optimum(outcome, x, scale * np.array(found.col_dual + found.row_dual))

    def _load(self, cost: np.ndarray, low: np.ndarray, high: np.ndarray) -> None:
        if (changed := np.flatnonzero(cost != self.cost).astype(np.int32)).size:
            self.highs.changeColsCost(changed.size, changed, cost[changed])
        changed = np.flatnonzero((low != self.bounds[0]) | (high != self.bounds[1])).astype(
            np.int32
        )
        split = np.searchsorted(changed, self.size)
        if (columns := changed[:split]).size:
            self.highs.changeColsBounds(columns.size, columns, low[columns], high[columns])
        if (rows := changed[split:]).size:
            self.highs.changeRowsBounds(rows.size, rows - self.size, low[rows], high[rows])
        self.cost, self.bounds = cost, np.array([low, high])

    def _mark(self, whole: Any, kind: int) -> None:
        if len(whole):
            kinds = np.full(len(whole), kind, np.uint8)
            self.highs.changeColsIntegrality(len(whole), np.array(whole, np.int32), kinds)

    def _run(self) -> Outcome:
        outcomes = {
            self.codes.kOptimal: Outcome.OPTIMAL,
            self.codes.kInfeasible: Outcome.INFEASIBLE,
            self.codes.kUnbounded: Outcome.UNBOUNDED,
        }
        for _ in range(2):  # a basis that has gone bad is worth a second start
            self.highs.run()
            if (status := self.highs.getModelStatus()) in outcomes:
                return outcomes[status]
            self.forget()
        return (
            Outcome.UNBOUNDED if status == self.codes.kUnboundedOrInfeasible else Outcome.UNDEFINED
        )
