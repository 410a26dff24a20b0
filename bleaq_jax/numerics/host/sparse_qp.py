"""Sparse convex quadratic programs on the host.

As for dense ones, a known active set is tried first. Where that fails, PIQP (Schwan, Jiang, Kuhn
and Jones, 2023) finds the set from inside, and a factorisation on it gives the last digits.
"""

from typing import Any

import numpy as np

from bleaq_jax.numerics import tolerances
from bleaq_jax.numerics.host.active_set import Quadratics, least_curvature
from bleaq_jax.numerics.host.simplex import Optimum, Outcome, is_empty

WARM, POLISHING = 8, 6  # changes of the active set: from the last one, and from PIQP's


class SparseQuadratics(Quadratics):
    def solve(self, cost: Any, low: Any, high: Any, start: Any, sides: Any) -> tuple[Optimum, Any]:
        if is_empty(low, high) or ("simplex" in vars(self) and self.simplex.refutes(low, high)):
            return Optimum(Outcome.INFEASIBLE), sides
        found = self.near_set(cost, low, high, start, sides, WARM)
        return found or self._from_inside(cost, low, high, start)

    def is_unique(self, holds: np.ndarray) -> bool:
        """By the Hessian alone, as the rows' products need not be sparse."""
        free = ~holds[: self.size]
        return not free.any() or least_curvature(self.hessian[free][:, free]) > 0

    def carefully(self, cost: Any, low: Any, high: Any, start: Any = None) -> Optimum:
        return self._from_inside(cost, low, high, start)[0]

    def _from_inside(self, cost: Any, low: Any, high: Any, start: Any) -> tuple[Optimum, Any]:
        self.factorised += 2 * WARM  # about what it costs
        rough = by_piqp(self.hessian, cost, self.matrix, low, high)
        if rough.outcome != Outcome.OPTIMAL:  # only a ray shows that there is no point
            outcome = self.simplex.solve(0 * cost, low, high).outcome
            known = outcome == Outcome.INFEASIBLE
            return Optimum(outcome if known else Outcome.GAVE_UP), np.zeros(low.size, int)
        levels = np.append(rough.x, self.matrix @ rough.x)
        room = np.where(rough.rates > 0, levels - low, high - levels)
        holds = np.abs(rough.rates) > room * (np.abs(cost).max() or 1.0)
        sides = np.where(low == high, 1, -np.sign(rough.rates) * holds).astype(int)
        found = self.near_set(cost, low, high, rough.x, sides, POLISHING, rough.rates)
        return found or (rough._replace(rates=rough.rates * (sides != 0)), sides)


def by_piqp(hessian: Any, cost: Any, matrix: Any, low: Any, high: Any) -> Optimum:
    """Its other endings come without a ray or a direction, so each counts as giving up."""
    import piqp
    from scipy import sparse

    size, solver = cost.size, piqp.SparseSolver()
    scale = max(np.abs(cost).max(), hessian.diagonal().max()) or 1.0
    equal = (low == high)[size:]
    limited = ~equal & np.isfinite([low, high])[:, size:].any(axis=0)
    solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = tolerances.BALANCED
    solver.settings.eps_rel = solver.settings.eps_duality_gap_rel = tolerances.EXACT
    solver.settings.max_iter = 60
    solver.setup(
        sparse.csc_matrix(hessian / scale),
        cost / scale,
        sparse.csc_matrix(matrix[equal]),
        high[size:][equal],
        sparse.csc_matrix(matrix[limited]),
        low[size:][limited],
        high[size:][limited],
        low[:size],
        high[:size],
    )
    status, found = solver.solve(), solver.result
    errors = found.info.primal_res, found.info.dual_res, found.info.mu
    if status != piqp.PIQP_SOLVED and not np.max(errors) < tolerances.NEGLIGIBLE:
        return Optimum(Outcome.GAVE_UP)
    rates = np.zeros(matrix.shape[0])
    rates[equal], rates[limited] = -found.y, found.z_l - found.z_u
    x = np.clip(found.x, low[:size], high[:size])
    return Optimum(Outcome.OPTIMAL, x, scale * np.append(found.z_bl - found.z_bu, rates))
