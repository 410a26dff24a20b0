"""The leader's best point on one piece of the follower's optimality conditions.

Each inequality and bound of the follower makes a pair of a slack and a multiplier, one of which
must be 0. A piece says which. Every point of a piece is an optimal answer, so on it the leader's
problem has one level. Its variables are `z` and the excess of each of the leader's constraints.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bleaq_jax.follower.host.system import System
from bleaq_jax.functions.structure import degrees_of
from bleaq_jax.judge.host.terms import ROUNDING
from bleaq_jax.numerics import tolerances
from bleaq_jax.numerics.host import duality, primal, sqp
from bleaq_jax.numerics.host.active_set import least_curvature
from bleaq_jax.numerics.host.matrices import dense, entries
from bleaq_jax.numerics.host.simplex import Outcome, Simplex
from bleaq_jax.numerics.host.sqp import Linear, Reached

FRANK_WOLFE_STEPS = 10
BIG = 4.0  # a larger scaled slope is that of a big M
DENSE_WALK = "where a nonlinear leader must choose among its ties or vertices"


class Goal(NamedTuple):
    """`weight * F + cost @ u`, or else the squared distance of `xu` from `anchor`."""

    weight: float = 1.0
    cost: Any = 0.0
    anchor: Any = None


class Pairs(NamedTuple):
    """Where each pair's slack and multiplier are among the variables and then the rows."""

    primal: np.ndarray
    limit: np.ndarray  # the slack is `sign * (level - limit)`
    sign: np.ndarray
    dual: np.ndarray
    dual_sign: np.ndarray  # the multiplier is `dual_sign * level`, if that is positive


class Pieces:
    """The rows are the leader's constraints and gaps, then the follower's terms after f."""

    def __init__(self, system: System, halted: Callable[[], Any]) -> None:
        self.system, self.halted, layout = system, halted, system.layout
        formula = system.oracle.model.upper.formula
        outline, structure = formula.outline, degrees_of(formula, True)
        self.size = layout.size + outline.rows - 1
        self.excess = slice(layout.size, self.size)
        self.constraints = slice(self.size, self.size + outline.rows - 1)
        self.gaps = slice(self.constraints.stop, self.constraints.stop + system.owners.size)
        self.gradient = slice(self.gaps.stop, self.gaps.stop + layout.variables)

        low, high, v = system.low, system.high, layout.v
        self.low, self.high = np.zeros((2, self.gradient.stop + layout.rows))
        self.low[: layout.size], self.high[: layout.size] = low, high
        self.low[self.size : self.size + outline.inequalities] = self.low[self.gaps] = -np.inf
        self.low[self.gradient.stop :] = np.where(system.is_equality, 0, -np.inf)
        self.high[layout.multipliers] = np.where(system.is_equality, np.inf, 0)
        self.high[self.gradient] = np.where(low[v] == high[v], np.inf, 0)
        for part in (layout.multipliers, self.gradient):
            self.low[part] = -self.high[part]

        rows, moving = np.flatnonzero(~system.is_equality), low[v] < high[v]
        floors, ceilings = (np.flatnonzero(np.isfinite(side[v]) & moving) for side in (low, high))
        bounded, counts = np.append(floors, ceilings), (rows.size, floors.size, ceilings.size)
        self.pairs = Pairs(
            np.append(self.gradient.stop + rows, v.start + bounded),
            np.concatenate([np.zeros(rows.size), low[v][floors], high[v][ceilings]]),
            np.repeat([-1.0, 1.0, -1.0], counts),
            np.append(layout.multipliers.start + rows, self.gradient.start + bounded),
            np.repeat([1.0, 1.0, -1.0], counts),
        )

        self.plain = bool(structure.powers.max() <= 1 and not structure.kinks)  # linear in `xl`
        totals = structure.totals
        self.polyhedral = system.affine and structure.kinks_are_affine and (totals[1:] <= 1).all()
        self.quadratic = bool(self.polyhedral and totals[0] <= 2)
        self.linear = bool(self.polyhedral and totals[0] <= 1)
        # The answer of an LP is constant on a piece, as a rule, so there a bilinear F is linear.
        bilinear = self.quadratic and structure.powers[0] <= 1 and structure.degrees[0, 0] <= 1
        if self.quadratic and system.oracle.model.traits.multipliers:  # a price times a quantity
            bilinear = not np.diagonal(self.curvature).any()
        # Whether the follower is an LP.
        self.flat = system.polynomial and not entries(system.first[1][: layout.variables, v]).any()
        self.by_simplex = bool(self.linear or (bilinear and self.flat))
        self._simplex: Simplex | None = None

    @cached_property
    def constant(self) -> tuple[Any, ...]:
        """Of polyhedral pieces: the rows' matrix, offset and absolute matrix, and F's terms."""
        from scipy import sparse

        z, rows, slopes = self.system.leader(self.system.zero)
        top = np.hstack([slopes[1:], -np.eye(rows.size - 1, self.size - z.size)])
        below = self.system.matrix
        if sparse.issparse(below):
            below = sparse.hstack([below, sparse.csr_array((below.shape[0], self.size - z.size))])
            matrix = sparse.csr_array(sparse.vstack([sparse.csr_array(top), below]))
        else:
            matrix = np.vstack([top, np.pad(below, ((0, 0), (0, self.size - z.size)))])
        offset = rows - slopes @ z
        return matrix, np.append(offset[1:], self.system.offset), abs(matrix), offset[0], slopes[0]

    @cached_property
    def curvature(self) -> np.ndarray:
        """The Hessian of a quadratic F."""
        self.system.require_small(DENSE_WALK)
        weights, extra = np.eye(1, self.system.leader_scales.size)[0], self.size - self.excess.start
        return np.pad(self.system.hessian(self.system.zero, weights, 0), (0, extra))

    @cached_property
    def bounds_hold(self) -> bool:
        """Whether the leader's problem is convex once the pairs are relaxed."""
        if self.linear or not self.quadratic:
            return self.linear
        return not self.by_simplex and least_curvature(self.curvature) >= 0

    @property
    def convex(self) -> bool:
        """Whether a piece's best value does not depend on the start."""
        return self.by_simplex or self.bounds_hold

    def forget(self) -> None:
        _ = self.polyhedral and self.constant
        if self.quadratic and not (self.by_simplex or self.system.sparse):
            _ = self.curvature
        if self._simplex:
            self._simplex.forget()

    def at(self, u: np.ndarray, goal: Goal) -> Linear:
        system, z, excess = self.system, u[: self.excess.start], u[self.excess]
        gradient = np.zeros(self.size)
        if self.polyhedral:
            jacobian, offset, _, value, gradient[: z.size] = self.constant
            rows = jacobian @ u + offset
            if self.linear or not goal.weight:
                value += gradient @ u
            elif self.by_simplex:
                _, (value, *_), (gradient[: z.size], *_) = system.leader(z)
            else:
                value, gradient = self._expanded(u, value, gradient)
        else:
            system.require_small(DENSE_WALK)
            (_, own, slopes), (terms, below) = system.leader(z), system.linearised(z)
            value, gradient[: z.size], rows = own[0], slopes[0], np.append(own[1:], terms)
            rows[: excess.size] -= excess
            jacobian = -np.eye(rows.size, self.size, z.size)
            jacobian[:, : z.size] = np.vstack([slopes[1:], dense(below)])
            stationary = jacobian[self.gradient.start - self.size : self.gradient.stop - self.size]
            stationary[np.abs(stationary).max(axis=1) < tolerances.EXACT] = 0  # only rounding
        if goal.anchor is not None:
            apart = np.append(u[system.layout.x] - goal.anchor, np.zeros(u.size - goal.anchor.size))
            return Linear(u, apart @ apart / 2, apart, rows, jacobian)
        if not goal.weight:
            return Linear(u, goal.cost @ u, goal.cost, rows, jacobian)
        return Linear(u, value, gradient, rows, jacobian)

    def _expanded(self, u: np.ndarray, value: float, gradient: np.ndarray) -> tuple[float, Any]:
        if not self.quadratic:
            _, rows, slopes = self.system.leader(u[: self.excess.start])
            return rows[0], np.append(slopes[0], gradient[self.excess])
        zero = np.append(self.system.zero, 0 * u[self.excess])
        bend = self.curvature @ (u - zero)
        return value + gradient @ u + (u - zero) @ bend / 2, gradient + bend

    def spans(self, point: Linear) -> np.ndarray:
        """How large the terms of each variable and row are; tolerances are shares of that."""
        sizes = np.abs(point.z)
        slopes = self.constant[2] if self.polyhedral else np.abs(point.jacobian)
        least = self._least_spans if self.polyhedral else _least_spans(slopes)
        return np.concatenate([1 + sizes, slopes @ sizes + least])

    @cached_property
    def _least_spans(self) -> np.ndarray:
        return _least_spans(self.constant[2])

    def zeros(self, point: Linear, tolerance: float = tolerances.ACTIVE) -> tuple[Any, Any, Any]:
        """Which slacks are 0, which multipliers, and which of the leader's gaps."""
        levels, spans, pairs = point.levels, self.spans(point), self.pairs
        slack = pairs.sign * (levels[pairs.primal] - pairs.limit)
        tight = slack <= tolerances.ACTIVE * spans[pairs.primal]
        # The multiplier of a penalty that is paid leaves its rounding in all the others.
        paid = np.abs(point.z[self.system.layout.multipliers]).max(initial=0)
        least = tolerance * spans[pairs.dual] + ROUNDING * (1 + spans[pairs.dual] + paid)
        idle = pairs.dual_sign * levels[pairs.dual] <= least
        return tight | ~idle, idle, levels[self.gaps] >= -tolerances.ACTIVE * spans[self.gaps]

    def limits(self, base: Any, held: np.ndarray, priced: np.ndarray) -> tuple[Any, Any]:
        """`base` with some pairs' slacks `held` at 0, and some multipliers set free."""
        (low, high), pairs = (side.copy() for side in base), self.pairs
        low[pairs.primal[held]] = high[pairs.primal[held]] = pairs.limit[held]
        high[pairs.dual[priced & (pairs.dual_sign > 0)]] = np.inf
        low[pairs.dual[priced & (pairs.dual_sign < 0)]] = -np.inf
        return low, high

    def solve(self, point: Linear, goal: Goal, low: Any, high: Any, whole: Any = ()) -> Reached:
        """The best point within these limits. Only the simplex method heeds `whole`."""
        if self.polyhedral and goal.anchor is None and (self.by_simplex or not goal.weight):
            reached = self._frank_wolfe(point, goal, low, high, whole)
            if reached.outcome != Outcome.UNBOUNDED or self.linear or not goal.weight:
                return reached
        self.system.require_small(DENSE_WALK)
        trusted = np.arange(self.size) < self.system.layout.v.stop
        simple = self.quadratic or (self.polyhedral and not goal.weight)
        program = sqp.Program(
            lambda u: _dense(self.at(u, goal)),
            lambda u, weights: self._hessian(u, weights, goal),
            trusted,
            bool(simple),
            self.halted,
        )
        return sqp.minimise(program, _dense(point), low, high)

    def vertex(self, cost: np.ndarray, low: Any, high: Any, whole: Any = ()) -> Any:
        """The LP of a polyhedral piece."""
        self._simplex = self._simplex or Simplex(self.constant[0], self.halted)
        self.system.oracle.counter.worked(low.size // 4)
        shift = np.append(np.zeros(self.size), self.constant[1])
        return self._simplex.solve(cost, low - shift, high - shift, whole)

    def carefully(self, u: np.ndarray, low: Any, high: Any) -> Reached:
        """The QP of a convex F by the primal method, from a `u` within the limits."""
        point, shift = _dense(self.at(u, Goal())), np.append(0 * u, self.constant[1])
        cost, limits = point.gradient - self.curvature @ u, (low - shift, high - shift)
        self.system.oracle.counter.worked(self.size**2 // 4)
        found = primal.minimise(self.curvature, cost, point.jacobian, *limits, u, self.halted)
        point = self.at(found.x, Goal()) if found.outcome == Outcome.OPTIMAL else point
        return Reached(found.outcome, point, found.rates)

    def tangent(self, point: Linear, low: Any, high: Any) -> duality.Tangent:
        """Of a convex F, within these limits."""
        matrix, offset, magnitudes, *_ = self.constant
        shift, sizes = np.append(np.zeros(self.size), offset), np.abs(point.z)
        hessian, terms = None, np.abs(point.gradient)
        if not self.by_simplex:
            hessian, terms = self.curvature, terms + np.abs(self.curvature) @ (1 + sizes)
        limits = matrix, magnitudes, low - shift, high - shift, 1 + sizes
        return duality.Tangent(point.levels - shift, point.gradient, terms, hessian, *limits)

    def _frank_wolfe(self, point: Linear, goal: Goal, low: Any, high: Any, whole: Any) -> Reached:
        outside = (
            np.maximum(low - point.levels, point.levels - high)
            > tolerances.ACTIVE * self.spans(point)
        ).any()
        for _ in range(FRANK_WOLFE_STEPS):
            found = self.vertex(point.gradient, low, high, whole)
            if found.outcome != Outcome.OPTIMAL:
                return Reached(found.outcome, point, None)
            move, new = found.x - point.z, self.at(found.x, goal)
            slope, bend = point.gradient @ move, (new.gradient - point.gradient) @ move
            if self.linear or not goal.weight or len(whole):
                return Reached(Outcome.OPTIMAL, new, found.rates)
            if outside:
                point, outside = new, False
                continue
            done = slope >= -tolerances.GAIN * (1 + abs(point.value))
            done |= (new.gradient == point.gradient).all()
            if bend > -slope > 0:
                new = self.at(point.z - slope / bend * move, goal)
            point = point if new.value > point.value + tolerances.ACTIVE else new
            if done:
                break
        return Reached(Outcome.OPTIMAL, point, found.rates)

    def _hessian(self, u: np.ndarray, weights: np.ndarray, goal: Goal) -> np.ndarray:
        self.system.oracle.counter.worked(self.size**2 // 20)
        system, z, own = self.system, u[: self.excess.start], self.gaps.stop - self.size
        if self.quadratic and goal.weight and not self.linear:
            return self.curvature
        hessian = np.zeros((self.size, self.size))
        if goal.anchor is not None:
            np.fill_diagonal(hessian[system.layout.x, system.layout.x], 1)
        if not self.polyhedral or (goal.weight and not self.linear):
            hessian[: z.size, : z.size] += system.hessian(
                z, np.append(goal.weight, weights[:own]), 0
            )
        if not system.affine and weights[own:].any():
            hessian[: z.size, : z.size] += system.hessian(z, weights[own:], 1)
        return hessian


def _least_spans(slopes: Any) -> np.ndarray:
    """Those of variables at 0. There a big M is no large term."""
    return (slopes.minimum(BIG) if hasattr(slopes, "toarray") else np.minimum(slopes, BIG)).sum(
        axis=1
    )


def _dense(point: Linear) -> Linear:
    return point._replace(jacobian=dense(point.jacobian))
