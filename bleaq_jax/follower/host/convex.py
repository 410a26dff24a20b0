"""Followers that are one LP or convex QP."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from bleaq_jax.follower.host.interface import NotConvex
from bleaq_jax.follower.host.system import System
from bleaq_jax.judge.host.feasibility import excess_of
from bleaq_jax.numerics import tolerances
from bleaq_jax.numerics.host.active_set import Quadratics, least_curvature
from bleaq_jax.numerics.host.matrices import entries, is_finite
from bleaq_jax.numerics.host.simplex import Optimum, Outcome, Simplex
from bleaq_jax.numerics.host.sparse_qp import SparseQuadratics


class Matrices(NamedTuple):
    """What a program has besides its vectors."""

    quadratics: Quadratics
    simplex: Simplex | None  # if there is no curvature
    definite: bool


class Convex:
    """Solves for the follower's part of a scaled `z`, whose `xu` is given."""

    def __init__(self, system: System, halted: Callable[[], Any]) -> None:
        self.system, self.halted, layout = system, halted, system.layout
        self.sides = np.zeros(layout.variables + layout.rows, int)  # of the last solution
        self.rates: np.ndarray | None = None
        self.matrices: Any = None  # the last ones
        self.current: np.ndarray | None = None  # the `xu` that they belong to
        if system.fixed:
            slopes = system.first[1][:, layout.v]
            self.matrices = self._matrices(slopes[: layout.variables], slopes[layout.variables :])

    @property
    def shares_work(self) -> bool:
        """Whether a batch is much cheaper than its members."""
        return self.system.fixed and self.matrices.definite and not self.system.sparse

    def forget(self) -> None:
        self.sides, self.rates, self.current = 0 * self.sides, None, None
        _ = self.system.fixed or self.system.steady_hessian
        if self.system.fixed and self.matrices.quadratics:
            self.matrices.quadratics.forget()

    def solve(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each row with its answer in place, and the outcomes. The rows hold the starts."""
        system, layout, points = self.system, self.system.layout, points.copy()
        system.oracle.counter.solved(len(points))
        outcomes = np.full(len(points), int(Outcome.OPTIMAL))
        vectors = self._vectors(system.terms(self._bare(points))) if system.fixed else ()
        left, together = np.arange(len(points)), self.shares_work
        while left.size:
            if left.size < len(points) and self.halted():
                outcomes[left] = Outcome.GAVE_UP
                break
            if together and left.size > 1:  # many will have the same active set
                batch = (part[left] for part in vectors)
                found = self.matrices.quadratics.on_set(*batch, points[left, layout.v], self.sides)
                points[left[found.optimal], layout.v] = found.x[found.optimal]
                points[left, layout.multipliers] = -found.rates[:, layout.variables :]
                together = left.size == len(points) or 20 * found.optimal.sum() > left.size
                left = left[~found.optimal]
            for i in left[:1]:
                cost, low, high = [part[i] for part in vectors] or self.program(points[i])
                alone = self.optimum(cost, low, high, points[i, layout.v])
                outcomes[i] = self._write(points[i], alone)
            left = left[1:]
        points[:, layout.v] = np.clip(
            points[:, layout.v], system.low[layout.v], system.high[layout.v]
        )
        return points, outcomes

    def solve_carefully(self, z: np.ndarray) -> tuple[np.ndarray, Outcome]:
        """Afresh, and then on from that answer by the primal method."""
        self.forget()
        (z,), (outcome,) = self.solve(z[None])
        if outcome in (Outcome.OPTIMAL, Outcome.GAVE_UP):
            v, program = self.system.layout.v, self.program(z)
            start = z[v] if outcome == Outcome.OPTIMAL else None
            found = self.matrices.quadratics.carefully(*program, start)
            outcome = outcome if found.outcome == Outcome.GAVE_UP else self._write(z, found)
            z[v] = np.clip(z[v], self.system.low[v], self.system.high[v])
        return z, outcome

    def program(self, z: np.ndarray) -> list[np.ndarray]:
        """The cost and the limits of the follower's LP or QP. It also sets `matrices`."""
        bare = self._bare(z[None])
        if self.system.fixed:
            terms = self.system.terms(bare)[0]
        else:
            terms, *both = self.system.matrices(bare[0])
            self.matrices, self.current = self._matrices(*both), z[self.system.layout.x].copy()
        return [part[0] for part in self._vectors(terms[None])]

    def optimum(self, cost: Any, low: Any, high: Any, start: Any, whole: Any = ()) -> Optimum:
        quadratics, simplex, _ = self.matrices
        counter = self.system.oracle.counter
        counter.worked(low.size)
        if not np.isfinite(cost).all() or np.isnan(high).any() or quadratics is None:
            return Optimum(Outcome.UNDEFINED)
        if simplex:
            return simplex.solve(cost, low, high, whole)
        before = quadratics.factorised
        found, self.sides = quadratics.solve(cost, low, high, start, self.sides, self.rates)
        self.rates = found.rates
        counter.work += (quadratics.factorised - before) * (1 + low.size / 100)
        return found

    def sensitivity(self, z: np.ndarray, wish: np.ndarray) -> tuple[np.ndarray, bool]:
        """`wish`, a gradient in `z`, carried through the last solution to `xu`; and if exactly."""
        layout, face = self.system.layout, self.matrices.quadratics.face(self.sides != 0)
        side = np.append(wish[layout.v][face.free], wish[layout.multipliers][face.rows])
        solution, regular = face.solve(side[:, None])
        weights = np.zeros(layout.variables + layout.rows)
        weights[np.append(face.free, layout.variables + face.rows)] = solution[:, 0]
        return wish[layout.x] - self.system.pullback(z, weights)[layout.x], bool(regular[0])

    def may_tie(self, z: np.ndarray, tolerance: float) -> bool:
        """Whether the follower may have other optima than that in `z`."""
        system, layout = self.system, self.system.layout
        known = system.fixed or (self.current is not None and (self.current == z[layout.x]).all())
        if known and self.matrices.definite and not self._faint().any():
            return False
        if (holds := self._holds(z, tolerance)) is None:
            return False
        free = ~holds[: layout.variables]
        return bool((self._faint() & free).any() or not self.matrices.quadratics.is_unique(holds))

    def _faint(self) -> np.ndarray:
        """The variables whose curvature may be only rounding, as it is along a norm's ray."""
        curvature = self.matrices.quadratics.hessian.diagonal()
        return (curvature != 0) & (curvature < tolerances.EXACT) & (not self.system.polynomial)

    def along_ties(self, z: np.ndarray, tolerance: float, wish: np.ndarray) -> np.ndarray:
        """The part of a move in `v` that changes neither the gradient nor a limit with a price."""
        holds = self._holds(z, tolerance)
        return 0 * wish if holds is None else self.matrices.quadratics.face(holds).flat_part(wish)

    def _holds(self, z: np.ndarray, tolerance: float) -> np.ndarray | None:
        """The bounds and rows that hold at every optimum. None if the Hessian is not finite."""
        system, layout = self.system, self.system.layout
        if system.fixed:
            slope = system.terms(z[None])[0, system.gradient]
        else:
            terms, *both = system.matrices(z)
            slope, self.matrices, self.current = terms[system.gradient], self._matrices(*both), None
        if self.matrices.quadratics is None:
            return None
        fixed = np.append(system.low[layout.v] == system.high[layout.v], system.is_equality)
        rates = np.append(slope, z[layout.multipliers]) * self.matrices.quadratics.norms
        return fixed | (np.abs(rates) > 1e2 * tolerance * (1 + np.abs(z).max()))

    def require_convex(self, z: np.ndarray) -> None:
        """At its `xu`."""
        self.program(z)

    def require_tight(self, points: np.ndarray) -> None:
        """The relaxation must have the follower's own value, or its kinks are not convex."""
        system, oracle = self.system, self.system.oracle
        if not (len(points) and system.layout.follower_kinks):
            return
        z, relaxed = points * system.units, system.follower_value(points)
        values = oracle.values(1, z[:, system.layout.x], z[:, system.y])
        gap = values[:, 0] - relaxed > tolerances.NEGLIGIBLE * (system.scales[0] + np.abs(relaxed))
        scales = system.scales[system.constraints][: values.shape[1] - 1]
        if gap.any() or (excess_of(oracle, 1, values) > tolerances.NEGLIGIBLE * scales).any():
            raise NotConvex

    def least_infeasible(self, z: np.ndarray) -> tuple[np.ndarray, float]:
        """`z` with the `v` whose constraints are broken least in sum, and that sum."""
        from scipy import sparse

        v, rows = self.system.layout.v, self.system.layout.rows
        terms, _, matrix = self.system.matrices(z)
        limit = matrix @ z[v] - terms[self.system.constraints]
        low = np.hstack(
            [
                self.system.low[v],
                np.zeros(2 * rows),
                np.where(self.system.is_equality, limit, -np.inf),
            ]
        )
        high = np.hstack([self.system.high[v], np.full(2 * rows, np.inf), limit])
        cost = np.append(0 * z[v], np.ones(2 * rows))
        parts = sparse.csr_array(matrix), sparse.eye_array(rows), -sparse.eye_array(rows)
        found = Simplex(sparse.csr_array(sparse.hstack(parts))).solve(cost, low, high)
        if found.outcome != Outcome.OPTIMAL:
            return z, 1.0
        return np.concatenate(
            [z[: v.start], found.x[: v.stop - v.start], z[v.stop :]]
        ), cost @ found.x

    def _matrices(self, hessian: Any, matrix: Any) -> Matrices:
        if not (is_finite(hessian) and is_finite(matrix)):
            return Matrices(None, None, False)  # type: ignore[arg-type]
        if not entries(hessian).any():
            flat = Quadratics(hessian, matrix, False, self.halted)
            return Matrices(flat, flat.simplex, False)
        curvature = self._curvature(hessian)
        if self.system.sparse:
            sparse = SparseQuadratics(hessian, matrix, self.halted)
            return Matrices(sparse, None, curvature > 0)
        curved = Quadratics(np.ascontiguousarray(hessian), matrix, curvature > 1, self.halted)
        if not curvature and self.system.fixed:  # equalities may leave no flat direction
            held = matrix[self.system.is_equality]
            curvature = least_curvature(hessian + held.T @ held)
        return Matrices(curved, None, curvature > 0)

    def _curvature(self, hessian: Any) -> int:
        if (curvature := least_curvature(hessian)) < 0:
            raise NotConvex
        return curvature

    def _bare(self, points: np.ndarray) -> np.ndarray:
        """The points at which a polynomial's coefficients are read."""
        bare = np.repeat(self.system.zero[None], len(points), axis=0)
        bare[:, self.system.layout.x] = points[:, self.system.layout.x]
        return bare

    def _vectors(self, terms: np.ndarray, v: Any = None) -> list[np.ndarray]:
        system, quadratics, count = self.system, self.matrices.quadratics, len(terms)
        v = system.zero[system.layout.v] if v is None else v
        cost, limit = terms[:, system.gradient], -terms[:, system.constraints]
        if quadratics is not None and v.any():
            cost, limit = cost - quadratics.hessian @ v, limit + quadratics.matrix @ v
        low, high = np.empty((2, count, v.size + limit.shape[1]))
        low[:, : v.size], high[:, : v.size] = (
            system.low[system.layout.v],
            system.high[system.layout.v],
        )
        low[:, v.size :], high[:, v.size :] = np.where(system.is_equality, limit, -np.inf), limit
        return [cost, low, high]

    def _write(self, z: np.ndarray, found: Optimum) -> Outcome:
        layout = self.system.layout
        if found.outcome == Outcome.OPTIMAL:
            z[layout.v], z[layout.multipliers] = found.x, -found.rates[layout.variables :]
        if found.outcome == Outcome.UNBOUNDED and layout.follower_kinks:
            raise NotConvex  # or only its relaxation is unbounded
        return found.outcome
