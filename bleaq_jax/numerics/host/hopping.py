"""From one local minimum to better ones, where steps or constraints have made several."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bleaq_jax.numerics import tolerances

WHOLE = 1e-6  # a number that is nearer than this to a whole one is one
NODES = 4  # of a tree, for each whole number and one more
FRUITLESS = 2  # variables in a row whose move to a bound gains nothing, after which none is moved
JITTER = 1e-3  # of the box: no descent leaves a point at which variables are exactly alike
WIDEST, NARROWEST = 0.4, 0.015  # the blur's radius, as a share of the box
MEMORY = 0.9  # of the gradient's size. A short one lets a variable recover from a visit to a pole


class End(NamedTuple):
    """Of a local solve."""

    z: np.ndarray
    bound: float  # the value that the solver saw; infinite unless it met its limits and converged
    violation: float  # by the formulas as they were written; 0 if feasible
    value: float  # by those too

    def beats(self, other: "End") -> bool:
        if self.violation or other.violation:
            return self.violation < other.violation
        return self.value < other.value - tolerances.SAME_OPTIMUM * (1 + abs(other.value))

    def promises_more(self, other: "End") -> bool:
        """Whether what the solver saw beats the other."""
        return self.bound < np.inf and self._replace(violation=0.0, value=self.bound).beats(other)


def best_of(*ends: End) -> End:
    """The first of equals, unless a later one has converged and it has not."""
    least = min(ends, key=lambda end: (end.violation, end.value))
    return min((end for end in ends if not least.beats(end)), key=lambda end: end.bound == np.inf)


def branched(
    solve: Callable[[np.ndarray, np.ndarray, np.ndarray], End],
    z: np.ndarray,
    limits: tuple[np.ndarray, np.ndarray],
    whole: np.ndarray,
    units: np.ndarray,
) -> End:
    """Depth-first branch and bound on the entries `whole`, which are whole numbers of `1 / units`.
    Its bounds are local minima, so it proves nothing."""
    nodes, ends = [(z, *limits)], list[End]()
    while nodes and len(ends) < NODES * (1 + whole.size):
        z, low, high = nodes.pop()
        ends.append(end := solve(z, low, high))
        numbers = end.z[whole] * units[whole]
        apart = np.abs(numbers - np.round(numbers))
        # One that is all but whole may still lie on the wrong side of its step.
        if not (apart.any() and end.promises_more(best_of(*ends))):
            continue
        number, i = numbers[np.argmax(apart)], whole[np.argmax(apart)]
        up, down = low.copy(), high.copy()
        up[i], down[i] = np.ceil(number) / units[i], np.floor(number) / units[i]
        nodes += [(end.z, up, high), (end.z, low, down)][:: 1 if number % 1 < 0.5 else -1]
    return best_of(*ends)


class Landscape(NamedTuple):
    solve: Callable[[np.ndarray], End]
    relax: Callable[[np.ndarray], np.ndarray]  # to a minimum without the constraints
    excess: Callable[[np.ndarray], np.ndarray]  # of each constraint, at a batch of points
    own: slice  # the entries that may be chosen
    box: np.ndarray  # their least and their greatest values


def explored(land: Landscape, z: np.ndarray, rng: np.random.Generator) -> End:
    """The best of the descents from `z`, from the minimum without constraints, and from there with
    ever more variables at a bound.

    Where constraints are not convex, it can pay for a few variables to go far and make room for all
    others. No descent finds that from a point at which they share the burden.
    """
    best, loose = land.solve(z), land.relax(z)
    broken = land.excess(loose[None])[0]
    loose = jittered(land, loose, rng)
    best = best_of(best, land.solve(loose))
    if not (broken.any() and np.isfinite(broken).all()):
        return best
    size = land.box.shape[1]
    moves = np.tile(loose, (2, size, 1))
    moves[:, np.arange(size), land.own.start + np.arange(size)] = land.box
    left = land.excess(moves.reshape(2 * size, -1))[:, broken > 0] / broken[broken > 0]
    relief = np.maximum((1 - left).sum(axis=1), 0).reshape(2, size)
    sides, relief = relief.argmax(axis=0), relief.max(axis=0)
    # A random order in which those that relieve the most tend to come first.
    order = np.argsort(rng.exponential(size=size) / relief**2)[: np.count_nonzero(relief)]
    last, fruitless = best._replace(violation=np.inf), 0
    for i in order:
        loose[land.own.start + i] = land.box[sides[i], i]
        end = land.solve(loose)
        best = best_of(best, end)
        last, fruitless = end, 0 if end.beats(last) else fruitless + 1
        if fruitless >= FRUITLESS:
            break
    return best


def jittered(land: Landscape, z: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    z = z.copy()
    z[land.own] += JITTER * (land.box[1] - land.box[0]) * rng.uniform(-1, 1, land.box.shape[1])
    return z


def redrawn(land: Landscape, z: np.ndarray, share: float, rng: np.random.Generator) -> np.ndarray:
    """With this share of its entries, and at least one, anywhere in the box."""
    z, size = z.copy(), land.box.shape[1]
    chosen = rng.permutation(size) < max(1, share * size)
    z[land.own] = np.where(chosen, rng.uniform(*land.box), z[land.own])
    return z


def blurred(
    land: Landscape,
    gradient: Callable[[np.ndarray], np.ndarray],
    z: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """RMSProp on gradients from a shrinking cloud, which sees through ripples."""
    (low, high), z = land.box, z.copy()
    steps = round(25 + 25 * np.log2(low.size) ** 1.7)  # each variable must find its best ripple
    centre = np.clip(z[land.own], 0.95 * low + 0.05 * high, 0.05 * low + 0.95 * high)
    squares = np.zeros(low.size)
    for share in np.geomspace(WIDEST, NARROWEST, steps):
        radius, room = share * (high - low), np.minimum(centre - low, high - centre)
        z[land.own] = centre + np.minimum(radius, 0.9 * room) * rng.uniform(-1, 1, low.size)
        slope = np.nan_to_num(gradient(z), posinf=0, neginf=0)
        squares += np.where(squares > 0, 1 - MEMORY, 1) * (slope**2 - squares)
        moved = centre - 2 / np.sqrt(steps) * radius * np.nan_to_num(slope / np.sqrt(squares))
        centre = np.clip(moved, (low + centre) / 2, (high + centre) / 2)
    z[land.own] = centre
    return z
