"""Sparse convex quadratic programs on the host.

As for dense ones, a known active set is tried first. Where that fails, PIQP (Schwan, Jiang, Kuhn
and Jones, 2023) finds the set from inside, and a factorisation on it gives the last digits.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from bleaq_jax.numerics import tolerances
from bleaq_jax.numerics.host.active_set import Quadratics, least_curvature
from bleaq_jax.numerics.host.matrices import scaled, stacked, with_diagonal
from bleaq_jax.numerics.host.simplex import Optimum, Outcome, is_empty

WARM, POLISHING = 8, 6  # changes of the active set: from the last one, and from PIQP's
LARGEST_BLOCK = 500  # variables, up to which a block's eigenvalues cost less than its fill


class SparseQuadratics(Quadratics):
    def __init__(
        self, hessian: Any, matrix: Any, halted: Callable[[], Any], damping: Any = None
    ) -> None:
        """`damping` is added to the Hessian's diagonal."""
        self.plain, self.damping = (
            hessian,
            np.zeros(hessian.shape[0]) if damping is None else damping,
        )
        super().__init__(with_diagonal(hessian, self.damping), matrix, False, halted)

    @cached_property
    def parts(self) -> tuple[Any, Any]:
        """The Hessian as `rest + root.T @ root`. A road's delay joins all flows on it, and such
        blocks would fill in the factors, so each sum that f curves along becomes an unknown."""
        rest, root = low_rank_blocks(self.plain)
        return with_diagonal(rest, self.damping), root

    @cached_property
    def lifted(self) -> Any:
        from scipy import sparse

        (rest, root), matrix = self.parts, self.matrix
        sums = -sparse.eye_array(root.shape[0])
        blocks = [[rest, matrix.T, root.T], [matrix, None, None], [root, None, sums]]
        return sparse.block_array(blocks, format="csr") if root.shape[0] else None

    def solve(
        self, cost: Any, low: Any, high: Any, start: Any, sides: Any, rates: Any = None
    ) -> tuple[Optimum, Any]:
        if is_empty(low, high) or ("simplex" in vars(self) and self.simplex.refutes(low, high)):
            return Optimum(Outcome.INFEASIBLE), sides
        found = self.near_set(cost, low, high, start, sides, WARM, rates)
        return found or self._from_inside(cost, low, high)

    def is_unique(self, holds: np.ndarray) -> bool:
        """By the Hessian alone, as the rows' products need not be sparse."""
        free = ~holds[: self.size]
        return not free.any() or least_curvature(self.hessian[free][:, free]) > 0

    def carefully(self, cost: Any, low: Any, high: Any, start: Any = None) -> Optimum:
        return self._from_inside(cost, low, high)[0]

    def _from_inside(self, cost: Any, low: Any, high: Any) -> tuple[Optimum, Any]:
        from scipy import sparse

        self.factorised += WARM  # about what it costs
        (rest, root), size = self.parts, self.size
        sums, one = np.zeros(root.shape[0]), sparse.eye_array(root.shape[0])
        hessian = sparse.block_diag([rest, one], "csc")
        matrix = sparse.block_array([[self.matrix, None], [root, -one]], format="csr")
        limits = (
            np.concatenate([side[:size], sums + endless, side[size:], sums])
            for side, endless in ((low, -np.inf), (high, np.inf))
        )
        rough = by_piqp(hessian, np.append(cost, sums), matrix, *limits)
        if rough.outcome != Outcome.OPTIMAL:  # only a ray shows that there is no point
            outcome = self.simplex.solve(0 * cost, low, high).outcome
            known = outcome == Outcome.INFEASIBLE
            return Optimum(outcome if known else Outcome.GAVE_UP), np.zeros(low.size, int)
        rates = np.append(rough.rates[:size], rough.rates[size + sums.size :][: low.size - size])
        rough = Optimum(rough.outcome, rough.x[:size], rates)
        levels = np.append(rough.x, self.matrix @ rough.x)
        room = np.where(rough.rates > 0, levels - low, high - levels)
        holds = np.abs(rough.rates) > room * (np.abs(cost).max() or 1.0)
        sides = np.where(low == high, 1, -np.sign(rough.rates) * holds).astype(int)
        found = self.near_set(cost, low, high, rough.x, sides, POLISHING, rough.rates)
        return found or (rough._replace(rates=rough.rates * (sides != 0)), sides)


def low_rank_blocks(hessian: Any) -> tuple[Any, Any]:
    """The Hessian as `rest + root.T @ root`. The root takes the blocks that nothing joins to others
    and that have a rank of under a quarter of their size."""
    from scipy import sparse
    from scipy.sparse.csgraph import connected_components

    stored, labels = hessian.tocoo(), connected_components(hessian, directed=False)[1]
    sizes, roots = np.bincount(labels)[labels], [sparse.csr_array((0, labels.size))]
    taken = np.zeros(labels.size, bool)
    for size in np.unique(sizes[(sizes > 4) & (sizes <= LARGEST_BLOCK)]):
        chosen = np.flatnonzero(sizes == size)
        members = chosen[np.argsort(labels[chosen], kind="stable")].reshape(-1, size)
        block, place = np.zeros((2, labels.size), int)
        block[members], place[members] = np.indices(members.shape)
        own, blocks = sizes[stored.row] == size, np.zeros((len(members), size, size))
        rows, columns = stored.row[own], stored.col[own]
        blocks[block[rows], place[rows], place[columns]] = stored.data[own]
        values, axes = np.linalg.eigh(blocks)
        curved = values > tolerances.DEFINITE * values[:, -1:]
        curved &= 4 * curved.sum(axis=1, keepdims=True) < size
        which, axis = np.nonzero(curved)
        slopes = axes[which, :, axis] * np.sqrt(values[curved])[:, None]
        entries = slopes.ravel(), members[which].ravel(), size * np.arange(which.size + 1)
        roots.append(sparse.csr_array(entries, (which.size, labels.size)))
        taken[members[which]] = True
    return scaled(hessian, 1.0 * ~taken), stacked(roots)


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
    hessian = sparse.csc_matrix(hessian / scale)
    hessian.eliminate_zeros()
    solver.setup(
        hessian,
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
