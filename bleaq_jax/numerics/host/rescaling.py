"""L-BFGS-B in rounds, each in the units that the last one's steps suggest.

SciPy's model starts from a multiple of the identity. A diagonal does far better where curvatures
differ widely (Gilbert and Lemaréchal, 1989), as between penalties that are on and off.
"""

from collections.abc import Callable

import numpy as np

from bleaq_jax.numerics import tolerances

STEPS = 3000
MEMORY = 30  # pairs of step and change in gradient
FIRST_ROUND, GROWTH = 15, 1.2  # steps. Longer rounds suit curvature that no diagonal captures
WIDEST = 30.0  # a unit, over the median one

Function = Callable[[np.ndarray], tuple[float, np.ndarray]]


def minimise(
    function: Function, x: np.ndarray, low: np.ndarray, high: np.ndarray, rescales: bool
) -> None:
    """`function` returns a value and its gradient, and keeps the best point for itself."""
    from scipy.optimize import Bounds, minimize

    units, left, length = np.ones(x.size), STEPS, FIRST_ROUND if rescales else STEPS
    trail: list[tuple[np.ndarray, np.ndarray]] = []

    def scaled(at: np.ndarray) -> tuple[float, np.ndarray]:
        point = np.clip(at * units, low, high)
        value, gradient = function(point)
        trail.append((point, gradient))
        return value, gradient * units

    while left > 0:
        options = {"maxiter": length, "maxcor": MEMORY, "ftol": tolerances.SOLVED, "gtol": 1e-9}
        bounds = Bounds(low / units, high / units)
        found = minimize(
            scaled, x / units, jac=True, method="L-BFGS-B", bounds=bounds, options=options
        )
        if found.nit < length:
            return
        steps, changes = np.diff(trail, axis=0).swapaxes(0, 1)
        x, units = found.x * units, _units(steps, changes, units)
        left, length = left - length, round(GROWTH * length)
        trail.clear()


def _units(steps: np.ndarray, changes: np.ndarray, old: np.ndarray) -> np.ndarray:
    """Exact for a separable quadratic. A variable that has not moved keeps its unit."""
    seen = np.abs(np.sum(steps * changes, axis=1))
    weights = np.divide(1, seen, out=0 * seen, where=seen > 0)
    moved, bent = weights @ steps**2, weights @ changes**2
    known, units = (moved > 0) & (bent > 0), old.copy()
    if known.any():
        ratios = (moved[known] / bent[known]) ** 0.25
        units[known] = np.clip(ratios / np.median(ratios), 1 / WIDEST, WIDEST)
    return units
