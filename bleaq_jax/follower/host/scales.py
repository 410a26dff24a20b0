"""Where a system's scales are measured, and how they are rounded."""

from typing import Any

import numpy as np

from bleaq_jax.functions.oracle import Oracle
from bleaq_jax.numerics import tolerances
from bleaq_jax.numerics.host.matrices import largest

NEARER, EXPLOSIVE = 0.2 ** np.arange(8), 200  # no cube grows so much from one to the next
PENALTY = 1e2  # times the next smaller slope


def tamed(oracle: Oracle, level: int, point: np.ndarray) -> np.ndarray:
    """Nearer to 0 while a row of the level explodes. In most of a wide box an exponential or a
    road's delay is astronomical, and scales from there would drown every answer."""
    n, model = oracle.layout.n, oracle.model
    zero = np.append(*(np.clip(0, *side.bounds) for side in model.sides))
    if level:  # to the follower `xu` is given
        zero[:n] = point[:n]
    points = zero + NEARER[:, None] * (point - zero)
    sizes = np.abs(oracle.values(level, points[:, :n], points[:, n:]))
    wild = ((sizes[:-1] > EXPLOSIVE * sizes[1:]) & (sizes[1:] > 0)).any(axis=1)
    wild |= (sizes[:-1] == np.inf).any(axis=1) & np.isfinite(sizes[-1]).all()
    first = np.argmin(wild)  # 0 for a pure power, which is tame nowhere
    return points[first] if first else point


def below_penalties(slopes: np.ndarray) -> float:
    """The steepest of the ordinary slopes, which end at the first wide gap among their sizes. On
    the scale of a penalty, all the differences between them would pass for ties."""
    sizes = np.sort(slopes[slopes > tolerances.SOLVED * slopes.max()])
    gaps = np.flatnonzero(sizes[1:] > PENALTY * sizes[:-1])
    return float(sizes[gaps[0]] if gaps.size else slopes.max())


def power_of_two(x: Any) -> Any:
    return np.where(x > 0, np.ldexp(0.5, np.frexp(x)[1]), 1.0)


def slack_units(slopes: Any, owners: np.ndarray) -> np.ndarray:
    most = np.zeros(np.unique(owners).size)
    np.maximum.at(most, owners, largest(slopes, 1))
    return power_of_two(most)
