"""Smooth convex followers, by Newton's method on a few QPs.

Each step solves the QP of the Lagrangian's Hessian within the constraints' tangents (Nocedal and
Wright, 2006, chapter 18). So conditioning does not matter, and a good start costs two or three.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from bleaq_jax.follower.host.convex import Convex, Matrices
from bleaq_jax.follower.host.interface import Unsolved
from bleaq_jax.follower.host.system import System
from bleaq_jax.numerics import tolerances
from bleaq_jax.numerics.host import anderson
from bleaq_jax.numerics.host.active_set import least_curvature
from bleaq_jax.numerics.host.matrices import is_finite, stacked, with_diagonal
from bleaq_jax.numerics.host.simplex import Optimum, Outcome, Simplex
from bleaq_jax.numerics.host.sparse_qp import SparseQuadratics

STEPS = 100
DAMPING = 1e-7  # of a variable's curvature and the steepest slope
LAST_STEP = 1e-7  # what a shorter one leaves is its square
SETTLED = 1e-5  # after so short a step, an answer is good enough to rank its `xu`
SAME_BEND = 1e-5  # multipliers of curved rows that change less leave the Hessian as it is
ARMIJO, HALVINGS = 1e-4, 40  # of the line search
TO_THE_EDGE = 0.999  # of the way to a bound on which f or its slope is not finite
STALE_FROM = 200  # variables, from which dozens of gradients cost less than one Hessian
CUTS = 10  # the last iterates, whose tangents together may show that no point is feasible


class Iterate(NamedTuple):
    z: np.ndarray
    terms: np.ndarray  # with the gradient of f, not of its Lagrangian
    hessian: Any  # dense or sparse
    matrix: Any
    error: float  # of the optimality conditions; NaN if anything here is not finite


class Newton(Convex):
    """Unless the follower is `proved` convex, its constraints must be linear."""

    def __init__(self, system: System, halted: Callable[[], Any], proved: bool) -> None:
        super().__init__(system, halted)
        self.proved, self.large = proved, system.layout.variables >= STALE_FROM
        self.stale = False  # `matrices` are not those of the last solution
        self.last: np.ndarray | None = None  # that solution
        self.inside = False  # a step has met a point where the follower is not defined

    def forget(self) -> None:
        super().forget()
        self.matrices, self.last, self.inside = None, None, False

    def solve(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        self.system.oracle.counter.solved(len(points))
        points, outcomes = points.copy(), np.full(len(points), int(Outcome.GAVE_UP))
        for i, z in enumerate(points):
            if not (i and self.halted()):
                outcomes[i] = self._solve(z)
        return points, outcomes

    def solve_carefully(self, z: np.ndarray) -> tuple[np.ndarray, Outcome]:
        """On from that answer with fresh Hessians, and once more for the last digits."""
        self.forget()
        z = z.copy()
        return z, self._iterate(z, reuse=False) or self._iterate(z, reuse=False)

    def program(self, z: np.ndarray) -> list[np.ndarray]:
        """Of the step from `z`."""
        point = self._at(z)
        self.matrices, self.current = self._matrices_at(point)[1], None
        return self._program(point)

    def require_convex(self, z: np.ndarray) -> None:
        """A proof holds at every `xu`."""

    def sensitivity(self, z: np.ndarray, wish: np.ndarray) -> tuple[np.ndarray, bool]:
        if not self.stale:
            return super().sensitivity(z, wish)
        layout, (unknowns, rows, inverse) = self.system.layout, self._held()
        weights, pulled = np.zeros(self.sides.size), np.zeros(z.size)

        def correction(solution: np.ndarray) -> np.ndarray:
            self.system.oracle.counter.worked(0)
            weights[rows] = solution
            pulled[:] = self.system.pullback(z, weights)
            return inverse(wish[unknowns] - pulled[unknowns])

        def enough(solution: np.ndarray, move: np.ndarray) -> bool:
            return np.abs(move).max() <= LAST_STEP * np.abs(solution).max()

        if anderson.fixed_point(correction, inverse(wish[unknowns]), enough) is not None:
            return wish[layout.x] - pulled[layout.x], True
        point = self._at(z)
        self.matrices, self.stale = self._matrices_at(point)[0], False
        return super().sensitivity(z, wish)

    def _curvature(self, hessian: Any) -> int:
        """Beside a proof, negative curvature is rounding."""
        if not self.proved:
            return super()._curvature(hessian)
        return max(least_curvature(hessian, rescaled=True), 0)

    def _solve(self, z: np.ndarray) -> Outcome:
        """In place. Where one start fails, from the next."""
        for tried, start in enumerate(self._starts(z.copy())):
            z[self.system.layout.n :] = start[self.system.layout.n :]
            self.inside &= not tried  # the only feasible points may lie on a bound
            followed = self.large and self._follow(z)
            outcome = Outcome.OPTIMAL if followed else self._iterate(z, self.large)
            if outcome == Outcome.OPTIMAL:
                self.last = z.copy()
            if outcome in (Outcome.OPTIMAL, Outcome.INFEASIBLE) or self.halted():
                return outcome
        raise Unsolved  # the model says nothing here; the general search needs none

    def _starts(self, z: np.ndarray) -> Iterator[np.ndarray]:
        """The one given, or else the last answer. Then a typical point, or 0 if f is less there."""
        system, layout = self.system, self.system.layout
        if (z[layout.v] != system.sample[layout.v]).any():
            yield z
        elif self.last is not None:
            yield self.last
        cold = np.array([system.sample, system.zero])
        cold[:, layout.x], cold[:, layout.multipliers] = z[layout.x], system.curved  # rows bend
        points = cold * system.units
        typical, zero = system.oracle.values(1, points[:, layout.x], points[:, system.y])[:, 0]
        yield from cold[::-1] if zero < typical else cold

    def _iterate(self, z: np.ndarray, reuse: bool) -> Outcome:
        layout, point = self.system.layout, self._at(z.copy())
        if np.isnan(point.error):
            return Outcome.UNDEFINED
        self.current, self.stale = None, False
        penalties, least, trail = np.zeros(layout.rows), point.error, list[Iterate]()
        for _ in range(STEPS):
            z[:], trail = point.z, [*trail[1 - CUTS :], point]
            undamped, damped = self._matrices_at(point)
            self.matrices = undamped
            if reuse and self._follow(z):
                return Outcome.OPTIMAL
            self.matrices = damped
            found, move = self._step(point), np.inf
            if found.outcome != Outcome.OPTIMAL:
                break
            goal = z.copy()
            self._write(goal, found)
            move = np.abs(goal - z)[layout.v].max()
            if self._is_last(point, goal):
                z[:], self.matrices, self.current = goal, undamped, z[layout.x].copy()
                return Outcome.OPTIMAL
            prices = np.abs(goal[layout.multipliers])
            penalties = np.maximum(2 * prices, (penalties + prices) / 2)
            after = self._along(point, goal, penalties, least)
            if (after is None and self.inside) or self.halted():
                break
            self.inside |= after is None
            point = after or point
            least = min(least, point.error)
        if self._has_no_point(trail):
            return Outcome.INFEASIBLE
        # Where the feasible set shrinks to a point, the answer settles and the multipliers never
        # do. It stands until a certificate is asked for, which most answers are spared.
        settled = move < SETTLED and self.system.curved.any() and not self.halted()
        return Outcome.OPTIMAL if settled and self.proved else Outcome.GAVE_UP

    def _at(self, z: np.ndarray) -> Iterate:
        system, layout = self.system, self.system.layout
        prices = z[layout.multipliers]
        prices[:] = np.where(system.is_equality, prices, np.maximum(prices, 0))
        terms, hessian, matrix = system.matrices(z)
        system.oracle.counter.work += hessian.size / 5000  # of a sparse one, the nonzeros
        error = self._error(z, terms) if all(map(is_finite, (terms, hessian, matrix))) else np.nan
        terms[system.gradient] -= prices @ matrix
        return Iterate(z, terms, hessian, matrix, error)

    def _error(self, z: np.ndarray, terms: np.ndarray) -> float:
        system, layout = self.system, self.system.layout
        v, rows = z[layout.v], terms[system.constraints]
        moved = np.clip(v - terms[system.gradient], system.low[layout.v], system.high[layout.v])
        unmet = np.where(system.is_equality, rows, np.maximum(rows, -z[layout.multipliers]))
        return max(np.abs(moved - v).max(), np.abs(unmet).max(initial=0))

    def _program(self, point: Iterate) -> list[np.ndarray]:
        return [part[0] for part in self._vectors(point.terms[None], point.z[self.system.layout.v])]

    def _matrices_at(self, point: Iterate) -> tuple[Matrices, Matrices]:
        """For sensitivities, and for a step, which a little curvature keeps finite where f is flat.
        A sparse follower's factors are so dear that one set serves both."""
        plain = self._matrices(point.hessian, point.matrix)
        steepest = self._steepest(point)
        if plain.definite or plain.quadratics is None:
            return plain, plain
        damping = DAMPING * (np.abs(point.hessian.diagonal()) + steepest)
        if not (self.system.sparse and damping.any()):
            return plain, self._matrices(with_diagonal(point.hessian, damping), point.matrix)
        damped = SparseQuadratics(point.hessian, point.matrix, self.halted, damping)
        return (Matrices(damped, None, False),) * 2

    def _steepest(self, point: Iterate) -> float:
        return np.abs(point.terms[self.system.gradient][self.system.ordinary]).max()

    def _step(self, point: Iterate) -> Optimum:
        v = point.z[self.system.layout.v]
        cost, low, high = self._program(point)
        if self.inside:
            for side in (low, high):
                side[: v.size] = _short_of(side[: v.size], v)
        found = self.optimum(cost, low, high, v)
        if found.outcome != Outcome.OPTIMAL:
            return found
        return found._replace(x=np.clip(found.x, low[: v.size], high[: v.size]))

    def _is_last(self, point: Iterate, goal: np.ndarray) -> bool:
        """A short step may still change a slope by much, as beside the edge of a logarithm."""
        layout, change = self.system.layout, goal - point.z
        move, bent = change[layout.v], np.abs(change / (1 + np.abs(goal)))[layout.multipliers]
        if not (np.abs(move).max() < LAST_STEP and (bent[self.system.curved] < SAME_BEND).all()):
            return False
        steepest = 1 + self._steepest(point)
        rounding = tolerances.EXACT * (abs(point.hessian) @ np.abs(point.z[layout.v]))
        return bool((np.abs(point.hessian @ move) <= LAST_STEP * steepest + rounding).all())

    def _along(
        self, point: Iterate, goal: np.ndarray, penalties: Any, least: float
    ) -> Iterate | None:
        """The first point on the way to `goal` that lowers an exact penalty function. That may
        refuse a good step (Maratos), so a whole one that halves the `least` error will do."""
        system, v = self.system, self.system.layout.v

        def broken(terms: np.ndarray) -> float:
            rows = terms[system.constraints]
            return penalties @ np.where(system.is_equality, np.abs(rows), np.maximum(rows, 0))

        def falls(terms: np.ndarray, length: float) -> bool:
            return terms[0] + broken(terms) - merit <= ARMIJO * length * slope + noise

        slope = point.terms[system.gradient] @ (goal - point.z)[v] - broken(point.terms)
        merit = point.terms[0] + broken(point.terms)
        noise = tolerances.SOLVED * (1 + abs(merit) + penalties.sum())
        for length in 0.5 ** np.arange(HALVINGS):
            z = goal.copy() if length == 1 else point.z + length * (goal - point.z)
            z[v] = np.clip(z[v], system.low[v], system.high[v])
            may_pass = length == 1 and system.curved.any()
            if self.large and not may_pass:  # spare the Hessian
                terms = system.terms(z[None])[0]
                if np.isfinite(terms).all() and not falls(terms, length):
                    continue
            trial = self._at(z)
            if np.isnan(trial.error):
                if not self.inside:
                    return None
            elif falls(trial.terms, length) or (may_pass and trial.error < least / 2):
                return trial
        return None

    def _has_no_point(self, trail: list[Iterate]) -> bool:
        """Tangents of convex rows cut off no feasible point, so a ray for them is a proof."""
        system, v = self.system, self.system.layout.v
        if not system.layout.rows:
            return False
        trail = trail if system.curved.any() else trail[-1:]
        matrix = stacked([point.matrix for point in trail])
        limit = np.hstack([p.matrix @ p.z[v] - p.terms[system.constraints] for p in trail])
        floor = np.where(np.tile(system.is_equality, len(trail)), limit, -np.inf)
        limits = np.append(system.low[v], floor), np.append(system.high[v], limit)
        found = Simplex(matrix, self.halted).solve(np.zeros(matrix.shape[1]), *limits)
        return found.outcome == Outcome.INFEASIBLE

    def _held(self) -> tuple[np.ndarray, np.ndarray, Callable[[np.ndarray], np.ndarray]]:
        """On the last active set: the unknowns in `z`, their equations, and an inverse of sorts."""
        layout, face = self.system.layout, self.matrices.quadratics.face(self.sides != 0)
        rows = np.append(face.free, layout.variables + face.rows)
        return layout.n + rows, rows, face.inverse

    def _follow(self, z: np.ndarray) -> bool:
        """Try to solve in place with the last factors and the last active set."""
        system, layout = self.system, self.system.layout
        if self.matrices is None or self.matrices.simplex or not self.matrices.quadratics:
            return False
        if not (self.matrices.definite or system.sparse):
            return False
        (unknowns, rows, inverse), trial = self._held(), z.copy()
        bounds, held = np.split(self.sides, [layout.variables])
        limit = np.where(bounds < 0, system.low[layout.v], system.high[layout.v])
        trial[layout.v] = np.where(bounds != 0, limit, trial[layout.v])
        trial[layout.multipliers] *= held != 0
        terms = np.zeros(1 + self.sides.size)

        def correction(values: np.ndarray) -> np.ndarray:
            system.oracle.counter.worked(0)
            trial[unknowns] = values
            terms[:] = system.terms(trial[None])[0]
            return -inverse(terms[1 + rows])

        def enough(values: np.ndarray, move: np.ndarray) -> bool:
            if not self.matrices.definite:  # along ties a move is only rounding, magnified
                return bool(np.abs(terms[1 + rows]).max() <= 10 * tolerances.SOLVED)
            return bool((np.abs(move) <= 10 * tolerances.EXACT * (1e-2 + np.abs(values))).all())

        if not unknowns.size or anderson.fixed_point(correction, z[unknowns], enough) is None:
            return False
        within = (system.low <= trial) & (trial <= system.high)
        if not (within[layout.v].all() and self._error(trial, terms) <= tolerances.ACTIVE):
            return False
        z[:], self.stale, self.current = trial, True, None
        return True


def _short_of(bound: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Limits for a step that must not touch its bounds. Within rounding of one, it has arrived."""
    room = bound - at
    most = np.maximum(np.abs(room) - tolerances.SOLVED, 0)
    return at + np.clip(TO_THE_EDGE * room, -most, most)
