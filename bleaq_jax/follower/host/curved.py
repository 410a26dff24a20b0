"""The leader's best point on the optimality conditions of a follower that is not convex.

It goes from piece to piece as `walk` does, by an interior-point method. The conditions also hold at
the follower's other minima, so what it finds is only a proposal.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from bleaq_jax.follower.host import walk
from bleaq_jax.follower.host.pieces import Pieces
from bleaq_jax.follower.host.system import System
from bleaq_jax.functions.lifting import owners_of, whole_slacks
from bleaq_jax.numerics import tolerances
from bleaq_jax.numerics.host import barrier
from bleaq_jax.numerics.host.barrier import Minimum
from bleaq_jax.numerics.host.hopping import WHOLE, End
from bleaq_jax.numerics.host.simplex import Outcome

MOST_PIECES = 50
BINDS = 1e-7  # a smaller rate is what the barrier leaves of none
CLEAR = 1e-11  # how far a scaled term stays from a step, so that rounding cannot take it over


class Curved:
    def __init__(self, system: System, halted: Callable[[], Any]) -> None:
        self.system, self.halted, layout = system, halted, system.layout
        self.pieces = pieces = Pieces(system, halted)
        upper, lower = (side.formula for side in system.oracle.model.sides)
        self.stairs = whole_slacks(upper, layout.leader_kinks)  # of the leader's slacks
        self.limits = pieces.low.copy(), pieces.high.copy()
        self.limits[1][pieces.gaps] = -CLEAR * self.stairs[system.owners]
        self.limits[1][pieces.high.size - owners_of(lower, layout.follower_kinks).size :] = -CLEAR
        self.program = barrier.Program(self._values, self._derivatives, halted)

    def best(self, z: np.ndarray, low: Any, high: Any, rates: Any = None) -> Minimum:
        """From an answer of the follower, within limits like `self.limits`."""
        pieces, pairs = self.pieces, self.pieces.pairs
        z, _, slopes = self.system.leader(z, tighten=True)
        u = np.append(z, np.zeros(pieces.size - z.size))
        levels = np.append(u, self._values(u)[1:])
        active = self._slacks(levels) < pairs.dual_sign * levels[pairs.dual]
        sided = self._sided(slopes)
        sides = walk.one_of_each(pieces, levels[pieces.gaps] >= -tolerances.ACTIVE) & sided
        best = None
        for _ in range(MOST_PIECES):
            limits = pieces.limits((low, high), active, active)
            limits[0][pieces.gaps] = np.where(sides, 0, -np.inf)
            found = barrier.minimise(self.program, u, *limits, rates)
            if best and not _gains(found, best):
                break
            best, u, rates = found, found.z, found.rates
            # A limit that holds the leader back is where the next piece begins.
            binds = np.abs(rates) > BINDS
            turning = binds[np.where(active, pairs.dual, pairs.primal)]
            crossing = binds[pieces.gaps] & sided & ~sides
            if found.outcome > Outcome.INFEASIBLE or not (turning.any() or crossing.any()):
                break
            active, sides = active ^ turning, walk.one_of_each(pieces, 2 * crossing + sides) & sided
        return (best or found)._replace(z=(best or found).z[: z.size])

    def _slacks(self, levels: np.ndarray) -> np.ndarray:
        pairs = self.pieces.pairs
        return pairs.sign * (levels[pairs.primal] - pairs.limit)

    def _sided(self, slopes: np.ndarray) -> np.ndarray:
        """The gaps of the leader's kinks that it would gain by opening, so that one must be held.
        The others need no pieces."""
        owners, rows = self.system.owners, slopes[:, self.system.layout.s].copy()
        gaps, loosening = np.arange(-owners.size, 0), np.zeros(rows.shape[1])
        loosening[owners] = -np.sign(rows[gaps, owners])
        rows[gaps, owners] = 0
        first = 1 + self.system.leader_inequalities
        equalities = rows[first : len(rows) - owners.size]
        return (((rows * loosening < 0).any(axis=0) | equalities.any(axis=0)) & ~self.stairs)[
            owners
        ]

    def _values(self, u: np.ndarray) -> np.ndarray:
        z = u[: self.system.layout.size]
        return np.append(self.system.leader_values(z), self.system.terms(z[None])[0, 1:])

    def _derivatives(self, u: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, ...]:
        """The columns of `z` alone, as the excesses that follow it are fixed."""
        system, z = self.system, u[: self.system.layout.size]
        system.oracle.counter.worked(0)
        slopes, own = system.leader(z)[2], system.leader_scales.size - 1
        hessian = system.hessian(z, np.append(1, weights[:own]), 0)
        hessian += system.hessian(z, weights[own:], 1)
        return slopes[0], np.vstack([slopes[1:], system.linearised(z)[1]]), hessian


def onto_steps(
    system: System,
    z: np.ndarray,
    stairs: np.ndarray,
    gaps: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
    rated: Callable[[np.ndarray], End],
) -> End:
    """The end of a local solve, moved by a hair if it has missed the steps that it counted on.

    Where a constraint or another step meets a step's edge, as in `floor(y)` under `y <= 1`, there
    is no room to stay clear of it. Newton's method then aims at the edge, and at last beyond it.
    """
    end, numbers = rated(z), z[stairs] * system.units[stairs]
    whole = stairs.size and np.abs(numbers - np.round(numbers)).max() < WHOLE
    if not (whole and end.promises_more(end)):
        return end
    z = z.copy()
    z[stairs] = np.round(numbers) / system.units[stairs]
    for beyond in (0, 0, 0, CLEAR):
        values, slopes = gaps(z)
        near = values > -2 * CLEAR
        slopes = slopes[near] * ((system.low < z) & (z < system.high))
        if not (np.isfinite(slopes).all() and np.isfinite(values).all()):
            break
        z = np.clip(
            z - np.linalg.lstsq(slopes, values[near] + beyond, None)[0], system.low, system.high
        )
        if not end.promises_more(moved := rated(z)):
            return moved
    return end


def _gains(new: Minimum, old: Minimum) -> bool:
    if old.outcome != Outcome.OPTIMAL:
        return new.outcome <= old.outcome and new.violation < 0.99 * old.violation
    margin = 1e2 * tolerances.GAIN * (1 + abs(old.values[0]))
    return new.outcome == Outcome.OPTIMAL and new.values[0] < old.values[0] - margin
