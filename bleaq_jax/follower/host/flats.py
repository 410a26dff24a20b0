"""Coordinates on the ties of a large QP in a box, along which a descent slides without a walk.

With a fixed Hessian, all answers to one `xu` differ by directions in which it is flat. A *place*
says how far along each of them an answer lies.
"""

from typing import NamedTuple

import numpy as np

from bleaq_jax.follower.host.convex import Convex
from bleaq_jax.numerics import tolerances

PENALTY = 10.0  # on the square of how far a place lies beyond the follower's bounds


class Slid(NamedTuple):
    z: np.ndarray | None  # the answer at the place, if there is one
    value: float  # F there, with the penalty
    gradient: np.ndarray  # of that, in `xu` and then in the place
    regular: bool


class Flats:
    def __init__(self, convex: Convex) -> None:
        from scipy.linalg import eigh

        self.convex, self.system, self.v = convex, convex.system, convex.system.layout.v
        hessian = convex.matrices.quadratics.hessian
        diagonal = np.diagonal(hessian)
        # This is the measure by which a solve stays near its start.
        self.weights = np.where(diagonal > 0, diagonal / diagonal.max(), 1)
        roots = np.sqrt(self.weights)
        unit = hessian / roots / roots[:, None] / diagonal.max()
        self.basis = eigh(unit, subset_by_value=(-1, tolerances.DEFINITE))[1] / roots[:, None]

    def place(self, z: np.ndarray) -> np.ndarray:
        return (self.weights * z[self.v]) @ self.basis

    def moved(self, z: np.ndarray, place: np.ndarray) -> np.ndarray:
        z = z.copy()
        z[self.v] += self.basis @ (place - self.place(z))
        return z

    def is_priced(self, z: np.ndarray) -> bool:
        """Whether a bound holds the follower back, so that not every place is as good."""
        slopes = self.system.terms(z[None])[0, self.system.gradient]
        return bool(np.abs(slopes).max() > 1e2 * tolerances.ACTIVE)

    def slid(self, z: np.ndarray, place: np.ndarray) -> Slid:
        """From an answer on which no bound has a price."""
        system, v, beyond = self.system, self.v, self.moved(z, place)
        z = np.clip(beyond, system.low, system.high)
        _, values, slopes = system.leader(z[: system.layout.s.start])
        excess = (beyond - z)[: slopes.shape[1]]
        outside = np.abs(excess) > tolerances.EXACT
        wish = np.where(outside, PENALTY * excess, slopes[0])
        along = wish[v] @ self.basis
        wish[v] -= self.weights * (self.basis @ along)
        self.convex.sides = 0 * self.convex.sides
        gradient, regular = self.convex.sensitivity(z, wish)
        value, inside = values[0] + PENALTY * excess @ excess / 2, not outside.any()
        return Slid(z if inside else None, value, np.append(gradient, along), regular and inside)
