"""A local minimum under many curved rows, for one Cholesky factorisation a step.

This is a penalty interior-point method (Curtis, 2012). Every row may be broken at a price, so the
start need not be feasible and equalities may be redundant. Where the Hessian is not definite, a
multiple of the identity corrects its inertia (Wächter and Biegler, 2006). Limits and rates list the
variables, and then the rows, whose slopes should be about 1.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from bleaq_jax.numerics import tolerances
from bleaq_jax.numerics.host.simplex import Outcome

STEPS = 200
COLD, WARM, LAST = 1e-4, 1e-8, tolerances.SOLVED  # weights of the barrier
LEAST_PENALTY, FIRST_CAP, MOST_PENALTY = 1.0, 1e3, 1e6
SOFTNESS = 1e-9  # of a row that holds; with less, its normal drowns the Hessian in rounding
LEAST_SHIFT, SADDLE = 1e-9, 1e-2  # of the Hessian; a point that needs more is no minimum
FURTHEST = 10.0  # times the size of the point: a longer step needs damping
PATIENCE = 20  # steps, in which to get away from such a point
ARMIJO, HALVINGS, CORRECTIONS = 1e-4, 20, 2  # of the line search
STALLED = 3  # steps near the end that do not halve the error, which is then rounding


class Program(NamedTuple):
    values: Callable[[np.ndarray], np.ndarray]  # the objective, then the rows
    # Given weights of the rows: the gradient, the Jacobian, and the Hessian of the weighted sum.
    derivatives: Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, ...]]
    halted: Callable[[], Any]


class Minimum(NamedTuple):
    outcome: Outcome  # INFEASIBLE only says that no point nearby meets the limits
    z: np.ndarray
    values: np.ndarray
    rates: np.ndarray  # of the least value, as each limit that holds is moved up
    violation: float  # of the rows, in sum


class Limits(NamedTuple):
    """Each asks for `sign * (level - limit)` to be at most 0, or to be 0 if it is `equal`."""

    place: np.ndarray  # among the levels
    sign: np.ndarray
    limit: np.ndarray
    equal: np.ndarray

    @staticmethod
    def of(low: np.ndarray, high: np.ndarray) -> "Limits":
        equal = low == high
        above, below = np.flatnonzero(high < np.inf), np.flatnonzero((low > -np.inf) & ~equal)
        place, sign = np.append(above, below), np.repeat([1.0, -1.0], [above.size, below.size])
        return Limits(place, sign, np.append(high[above], low[below]), equal[place])

    def excess(self, levels: np.ndarray) -> np.ndarray:
        return self.sign * (levels[self.place] - self.limit)

    def gathered(self, amounts: np.ndarray, size: int) -> np.ndarray:
        return np.bincount(self.place, amounts, size).astype(float)


class Point(NamedTuple):
    """A row's excess is `over - under`, with the two positive parts that cost the least."""

    x: np.ndarray  # the variables that are not fixed
    values: np.ndarray
    room: np.ndarray  # to each bound
    over: np.ndarray
    under: np.ndarray
    merit: float


def minimise(
    program: Program, z: np.ndarray, low: np.ndarray, high: np.ndarray, rates: Any = None
) -> Minimum:
    """With the `rates` of a minimum that is close by, it begins near the end of the path."""
    return _Path(program, z, low, high, WARM if rates is not None else COLD).follow(rates)


class _Path:
    def __init__(self, program: Program, z: Any, low: Any, high: Any, barrier: float) -> None:
        size = z.size
        self.program, self.z = program, np.clip(z, low[:size], high[:size])
        self.free = np.flatnonzero(low[:size] < high[:size])
        self.low, self.high, self.row_count = low[self.free], high[self.free], low.size - size
        self.bounds, self.rows = Limits.of(self.low, self.high), Limits.of(low[size:], high[size:])
        self.barrier, self.patience = barrier, PATIENCE
        self.penalty, self.cap = np.full(self.rows.place.size, 10 * LEAST_PENALTY), FIRST_CAP
        # Both are added to the Hessian: to make it definite, and to shorten steps.
        self.shift, self.damping = 0.0, LEAST_SHIFT

    @property
    def cheapest(self) -> np.ndarray:
        """The least price of each row. The greatest is the penalty."""
        return -self.penalty * self.rows.equal

    def follow(self, rates: Any) -> Minimum:
        inset = np.minimum(self.barrier * 10, (self.high - self.low) / 4)
        point = self._at(np.clip(self.z[self.free], self.low + inset, self.high - inset))
        prices, pushes = self._first_prices(point, rates)
        least, stalled = np.inf, 0
        for _ in range(STEPS):
            # A penalty far above its price would refuse good steps along a curved row.
            wanted = np.maximum(10 * np.abs(prices), self.penalty / 2)
            self.penalty = np.clip(wanted, LEAST_PENALTY, self.cap)
            gradient, matrix, hessian = self._derivatives(point, prices)
            if not np.isfinite(point.merit + gradient.sum() + matrix.sum() + hessian.sum()):
                return self._minimum(Outcome.UNDEFINED, point, prices, pushes)
            slope = gradient + prices @ matrix + self._pushed(pushes)
            unbalanced = np.abs(slope).max(initial=0) / (1 + np.abs(prices).max(initial=0))
            while True:
                point = self._priced(point.x, point.values)
                error = max(unbalanced, self._error(point, prices, pushes))
                if error > 1e2 * self.barrier or not self._tightens(prices):
                    break
                least = np.inf
            stalled = stalled + 1 if least / 2 < error < tolerances.ACTIVE else 0
            if error < 1e2 * LAST or stalled >= STALLED or self.program.halted():
                break
            least = min(least, error)
            if (moved := self._step(point, prices, pushes, gradient, matrix, hessian)) is None:
                break
            point, prices, pushes = moved
            if np.abs(point.x).max(initial=0) > tolerances.ENDLESS**0.5:
                return self._minimum(Outcome.UNBOUNDED, point, prices, pushes)
        outcome = Outcome.OPTIMAL if error < tolerances.ACTIVE else Outcome.GAVE_UP
        return self._minimum(outcome, point, prices, pushes)

    def _tightens(self, prices: np.ndarray) -> bool:
        """At the minimum for this barrier: lower it, unless something else must come first."""
        if np.abs(prices).max(initial=0) > self.cap / 2 and self.cap < MOST_PENALTY:
            self.cap *= 10
        elif self.shift > SADDLE and self.patience:  # a weak barrier makes the way down a long one
            self.patience -= 1
        elif self.barrier > LAST:
            self.barrier = max(LAST, min(self.barrier / 10, self.barrier**1.3))
            return True
        return False

    def _first_prices(self, point: Point, rates: Any) -> tuple[np.ndarray, np.ndarray]:
        """Of the rows, and of the bounds."""
        prices = np.where(self.rows.equal, 0, np.minimum(self.barrier / point.under, 1e2 * COLD))
        pushes = self.barrier / point.room
        if rates is None:
            return prices, pushes
        known = -self.rows.sign * rates[self.z.size + self.rows.place]
        known = np.clip(known, -self.cap / 2, self.cap / 2)
        pushes = np.maximum(pushes, -self.bounds.sign * rates[self.free[self.bounds.place]])
        return np.where(self.rows.equal, known, np.maximum(prices, known)), pushes

    def _whole(self, x: np.ndarray) -> np.ndarray:
        z = self.z.copy()
        z[self.free] = x
        return z

    def _at(self, x: np.ndarray) -> Point:
        return self._priced(x, self.program.values(self._whole(x)))

    def _priced(self, x: np.ndarray, values: np.ndarray) -> Point:
        excess, room = self.rows.excess(values[1:]), -self.bounds.excess(x)
        half, least = np.abs(excess) / 2, self.barrier / (self.penalty - self.cheapest)
        least = least + least**2 / (half + np.hypot(half, least))
        over, under = least + np.maximum(excess, 0), least + np.maximum(-excess, 0)
        room = np.maximum(room, LAST / MOST_PENALTY)  # rounding may put a variable on its bound
        logarithms = np.log(over * under).sum() + np.log(room).sum()
        fines = self.penalty @ over - self.cheapest @ under
        return Point(x, values, room, over, under, values[0] + fines - self.barrier * logarithms)

    def _derivatives(self, point: Point, prices: np.ndarray) -> tuple[np.ndarray, ...]:
        weights, free = self.rows.gathered(self.rows.sign * prices, self.row_count), self.free
        gradient, jacobian, hessian = self.program.derivatives(self._whole(point.x), weights)
        matrix = jacobian[self.rows.place][:, free] * self.rows.sign[:, None]
        return gradient[free], matrix, hessian[free][:, free]

    def _pushed(self, pushes: np.ndarray) -> np.ndarray:
        return self.bounds.gathered(self.bounds.sign * pushes, self.free.size)

    def _error(self, point: Point, prices: np.ndarray, pushes: np.ndarray) -> float:
        """Of complementarity. For a row that is broken, that is about its excess."""
        above, below = self.penalty - prices, prices - self.cheapest
        errors = (
            (point.over * above - self.barrier) / self.penalty,
            (point.under * below - self.barrier) / (1 + below),
            (point.room * pushes - self.barrier) / (1 + pushes),
        )
        return float(np.abs(np.concatenate(errors)).max(initial=0))

    def _step(
        self, point: Point, prices: Any, pushes: Any, gradient: Any, matrix: Any, hessian: Any
    ) -> tuple[Point, np.ndarray, np.ndarray] | None:
        barrier, bounds = self.barrier, self.bounds
        above, below = self.penalty - prices, prices - self.cheapest
        give = point.over / above + point.under / below + SOFTNESS
        excess = point.over - point.under
        residual = excess - barrier / above + barrier / below
        weighted = matrix / np.sqrt(give)[:, None]
        system = hessian + weighted.T @ weighted
        system[np.diag_indices_from(system)] += bounds.gathered(pushes / point.room, len(system))
        slope = gradient + self._pushed(barrier / point.room)
        reach = FURTHEST * (1 + np.abs(point.x).max(initial=0))
        while True:
            solve = self._factorised(system.copy())
            move = -solve(slope + (prices + residual / give) @ matrix)
            if self.damping > 1 or not np.abs(move).max(initial=0) > reach:
                break
            self.damping *= 1e2
        rise, clear = matrix @ move, ~self.rows.equal & (excess < -1e2 * barrier)
        change = (residual + rise) / give
        # Stop short of each bound, and of each row that is clearly met.
        used = np.append(bounds.sign * move[bounds.place] / point.room, (rise / point.under)[clear])
        length = 1 / max(1.0, used.max(initial=0) / (1 - min(1e-2, barrier**0.5)))

        # What the merit would lose if the rows were linear.
        linear = np.zeros(point.values.size)
        linear[0], linear[1 + self.rows.place] = gradient @ move, self.rows.sign * rise
        noise = tolerances.SOLVED * (1 + abs(point.merit) + self.penalty.sum())
        noise += SOFTNESS * self.penalty @ np.abs(change)
        for halving in range(HALVINGS):
            x = point.x + length * move
            hoped = min(self._priced(x, point.values + length * linear).merit - point.merit, 0)
            trial = self._at(np.clip(x, self.low, self.high))
            for correction in range(CORRECTIONS + 1):
                if trial.merit <= point.merit + ARMIJO * hoped + noise:
                    more = 2 * (self.damping + self.shift)
                    self.damping = max(LEAST_SHIFT, more if halving > 3 else self.damping / 10)
                    return trial, *self._prices(point, trial, prices, pushes, change, move, length)
                if correction == CORRECTIONS or not np.isfinite(trial.merit) or hoped == 0:
                    break
                # Back to where the tangents put the rows, as a curve would spoil a good step.
                bent = trial.over - trial.under - excess - length * rise
                back = trial.x - solve((bent / give) @ matrix)
                if (bounds.excess(back) >= 0).any():
                    break
                trial = self._at(back)
            length /= 2
        return None

    def _prices(
        self, old: Point, new: Point, prices: Any, pushes: Any, change: Any, move: Any, length: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        kept = min(1e-2, self.barrier**0.5)
        least = self.cheapest + kept * (prices - self.cheapest)
        most = self.penalty - np.maximum(kept * (self.penalty - prices), LAST * self.penalty)
        prices = np.clip(prices + length * change, least, most)
        prices = np.maximum(prices, self.cheapest + LAST * (LAST - self.cheapest))
        aimed = (self.barrier + pushes * self.bounds.sign * move[self.bounds.place]) / old.room
        return prices, np.maximum(pushes + length * (aimed - pushes), kept * pushes)

    def _factorised(self, system: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        from scipy.linalg import lapack

        diagonal = np.diagonal(system).copy()
        last, self.shift = self.shift, 0.0
        while True:
            np.fill_diagonal(system, diagonal * (1 + LAST) + self.shift + self.damping)
            factor, failed = lapack.dpotrf(system.T, lower=True, clean=False)
            if not failed or self.shift == np.inf:
                return lambda side: lapack.dpotrs(factor, side, lower=True)[0]
            self.shift = max((3 if last else 10) * self.shift, last / 3, 1e3 * LEAST_SHIFT)

    def _minimum(self, outcome: Outcome, point: Point, prices: Any, pushes: Any) -> Minimum:
        """A variable within rounding of a bound is put on it."""
        x, rates, there = point.x.copy(), np.zeros(self.z.size), point.room < 1e2 * tolerances.EXACT
        x[self.bounds.place[there]] = self.bounds.limit[there]
        rates[self.free] = -self._pushed(pushes)
        rows = self.rows.gathered(-self.rows.sign * prices, self.row_count)
        broken = np.where(self.rows.equal, np.abs(point.over - point.under), point.over)
        if outcome == Outcome.OPTIMAL and broken.max(initial=0) > tolerances.ACTIVE:
            outcome = Outcome.INFEASIBLE
        return Minimum(outcome, self._whole(x), point.values, np.append(rates, rows), broken.sum())
