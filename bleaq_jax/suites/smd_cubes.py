"""The optima of SMD10 and SMD12, whose entries must each be at least the sum of the others' cubes.

The usual reference point has equal entries. From 20 entries on it is only a local optimum: a few
negative entries then make more room for the rest than they cost.
"""

import math
from functools import cache

import numpy as np

from bleaq_jax.suites.smd_formulas import WIDE

LOPSIDED_FROM = 20  # entries


def even(size: int) -> np.ndarray:
    return np.full(size, 1 / math.sqrt(size - 1))


def nearest_to_two(size: int) -> np.ndarray:
    return even(size) if size < LOPSIDED_FROM else lopsided(size, 0).copy()


@cache
def lopsided(size: int, taxed: int) -> np.ndarray:
    """The point nearest to 2 that begins with some negative entries.

    The last `taxed` entries are at most 1 and cost their own value too, as SMD12's u2 does.
    """
    best, least = even(size), math.inf
    for few in range(2, size - taxed):
        counts = np.array([few, size - taxed - few, taxed])
        values = _best_values(counts)
        if (cost := counts @ (values - 2) ** 2 + taxed * values[2]) >= least:
            break
        best, least = np.repeat(values, counts), cost
    return best


def _best_values(counts: np.ndarray) -> np.ndarray:
    """Of the negative entries, the plain ones and the taxed ones."""
    from scipy.optimize import brentq, minimize_scalar

    def values(depth: float) -> np.ndarray:
        def at(price: float) -> np.ndarray:
            """Each positive entry minimises its cost plus `price` times its cube."""
            aims = np.array([2, 1.5])
            return np.minimum(2 * aims / (1 + np.sqrt(1 + 6 * price * aims)), [2, 1])

        def excess(price: float) -> float:
            return counts[1:] @ at(price) ** 3 - (counts[0] - 1) * depth**3 + depth

        price = brentq(excess, 0, 1e9, xtol=1e-300) if excess(0) > 0 else 0
        return np.append(-depth, at(price))

    def cost(depth: float) -> float:
        return counts @ (values(depth) - 2) ** 2 + counts[2] * values(depth)[2]

    inner = minimize_scalar(cost, bounds=(1.1, -WIDE[0]), options={"xatol": 1e-10}).x
    return values(min(inner, -WIDE[0], key=cost))
