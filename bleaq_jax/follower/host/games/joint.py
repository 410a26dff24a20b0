"""The optimality conditions of all the followers, as one complementarity problem.

Its variables `w` are `xl`, a multiplier for each constraint and a share for each kink, which says
whose slope counts there. They are scaled, and so is `x`, which is `xu`. Followers that state the
same constraint pay the same price for it, which makes a solution a variational equilibrium
(Facchinei and Kanzow, 2007).
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from bleaq_jax.follower.host.interface import STRICT
from bleaq_jax.follower.host.scales import below_penalties, power_of_two
from bleaq_jax.functions import players
from bleaq_jax.functions.oracle import Oracle
from bleaq_jax.functions.structure import degrees_of
from bleaq_jax.judge.host.feasibility import allowance
from bleaq_jax.judge.host.leeway import Leeway
from bleaq_jax.numerics import tolerances
from bleaq_jax.numerics.host import complementarity
from bleaq_jax.numerics.host.active_set import by_daqp, least_curvature
from bleaq_jax.numerics.host.complementarity import Point
from bleaq_jax.numerics.host.simplex import Outcome

SAMPLES = 0.33, 0.58, 0.02, 0.9, -0.3  # shares of the box, tried until the followers are defined
PROBES = 5  # points at which two constraints must agree, to be one
PROJECTIONS = 20  # onto the tangents of the constraints, in search of a feasible point
STRICTLY = Leeway(STRICT[0])  # a search must not feed on the judge's leeway


class Terms(NamedTuple):
    """In the user's units. The rows are each follower's stationarity, the constraints and the
    kinks' gaps."""

    objectives: np.ndarray  # (followers,)
    values: np.ndarray  # (rows,)
    given: np.ndarray  # (rows, n): their slopes in `xu`
    across: np.ndarray  # (rows, m): in the variables of the other followers
    within: np.ndarray  # (rows, m): in the follower's own
    leans: np.ndarray  # (rows, kinks): in the shares


class Joint:
    def __init__(self, oracle: Oracle, halted: Callable[[], Any]) -> None:
        model, outline = oracle.model, oracle.model.lower.formula.outline
        self.oracle, self.halted = oracle, halted
        self.owners = players.owners(model)  # of each entry of `w`
        self.n, self.m, rows, size = outline.n, outline.m, outline.rows - 1, self.owners.size
        self.constraints, self.kinks = slice(self.m, self.m + rows), slice(self.m + rows, size)
        oracle.expect(players.conditions, None, np.zeros(self.n + self.m + size))
        if model.upper.formula.outline.differentiable:
            oracle.expect(players.leader_slopes, None, np.zeros(self.n + self.m))
        self.columns = int(np.bincount(self.owners).max())
        self.is_equality = np.arange(rows) >= outline.inequalities
        degrees = degrees_of(model.lower.formula)
        self.polyhedral = degrees.powers[1:].max(initial=0) <= 1 and not degrees.kinked
        self.quadratic = degrees.powers[0] <= 2

        self.x_units, units = np.split(power_of_two(oracle.extent.units), [self.n])
        xl, self.sizes, self.row_sizes = self._measure(units)
        rates = self.sizes[self.owners[self.constraints]] / self.row_sizes
        ones = np.ones(size - self.m - rows)
        self.units = np.concatenate([units, rates, ones])
        self.sample = np.concatenate([xl, 0 * rates, ones / 2]) / self.units
        self.firsts, self.ratios = self._shared()
        self.copies = self.m + np.flatnonzero(self.firsts != np.arange(self.firsts.size))
        low, high = model.lower.bounds
        low = np.concatenate([low, np.where(self.is_equality, -np.inf, 0), 0 * ones]) / self.units
        self.box_apart = low, np.concatenate([high, np.inf + rates, ones]) / self.units
        self.box = low.copy(), self.box_apart[1]
        self.box[0][self.copies] = -np.inf
        self.x_box = tuple(side / self.x_units for side in model.upper.bounds)

    def terms(self, xu: np.ndarray, xl: np.ndarray, own: np.ndarray) -> Terms:
        """While each follower in turn takes its part of `own`, which ends in the prices."""
        self.oracle.counter.charge(1, 1, 1 + self.columns)
        objectives, matrix = self.oracle.call(
            players.conditions, None, np.concatenate([xu, xl, own])
        )
        values, slopes, n, m = matrix[:, 0].copy(), matrix[:, 1:], self.n, self.m
        if not np.isfinite(matrix.sum()):
            slopes = np.where(np.isfinite(slopes), slopes, 0)  # as the curvature of a root at 0
            waived = np.zeros(values.size, bool)  # an infinite capacity is no limit, and no kink
            waived[self.constraints] = (values[self.constraints] == -np.inf) & ~self.is_equality
            waived[self.kinks] = np.isinf(values[self.kinks])
            values[waived], slopes[waived] = np.sign(values[waived]), 0
        parts = slopes[:, :n], slopes[:, n : n + m], slopes[:, n + m : n + 2 * m]
        return Terms(objectives, values, *parts, slopes[:, n + 2 * m :])

    def start_at(self, known: np.ndarray) -> np.ndarray:
        """A `w` from its first entries, in the user's units."""
        w = np.append(known / self.units[: known.size], self.sample[known.size :])
        return np.clip(w, *self.box)

    def together(self, x: np.ndarray, w: np.ndarray) -> Point | None:
        """The conditions of an equilibrium."""
        own = w * self.units
        terms = self.terms(x * self.x_units, own[: self.m], own)
        point = self._point(w, terms, terms.across + terms.within)
        if point and self.copies.size:
            copies, firsts = self.copies, self.m + self.firsts[self.copies - self.m]
            ratios = self.ratios[copies - self.m]
            point.terms[copies] = own[copies] - ratios * own[firsts]
            point.slopes[copies], point.pushes[copies] = 0, 0
            point.slopes[copies, copies] = self.units[copies]
            point.slopes[copies, firsts] = -ratios * self.units[firsts]
        return point

    def apart(self, x: np.ndarray, xl: np.ndarray, w: np.ndarray) -> Point | None:
        """The conditions of each follower's reply to `xl`."""
        terms = self.terms(x * self.x_units, xl, w * self.units)
        return self._point(w, terms, terms.within)

    def solved(self, x: np.ndarray, w: np.ndarray) -> tuple[Point | None, Outcome]:
        """A stationary point of every follower, from `w`."""
        self.oracle.counter.solved(1)
        self.oracle.counter.worked(w.size)
        if (point := self.together(x, w)) is None:
            return None, Outcome.UNDEFINED
        if self.polyhedral and self.shortfall(x, point) and self._projection(x, point) is None:
            return point, Outcome.INFEASIBLE
        point, done = self._newton(partial(self.together, x), point, self.box)
        if not done:
            return point, Outcome.GAVE_UP
        # The steps may close in on a pole, such as a contest in which nobody makes an effort.
        total = self.oracle.values(1, x * self.x_units, (point.w * self.units)[None, : self.m])
        return point, Outcome.OPTIMAL if np.isfinite(total[0, 0]) else Outcome.GAVE_UP

    def replied(self, x: np.ndarray, xl: np.ndarray, w: np.ndarray) -> Point | None:
        """As near as Newton's method gets from `w` to each follower's stationary reply to `xl`."""
        self.oracle.counter.worked(w.size)
        function = partial(self.apart, x, xl)
        point = function(np.clip(w, *self.box_apart))
        point = point and self._newton(function, point, self.box_apart)[0]
        return point and function(point.w)

    def leader(self, x: np.ndarray, w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Its scaled rows, and their Jacobian in `x` and `w`."""
        units, scales = np.append(self.x_units, self.units[: self.m]), self.oracle.scales[0]
        self.oracle.counter.charge(0, 1, scales.size)
        found = self.oracle.call(players.leader_slopes, None, np.append(x, w[: self.m]) * units)
        rows, slopes = found[:, 0] / scales, np.zeros((scales.size, x.size + w.size))
        slopes[:, : units.size] = found[:, 1:] * units / scales[:, None]
        slopes[~np.isfinite(slopes)] = 0
        waived = 1 + np.flatnonzero(rows[1:] == -np.inf)
        rows[waived], slopes[waived] = -1, 0
        return rows, slopes

    def excess(self, x: np.ndarray, point: Point, rows: np.ndarray) -> np.ndarray:
        """By how much the followers' constraints are broken, scaled, if they have these values at
        or beside the point. It is 0 within what the judge allows a search."""
        terms, m = point.notes, self.m
        slopes = np.hstack([terms.given, terms.across + terms.within])[self.constraints]
        at, units = np.append(x, point.w[:m]), np.append(self.x_units, self.units[:m])
        sizes = np.abs(slopes) @ ((np.abs(at) + 1) * units)
        broken = np.nan_to_num(np.where(self.is_equality, np.abs(rows), rows), nan=np.inf)
        return np.where(broken <= allowance(sizes, sizes, STRICTLY), 0, broken / self.row_sizes)

    def shortfall(self, x: np.ndarray, point: Point) -> float:
        return float(self.excess(x, point, point.notes.values[self.constraints]).sum())

    def feasible(self, x: np.ndarray, w: np.ndarray, frozen: Any) -> tuple[Any, Any] | None:
        """A pair nearby that meets the followers' constraints. Entries of `x` may be `frozen`."""
        for _ in range(PROJECTIONS):
            if (point := self.together(x, w)) is None:
                return None
            if not self.shortfall(x, point):
                return x, w
            if self.halted() or (move := self._projection(x, point, frozen)) is None:
                return None
            x = np.clip(x + move[: self.n], *self.x_box)
            w = np.clip(w + np.pad(move[self.n :], (0, w.size - self.m)), *self.box)
        return None

    def is_unique(self, point: Point) -> bool:
        """Whether this `xu` is proved to have no other equilibrium. The conditions must be affine:
        regular equations, or strictly monotone under some weights on one polyhedron (Rosen)."""
        terms, m, owners = point.notes, self.m, self.owners[: self.m]
        if not (self.quadratic and self.polyhedral):
            return False
        if np.isinf(self.box).all():
            return complementarity.sensitivity(point, np.ones(point.w.size, bool))[1]
        rows, columns = np.nonzero(terms.across[m:])
        held = np.zeros((self.firsts.size, self.sizes.size), bool)
        held[self.firsts, self.owners[m:]] = True
        if not held[self.firsts[rows], owners[columns]].all():
            return False
        free = self.box[0][:m] < self.box[1][:m]
        if not free.any():
            return True
        matrix = (terms.across + terms.within)[:m][free][:, free]
        bends = np.bincount(owners[free], np.abs(np.diagonal(matrix)))[owners[free], None]
        weighted = [matrix] if self.copies.size or not bends.all() else [matrix, matrix / bends]
        return any(least_curvature(one + one.T, rescaled=True) > 0 for one in weighted)

    def _newton(self, function: Any, point: Point, box: Any) -> tuple[Point, bool]:
        """Affine conditions are solved on their tangent, and then only need to be confirmed."""
        if self.quadratic and self.polyhedral:
            end, done = complementarity.solve(point.tangent, point, box, self.halted)
            point = function(end.w) or point
            if not done:
                return point, False
        return complementarity.solve(function, point, box, self.halted)

    def _point(self, w: np.ndarray, terms: Terms, slopes: np.ndarray) -> Point | None:
        if not (np.isfinite(terms.values).all() and np.isfinite(terms.objectives).all()):
            return None
        m, matrix = self.m, np.zeros((w.size, w.size))
        matrix[:, :m], matrix[:, self.kinks] = slopes, terms.leans
        matrix[:m, self.constraints] = terms.within[self.constraints].T
        matrix *= self.units
        point = Point(w, terms.values.copy(), matrix, terms.given * self.x_units, terms)
        for part in point[1:4]:
            part[m:] *= -1
        return point

    def _projection(self, x: np.ndarray, point: Point, frozen: Any = True) -> np.ndarray | None:
        """The shortest move of `x` and `xl` into the tangents of the constraints."""
        terms, m, rows = point.notes, self.m, self.constraints
        own = (terms.across + terms.within)[rows] * self.units[:m]
        matrix = np.hstack([terms.given[rows] * self.x_units, own]) / self.row_sizes[:, None]
        limit, (low, high) = -terms.values[rows] / self.row_sizes, self.box
        moving = np.append(np.broadcast_to(np.logical_not(frozen), x.shape), low[:m] < high[:m])
        ends = [
            np.append(outer - x, (inner - point.w)[:m])[moving]
            for outer, inner in zip(self.x_box, self.box, strict=True)
        ]
        low, high = np.append(ends[0], np.where(self.is_equality, limit, -np.inf)), ends[1]
        size, move = int(moving.sum()), np.zeros(moving.size)
        if not size:
            return None
        found = by_daqp(
            np.eye(size), np.zeros(size), matrix[:, moving], low, np.append(high, limit)
        )
        if found.outcome != Outcome.OPTIMAL:
            return None
        move[moving] = found.x
        return move

    def _measure(self, units: np.ndarray) -> tuple[np.ndarray, ...]:
        """A typical `xl`; how much each objective varies there, and each constraint."""
        m, boxes = self.m, self.oracle.boxes
        for share in SAMPLES:
            xu, xl = (
                box.origin
                + box.width * np.clip(np.arange(box.width.size) * 0.618 % 0.4 + share, 0, 1)
                for box in boxes
            )
            terms = self.terms(xu, xl, np.pad(xl, (0, self.owners.size - m)))
            if np.isfinite(terms.values).all() and np.isfinite(terms.objectives).all():
                break
        slopes = np.abs(terms.within * units).max(axis=1)
        pulls = np.fmax(slopes[:m], np.nan_to_num(np.abs(terms.values[:m]), posinf=0)) * units
        own, given = slopes[self.constraints], np.abs(terms.given[self.constraints] * self.x_units)
        return (
            xl,
            sizes_of(pulls, self.owners[:m]),
            power_of_two(np.where(own > 0, own, given.max(axis=1))),
        )

    def _shared(self) -> tuple[np.ndarray, np.ndarray]:
        """For each price, the first whose constraint is the same up to a factor; and the price as a
        multiple of that one."""
        owners = self.owners[self.m :]
        firsts, ratios, rng = np.arange(owners.size), np.ones(owners.size), np.random.default_rng(0)
        if not self.is_equality.size or self.oracle.model.traits.independent:
            return firsts, ratios
        xu, xl = (
            box.origin + box.width * rng.uniform(size=(PROBES, box.width.size))
            for box in self.oracle.boxes
        )
        rows = self.oracle.values(1, xu, xl)[:, 1:]
        rows = np.where(np.isfinite(rows), rows, 0).T
        sizes = np.linalg.norm(rows, axis=1) * np.where(self.is_equality, np.sign(rows[:, 0]), 1)
        forms = np.column_stack([rows / sizes[:, None], self.is_equality])
        for row in np.flatnonzero(np.ptp(rows, axis=1) > 0):
            same = np.flatnonzero(np.abs(forms[:row] - forms[row]).max(axis=1) < tolerances.ACTIVE)
            if same.size:  # a follower that states it twice pays once
                firsts[row] = same[0]
                ratios[row] = sizes[same[0]] / sizes[row] * (owners[row] not in owners[same])
        return firsts, ratios


def sizes_of(pulls: np.ndarray, owners: np.ndarray) -> np.ndarray:
    """Of each follower's objective, from how much each of its variables moves it."""
    own = np.split(pulls, 1 + np.flatnonzero(np.diff(owners)))
    return power_of_two(np.array([below_penalties(part) for part in own]))
